//! Layouts in which one write could reach two chips.

use std::fs;

use super::kernel::{Kernel, put};
use crate::support::*;

#[test]
fn two_muxes_on_one_bus_are_refused_until_both_disconnect() {
    let kernel = Kernel::pi();
    let first = kernel.mux(1, 0x70, 20);
    kernel.configure(&[("20", "stv6888"), ("21", "stv6888")]);
    kernel.check().unwrap();

    let second = kernel.mux(1, 0x71, 22);
    kernel.configure(&[("20", "stv6888"), ("22", "stv6888")]);
    let bus = "/sys/devices/platform/soc/fe804000.i2c/i2c-1";
    let remedy = format!("echo -2 | sudo tee {bus}/1-0070/idle_state {bus}/1-0071/idle_state");
    assert_has(&kernel.check().unwrap_err(), &remedy);
    assert_has(&kernel.server().err().unwrap(), "add `disconnect_on_idle`");

    put(&first.join("idle_state"), "-2\n");
    // This one returns to its channel 0, which is no better.
    put(&second.join("idle_state"), "0\n");
    assert_has(&kernel.check().unwrap_err(), &format!("sudo tee {bus}/1-0071/idle_state`"));
    put(&second.join("idle_state"), "-2\n");
    kernel.check().unwrap();
}

#[test]
fn a_second_mux_counts_at_any_depth_and_with_no_configured_chip() {
    let kernel = Kernel::pi();
    kernel.mux(1, 0x70, 20);
    kernel.mux(20, 0x72, 30);
    kernel.mux(21, 0x72, 32);
    kernel.configure(&[("30", "stv6888"), ("32", "stv6888")]);
    kernel.check().unwrap();

    kernel.mux(21, 0x73, 34);
    let refusal = kernel.check().unwrap_err();
    assert_has(&refusal, "bus b: /dev/i2c-21 has 2 muxes");
    assert!(!refusal.contains("bus a:"), "{refusal}");
    kernel.mux(1, 0x71, 22);
    assert_has(&kernel.check().unwrap_err(), "bus a: /dev/i2c-1 has 2 muxes");

    kernel.configure(&[("1", "stv6888")]);
    kernel.check().unwrap();
}

#[test]
fn a_mux_with_no_idle_state_must_disconnect_by_the_device_tree() {
    let kernel = Kernel::pi();
    put(&kernel.mux(1, 0x70, 20).join("idle_state"), "-2\n");
    let other = kernel.mux(1, 0x71, 22);
    fs::remove_file(other.join("idle_state")).unwrap();
    kernel.configure(&[("20", "stv6888")]);
    assert_has(&kernel.check().unwrap_err(), "1-0071 has no `idle_state` to set");
    put(&other.join("of_node/i2c-mux-idle-disconnect"), "");
    kernel.check().unwrap();
}

#[test]
fn a_twin_above_a_mux_is_found_however_the_buses_are_named() {
    let kernel = Kernel::pi();
    kernel.mux(1, 0x70, 20);
    let places =
        ("'/sys/devices/platform/soc/*.i2c/i2c-*'", "'/sys/bus/i2c/devices/1-0070/channel-0'");
    for (above, channel) in [("1", "20"), places] {
        kernel.configure(&[(above, "stv6888"), (channel, "stv6888")]);
        assert_has(&kernel.check().unwrap_err(), "`a`, above the mux, would receive the bytes");
    }
}
