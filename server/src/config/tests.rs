use super::*;
use crate::chip::Chip;

const BENCH: &str = r#"station = "line1-st3"
database = "audit.db"

[[bus]]
name = "main"
i2c = 1

[[device]]
name = "deflection"
chip = "stv6888"
bus = "main"
defaults = { b_ref = 60, h_duty = 40, b_out_pol = "p_mos", b_out_ph = 0, boh_edge = 0 }
limits = { b_ref = [50, 70] }
"#;

fn parse(text: &str) -> Result<Config, ConfigError> {
    Config::parse(text, Path::new("/etc/bench.toml"))
}

#[test]
fn a_file_gives_the_chassis_and_places_the_log_beside_itself() {
    let config = parse(&format!("{BENCH}# \u{fffd}")).unwrap();
    assert_eq!(config.database, Path::new("/etc/audit.db"));
    assert_eq!(config.listen.to_string(), "127.0.0.1:50051");
    assert_eq!(config.buses[0].kind, BusKind::I2c(1));
    assert_eq!(config.devices[0].chassis.defaults().bytes()[..7], [40, 0x80, 0, 60, 0, 0, 0x80]);
}

#[test]
fn a_bus_named_by_its_place_is_a_real_one_until_a_program_changes_its_kind() {
    let text = BENCH.replace("i2c = 1", "i2c = '/sys/devices/absent/i2c-*'");
    let unguarded = parse(&text.replace("h_duty = 40, ", "")).unwrap_err().to_string();
    assert!(unguarded.contains("is on a real bus"), "{unguarded}");
    let mut config = parse(&text).unwrap();
    assert_eq!(config.buses[0].place(), Some("/sys/devices/absent/i2c-*"));
    assert_eq!(config.clone().into_simulated().buses[0].place(), None);
    config.buses[0].kind = BusKind::I2c(3);
    assert_eq!(config.buses[0].place(), None);
}

#[test]
fn the_built_in_bench_has_one_device_for_each_chip() {
    let names: Vec<_> = Config::simulated().devices.into_iter().map(|device| device.name).collect();
    assert_eq!(names, Chip::all().iter().map(|chip| chip.name).collect::<Vec<_>>());
}

#[test]
fn each_mistake_is_reported_with_its_place_and_cause() {
    let twin = "[50, 70] }\n[[device]]\nname = \"tv\"\nchip = \"stv2162\"\nbus = \"main\"";
    for (right, wrong, expected) in [
        ("database", "datbase", "2:1: unknown key `datbase`"),
        ("limits", "limit", "13:1: unknown key `limit`"),
        ("limits", "timing.lock_ms = 99\nlimits", "13:18: lock_ms takes from 100 to 60000, not 99"),
        ("limits", "timing.soft_stop_ms = -1\nlimits", "13:23: soft_stop_ms takes from 50 to"),
        ("limits", "timing.lock = 500\nlimits", "13:15: there is no time `lock`"),
        ("i2c = 1", "", "5:8: bus `main` needs either"),
        ("i2c = 1", "i2c = 1\nsim = true", "5:8: bus `main` needs either"),
        ("i2c = 1", "i2c = 256", "6:7: i2c takes the N of /dev/i2c-N, from 0 to 255, or"),
        ("i2c = 1", "i2c = '/dev/i2c-1'", "6:7: i2c takes the N of /dev/i2c-N"),
        ("i2c = 1", "i2c = '/sys/**/i2c-1'", "6:7: a place is a path in which a single `*`"),
        ("i2c = 1", "i2c = '/sys/[1'", "6:7: a place is a path"),
        (
            "i2c = 1",
            "i2c = '/sys/a'\n[[bus]]\nname = 'b'\ni2c = '/sys/a'",
            "9:7: /sys/a is already bus `main`",
        ),
        ("i2c = 1", "i2c = 1\nclock_hz = 0", "7:12: clock_hz takes 100 to"),
        (
            "i2c = 1",
            "i2c = 1\n[[bus]]\nname = \"b\"\ni2c = 1",
            "9:7: /dev/i2c-1 is already bus `main`",
        ),
        ("i2c = 1", "i2c = 1\n[[bus]]\nname = \"main\"\ni2c = 2", "8:8: there is already a bus"),
        ("\"stv6888\"", "\"stv688\"", "10:8: there is no chip `stv688`; did you mean `stv6888`?"),
        ("bus = \"main\"", "bus = \"aux\"", "11:7: there is no bus `aux`"),
        (
            "h_duty = 40, ",
            "",
            "9:8: `deflection` is on a real bus, so its `defaults` must give h_duty:",
        ),
        ("b_ref = 60", "b_ref = 71", "12:22: b_ref=71 is outside the configured limits, 50 to 70"),
        ("h_duty = 40", "h_duty = 40.5", "12:35: h_duty takes a whole number"),
        ("boh_edge = 0", "boh_edge = 0, hb_out_en = 1", "12:100: hb_out_en switches an output"),
        (
            "boh_edge = 0",
            "boh_edge = 0, blank_mode = 0",
            "12:101: blank_mode=0 would switch an output on",
        ),
        ("[50, 70]", "[70, 50]", "13:20: [70, 50] is no range for b_ref"),
        ("b_ref = [50, 70]", "b_out_pol = [0, 1]", "13:24: b_out_pol is fixed by the board"),
        ("[50, 70]", "[50]", "13:20: the limits of b_ref must be [lowest, highest]"),
        ("[50, 70] }", twin, "17:7: `tv` and `deflection` are both at address 0x46"),
        ("database = \"audit.db\"", "listen = \"50051\"", "2:10: `50051` is not an address"),
        ("audit.db", "\u{fffd}.db", "2:12: a letter is in an unknown encoding"),
        ("deflection", "d\u{fffd}", "9:8: a letter is in an unknown encoding"),
        (BENCH, "", "1:1: there is no device"),
    ] {
        let error = parse(&BENCH.replacen(right, wrong, 1)).unwrap_err().to_string();
        assert!(error.starts_with(&format!("/etc/bench.toml:{expected}")), "{error}");
    }
}

#[test]
fn a_syntax_error_names_a_pasted_space_or_a_lost_letter() {
    // The second byte of a letter in Shift JIS can be a backslash.
    let error = parse("station = \"\u{fffd}\\\u{fffd}\"").unwrap_err().to_string();
    assert!(error.ends_with("save the file as UTF-8"), "{error}");
    let error = parse(&BENCH.replace("i2c = 1", "i2c\u{a0}= 1")).unwrap_err().to_string();
    assert!(error.starts_with("/etc/bench.toml:6:") && error.contains("hidden U+00A0"), "{error}");
}

#[test]
fn no_mistake_in_the_line_shows_a_password() {
    for line in [
        "'postgres://user:secret@db/line'",
        "{ url = 'postgres://user:12/secret@db/line' }",
        "{ url = 'postgres://user:secret@db:port/line' }",
        "{ url = 'mysql://user:secret@db/line' }",
    ] {
        let text = format!("station = 'one'\nline = {line}");
        let error = Config::parse(&text, Path::new("bench.toml")).unwrap_err().to_string();
        assert!(error.starts_with("bench.toml:2:") && !error.contains("secret"), "{error}");
    }
}
