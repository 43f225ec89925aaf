//! Columns and radixes, in the forms that service manuals have.

use super::*;

const VALUES: &str = "h_pos=33 v_size=70";

#[test]
fn an_item_number_an_address_or_a_range_is_never_the_value() {
    assert_each_gives(
        VALUES,
        &[
            "Code,Item,Factory setting\n07,V SIZE,70\n01,H POS,33",
            "Name,Code,Data\nV SIZE,07,70\nH POS,01,33",
            "Name,Kod,Preset\nV SIZE,07,70\nH POS,01,33",
            "Code,Item,Preset\n12,V SIZE,70\n13,H POS,33",
            "Item,Function,Reg.,Min,Max,Typical\n1,V SIZE,0x07,0,127,70\n2,H POS,0x01,0,127,33",
            "Name,Item no.,Max. value,Register value\nV SIZE,5,127,70\nH POS,9,127,33",
            "#,Name,Max,Data\n1,V SIZE,127,70\n2,H POS,127,33",
            "Nazwa;Lp;Zakres;Nastawa\nV SIZE;1;127;70\nH POS;2;127;33",
            "Name,Value (%),Code\nV SIZE,55,70\nH POS,26,33",
            "1,V SIZE,0-127,70\n2,H POS,0-127,33",
            "V SIZE,07,70\nH POS,01,33",
            "V.SIZE,picture height,70\nH-PHASE,picture position,33",
        ],
    );
}

#[test]
fn a_column_headed_value_is_read_whatever_is_beside_it() {
    assert_each_gives(
        VALUES,
        &[
            "Name,Default,Value\nv_size,64,70\nh_pos,64,33",
            "Name,Code,Value\nv_size,12,70\nh_pos,30,33",
            "Name,Setting,Value (max. 127)\nv_size,height,70\nh_pos,position,33",
            "Name,Value,Measured\nv_size,70,231\nh_pos,33,2",
            "Name,Value,Adjusted\nv_size,70,\nh_pos,33,",
            "Name,Initial value,Adjusted value\nv_size,70,70\nh_pos,33,33",
            "Name,Code\nv_size,70\nh_pos,33",
            "Picture\nName,Value\nv_size,70\nItem,Data\nh_pos,33",
            "Name,Value (steps),Data type,Rev,Place\nv_size,70,u8,B,1-A\nh_pos,33,u8,B,2-C",
            "Name,Max Meier\nName,Value\nv_size,70\nh_pos,33",
            "Name,Unit 4\nv_size,70\nh_pos,33",
            "Model M9, 640x480, 60 Hz\nv_size,70\nh_pos,33",
            "description = 'max height'\nv_size = 70\n[h]\nh_pos = 33",
            "Author,Max\nv_size,70\nh_pos,33",
            "author = 'Max'\ndate = '24 Dec'\nv_size = 70\nh_pos = 33",
        ],
    );
    assert_each_gives("h_pos=1 v_size=7", &["Name,Value\nv_size,7\nh_pos,1", "v_size,7\nh_pos,1"]);
}

#[test]
fn columns_may_be_lined_up_with_spaces_or_drawn() {
    assert_each_gives(
        VALUES,
        &[
            "Chassis M9 alignment data\n\nNo.  Item     Range   Data\n---  -------  ------  ----\n  1  V SIZE   00-7F    46H\n  2  H POS    00-7F    21H",
            "Item      Initial   Data   Note\nV SIZE              70     top\nH POS     64        33",
            "| Name | Value |\n|---|--:|\n| V SIZE | 70 |\n| H POS | 33 |",
        ],
    );
}

#[test]
fn a_doubt_about_the_column_is_refused_with_the_flag() {
    assert_each_is_refused(&[
        (
            "Item,Before,After\nv_size,64,70",
            "line 1: the values could be in column 2 (`Before`) or column 3 (`After`); pick one with --column",
        ),
        ("Name,Value,New value\nv_size,64,70", "column 2 (`Value`) or column 3 (`New value`)"),
        ("Name,Hex,Dec\nv_size,46,71", "column 2 (`Hex`) or column 3 (`Dec`)"),
        ("Name,Code,Data\nv_size,12,70\nh_pos,30,33", "column 2 (`Code`) or column 3 (`Data`)"),
        ("Code,Name\n07,V SIZE\n01,H POS", "column 1 (`Code`) holds the registers' addresses"),
        ("Name,Address\nV SIZE,12", "column 2 (`Address`) holds addresses"),
        ("Name,Value (binary)\nV SIZE,101", "other than register codes"),
        ("V SIZE,07\nH POS,01\nPCC,0C", "holds the registers' addresses"),
        ("v_size,64,70\nh_pos,64,33", "or pick one with --column"),
    ]);
}

#[test]
fn a_garbled_or_missing_value_does_not_make_way_for_another() {
    assert_each_is_refused(&[
        ("Name,Value,Default\nv_size,,64", "line 2: v_size has no value"),
        ("Name,Initial,Adjusted\nv_size,64,7O", "pick one with --column"),
        ("v_size,7O,64", "`64` follows the value `7O`"),
        ("Item    Initial   Data\nV SIZE  64\nH POS   64        33", "line 2: v_size has no value"),
        ("V SIZZ,3C\nH POS,21", "line 1: there is no field `V SIZZ`"),
        (
            "No.,Reg,Name,Value\n1,07,v_size,70\npcc,51",
            "line 3: `pcc` is not in the table's own columns",
        ),
        ("pcc,51\nMode,v_size,h_pos\nPAL,70,33", "line 1: `pcc` is not in the table's own columns"),
        ("h_pos,1,v_size,70", "`v_size` begins a second table"),
        ("h_pos,1,v_size,70\n,,pcc,3", "`h_pos` begins a second table"),
        ("Name,Value\nv_size,70\nName,Value (hex)\nh_pos,21", "line 3: another table begins here"),
    ]);
}

#[test]
fn the_column_flag_takes_a_header_a_number_or_a_letter() {
    let table = "Item,Initial value,Adjusted value\nv_size,64,70\nh_pos,64,33";
    let pick = |column: &str| outcome(table, &Options { column: column.into(), ..stv6888() });
    for column in ["Adjusted value", "adjusted", "3", "C"] {
        assert_eq!(pick(column).as_deref(), Ok(VALUES), "{column}");
    }
    assert!(pick("value").unwrap_err().contains("give --column its number"));
    assert!(
        pick("1")
            .unwrap_err()
            .ends_with("one of: column 2 (`Initial value`), column 3 (`Adjusted value`)")
    );
}

#[test]
fn a_plain_sign_of_hex_settles_the_radix() {
    assert_each_gives(
        VALUES,
        &[
            "Chassis M9 (all data in hex)\nName,Value\nV SIZE,46\nH POS,21",
            "# values are hexadecimal\nv_size = 46\nh_pos = 21",
            "radix = 'hex'\nv_size = 46\nh_pos = 21",
            "Feld;Wert (hex)\nv_size;46\nh_pos;21",
            "Name,Data (H)\nv_size,46\nh_pos,21",
            "Name,Value\n,(hex)\nv_size,46\nh_pos,21",
            "Name,Value\nv_size,46\nh_pos,21\n# Hex values",
        ],
    );
    assert_each_gives(
        "h_size=60 v_size=70",
        &["v_size,46\nh_size,3C", "Name,Value\nv_size,46\nh_size,3c"],
    );
    assert_each_gives("h_pos=3 v_size=70", &["Name,Range,Value\nv_size,00-7F,46H\nh_pos,00-7F,3"]);
}

#[test]
fn a_plain_sign_of_decimal_outweighs_a_hint_of_hex() {
    assert_each_gives(
        VALUES,
        &[
            "Address (hex),Name,Value (dec)\n07,v_size,70\n01,h_pos,33",
            "# Addresses in hex; values in decimal\nv_size = 70\nh_pos = 33",
            "Name,Hex,Value\nv_size,46,70\nh_pos,21,33",
            "Name,Value,Dec\nv_size,46,70\nh_pos,21,33",
            "v_size = 0x46\nh_pos = 33",
            "v_size = 70 # 46H\nh_pos = 33 # register 0x01",
            "Name;Value\nv_size;70,0\nh_pos;21H",
        ],
    );
    assert_each_gives(
        "h_pos=33 v_size=100",
        &["Addr (hex),Name,Value\n07,v_size,100\n01,h_pos,33"],
    );
}

#[test]
fn any_other_sign_of_hex_is_refused_until_the_flag_settles_it() {
    for (table, sign) in [
        ("Name,Range,Value\nv_size,00-7F,46", "line 2 has `00-7F`"),
        ("Name,Range,Value\nv_size,00H ~ 40H,46", "line 2 has `00H ~ 40H`"),
        ("Name,Value (00-7F)\nv_size,46", "line 1 has `Value (00-7F)`"),
        ("Name,Max,Value\nv_size,7F,46", "line 2 has `7F`"),
        ("Name,Default,Value\nv_size,40H,46", "line 2 has `40H`"),
        ("Address (hex),Name,Value\n07,v_size,46", "line 1 has `Address (hex)`"),
        ("Reg,Name,Value\n07,v_size,46\n0C,pcc,1", "line 3 has `0C`"),
        ("Name,Value,Note\nv_size,46,hex", "line 2 has `hex`"),
        ("v_size,46\nh_pos,21H", "`21H` on line 2 is hex"),
        ("v_size = 46 # was 40H", "line 1 has `was 40H`"),
        ("Name,Data (hex),Note\nv_size,46,decimal", "the header says `Data (hex)`, but line 2 has"),
        ("Values in hex\nName,Dec\nv_size,46", "the header says `Dec`, but line 1 has"),
        ("v_size = 46 # 0-7F", "line 1 has `0-7F`"),
        ("# converted from hex\nv_size = 46", "line 1 has `converted from hex`"),
        ("# Set the values with a hex key\nv_size = 46", "line 1 has `Set the values with"),
        ("Checksum (hex),none\nv_size,46", "line 1 has `Checksum (hex) none`"),
        ("v_size = 46\n# values in hex\nh_pos = 21", "line 2 has `values in hex`"),
        ("# values in hex\nv_size = 46 # decimal", "line 1 has `values in hex`, but line 2 has"),
    ] {
        let error = outcome(table, &stv6888()).expect_err(table);
        assert!(error.contains(&format!("`46` could be hex or decimal, since {sign}")), "{error}");
        assert!(error.ends_with("--radix hex or --radix decimal"), "{error}");
        for (radix, code) in [(Radix::Hex, "v_size=70"), (Radix::Decimal, "v_size=46")] {
            let read = outcome(table, &Options { radix: Some(radix), ..stv6888() });
            assert!(
                read.as_ref().is_ok_and(|values| values.ends_with(code)),
                "{table:?}: {read:?}"
            );
        }
    }
}

#[test]
fn the_released_call_takes_a_mark_to_settle_a_list_and_says_so() {
    let reading = read_one(b"v_size,70\nh_pos,21H", "stv6888", "").unwrap();
    assert_eq!(reading.content.settings["v_size"], 70);
    assert_eq!(
        reading.caveats().collect::<Vec<_>>(),
        ["read as decimal: the file marks the values that are hex, as with `21H` on line 2"]
    );
    let error = import(b"Name,Value\nv_size,70\nh_pos,21H", "stv6888", "").unwrap_err();
    assert!(error.contains("could be hex or decimal"), "{error}");
}

#[test]
fn a_reading_says_how_each_value_was_understood() {
    let table = "No.,Item,Default,Data (hex)\n1,PIN AMP,40,33\n2,V.SIZE,40,46";
    let reading = read_one(table.as_bytes(), "stv6888", "").unwrap();
    assert_eq!(reading.column, "column 4 (`Data (hex)`)");
    assert_eq!(
        (reading.radix, &*reading.radix_reason),
        (Radix::Hex, "the header says `Data (hex)`")
    );
    assert_eq!(reading.notes, ["column 3 (`Default`) was not read"]);
    let values = reading.values.iter();
    let values = values
        .map(|each| (each.line, &*each.name, &*each.cell, &*each.field, each.code, each.by_alias));
    assert_eq!(
        values.collect::<Vec<_>>(),
        [(2, "PIN AMP", "33", "pcc", 51, true), (3, "V.SIZE", "46", "v_size", 70, false)]
    );
}
