//! Which adapter a bus is, and whether it suits the chips.

use std::fs;

use super::kernel::{Kernel, put};
use crate::support::*;

#[test]
fn the_place_in_the_warning_still_finds_the_channel_when_the_numbers_move() {
    let kernel = Kernel::pi();
    let plug_both = |left, right| {
        [(1, left), (2, right)].map(|(port, number)| {
            let bridge = kernel.plug(port, "", number);
            kernel.mux(number, 0x70, number + 1);
            bridge
        })
    };
    let bridges = plug_both(20, 30);
    kernel.configure(&[("22", "stv6888")]);
    let place = "\"/sys/devices/platform/soc/fe980000.usb/usb*/*-1/*-1:1.2/0003:04D8:00DD.*/i2c-*/\
                 *-0070/channel-1\"";
    let warning = kernel.check().unwrap();
    assert_has(&warning, "/dev/i2c-22 can move between boots");
    assert_has(&warning, &format!("i2c = {place}"));

    bridges.iter().for_each(|bridge| kernel.remove(bridge));
    plug_both(30, 20);
    kernel.configure(&[(place, "stv6888")]);
    assert!(!kernel.check().unwrap().contains("can move"));
    let server = kernel.server().unwrap();
    server.run("init a").unwrap();
    server.run("set a v_size=70").unwrap();
    assert!(kernel.wire(32).ends_with("46 0746\n"));
    assert_eq!(kernel.wire(22), "");
}

#[test]
fn only_a_number_that_can_move_is_warned_of() {
    let kernel = Kernel::pi();
    kernel.mux(1, 0x70, 20);
    kernel.controller("i2c@0", 11);
    kernel.mux(11, 0x70, 30);
    // An alias fixes nothing unless it is this adapter's.
    put(&kernel.0.path("sys/firmware/devicetree/base/aliases/i2c11"), "/soc/fe804000.i2c\0");
    for (i2c, moves) in [
        ("1", false),
        ("11", true),
        ("20", true),
        ("'/sys/bus/i2c/devices/i2c-20'", true),
        ("'/sys/bus/i2c/devices/1-0070/channel-0'", false),
        ("'/sys/bus/i2c/devices/11-0070/channel-0'", true),
    ] {
        kernel.configure(&[(i2c, "stv6888")]);
        assert_eq!(kernel.check().unwrap().contains("can move"), moves, "{i2c}");
    }
}

#[test]
fn a_place_must_be_one_adapter_that_no_other_bus_names() {
    let kernel = Kernel::pi();
    kernel.mux(1, 0x70, 20);
    kernel.controller("i2c@0", 256);
    for (place, fault) in [
        ("1-0070/channel-5", "there is no I2C adapter at /sys/bus/i2c/devices/1-0070/channel-5"),
        ("1-0070", "there is no I2C adapter at"),
        ("1-0070/channel-*", "fits several adapters (i2c-20, i2c-21)"),
        ("i2c-256", "only numbers up to 255"),
        ("1-0070/channel-1", "/dev/i2c-21 is also bus `a`"),
    ] {
        let place = format!("'/sys/bus/i2c/devices/{place}'");
        kernel.configure(&[("21", "stv6888"), (&place, "cxa1870s")]);
        assert_has(&kernel.check().unwrap_err(), fault);
    }
}

#[test]
fn the_kernel_repeats_no_write_on_a_channel_or_the_bus_above_it() {
    let kernel = Kernel::pi();
    kernel.mux(1, 0x70, 20);
    kernel.configure(&[("20", "stv6888")]);
    assert!(!kernel.check().unwrap().contains("may repeat"));
    assert!(!kernel.0.path("i2c-20.retries").exists());

    let server = kernel.server().unwrap();
    server.run("init a").unwrap();
    put(&kernel.node(20), "");
    put(&kernel.0.path("rival"), "");
    assert_has(&server.run("set a v_size=70").unwrap_err(), "another master");
    // The server's own first try and three retries, which are on the record.
    assert_eq!(kernel.wire(20), "46 0746\n".repeat(4));
    drop(server);

    fs::remove_file(kernel.node(1)).unwrap();
    assert_has(&kernel.check().unwrap(), "may repeat a write, as its retries cannot be turned off");
}

#[test]
fn an_adapter_with_only_smbus_is_refused() {
    let kernel = Kernel::pi();
    kernel.configure(&[("1", "stv6888")]);
    put(&kernel.0.path("smbus"), "");
    assert_has(&kernel.check().unwrap_err(), "has only SMBus commands");
    assert_has(&kernel.server().err().unwrap(), "use a bus whose type is `i2c`");
}

#[test]
fn a_known_clock_can_refuse_and_a_likely_or_unknown_one_warns() {
    let kernel = Kernel::pi();
    let check = |i2c: &str, chip| {
        kernel.configure(&[(i2c, chip)]);
        kernel.check()
    };
    assert_eq!(check("1", "stv2216").unwrap(), "");
    kernel.property(&kernel.bus(1), "clock-frequency", 400_000);
    assert_has(&check("1\nclock_hz = 100_000", "stv2216").unwrap_err(), "clock is 400000 Hz");

    let gpio = kernel.controller("i2c@0", 11);
    assert_has(&check("11", "stv2216").unwrap(), "the clock is unknown");
    assert!(!check("11\nclock_hz = 100_000", "stv2216").unwrap().contains("clock"));
    kernel.property(&gpio, "i2c-gpio,delay-us", 2);
    let warning = check("11\nclock_hz = 100_000", "stv2216").unwrap();
    assert_has(&warning, "250000 Hz, but `a` (stv2216) takes at most 100000 Hz");
    assert_has(&warning, "i2c_gpio_delay_us=5");
    kernel.property(&gpio, "i2c-gpio,delay-us", 5);
    assert!(!check("11", "stv2216").unwrap().contains("takes at most"));

    kernel.plug(1, "", 20);
    kernel.mux(20, 0x70, 21);
    assert_has(&check("21", "stv2216").unwrap(), "the MCP2221's driver has no setting");
    assert!(!check("21", "stv6888").unwrap().contains("takes at most"));
}
