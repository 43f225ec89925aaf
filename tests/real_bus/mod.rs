//! The path through rppal, with a stand-in for the kernel's i2c-dev.

mod adapters;
mod eeproms;
mod kernel;
mod muxes;
mod replug;

use std::fs;
use std::process::Command;

use crate::support::*;

const BENCH: &str = "
listen = '127.0.0.1:0'
bus = [{ name = 'main', i2c = 1 }]

[[device]]
name = 'deflection'
chip = 'stv6888'
bus = 'main'
defaults = { b_ref = 60, h_duty = 40, b_out_pol = 0, b_out_ph = 0, boh_edge = 0 }

[[device]]
name = 'absent'
chip = 'stv2216'
bus = 'main'
";

fn bench_with_a_bus() -> Folder {
    let folder = Folder::new("", "");
    fs::write(folder.path("bench.toml"), BENCH).unwrap();
    fs::write(folder.path("i2c-1"), "").unwrap();
    folder.compile("i2c_dev");
    folder
}

fn command(folder: &Folder) -> Command {
    let mut command = Process::command(folder);
    command.env("LD_PRELOAD", folder.path("i2c_dev.so")).env("I2C_DEV", folder.path(""));
    command
}

fn server(folder: &Folder, database: &str) -> Result<Process, String> {
    Process::try_server(command(folder).arg("--database").arg(folder.path(database)))
}

#[test]
fn a_check_sends_nothing_creates_nothing_and_lists_every_fault() {
    let folder = bench_with_a_bus();
    let check = || command(&folder).arg("--check").output().unwrap();
    let passed = check();
    assert!(passed.status.success());
    assert_has(
        &String::from_utf8_lossy(&passed.stdout),
        "/dev/i2c-1, for deflection (stv6888 at 0x46)",
    );
    assert_eq!(fs::read_to_string(folder.path("i2c-1")).unwrap(), "");
    assert!(!folder.path("audit.db").exists());

    folder
        .edit_config("i2c = 1 }]", "i2c = 2 }]\ndatabase = 'none/log.db'\ncredentials = 'nobody'");
    let failed = check();
    assert!(!failed.status.success());
    for fault in ["nobody", "cannot write to", "/dev/i2c-2 does not exist"] {
        assert_has(&String::from_utf8_lossy(&failed.stderr), fault);
    }
    for (right, wrong, fault) in [
        ("none/log.db", "bench.toml/log.db", "Not a directory"),
        ("bench.toml/log.db", "bench.toml", "it is not a database"),
        ("i2c = 2", "sim = true, wire_log = 'none/wire'", "bus main: this user cannot write to"),
    ] {
        folder.edit_config(right, wrong);
        assert_has(&String::from_utf8_lossy(&check().stderr), fault);
    }
}

#[test]
fn a_set_goes_through_the_device_file_and_an_absent_chip_is_named() {
    let folder = bench_with_a_bus();
    let wire = || fs::read_to_string(folder.path("i2c-1")).unwrap();
    let server = server(&folder, "audit.db").unwrap();
    assert_has(&server.run("status deflection").unwrap(), "Raw: 03");
    assert_eq!(wire(), "");
    server.run("init deflection").unwrap();
    server.run("set deflection v_size=70 h_pos=33").unwrap();
    assert!(wire().ends_with("46 0746\n46 0142\n"), "{}", wire());
    assert_has(
        &server.run("init absent").unwrap_err(),
        "0x45 on bus `main` failed to answer (no acknowledge)",
    );
    assert_has(&server.run("sim inspect deflection").unwrap_err(), "real bus");
}

#[test]
fn a_real_set_is_not_aligned_to_a_simulated_meter_or_a_simulated_sets_b_plus() {
    let folder = bench_with_a_bus();
    folder.edit_config(
        "boh_edge = 0 }",
        "boh_edge = 0 }\nlimits = { b_ref = [50, 70] }\n[[meter]]\nname = 'm'\nkind = 'sim'",
    );
    let server = server(&folder, "audit.db").unwrap();
    server.run("init deflection").unwrap();
    assert_has(&server.run("align deflection --instrument m").unwrap_err(), "needs a real meter");
    let b_plus = server.run("align deflection --built-in b-plus --meter true").unwrap_err();
    assert_has(&b_plus, "remove `simulated_only`");
}

#[test]
fn a_bus_that_is_held_too_fast_or_missing_stops_the_server() {
    let folder = bench_with_a_bus();
    let first = server(&folder, "first.db").unwrap();
    assert_has(&server(&folder, "second.db").err().unwrap(), "held by another crtbench-server");
    drop(first);
    folder.edit_config("i2c = 1", "i2c = 1, clock_hz = 400_000");
    assert_has(
        &server(&folder, "first.db").err().unwrap(),
        "`absent` (stv2216) takes at most 100000 Hz",
    );
    folder.edit_config("i2c = 1", "i2c = 2");
    assert_has(&server(&folder, "first.db").err().unwrap(), "/dev/i2c-2 does not exist");
}

#[test]
fn values_sent_to_a_simulated_chip_are_not_recalled_for_a_real_one() {
    let folder = bench_with_a_bus();
    folder.edit_config("i2c = 1", "sim = true");
    server(&folder, "audit.db").unwrap().run("init deflection").unwrap();
    folder.edit_config("sim = true", "i2c = 1");
    assert_has(
        &server(&folder, "audit.db").unwrap().run("resync deflection").unwrap_err(),
        "uninitialized",
    );
}
