//! What must hold for any input, beyond that nothing panics, hangs or runs out of memory.

use std::io::{Cursor, Write};

use crtbench_proto::v1::ImageFormat;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

use crate::align::{Alignment, Memory, Recipe, Setting};
use crate::chip::{Chassis, Chip, Code, Field};
use crate::eeprom::{self, Map, Part, Value, image};
use crate::model::{self, ModelContent};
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
    let numbers: Vec<_> = numbers.collect();
    let mut readings = numbers.chunks_exact(problem.targets.len());
    let mut setting: Setting = problem.controls.iter().map(|control| control.start).collect();
    let mut meter = |next: &[i32], _| {
        for ((control, old), new) in problem.controls.iter().zip(&setting).zip(next) {
            assert!(control.range.contains(new) && (new - old).abs() <= control.max_step);
        }
        setting = next.to_vec();
        readings.next().map(<[f64]>::to_vec)
    };
    Alignment::run(&recipe.task(chassis, Field::initial), &mut Memory::default(), &mut meter);
}

/// Almost any change to a record fails its checksum, so each input is also read with those mended.
pub fn image(bytes: &[u8]) {
    use ImageFormat::{Binary, IntelHex, SRecords, Unspecified};
    let mended: String = String::from_utf8_lossy(bytes).lines().map(mend_record).collect();
    let some_part = &Part::all()[bytes.len() % Part::all().len()];
    for file in [bytes, mended.as_bytes()] {
        for format in [Unspecified, Binary, IntelHex, SRecords] {
            // Naming a part refuses the other sizes, and changes nothing else.
            let read = image::read(file, format, None).ok();
            let fitting = read.clone().filter(|contents| contents.len() == some_part.size);
            assert_eq!(image::read(file, format, Some(some_part)).ok(), fitting);
            let Some(contents) = read else { continue };
            let part = Part::of_size(contents.len()).unwrap();
            assert_eq!(image::read(file, format, Some(part)).as_ref(), Ok(&contents));
            // Raw bytes can look like records, so only the others need be recognized.
            for (saved, named) in
                [(Binary, Binary), (IntelHex, Unspecified), (SRecords, Unspecified)]
            {
                let copy = image::write(&contents, saved);
                assert_eq!(image::read(&copy, saved, Some(part)).as_ref(), Ok(&contents));
                assert_eq!(image::read(&copy, named, None).as_ref(), Ok(&contents));
            }
        }
    }
}

/// The line with the right count and checksum, if it is like a record.
fn mend_record(line: &str) -> String {
    let (mark, uncounted, total) = if line.starts_with(':') { (1, 5, 0_u8) } else { (2, 1, 0xff) };
    let record = line.get(mark..).and_then(|digits| hex::decode(digits).ok());
    let Some(mut record) = record.filter(|record| record.len() > 1) else {
        return format!("{line}\n");
    };
    record[0] = record.len().wrapping_sub(uncounted) as u8;
    record.pop();
    record.push(record.iter().fold(total, |rest, byte| rest.wrapping_sub(*byte)));
    format!("{}{}\n", &line[..mark], hex::encode(record))
}

/// A map that is accepted stores any codes in any contents, and touches only the bits that it names.
/// Its file ends at the first NUL. The input, read backwards, also gives the contents and the codes.
pub fn map(bytes: &[u8]) {
    let Ok(text) = Map::text(bytes.split(|&byte| byte == 0).next().unwrap()) else { return };
    let Ok(map) = Map::parse(&text) else { return };
    assert_eq!(Map::text(text.as_bytes()).as_ref(), Ok(&text));
    let mut dice = bytes.iter().rev().copied().cycle();
    let mut roll = || dice.next().unwrap();
    let mut code = |value: &Value| Code::from_le_bytes([roll(), roll(), 0, 0]) & value.field.max();
    let codes: Vec<_> = map.values.iter().map(&mut code).collect();
    let other = code(&map.values[0]);
    let serial = &"CRT-0001"[..1 + usize::from(roll() % 8)];
    let old: Vec<_> = dice.take(map.part.size).collect();
    let Ok(new) = map.apply(&old, &codes, serial) else {
        return assert!(map.check_serial(serial).is_err());
    };

    assert_eq!(map.wrong_checksums(&new), [""; 0]);
    assert_eq!(map.other_serial(&new, serial), None);
    for (value, &code) in map.values.iter().zip(&codes) {
        assert_eq!(value.read(&new), (code, None));
    }
    let named = named_bits(&text.parse().unwrap(), old.len());
    assert!(
        new.len() == old.len() && (0..old.len()).all(|at| (old[at] ^ new[at]) & !named[at] == 0)
    );

    let explained = eeprom::diff(&old, &new, Some(&map)).differences;
    assert!(explained.iter().all(|each| !each.name.is_empty()));
    assert_eq!(explained.is_empty(), old == new);
    assert_eq!(eeprom::diff(&old, &new, None).differences.is_empty(), old == new);

    let changed = map.apply(&new, &[other], serial).unwrap();
    let mut dumps = vec![(new, codes[0]), (changed, other)];
    propose(&map, &dumps);
    // Now no entry need fit.
    dumps[1].0[usize::from(old[0]) % old.len()] ^= old[1];
    dumps.push((dumps[1].0.clone(), codes[0] ^ 1));
    dumps[2].0[usize::from(old[2]) % old.len()] ^= old[3];
    propose(&map, &dumps);
}

/// What is proposed for the map's first field is itself a map, and reads each dump's code.
fn propose(map: &Map, dumps: &[(Vec<u8>, Code)]) {
    let Value { chip, field, mode, .. } = &map.values[0];
    let Ok(entry) = eeprom::propose(chip.name, &field.name, mode, dumps) else { return };
    let text = format!("part = '{}'\n{}", map.part.name, entry.text);
    let proposed = Map::parse(&text).unwrap_or_else(|cause| panic!("{cause}\n{text}"));
    for (contents, code) in dumps {
        assert_eq!(proposed.values[0].read(contents), (*code, None), "{text}");
        assert_eq!(proposed.wrong_checksums(contents), [""; 0], "{text}");
    }
}

/// A mask for each location, worked out from the file without the server's code.
fn named_bits(file: &toml::Table, size: usize) -> Vec<u8> {
    let items = |given: Option<&toml::Value>| {
        let all = given.map(|one| one.as_array().cloned().unwrap_or_else(|| vec![one.clone()]));
        all.unwrap_or_default()
    };
    let mut masks = vec![0; size];
    let mut mark = |entry: &toml::Value, length: i64| {
        let bits = entry.get("bits").map_or("7-0", |bits| bits.as_str().unwrap());
        let ends: Vec<u8> = bits.split('-').map(|end| end.trim().parse().unwrap()).collect();
        let mask: u8 = (ends[ends.len() - 1]..=ends[0]).map(|bit| 1 << bit).sum();
        for first in items(entry.get("at")).iter().map(|at| at.as_integer().unwrap()) {
            (first..first + length).for_each(|at| masks[at as usize] |= mask);
        }
    };
    for value in items(file.get("value")) {
        [&value].into_iter().chain(value.get("high")).for_each(|entry| mark(entry, 1));
    }
    for checksum in items(file.get("checksum")) {
        let kind = checksum["kind"].as_str().unwrap();
        mark(
            &checksum,
            if kind.starts_with("crc32") { 4 } else { 1 + i64::from(kind.contains("16")) },
        );
    }
    for serial in items(file.get("serial")) {
        mark(&serial, serial["length"].as_integer().unwrap());
    }
    masks
}

/// The input is a model and then the files that it names, with a NUL between them. A refusal has a
/// line. Whatever is accepted opens again once it is stored, with a turn for each step.
pub fn model(bytes: &[u8]) {
    let mut parts = bytes.split(|&byte| byte == 0);
    let file = parts.next().unwrap();
    let Ok(names) = model::named_files(file) else { return };
    let files = names.into_iter().zip(parts).map(|(named, part)| (named.name, part.to_vec()));
    let (content, read, _) = match ModelContent::read(file, files.collect()) {
        Ok(read) => read,
        Err(cause) => return assert!(cause.starts_with("line "), "{cause}"),
    };
    let stored: ModelContent =
        serde_json::from_str(&serde_json::to_string(&content).unwrap()).unwrap();
    let (opened, turns) = (stored.model().unwrap(), read.turns());
    assert!(stored == content && opened.turns().len() == turns.len());
    assert!(read.steps.iter().all(|step| turns.iter().any(|turn| turn.step.name == step.name)));
}
