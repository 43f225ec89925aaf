//! The physical value that is shown with a code. The expected texts come from the datasheets.

use std::collections::BTreeMap;

use serde_json::json;

use crate::cli::{json_of, simulated_bench};
use crate::support::*;

/// A chip, some of its fields, and their text at some codes. An empty text means no value.
type Row = (&'static str, &'static str, &'static [(u32, &'static str)]);

const EXPECTED: &[Row] = &[
    // Code 16 is half the amplitude of code 32, and nowhere near half of -44 dB.
    ("stv2216", "saturation", &[(0, "-44 dB"), (16, "-6 dB"), (32, "0 dB"), (63, "+6 dB")]),
    ("stv2216", "contrast", &[(0, "-20 dB"), (16, "-5 dB"), (31, "0 dB")]),
    ("stv2216", "r_drive g_drive b_drive", &[(0, "-6 dB"), (32, "-2.45 dB"), (63, "0 dB")]),
    ("stv2216", "r_cutoff g_cutoff", &[(0, "+150 mV"), (21, "+50 mV"), (63, "-150 mV")]),
    ("stv2216", "hue", &[(0, "-45°"), (42, "+15°"), (63, "+45°")]),
    ("stv2216", "v_position", &[(0, "3.8 V"), (4, "5.2 V"), (7, "6.3 V")]),
    ("stv2216", "svhs", &[(0, ""), (1, "")]),
    ("stv6888", "h_duty", &[(0, "65 %"), (127, "27 %")]),
    ("stv6888", "h_pos", &[(0, "-11 %"), (64, "0 %"), (127, "+11 %")]),
    ("stv6888", "h_moire", &[(0, "0 %"), (1, "0.0003 %"), (127, "0.04 %")]),
    ("stv6888", "b_ref", &[(0, "3.8 V"), (64, "4.9 V"), (127, "6 V")]),
    ("stv6888", "v_size", &[(0, "2.25 V"), (64, "3 V"), (70, "3.07 V"), (127, "3.75 V")]),
    ("stv6888", "v_pos", &[(0, "3.2 V"), (64, "3.5 V"), (127, "3.8 V")]),
    ("stv6888", "c_cor", &[(0, "-3 %"), (64, "0 %"), (127, "+3 %")]),
    ("stv6888", "pcc", &[(0, "0 V"), (32, "0.35 V"), (64, "0.7 V"), (127, "1.5 V")]),
    ("stv6888", "keyst", &[(0, "+0.4 V"), (64, "0 V"), (127, "-0.4 V")]),
    ("stv6888", "tcc bcc", &[(0, "-1.25 V"), (64, "0 V"), (127, "+1.25 V")]),
    ("stv6888", "h_size", &[(0, "2 V"), (64, "3.25 V"), (127, "4.5 V")]),
    ("stv6888", "vdc_amp", &[(0, "0 V"), (64, "0.5 V"), (127, "1 V")]),
    ("stv6888", "pcac paral", &[(0, ""), (64, ""), (127, "")]),
    ("an5163k", "tint", &[(0, "-45°"), (65, "0°"), (127, "+45°")]),
    ("an5163k", "contrast", &[(0, "0.5 V"), (65, "2.4 V"), (127, "4.3 V")]),
    ("an5163k", "video_adj", &[(0, "-3 dB"), (8, "0 dB"), (15, "+2.3 dB")]),
    ("an5163k", "audio_adj", &[(0, "-5 dB"), (8, "0 dB"), (15, "+2.8 dB")]),
    // The top is given as a peak, and the middle from peak to peak.
    ("an5163k", "color", &[(0, "0 V"), (65, "1.9 V"), (66, ""), (127, "")]),
    // The slope is given only around the middle.
    ("an5163k", "brightness", &[(95, ""), (129, "2.4 V"), (139, "2.51 V"), (161, "")]),
    // A span with no direction.
    ("an5163k", "h_center r_cutoff r_drive", &[(0, ""), (9, ""), (15, "")]),
    ("cxa1870s", "hue", &[(0, "+30°"), (31, "0°"), (47, "-23°"), (63, "-46°")]),
    ("cxa1870s", "color", &[(0, "-50 dB"), (31, "0 dB"), (47, "+3.5 dB"), (63, "+6 dB")]),
    ("cxa1870s", "bright sub_bright", &[(0, "-0.33 V"), (31, "0 V"), (63, "+0.35 V")]),
    ("cxa1870s", "sharpness", &[(0, "-5.5 dB"), (7, "+2.5 dB"), (15, "+7 dB")]),
    ("cxa1870s", "sub_cont", &[(0, "-3.3 dB"), (7, "0 dB"), (15, "+2.7 dB")]),
    ("cxa1870s", "sub_color", &[(0, "-3.7 dB"), (7, "0 dB"), (15, "+2.7 dB")]),
    ("cxa1870s", "sub_hue", &[(0, "+13°"), (7, "0°"), (15, "-18°")]),
    ("cxa1870s", "h_phase", &[(0, "+2.3 µs"), (7, "-0.5 µs"), (15, "-3.3 µs")]),
    ("cxa1870s", "v_shift", &[(0, "-125 mV"), (15, "0 mV"), (31, "+120 mV")]),
    ("cxa1870s", "rgb_lim", &[(0, "4.9 V"), (1, "5.1 V"), (2, "5.3 V"), (3, "5.5 V")]),
    ("cxa1870s", "ref_position", &[(0, "18 lines"), (1, "20 lines"), (3, "24 lines")]),
    ("cxa1870s", "hv_comp", &[(0, "3 mV"), (7, "80 mV")]),
    ("cxa1870s", "picture g_drive v_lin", &[(0, ""), (15, "")]),
    ("stv2162", "brightness", &[(0, "-30 IRE"), (32, "0 IRE"), (63, "+30 IRE")]),
    ("stv2162", "saturation", &[(0, "0 %"), (32, "100 %"), (63, "141 %")]),
    ("stv2162", "v_pan", &[(1, "4 lines"), (3, "12 lines"), (7, "30 lines")]),
    ("stv2162", "h_left_blanking", &[(0, "2 µs"), (31, "6.74 µs")]),
    ("stv2162", "r_cutoff g_cutoff", &[(0, "0.675 V"), (21, "0.525 V"), (63, "0.225 V")]),
    ("stv2162", "r_drive g_drive b_drive", &[(0, "33 %"), (63, "100 %")]),
    ("stv2162", "s_voltage h_width", &[(0, ""), (63, "")]),
];

/// The controls of every chip, by chip and name.
async fn controls() -> BTreeMap<(&'static str, String), v1::Field> {
    let folder = Folder::new("", "");
    let server = simulated_bench(&folder);
    let bench = Bench::connect(&server.url).await.unwrap();
    let mut all = BTreeMap::new();
    for chip in CHIPS {
        let fields = bench.describe_chip(chip).await.unwrap().controls;
        all.extend(fields.into_iter().map(|field| ((chip, field.name.clone()), field)));
    }
    all
}

/// A field's row of a table, with single spaces.
fn row(table: &str, field: &str) -> String {
    let line = table.lines().find(|line| line.split(' ').next() == Some(field)).unwrap();
    line.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn a_code_has_the_value_of_its_datasheet_or_none() {
    let controls = controls().await;
    for &(chip, names, texts) in EXPECTED {
        for name in names.split(' ') {
            let nominal = &controls[&(chip, name.to_owned())].nominal;
            for (code, expected) in texts {
                let text = nominal.get(code).map_or("", |each| &each.text);
                assert_eq!(text, *expected, "{chip} {name}={code}");
            }
        }
    }
}

#[tokio::test]
async fn rounding_never_turns_a_scale_back_or_signs_a_zero() {
    for (name, field) in controls().await {
        let values = || field.nominal.values().map(|each| each.value);
        assert!(values().is_sorted() || values().rev().is_sorted(), "{name:?}");
        for v1::Nominal { value, unit, text, .. } in field.nominal.values() {
            let number = text.strip_suffix(unit.as_str()).unwrap().trim_end();
            assert_eq!(number.parse(), Ok(*value), "{name:?}");
            assert!(number.len() <= 6 && !["-0", "+0"].contains(&number), "{name:?}: {text}");
        }
    }
}

#[test]
fn get_and_describe_show_the_value_beside_the_code() {
    let folder = Folder::new("", "");
    let server = simulated_bench(&folder);
    server.run("set stv2216 hue=42").unwrap();

    let table = server.run("get stv2216").unwrap();
    assert_eq!(row(&table, "FIELD"), "FIELD LAST SENT NOMINAL CODES");
    assert_eq!(row(&table, "saturation"), "saturation 32 0 dB 0-63");
    assert_eq!(row(&table, "hue"), "hue 42 +15° 0-63");
    assert_eq!(row(&table, "svhs"), "svhs 0 (off) 0-1");

    let table = server.run("describe stv2216").unwrap();
    assert_has(&row(&table, "saturation"), "0-63 32 (0 dB) 0: -44 dB, 32: 0 dB, 63: +6 dB Colour");
    assert_has(&row(&table, "contrast"), "0-31 16 (-5 dB) 0: -20 dB, 31: 0 dB Contrast");
}

#[test]
fn json_has_the_value_under_a_key_of_its_own() {
    let folder = Folder::new("", "");
    let server = simulated_bench(&folder);
    let middle =
        json!({ "code": 32, "value": 0.0, "unit": "dB", "text": "0 dB", "interpolated": false });

    let device = json_of(&server, "get stv2216");
    assert_eq!(device["settings"]["saturation"], 32);
    assert_eq!(device["nominal"]["saturation"], middle);
    assert_eq!(device["nominal"]["contrast"]["interpolated"], true);
    assert_eq!(device["nominal"].get("svhs"), None);

    let controls = &json_of(&server, "describe stv2216")["controls"];
    assert_eq!(controls[1]["scale"], json!({ "unit": "dB", "at_min": -44.0, "at_max": 6.0 }));
    assert_eq!(controls[1]["nominal"][32], middle);
    assert_eq!(controls[2]["nominal"], json!([]));
}
