//! What must hold for any input, beyond that nothing panics, hangs or runs out of memory.

use std::io::{Cursor, Write};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use crate::align::{Next, Recipe, Setting, Solver};
use crate::chip::{Chassis, Chip, Field};
use crate::profile::{self, Options, Profile, Radix};
use crate::unit::serial;
use crate::{encoding, limits, text};

/// A decoded text has plain line ends, and is the same once it is saved as UTF-8.
pub fn encoding(bytes: &[u8]) {
    let Ok(text) = encoding::decode(bytes) else { return };
    assert!(!text.contains(['\r', '\0']));
    assert_eq!(encoding::decode(text.as_bytes()), Ok(text));
}

/// Whatever is accepted, its chip can take, and an export of it reads back the same.
pub fn profile(bytes: &[u8]) {
    let chip = if bytes.len().is_multiple_of(4) { "stv2216" } else { "stv6888" };
    let mut options = Options { chip: chip.into(), ..Options::default() };
    let read = profile::read(bytes, &options).or_else(|cause| {
        // Follows the refusal's advice, to reach what lies behind it.
        options.column = if cause.contains("--column") { "3".into() } else { String::new() };
        options.radix = cause.contains("--radix").then_some(Radix::Hex);
        if cause.contains("--") { profile::read(bytes, &options) } else { Err(cause) }
    });
    for reading in read.inspect(|readings| assert!(!readings.is_empty())).unwrap_or_default() {
        let content = reading.content;
        assert!(!content.settings.is_empty() && content.settings.len() == reading.values.len());
        for value in &reading.values {
            let field = Chip::named(chip).unwrap().settable(&value.field).unwrap();
            assert!(value.code <= field.max() && content.settings[&value.field] == value.code);
        }
        let (name, caller, time, reason) = Default::default();
        let stored = Profile { name, version: 1, content, caller, time, reason };
        for file in [stored.to_toml(), stored.to_csv()] {
            assert_eq!(profile::import(file.as_bytes(), "", "").as_ref(), Ok(&stored.content));
        }
    }
}

/// Almost any change to an archive fails its checksum, so an input that is not one gives the parts
/// of one: each is a name on a line and then its XML, and a NUL comes between them.
pub fn workbook(bytes: &[u8]) {
    if bytes.starts_with(b"PK") {
        return profile(bytes);
    }
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    for part in bytes.split(|&byte| byte == 0).take(12) {
        let Some(end) = part.iter().take(64).position(|&byte| byte == b'\n') else { continue };
        if archive.start_file(String::from_utf8_lossy(&part[..end]), options).is_ok() {
            archive.write_all(&part[end + 1..]).unwrap();
        }
    }
    profile(&archive.finish().unwrap().into_inner());
}

/// A serial that is accepted has nothing hidden in it, and reading it again changes nothing.
pub fn serial(bytes: &[u8]) {
    let given = String::from_utf8_lossy(bytes);
    let Ok(read) = serial::read(&given) else { return };
    assert!((1..=limits::NAME_LENGTH).contains(&read.chars().count()));
    assert!(!read.contains(text::is_hidden) && read.trim() == read);
    assert_eq!(serial::read(&read).as_ref(), Ok(&read));
    assert!(serial::is_same(&given, &read) && !serial::other_cases(&read).contains(&read));
}

/// A recipe that is accepted gives a problem that the solver can begin.
pub fn recipe(bytes: &[u8]) {
    for chassis in Chip::all().iter().map(Chassis::new) {
        let Ok(recipe) = Recipe::parse(bytes, &chassis) else { continue };
        for (_, target) in &recipe.targets {
            assert!(target.value.is_finite() && target.tolerance > 0.0 && target.noise >= 0.0);
        }
        solve(&recipe, &chassis, [1.0, -2.0, 0.5].into_iter().cycle().take(24));
    }
}

/// Whatever finite numbers a meter gives, the solver keeps within its limits.
pub fn meter(bytes: &[u8]) {
    let Some((&choice, numbers)) = bytes.split_first() else { return };
    let chassis = Chassis::new(&Chip::all()[usize::from(choice) % Chip::all().len()]);
    let file = Recipe::built_in(chassis.chip.name).unwrap();
    let recipe = Recipe::parse(file.as_bytes(), &chassis).unwrap();
    let numbers = numbers.as_chunks().0.iter().map(|bytes| f64::from_le_bytes(*bytes));
    solve(&recipe, &chassis, numbers.filter(|number| number.is_finite()));
}

fn solve(recipe: &Recipe, chassis: &Chassis, numbers: impl Iterator<Item = f64>) {
    let problem = recipe.problem(chassis, Field::initial);
    let mut solver = Solver::new(problem.clone(), None);
    let mut setting: Setting = problem.controls.iter().map(|control| control.start).collect();
    for reading in numbers.collect::<Vec<_>>().chunks_exact(problem.targets.len()) {
        let Next::Read(next) = solver.take(reading) else { return };
        for ((control, old), new) in problem.controls.iter().zip(&setting).zip(&next) {
            assert!(control.range.contains(new) && (new - old).abs() <= control.max_step);
        }
        setting = next;
    }
}
