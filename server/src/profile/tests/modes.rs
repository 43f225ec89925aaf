//! Tables of several video modes.

use super::*;

#[test]
fn each_layout_of_modes_gives_one_reading_for_each() {
    assert_each_gives(
        "720x400: h_pos=33 v_size=70 | 1024x768: h_pos=33 v_size=62",
        &[
            "Mode,Item,Value\n720x400,v_size,70\n1024x768,v_size,62\n720x400,h_pos,33\n1024x768,h_pos,33",
            "Item,Value,Video mode\nv_size,70,720x400\nv_size,62,1024x768\nh_pos,33,all",
            "Mode,Item,Value\n720x400,v_size,70\n,h_pos,33\n1024x768,v_size,62\n,h_pos,33",
            "720x400,v_size,70\n720x400,h_pos,33\n1024x768,v_size,62\n1024x768,h_pos,33",
            "chip,mode,field,value\nstv6888,720x400,v_size,70\nstv6888,1024x768,v_size,62\nstv6888,*,h_pos,33",
            "Item,Range,Default,720x400,1024x768\nv_size,0-127,64,70,62\nh_pos,0-127,64,33,33",
            "Item,720x400,1024x768\n,-,-\nv_size,7.0E+01,62\nh_pos,33,33",
            ",720x400,1024x768\nv_size,70,62\nh_pos,33,33",
            "Mode,720x400,1024x768\nv_size,70,62\nh_pos,33,33",
            "Item,Value (hex),\n,720x400,1024x768\nv_size,46,3E\nh_pos,21,21",
            "Timing;V SIZE;H-PHASE;Notes\nRange;0-127;0-127\n720x400;70;33;text\n1024x768;62;33",
            "chip,stv6888\n,v_size,h_pos\n720x400,70,33\n1024x768,62,33",
            "h_pos = 33\nv_size = 70\n[720x400]\nv_size = 70\n['1024x768']\nv_size = 62",
            "[common]\nh_pos = 33\n[modes.\"720x400\"]\nv_size = 70\n[m9.\"1024x768\".geometry]\nv_size = 62",
            "[[p]]\nmode = '720x400'\nv_size = 70\nh_pos = 33\n[[p]]\nmode = '1024x768'\nv_size = 62\nh_pos = 33",
            "No.,Item,Value\n720x400\n1,v_size,70\n2,h_pos,33\nMode: 1024x768\n1,v_size,62\n2,h_pos,33",
            "720x400\nItem,Value\nv_size,70\nh_pos,33\n1024x768\nItem,Value\nv_size,62\nh_pos,33",
        ],
    );
}

#[test]
fn modes_that_share_no_field_are_still_kept_apart() {
    assert_each_gives(
        "PAL: v_size=70 | NTSC: h_pos=33",
        &[
            "[PAL]\nv_size = 70\n[NTSC]\nh_pos = 33",
            "System,Item,Value\nPAL,v_size,70\nNTSC,h_pos,33",
            "Item,PAL,NTSC\nv_size,70,-\nh_pos,n/a,33",
        ],
    );
}

#[test]
fn sections_are_modes_only_if_their_names_or_their_values_say_so() {
    assert_each_gives(
        "h_pos=33 v_size=70",
        &["[vertical]\nv_size = 70\n[horizontal]\nh_pos = 33", "640x480\nv_size,70\nh_pos,33"],
    );
    assert_each_gives(
        "game: v_size=70 | desk: v_size=62",
        &[
            "[game]\nv_size = 70\n[desk]\nv_size = 62",
            "[mode.game]\nv_size = 70\n[mode.desk]\nv_size = 62",
        ],
    );
    let reading = read_one(b"[frame]\nv_size = 70\n[line]\nh_pos = 33", "stv6888", "").unwrap();
    assert!(reading.notes[0].starts_with("the sections `frame`, `line` were read as groups"));
}

#[test]
fn a_doubt_about_a_mode_is_refused() {
    assert_each_is_refused(&[
        (
            "Mode,Item,Value\nPAL,v_size,70\nNTSC,v_size,62\n,h_pos,33",
            "line 4: this row has no mode",
        ),
        ("[PAL]\nv_size = 70\n[game]\nh_pos = 33", "line 3: `game` could be a video mode"),
        ("M9 for PAL sets\nv_size,70\nNTSC\nh_pos,33", "line 2: these values have no mode"),
        (
            "Mode,Item,Value\nPAL,v_size,70\npal,h_pos,33",
            "line 3: the mode `pal` is `PAL` on line 2",
        ),
        (
            "mode = 'VGA'\n[PAL]\nv_size = 1\n[NTSC]\nv_size = 2",
            "line 1: this gives the file one mode",
        ),
        ("Item,PAL,NTSC,Game\nv_size,70,62,50", "pick one with --column"),
        ("Item,PAL,NTSC\nv_size,70,", "line 2: v_size has no value"),
        ("v_size,h_pos\n70,33\n62,33", "line 3: this is another row of values, with no mode"),
        ("Mode,v_size,h_poss\nPAL,70,33", "there is no field `h_poss`"),
        ("Mode,Item,Value\n=1+1,v_size,70", "line 2: `=1+1` cannot name a video mode"),
    ]);
    let rows: String = (0..=crate::limits::MODES).map(|mode| format!("\n{mode},70")).collect();
    assert_each_is_refused(&[(&format!("Mode,v_size{rows}"), "at most 64 modes")]);
}

#[test]
fn the_released_call_takes_one_mode_and_never_merges_them() {
    let table = b"Item,PAL,NTSC\nv_size,70,62";
    assert_eq!(import(table, "stv6888", "NTSC").unwrap().settings["v_size"], 62);
    let error = import(table, "stv6888", "").unwrap_err();
    assert!(error.starts_with("the file has several modes (PAL, NTSC); name the one"), "{error}");
    let error = import(table, "stv6888", "VGA").unwrap_err();
    assert_eq!(error, "the file has no mode `VGA`; choose from PAL, NTSC");
}

#[test]
fn a_profile_is_named_for_its_mode_without_the_letters_that_a_name_cannot_have() {
    assert_eq!(profile_name("m9", "640x480 @ 60 Hz"), "m9-640x480-60-Hz");
    assert_eq!(profile_name("m9", "PAL B/G"), "m9-PAL-B-G");
}
