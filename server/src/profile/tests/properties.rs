//! Tables made at random, from a fixed seed so that every run tries the same ones.

use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::RngSeed;

use super::*;
use crate::chip::{Code, Field};

fn config() -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}

/// Some of a chip's levels, each with one of its names and a code.
fn values() -> impl Strategy<Value = (&'static Chip, Vec<(&'static Field, String, Code)>)> {
    select(Chip::all().iter().collect::<Vec<_>>()).prop_flat_map(|chip| {
        let is_level =
            |field: &&Field| field.is_adjustment() && field.max() >= 15 && field.choices.is_empty();
        let levels: Vec<_> = chip.map.controls.iter().filter(is_level).collect();
        let value = |field: &'static Field| {
            let names = [field.aliases.clone(), vec![field.name.to_uppercase()]].concat();
            (Just(field), select(names), 0..=field.max())
        };
        let values = subsequence(levels, 1..8).prop_shuffle();
        (
            Just(chip),
            values.prop_flat_map(move |all| all.into_iter().map(value).collect::<Vec<_>>()),
        )
    })
}

fn write(rows: &[Vec<String>], separator: &str) -> String {
    let pad = |cell: &String| if separator == " " { format!("{cell:22}") } else { cell.clone() };
    let line = |row: &Vec<String>| row.iter().map(pad).collect::<Vec<_>>().join(separator) + "\n";
    rows.iter().map(line).collect()
}

fn separator() -> impl Strategy<Value = &'static str> {
    select(&[",", ";", "\t", "|", " "][..])
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_manuals_table_gives_its_values_in_any_order_of_columns(
        (chip, values) in values(),
        asides in subsequence(vec!["No.", "Address", "Range", "Notes"], 0..=4),
        order in Just((0..6).collect::<Vec<usize>>()).prop_shuffle(),
        heading in select(&["Value", "Data", "Standard value"][..]),
        (is_hex, is_said) in any::<(bool, bool)>(),
        separator in separator(),
    ) {
        let number = |code: Code| if is_hex { format!("{code:02X}") } else { code.to_string() };
        let heading = if is_hex && is_said { format!("{heading} (hex)") } else { heading.into() };
        // Hex that nothing gives away could not be told from decimal by anyone.
        let range = (is_hex && !is_said && !asides.contains(&"Range")).then_some("Range");
        let headers: Vec<_> = ["Name", &heading].into_iter().chain(asides).chain(range).collect();
        let headers: Vec<_> = order.iter().filter_map(|&at| headers.get(at).copied()).collect();
        let mut rows = vec![headers.iter().map(|header| header.to_string()).collect()];
        for (item, (field, name, code)) in values.iter().enumerate() {
            let cell = |header: &&str| match *header {
                "Name" => name.clone(),
                "No." => (item + 1).to_string(),
                "Address" => format!("{:#04x}", field.registers().next().unwrap().0),
                "Range" => format!("{}-{}", number(0), number(field.max())),
                "Notes" => "see page 4".into(),
                _ => number(*code),
            };
            rows.push(headers.iter().map(cell).collect());
        }
        let table = write(&rows, separator);
        match import(table.as_bytes(), chip.name, "") {
            Ok(content) => {
                let expected = values.iter().map(|(field, _, code)| (field.name.clone(), *code));
                prop_assert_eq!(content.settings, expected.collect(), "{}", table);
            }
            Err(error) => prop_assert!(is_hex && !is_said && error.contains("--radix"), "{table}{error}"),
        }
    }

    #[test]
    fn a_table_of_modes_reads_the_same_either_way_round(
        (chip, values) in values(),
        modes in subsequence(vec!["640x480", "800x600@72", "PAL", "NTSC 16:9", "576i"], 2..=5),
        separator in separator(),
    ) {
        let code = |mode: usize, at: usize| (values[at].2 + mode as Code) % (values[at].0.max() + 1);
        let cell = |mode: usize, at: usize| match (mode.checked_sub(1), at.checked_sub(1)) {
            (None, None) => "Mode".to_owned(),
            (None, Some(at)) => values[at].1.clone(),
            (Some(mode), None) => modes[mode].to_owned(),
            (Some(mode), Some(at)) => code(mode, at).to_string(),
        };
        let (across, down) = (0..=modes.len(), 0..=values.len());
        let by_row: Vec<_> = across.clone().map(|mode| down.clone().map(|at| cell(mode, at)).collect()).collect();
        let by_column: Vec<_> = down.map(|at| across.clone().map(|mode| cell(mode, at)).collect()).collect();
        let expected = modes.iter().enumerate().map(|(place, mode)| {
            let settings = values.iter().enumerate().map(|(at, each)| (each.0.name.clone(), code(place, at)));
            Content { chip: chip.name.into(), mode: mode.to_string(), settings: settings.collect() }
        });
        for table in [write(&by_row, separator), write(&by_column, separator)] {
            let options = Options { chip: chip.name.into(), ..Options::default() };
            let read = crate::profile::read(table.as_bytes(), &options);
            let read = read.map(|all| all.into_iter().map(|each| each.content).collect::<Vec<_>>());
            prop_assert_eq!(read, Ok(expected.clone().collect()), "{}", table);
        }
    }

    #[test]
    fn any_jumble_is_refused_or_gives_what_its_export_gives(
        pieces in prop::collection::vec(select(&[
            "v_size", "H-PHASE", "Name", "Value", "Code", "mode", "hex", "PAL", "NTSC", "70", "3C",
            "46H", "00-7F", "-", ",", ",", ";", "=", "  ", "\n", "\n", "\"", "#", "[", "]", "é",
            "\nv_size,70", "\npcc = 7",
        ][..]), 0..16),
    ) {
        for Reading { content, .. } in crate::profile::read(pieces.concat().as_bytes(), &stv6888()).unwrap_or_default() {
            let (name, caller, time, reason) = Default::default();
            let profile = Profile { name, version: 1, content, caller, time, reason };
            prop_assert_eq!(import(profile.to_csv().as_bytes(), "", ""), Ok(profile.content));
        }
    }

    #[test]
    fn a_damaged_workbook_is_refused_or_unchanged(at: prop::sample::Index, byte: u8, is_ods: bool) {
        let table = [("Data", "v_size|70\nh_pos|33")];
        let mut file = if is_ods { workbooks::ods(&table) } else { workbooks::xlsx(&table) };
        *at.get_mut(&mut file) = byte;
        if let Ok(values) = outcome(file, &stv6888()) {
            prop_assert_eq!(values, "h_pos=33 v_size=70");
        }
    }
}
