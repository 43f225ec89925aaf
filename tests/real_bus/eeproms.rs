//! An EEPROM, which is read with a repeated start and may have several addresses.

use std::fs;
use std::os::unix::fs::symlink;

use super::kernel::{Kernel, put};
use crate::support::*;

/// A bus for each number, with a part at an address on it. Both are named a, b and so on.
fn configure(kernel: &Kernel, parts: &[(u32, &str, u8)]) {
    let mut text = "listen = '127.0.0.1:0'\n".to_owned();
    for (name, (i2c, part, address)) in ('a'..).zip(parts) {
        text += &format!("[[bus]]\nname = '{name}'\ni2c = {i2c}\n");
        text += &format!("[[eeprom]]\nname = '{name}'\nbus = '{name}'\n");
        text += &format!("part = '{part}'\naddress = {address}\n");
    }
    put(&kernel.0.path("bench.toml"), text);
}

/// The stand-in gives a message's bus address as each byte that it reads.
#[test]
fn each_read_is_one_transfer_with_no_stop_after_its_location() {
    let one_byte: fn(usize) -> (usize, String) =
        |at| (0x52 + at / 256, format!("{:02x}", at % 256));
    for (part, size, locate) in
        [("24c04", 512, one_byte), ("24c32", 4096, |at| (0x52, format!("{at:04x}")))]
    {
        let kernel = Kernel::pi();
        configure(&kernel, &[(1, part, 0x52)]);
        let (server, file) = (kernel.server().unwrap(), kernel.0.path("read.bin"));
        assert_eq!(kernel.wire(1), "");
        server.run(&format!("eeprom read a {}", file.display())).unwrap();

        let line =
            |(address, location)| format!("{address:02x} {location}, {address:02x} read 32\n");
        let pass: String = (0..size).step_by(32).map(locate).map(line).collect();
        assert_eq!(kernel.wire(1), pass.repeat(2));
        let contents: Vec<_> = (0..size).map(|at| locate(at).0 as u8).collect();
        assert_eq!(fs::read(file).unwrap(), contents);
    }
}

#[test]
fn a_kernel_driver_on_any_address_of_a_part_stops_the_server() {
    let kernel = Kernel::pi();
    let client = kernel.link("1-0053");
    fs::create_dir(&client).unwrap();
    symlink("../drivers/at24", client.join("driver")).unwrap();
    kernel.mux(1, 0x70, 20);
    for bus in [1, 20] {
        configure(&kernel, &[(bus, "24c16", 0x50)]);
        assert_has(&kernel.server().err().unwrap(), "the kernel driver `at24` owns address 0x53");
        assert_has(&kernel.check().unwrap_err(), "echo 1-0053 | sudo tee");
        assert_eq!(kernel.wire(bus), "");
    }
    configure(&kernel, &[(1, "24c08", 0x54)]);
    kernel.server().unwrap();
}

#[test]
fn a_part_above_a_mux_may_share_no_address_with_one_on_a_channel() {
    let kernel = Kernel::pi();
    kernel.mux(1, 0x70, 20);
    let (wide, narrow) = (|bus| (bus, "24c08", 0x50), |bus| (bus, "24c02", 0x53));
    for parts in [[wide(1), narrow(20)], [narrow(1), wide(20)]] {
        configure(&kernel, &parts);
        assert_has(
            &kernel.server().err().unwrap(),
            "`a`, above the mux, would receive the bytes for `b`, as both are at 0x53",
        );
    }
    configure(&kernel, &[(1, "24c08", 0x54), wide(20), narrow(21)]);
    kernel.server().unwrap();
}
