use std::collections::BTreeMap;

use super::*;
use crate::chip::Chassis;

const DEVICE: &str = "[[device]]\nname = 'd'\nchip = 'stv6888'";
const MODES: &str = "modes = ['a', 'b']\ngenerator = 'g'";
const PROGRAM: &str = "do = 'program'\neeprom = 'e'\nmap = 'map.toml'";
const X_RAY: &str = "do = 'procedure'\nprocedure = 'x_ray_test'";

/// The model `m`, with a `[[step]]` for each of these.
fn text(head: &str, device: &str, steps: &[&str]) -> String {
    let steps: String = steps.iter().map(|step| format!("[[step]]\n{step}\n")).collect();
    format!("name = 'm'\n{head}\n{DEVICE}\n{device}\n{steps}")
}

fn read(text: &str, files: &[(&str, &str)]) -> Result<Model, String> {
    let files = files.iter().map(|&(name, text)| (name.to_owned(), text.into())).collect();
    ModelContent::read(text.as_bytes(), files).map(|(_, model, _)| model)
}

/// The mistake must be placed on the line that has `#!`.
#[track_caller]
fn assert_refused(text: &str, files: &[(&str, &str)], words: &str) {
    let line = text.lines().position(|line| line.contains("#!")).unwrap() + 1;
    let Err(cause) = read(text, files) else { panic!("it was taken:\n{text}") };
    assert!(
        cause.starts_with(&format!("line {line}: ")) && cause.contains(words),
        "{cause}\n{text}"
    );
}

fn map(keys: &str) -> String {
    format!("part = '24c01'\nvalue = [{{ at = 0, {keys} }}]")
}

#[test]
fn a_mistake_in_a_step_is_refused_with_its_line() {
    for (step, words) in [
        ("do = 'allign' #!", "did you mean `align`?"),
        ("do = 'start'\nrecipe = 'geometry' #!", "`start` has no key `recipe`"),
        ("do = 'start'\neach_mod = true #!", "unknown key `each_mod`"),
        ("do = 'start'\ndevice = 'x' #!", "no [[device]] `x`"),
        ("do = 'start'\nretries = 11 #!", "retries takes 0 to 10"),
        ("do = 'wait' #!", "`wait` needs `ms`"),
        ("do = 'wait'\nms = 1\nmode = 'z' #!", "no mode `z`"),
        ("do = 'wait'\nms = 1\neach_mode = true\nmode = 'a' #!", "not both"),
        ("do = 'set'\nvalues = {} #!", "at least one"),
        ("do = 'set'\nvalues.h_pos = 1\nvalues.v_size = 128 #!", "out of range"),
        ("do = 'set'\nvalues.hb_out_en = 1 #!", "only Start and Stop"),
        ("do = 'align' #!\nrecipe = 'geometry'", "needs `instrument`"),
        ("do = 'align'\nrecipe = 'white' #!", "no built-in recipe `white`"),
        ("do = 'align'\nrecipe = 'r.toml' #!", "r.toml did not come"),
        ("do = 'align'\nrecipe = '/r.toml' #!", "from the model's folder"),
        ("do = 'align' #!\nrecipe = 'geometry'\neach_mode = true", "would undo"),
        ("do = 'measure'\nlimits.w = { low = 2, high = 1 } #!", "not above"),
        ("do = 'measure'\nlimits.w = { low = nan } #!", "finite"),
        ("do = 'measure'\nlimits.w = { value = 1 } #!", "needs `value` and `tolerance`"),
        ("do = 'ask'\ntext = ' ' #!", "from 1 to 1000"),
        ("do = 'ask'\ntext = 'x'\nanswer = 'maybe' #!", "`answer` takes"),
        ("do = 'ask'\ntext = 'x'\nlow = 1 #!", "needs answer = \"number\""),
        ("do = 'ask' #!\ntext = 'x'\nanswer = 'number'", "the step's `name`"),
        ("do = 'procedure'\nprocedure = 'g2' #!", "the stv6888 has no procedure g2"),
        ("do = 'procedure' #!\nprocedure = 'x_ray_test'\noptional = true", "neither optional"),
    ] {
        assert_refused(&text(MODES, "", &[step]), &[], words);
    }
}

#[test]
fn a_mistake_in_the_head_or_a_device_is_refused_with_its_line() {
    for (head, device, words) in [
        ("modes = ['a', 'a'] #!", "", "given twice"),
        ("modes = ['a', 'b'] #!", "", "goes through a generator"),
        ("requires = {} #!", "", "names a `station`"),
        ("requires = { model = 'x@2' } #!", "", "any version"),
        ("", "per_mode = ['h_size'] #!", "needs the model's `modes`"),
        (MODES, "per_mode = ['h_sise'] #!", "did you mean `h_size`?"),
        (MODES, "values = { z = { h_size = 1 } } #!", "a mode that the model lacks"),
        (MODES, "values = { a.h_size = 1, b.h_size = 2 } #!", "list it in `per_mode`"),
        ("", "values = 3 #!", "a file's name, or a table"),
        ("", "radix = 'hex' #!", "for a file"),
        ("", "[[device]]\nname = 'd' #!\nchip = 'stv2162'", "given twice"),
        ("", "[[device]]\nname = 'e'\nchip = 'tda1' #!", "tda1"),
    ] {
        assert_refused(&text(head, device, &["do = 'start'"]), &[], words);
    }
    assert!(read(&text("", "", &[]), &[]).is_err_and(|it| it.contains("of [[step]]")));
}

#[test]
fn a_mistake_in_a_named_file_has_the_lines_of_both() {
    let model = text("", "values = 'v.csv' #!", &["do = 'start'"]);
    assert_refused(&model, &[("v.csv", "v_size,1\nh_size,300\n")], "v.csv: line 2");
    let model = text("", "", &["do = 'align'\nrecipe = 'r.toml' #!"]);
    let recipe = "name = 'r'\ncontrols = ['nope']\ntargets.w = { value = 1, tolerance = 1 }";
    assert_refused(&model, &[("r.toml", recipe)], "r.toml: line 2");
    let model = text("", "", &[&format!("{PROGRAM} #!")]);
    assert_refused(&model, &[("map.toml", "\npart = '24c99'")], "map.toml: line 2");
}

#[test]
fn steps_in_an_order_that_cannot_work_are_refused() {
    let map = map("chip = 'stv6888', field = 'v_size'");
    let (start, set) = ("do = 'start'", "do = 'set' #!\nvalues.v_size = 1");
    for (steps, words) in [
        (&[start, "do = 'restore' #!"][..], "put it before the step on line 8"),
        (&[&X_RAY.replacen('\n', " #!\n", 1)], "needs a `start`"),
        (&[start, X_RAY, set], "ends with the set stopped"),
        (&[PROGRAM, set], "a unit that fails is not programmed"),
        (&[PROGRAM, "do = 'ask' #!\ntext = 'x'\nanswer = 'yes'"], "is not programmed"),
    ] {
        let model = text("", "values.v_size = 2", steps);
        let files = [("map.toml", &*map)];
        assert_refused(&model, &files[..usize::from(model.contains("map.toml"))], words);
    }
}

#[test]
fn a_map_that_the_model_cannot_fill_is_refused_before_any_unit_finds_that() {
    let program = format!("{PROGRAM} #!");
    for (head, device, entry, words) in [
        ("", "", "chip = 'stv6888', field = 'v_size'", "nothing in the model gives d"),
        ("", "", "chip = 'stv2216', field = 'contrast'", "no such [[device]]"),
        (MODES, "per_mode = ['v_size']", "chip = 'stv6888', field = 'v_size'", "a place for each"),
        (MODES, "", "chip = 'stv6888', field = 'v_size', mode = 'z'", "no mode z"),
        (MODES, "", "chip = 'stv6888', field = 'v_size', mode = 'b'", "no step runs in mode b"),
    ] {
        assert_refused(&text(head, device, &[&program]), &[("map.toml", &map(entry))], words);
    }
    let other_chip = map("chip = 'stv2216', field = 'contrast'");
    read(&text("requires.station = 'video'", "", &[PROGRAM]), &[("map.toml", &other_chip)])
        .unwrap();
}

#[test]
fn the_named_files_are_listed_once_each_and_a_built_in_recipe_is_none() {
    let steps = [
        "do = 'align'\nrecipe = 'geometry'",
        "do = 'load'\nmap = '../map.toml'",
        "do = 'program'\nmap = '../map.toml'",
    ];
    let named = named_files(text("", "values = 'v.xlsx'", &steps).as_bytes()).unwrap();
    let named: Vec<_> = named.iter().map(|file| (&*file.name, file.line)).collect();
    assert_eq!(named, [("v.xlsx", 6), ("../map.toml", 12)]);
}

#[test]
fn steps_with_no_name_are_told_apart_from_each_other_and_from_those_with_one() {
    let (wait, named) = ("do = 'wait'\nms = 1", "do = 'start'\nname = 'wait 2'");
    let model = read(&text("", "", &[wait, wait, named]), &[]).unwrap();
    assert_eq!(
        Vec::from_iter(model.steps.iter().map(|step| &*step.name)),
        ["wait", "wait 3", "wait 2"]
    );
}

#[test]
fn a_later_mode_is_shifted_no_further_than_the_boards_limits() {
    let device = "per_mode = ['h_size', 'v_size']\n\
        values = { a = { h_size = 60, v_size = 60 }, b = { h_size = 70, v_size = 5 } }";
    let model = read(&text(MODES, device, &["do = 'start'"]), &[]).unwrap();
    let mut chassis = Chassis::new(model.devices[0].chip);
    chassis.limit("h_size", 0, 80).unwrap();
    let codes = |h, v| BTreeMap::from([("h_size".to_owned(), h), ("v_size".to_owned(), v)]);
    assert_eq!(model.devices[0].later_values(&chassis, ("a", &codes(75, 50)), "b"), codes(80, 0));
}

/// Whatever the next release changes, this must still open.
#[test]
fn a_stored_version_opens_without_reading_its_spreadsheet_or_the_built_in_recipes_again() {
    let stored = serde_json::json!({
        "name": "m", "version": 1, "caller": "c", "time": "2026-01-01T00:00:00Z", "reason": "",
        "model_text": text("", "values = 'v.xlsx'", &["do = 'align'\nrecipe = 'gone'\ninstrument = 'i'"]),
        "files": { "v.xlsx": { "hex": "00" } },
        "values": { "d": { "": { "v_size": 70 } } },
        "built_in": {
            "gone-stv6888": "name = 'old'\ncontrols = ['v_size']\ntargets.h = { low = 1, high = 2 }",
        },
    });
    let model = serde_json::from_value::<ModelVersion>(stored).unwrap().content.model().unwrap();
    assert_eq!(
        (&*model.steps[0].name, model.devices[0].starting_values("")["v_size"]),
        ("old", 70)
    );
}

#[test]
fn columns_that_are_headed_by_the_models_modes_are_read_as_those() {
    let model = text(MODES, "per_mode = ['v_size']\nvalues = 'v.csv' #!", &["do = 'start'"]);
    for table in ["field;a;b\nv_size;10;20\n", "field,b,a\nv_size,20,10\n"] {
        let device = read(&model, &[("v.csv", table)]).unwrap().devices.remove(0);
        assert_eq!(["a", "b"].map(|mode| device.starting_values(mode)["v_size"]), [10, 20]);
    }
    assert_refused(&model, &[("v.csv", "field;x;y\nv_size;10;20\n")], "--column");
}

#[test]
fn an_adjustment_that_the_map_has_no_place_for_is_noted() {
    let device = "per_mode = ['v_size']\nvalues.v_size = 1";
    let steps = [
        "do = 'align'\nrecipe = 'linearity'\ninstrument = 'i'",
        "do = 'wait'\nms = 1\neach_mode = true",
        PROGRAM,
    ];
    let files = [("map.toml".into(), map("chip = 'stv6888', field = 'v_size', mode = 'a'").into())];
    let (.., notes) =
        ModelContent::read(text(MODES, device, &steps).as_bytes(), files.into()).unwrap();
    assert_eq!(notes.len(), 1);
    assert!(notes[0].contains("no place for d.c_cor, d.s_cor, d.v_size in b, so"), "{notes:?}");
}
