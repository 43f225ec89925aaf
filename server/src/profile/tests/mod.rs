mod modes;
mod properties;
mod tables;
mod workbooks;

use super::*;
use crate::chip::Chip;

fn stv6888() -> Options {
    Options { chip: "stv6888".into(), ..Options::default() }
}

/// Such as `PAL: v_size=70 | NTSC: v_size=66`.
fn outcome(file: impl AsRef<[u8]>, options: &Options) -> Result<String, String> {
    let describe = |Reading { content: Content { mode, settings, .. }, .. }| {
        let values = settings.iter().map(|(field, code)| format!("{field}={code}"));
        let mode = if mode.is_empty() { mode } else { mode + ": " };
        mode + &values.collect::<Vec<_>>().join(" ")
    };
    let readings = super::read(file.as_ref(), options)?;
    Ok(readings.into_iter().map(describe).collect::<Vec<_>>().join(" | "))
}

/// Reports every file that gives another result, and not only the first.
#[track_caller]
fn assert_each_gives(expected: &str, files: &[&str]) {
    let results = files.iter().map(|file| (file, outcome(file, &stv6888())));
    let wrong: Vec<_> = results.filter(|(_, result)| result.as_deref() != Ok(expected)).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[track_caller]
fn assert_each_is_refused(files: &[(&str, &str)]) {
    let results = files.iter().map(|(file, cause)| (file, cause, outcome(file, &stv6888())));
    let is_right = |cause: &str, result: &Result<_, String>| {
        result.as_ref().is_err_and(|error| error.contains(cause))
    };
    let wrong: Vec<_> = results.filter(|(_, cause, result)| !is_right(cause, result)).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

fn read(text: &str) -> Result<String, String> {
    let settings = import(text.as_bytes(), "stv6888", "")?.settings;
    Ok(crate::text::list(settings.iter().map(|(field, code)| format!("{field}={code}"))))
}

#[test]
fn every_way_of_saving_a_table_gives_the_same_values() {
    for saved in [
        "v_size,70\nh_pos,33\nb_sync_v,1",
        "field,value\r\nv_size,70\r\nh_pos,33\r\nb_sync_v,on\r\n",
        "\u{feff}sep=;\rV SIZE;070\rH-Pos;33,0\rBSyncV;ON\r",
        "sep=\t\nVSize\t0x46\nhpos\t21H\nb sync v\tTRUE\n",
        "\"sep=,\"\n\"v_size\",\"70.0\"\n h_pos , \"33\"\nb_sync_v,=\"1\"\n",
        "Model 17, rev. B;;\n;;\n\nFeld;Wert;Notiz\nv_size;70;a, b, c, d\n;;\nh_pos;33\nb_sync_v;1;\n",
        "Chassis,2170\nNotes,Name,Min,Value\n\"two\nlines\",v_size,0,70\nnote,,,\n,h_pos,0,33\n,b_sync_v,0,1",
        ",,\n,v_size,70,the 5\" mark\n,h_pos,33\n,b_sync_v,1\n,v_size,46h\n",
        "Item,Value (hex)\nv_size,46\nh_pos,21\nb_sync_v,on\n",
        "Item,Hex,Dec\nv_size,46,70\nh_pos,21,33\nb_sync_v,1,1\n",
        "# a, b; c\nv_size = 70 # was 71, 72\n\n[settings]\nh_pos = 0x21\nb_sync_v = true\n",
        "A title\nchip = 'STV6888'\nV SIZE = 46H\n\"h-pos\" = 033\nb_sync_v = \"on\"\n",
    ] {
        assert_eq!(read(saved).as_deref(), Ok("b_sync_v=1, h_pos=33, v_size=70"), "{saved:?}");
    }
}

#[test]
fn each_mistake_is_refused_with_its_line() {
    for (saved, expected) in [
        ("v_size,70\n\n\nV SIZE,71", "line 4: v_size is 71 here, but 70 on line 1"),
        ("# note\nh_pos,1\nv_size,70.5\n", "line 3: v_size=70.5 is a fraction"),
        ("h_pos;1\nv_size;70,5", "line 2: v_size=70,5 is a fraction"),
        ("field,value\nv_size,70,5", "line 2: `5` follows the value `70`"),
        ("v_size,0,127,70", "line 1: `127` follows the value `0`"),
        ("v_siz,70\nh_pos,1", "line 1: there is no field `v_siz`; did you mean `v_size`?"),
        ("h_pos,1\nfooter", "line 2: there is no field `footer`"),
        ("v_siz = 70", "line 1: there is no field `v_siz`"),
        ("v_size = 128", "line 1: v_size=128 is out of range"),
        ("v_size = -1", "line 1: v_size=-1 is out of range"),
        ("v_size = +1", "line 1: v_size cannot be `+1`"),
        ("v_size = on", "line 1: v_size cannot be `on`"),
        ("h_pos,1\nv_size,", "line 2: v_size has no value"),
        ("h_pos,1\n,70", "line 2: a value has no field's name"),
        ("v_size;70\nh_pos,1\npcc,2", "line 1: `v_size;70` is not separated as"),
        ("h_pos,1,\"open\nv_size,70\n", "line 1: a quotation mark here is not closed"),
        ("field,value,value\nv_size,1,2", "line 1: two columns are headed `value`"),
        ("hb_out_en = 1", "line 1: hb_out_en switches an output"),
        ("x_ray_reset = 0", "line 1: x_ray_reset is a strobe"),
        ("h_locked = 1", "line 1: h_locked is a status field"),
        ("test_v = 1", "line 1: `test_v`: test bits are always sent as 0"),
        ("chip = 'stv2162'\nv_size = 1", "line 1: the file is for the stv2162, not the stv6888"),
        ("mode = 'a'\nv_size = 1\nmode = 'b'", "line 3: the mode was already given on line 1"),
        ("field,value\n", "the file has no values"),
        ("", "the file has no values"),
        (&"v_size,70\n".repeat(7000), "the file is over the limit of 64 KiB"),
    ] {
        let error = read(saved).expect_err(saved);
        assert!(error.starts_with(expected), "{saved:?}: {error}");
    }
}

#[test]
fn another_code_page_may_be_in_a_note_but_not_in_the_mode() {
    let noted = import(b"v_size,70,\xe1\xe5\xeb\xfb\xe9", "stv6888", "").unwrap();
    assert_eq!(noted.settings["v_size"], 70);
    let error = import(b"v_size,70\nmode,a\xe1\xe5\xeb\xfb\xe9", "stv6888", "").unwrap_err();
    assert!(error.starts_with("line 2: a letter is in an unknown encoding"), "{error}");
}

#[test]
fn an_export_reads_back_the_same_for_every_chip() {
    for chip in Chip::all() {
        let fields = chip.map.controls.iter().filter(|field| field.is_adjustment());
        let settings = fields.map(|field| (field.name.clone(), field.initial())).collect();
        let mode = "800×600, \"75\" # Hz".into();
        let content = Content { chip: chip.name.into(), mode, settings };
        let [name, caller, reason] = ["a,b,values in hex", "", ""].map(String::from);
        let profile =
            Profile { name, version: 2, content, caller, time: jiff::Timestamp::MIN, reason };
        for file in [profile.to_toml(), profile.to_csv()] {
            assert_eq!(import(file.as_bytes(), "", "").as_ref(), Ok(&profile.content), "{file}");
        }
    }
}

#[test]
fn no_name_or_alias_has_two_meanings_within_a_chip() {
    for chip in Chip::all() {
        let mut keys = BTreeSet::new();
        for field in &chip.map.controls {
            for name in field.aliases.iter().chain([&field.name]) {
                assert!(keys.insert(names::key(name)), "{name} on the {}", chip.name);
            }
        }
        let flags: Vec<_> = chip.map.status.iter().map(|flag| names::key(&flag.name)).collect();
        let aliases: Vec<_> = chip.map.controls.iter().flat_map(|field| &field.aliases).collect();
        assert!(
            !aliases.is_empty() && !aliases.iter().any(|each| flags.contains(&names::key(each)))
        );
    }
}

#[test]
fn each_alias_gives_its_own_field_and_is_shown_as_an_alias() {
    for chip in Chip::all() {
        for field in &chip.map.controls {
            for alias in &field.aliases {
                let reading = read_one(format!("Name,Value\n{alias},1").as_bytes(), chip.name, "");
                let ReadValue { field: found, by_alias, .. } = &reading.unwrap().values[0];
                assert_eq!((found, *by_alias), (&field.name, true), "{alias}");
            }
        }
    }
}

#[test]
fn a_name_that_could_mean_two_controls_is_no_alias() {
    for (chip, name) in
        [("stv6888", "V LIN"), ("stv6888", "CORNER"), ("stv2162", "CORNER"), ("stv6888", "PARA")]
    {
        let error = import(format!("Name,Value\n{name},1").as_bytes(), chip, "").unwrap_err();
        assert!(error.starts_with(&format!("line 2: there is no field `{name}`")), "{error}");
    }
}

#[test]
fn a_reading_tells_of_a_dash_of_addresses_in_hex_and_of_a_service_code() {
    let options = Options { chip: "cxa1870s".into(), ..Options::default() };
    let notes = super::read(b"black,1\nblue,0", &options).unwrap().remove(0).notes;
    assert_eq!(notes, ["black=1 is only for service work"]);
    for (file, told) in [
        ("Item,PAL,NTSC\nv_size,70,n/a\nh_pos,1,2", "line 2: `v_size` has no value in mode `NTSC`"),
        ("Mode,v_size,h_pos\nPAL,70,-\nNTSC,1,2", "line 2: `h_pos` has no value in mode `PAL`"),
        ("Address,Item,Value\n0x07,v_size,46", "the file marks its hex (line 2"),
    ] {
        let reading = super::read(file.as_bytes(), &stv6888()).unwrap().remove(0);
        let caveats: Vec<_> = reading.caveats().chain([reading.radix_reason.clone()]).collect();
        assert!(caveats.iter().any(|each| each.starts_with(told)), "{caveats:?}");
    }
}
