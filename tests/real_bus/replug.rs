//! A USB bridge that is unplugged while the server runs.

use std::fs::{self, File};
use std::os::unix::fs::symlink;

use super::kernel::{Kernel, put};
use crate::support::*;

#[test]
fn a_replugged_bridge_is_reopened_and_held_and_the_failed_write_is_not_repeated() {
    for number in [20, 21] {
        let kernel = Kernel::pi();
        let bridge = kernel.plug(1, "A", 20);
        kernel.configure(&[("20", "stv6888")]);
        let server = kernel.server().unwrap();
        server.run("init a").unwrap();

        kernel.remove(&bridge);
        kernel.plug(1, "A", number);
        assert_has(&server.run("set a v_size=70").unwrap_err(), "the adapter was unplugged");
        assert_has(&server.run("devices").unwrap(), "stale");
        assert_eq!(kernel.wire(number), "");

        server.run("resync a").unwrap();
        server.run("set a v_size=71").unwrap();
        assert!(kernel.wire(number).ends_with("46 0747\n"));
        assert!(File::open(kernel.node(number)).unwrap().try_lock().is_err());
        let retries = kernel.0.path(&format!("i2c-{number}.retries"));
        assert_eq!(fs::read_to_string(retries).unwrap(), "0");
    }
}

#[test]
fn a_bus_is_reopened_only_on_the_same_bridge_and_after_every_check() {
    let kernel = Kernel::pi();
    let bridge = kernel.plug(1, "A", 20);
    kernel.mux(20, 0x70, 21);
    kernel.configure(&[("21", "stv6888")]);
    let server = kernel.server().unwrap();
    server.run("init a").unwrap();
    let refused = |number, cause| {
        assert_has(&server.run("init a").unwrap_err(), cause);
        assert_eq!(kernel.wire(number), "");
    };

    // A bridge in another port takes the old numbers.
    kernel.remove(&bridge);
    kernel.plug(2, "A", 20);
    kernel.mux(20, 0x70, 21);
    server.run("init a").unwrap_err();
    refused(21, "there is no I2C adapter at");

    let stranger = kernel.plug(1, "B", 30);
    kernel.mux(30, 0x70, 31);
    refused(31, "is not the one that the server started with");
    kernel.remove(&stranger);

    kernel.plug(1, "A", 30);
    let muxes = [kernel.mux(30, 0x70, 31), kernel.mux(30, 0x71, 33)];
    refused(31, "has 2 muxes");
    muxes.iter().for_each(|mux| put(&mux.join("idle_state"), "-2\n"));

    let client = kernel.link("31-0046");
    fs::create_dir(&client).unwrap();
    symlink("../drivers/at24", client.join("driver")).unwrap();
    refused(31, "the kernel driver `at24` owns address 0x46");
    fs::remove_dir_all(client).unwrap();

    let holder = File::open(kernel.node(31)).unwrap();
    holder.lock().unwrap();
    refused(31, "held by another crtbench-server");
    holder.unlock().unwrap();

    server.run("init a").unwrap();
    assert_ne!(kernel.wire(31), "");
    assert_eq!(kernel.wire(21), "");
}

#[test]
fn a_bridge_with_two_like_adapters_is_not_guessed_at() {
    let kernel = Kernel::pi();
    let bridge = kernel.plug(1, "A", 20);
    kernel.adapter(kernel.bus(20).parent().unwrap(), 21, "the second port");
    kernel.configure(&[("21", "stv6888")]);
    assert_has(&kernel.check().unwrap(), "compare it with `i2cdetect -l`");
    let server = kernel.server().unwrap();
    server.run("init a").unwrap();

    // So far only its first port has come back.
    kernel.remove(&bridge);
    kernel.plug(1, "A", 21);
    server.run("init a").unwrap_err();
    assert_has(&server.run("init a").unwrap_err(), "restart the server");
    assert_eq!(kernel.wire(21), "");
}

#[tokio::test]
async fn an_idle_bus_lets_go_of_an_unplugged_bridge() {
    let kernel = Kernel::pi();
    let bridge = kernel.plug(1, "A", 20);
    // This chip is never polled.
    kernel.configure(&[("20", "an5163k")]);
    let server = kernel.server().unwrap();
    let node = File::open(kernel.node(20)).unwrap();
    assert!(node.try_lock().is_err());

    kernel.remove(&bridge);
    until("the bus closed", async || node.try_lock().is_ok()).await;
    kernel.plug(1, "A", 20);
    assert_has(&server.run("init a").unwrap_err(), "the adapter was unplugged");
    assert_eq!(kernel.wire(20), "");
}
