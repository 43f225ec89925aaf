//! Workbooks, written here part by part.
//!
//! A sheet is its name, which is hidden if it begins with a dot, and rows of cells parted by `|`.
//! A cell that begins with `<` is XML already, and so is a row.

use std::io::{Cursor, Write};

use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::*;

type Sheets<'a> = &'a [(&'a str, &'a str)];

fn pack(parts: &[(String, String)]) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, text) in parts {
        archive.start_file(name, SimpleFileOptions::default()).unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn rows(table: &str, tag: &str, number: fn(&str) -> String, text: fn(&str) -> String) -> String {
    let cell = |cell: &str| match cell.parse::<f64>() {
        _ if cell.starts_with('<') => cell.to_owned(),
        Ok(_) => number(cell),
        Err(_) => text(cell),
    };
    let row = |row: &str| match row.starts_with(&format!("<{tag}")) {
        true => row.to_owned(),
        false => format!("<{tag}>{}</{tag}>", row.split('|').map(cell).collect::<String>()),
    };
    table.lines().map(row).collect()
}

/// Its styles from 1 are a date, a percentage and `00"H"`. A table may end with `&` and a merge.
/// One with a saved result of 0 asks to be calculated, as a library's files do.
pub(super) fn xlsx(sheets: Sheets) -> Vec<u8> {
    const KIND: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link = |id: &str, kind: &str, target: &str| {
        format!(r#"<Relationship Id="{id}" Type="{KIND}/{kind}" Target="{target}"/>"#)
    };
    let (mut listed, mut links, mut parts) = (String::new(), String::new(), Vec::new());
    let mut calculation = "";
    for (id, (name, table)) in sheets.iter().enumerate() {
        if table.contains("<v>0</v>") {
            calculation = r#"<calcPr fullCalcOnLoad="1"/>"#;
        }
        let state = if name.starts_with('.') { "hidden" } else { "visible" };
        listed += &format!(r#"<sheet name="{name}" state="{state}" r:id="s{id}"/>"#);
        links += &link(&format!("s{id}"), "worksheet", &format!("worksheets/{id}.xml"));
        let (table, merge) = table.split_once('&').unwrap_or((table, "A1:A1"));
        let number = |cell: &str| format!("<c><v>{cell}</v></c>");
        let text = |cell: &str| format!(r#"<c t="inlineStr"><is><t>{cell}</t></is></c>"#);
        let xml = format!(
            r#"<worksheet><sheetData>{}</sheetData><mergeCells><mergeCell ref="{merge}"/></mergeCells></worksheet>"#,
            rows(table, "row", number, text)
        );
        parts.push((format!("xl/worksheets/{id}.xml"), xml));
    }
    let styles = r#"<styleSheet><numFmts><numFmt numFmtId="164" formatCode="00&quot;H&quot;"/></numFmts>
        <cellXfs><xf numFmtId="0"/><xf numFmtId="14"/><xf numFmtId="9"/><xf numFmtId="164"/></cellXfs></styleSheet>"#;
    let root = link("w", "officeDocument", "xl/workbook.xml");
    parts.extend([
        ("_rels/.rels".into(), format!("<Relationships>{root}</Relationships>")),
        (
            "xl/workbook.xml".into(),
            format!(
                r#"<workbook xmlns:r="{KIND}"><sheets>{listed}</sheets>{calculation}</workbook>"#
            ),
        ),
        ("xl/_rels/workbook.xml.rels".into(), format!("<Relationships>{links}</Relationships>")),
        ("xl/styles.xml".into(), styles.into()),
    ]);
    pack(&parts)
}

pub(super) fn ods(sheets: Sheets) -> Vec<u8> {
    let mut content = r#"<style:style style:name="hidden"><style:table-properties table:display="false"/></style:style>"#.to_owned();
    for (name, table) in sheets {
        let style = if name.starts_with('.') { "hidden" } else { "shown" };
        let number = |cell: &str| {
            format!(r#"<table:table-cell office:value-type="float" office:value="{cell}"/>"#)
        };
        let text = |cell: &str| {
            format!(
                r#"<table:table-cell office:value-type="string"><text:p>{cell}</text:p></table:table-cell>"#
            )
        };
        let rows = rows(table, "table:table-row", number, text);
        content += &format!(
            r#"<table:table table:name="{name}" table:style-name="{style}">{rows}</table:table>"#
        );
    }
    pack(&[
        ("mimetype".into(), "application/vnd.oasis.opendocument.spreadsheet".into()),
        ("META-INF/manifest.xml".into(), "<manifest:manifest/>".into()),
        (
            "content.xml".into(),
            format!("<office:document-content>{content}</office:document-content>"),
        ),
    ])
}

/// The values, or else the refusal.
fn result(file: Vec<u8>) -> String {
    outcome(file, &stv6888()).unwrap_or_else(|refusal| refusal)
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "`{part}` is not in: {text}");
}

#[test]
fn a_workbook_is_read_as_the_same_table_in_text_would_be() {
    for write in [xlsx, ods] {
        let table = "Chassis M9\n\n|No.|Name|Value (hex)\n|1|V SIZE|46\n|2|H SIZE|3C";
        assert_eq!(result(write(&[("Data", table)])), "h_size=60 v_size=70");
        assert_eq!(result(write(&[("Data", "v_size|69.99999999999999")])), "v_size=70");
        let error = result(write(&[("Data", "h_pos|1\n\nv_size|69.6")]));
        assert_has(&error, "sheet `Data`: row 3: v_size=69.6 is a fraction");
    }
}

#[test]
fn the_sheet_is_the_one_that_is_shown_and_has_values_or_else_the_one_named() {
    for write in [xlsx, ods] {
        let file = write(&[("Cover", "Chassis M9"), (".old", "v_size|1"), ("Data", "v_size|70")]);
        let reading = read_one(&file, "stv6888", "").unwrap();
        assert_eq!((&*reading.sheet, reading.content.settings["v_size"]), ("Data", 70));
        assert_eq!(reading.notes, ["the hidden sheet `.old` was not read"]);
        assert_has(&result(write(&[(".old", "v_size|1")])), "name it with --sheet");

        let file = write(&[("Rev A", "v_size|64"), ("Rev B", "v_size|70")]);
        assert_eq!(
            outcome(&file, &Options { sheet: "rev b".into(), ..stv6888() }).unwrap(),
            "v_size=70"
        );
        assert_eq!(
            result(file),
            "several sheets have values (`Rev A`, `Rev B`); pick one with --sheet"
        );

        let file = write(&[("PAL", "v_size|64"), ("NTSC", "v_size|70")]);
        assert_eq!(result(file), "PAL: v_size=64 | NTSC: v_size=70");
        let file = write(&[("Cover", "All values are hex"), ("Data", "v_size|46")]);
        assert_has(&result(file), "since the workbook has `All values are hex`");
    }
}

#[test]
fn what_a_spreadsheet_made_of_a_value_is_not_taken_for_a_code() {
    let in_xlsx = |cell: &str| result(xlsx(&[("S", &format!("v_size|{cell}"))]));
    assert_has(&in_xlsx(r#"<c s="1"><v>46</v></c>"#), "holds v_size as a date");
    assert_has(&in_xlsx(r#"<c s="2"><v>1</v></c>"#), "v_size cannot be `100%`");
    assert_eq!(in_xlsx(r#"<c s="3"><v>46</v></c>"#), "v_size=70");
    assert_has(&in_xlsx(r#"<c t="e"><f>1/0</f><v>#DIV/0!</v></c>"#), "cannot be `#DIV/0!`");
    assert_has(&in_xlsx("<c><f>60+10</f></c>"), "v_size is a formula with no saved result");
    assert_has(&in_xlsx("<c><f>60+10</f><v>0</v></c>"), "a formula with no saved result");
    let file = xlsx(&[("S", "v_size|<c><f>60+10</f><v>70</v></c>")]);
    let notes = read_one(&file, "stv6888", "").unwrap().notes;
    assert_eq!(notes, ["the saved result of a formula was taken for v_size"]);

    let in_ods = |attributes: &str, inside: &str| {
        let table = format!("v_size|<table:table-cell {attributes}>{inside}</table:table-cell>");
        result(ods(&[("S", &table)]))
    };
    assert_has(&in_ods(r#"office:date-value="1900-02-15""#, ""), "holds v_size as a date");
    assert_has(&in_ods(r#"office:value="1""#, "<text:p>100%</text:p>"), "cannot be `100%`");
    assert_has(
        &in_ods(r#"office:value-type="percentage" office:value="1""#, ""),
        "cannot be `100%`",
    );
    assert_eq!(in_ods(r#"office:value="46""#, "<text:p>46H</text:p>"), "v_size=70");
    assert_has(&in_ods(r#"table:formula="of:=60+10""#, ""), "a formula with no saved result");
    let comment = "<office:annotation><text:p>in hex</text:p></office:annotation>";
    assert_has(&in_ods(r#"office:value="46""#, comment), "since the workbook has `in hex`");
}

#[test]
fn a_merged_mode_or_value_belongs_to_each_cell_that_it_covers() {
    let down = "Mode|Item|Value\nPAL|v_size|70\n|h_pos|33\nNTSC|v_size|62";
    let expected = "PAL: h_pos=33 v_size=70 | NTSC: v_size=62";
    assert_eq!(result(xlsx(&[("S", &format!("{down}&A2:A3"))])), expected);
    let merged = r#"<table:table-cell table:number-rows-spanned="2" office:string-value="PAL"/>"#;
    assert_eq!(result(ods(&[("S", &down.replace("PAL", merged))])), expected);
    let header = "Item|Standard value (hex)\n|PAL|NTSC\nv_size|46|3E&A1:A2";
    assert_eq!(result(xlsx(&[("S", header)])), "PAL: v_size=70 | NTSC: v_size=62");
    let across = "Item|PAL|NTSC\nv_size|70&B2:C2";
    assert_eq!(result(xlsx(&[("S", across)])), "PAL: v_size=70 | NTSC: v_size=70");
}

#[test]
fn a_small_file_cannot_claim_a_huge_sheet() {
    let cell = |attributes: &str| format!(r#"<table:table-cell {attributes}/>"#);
    let filled = cell(r#"office:value="1" table:number-columns-repeated="16384""#);
    let empty = cell(r#"table:number-columns-repeated="16000""#);
    let repeated = |cells: &str| {
        format!(
            "v_size|70\n<table:table-row table:number-rows-repeated=\"1000000\">{cells}</table:table-row>"
        )
    };
    let spaces = r#"<table:table-cell office:value-type="string" table:number-columns-repeated="9000"><text:s text:c="30000"/></table:table-cell>"#;
    let long_text = format!("{}&A1:A9000", "x".repeat(30_000));
    for (file, limit) in [
        (xlsx(&[("S", r#"v_size|70|<c r="XFD1048576"><v>1</v></c>"#)]), "200000 cells"),
        (xlsx(&[("S", "70&A1:XFD1048576")]), "200000 cells"),
        (xlsx(&[("S", &long_text)]), "4 MiB unpacked"),
        (xlsx(&[("S", ""); 33]), "32 sheets"),
        (ods(&[("S", &repeated(&filled))]), "200000 cells"),
        (ods(&[("S", spaces)]), "4 MiB unpacked"),
        (ods(&[("S", &format!("{empty}|{empty}\n").repeat(100))]), "4 MiB unpacked"),
    ] {
        assert!(file.len() < 20_000);
        assert_has(&result(file), &format!("the workbook is over the limit of {limit}"));
    }
    // This is how a spreadsheet pads a sheet to its edges.
    assert_eq!(result(ods(&[("S", &repeated(&empty))])), "v_size=70");
}

#[test]
fn the_size_that_an_archive_declares_is_not_believed() {
    let mut file = pack(&[("content.xml".into(), " ".repeat(crate::limits::UNPACKED_SIZE + 1))]);
    assert_has(&result(file.clone()), "over the limit of 4 MiB unpacked");
    let directory = file.windows(4).rposition(|mark| mark == b"PK\x01\x02").unwrap();
    for size in [22, directory + 24] {
        file[size..size + 4].copy_from_slice(&100_u32.to_le_bytes());
    }
    let refusal = result(file);
    assert!(
        refusal.contains("4 MiB unpacked") || refusal.contains("cannot be read as"),
        "{refusal}"
    );
}

#[test]
fn another_kind_of_file_is_refused_with_advice() {
    assert_has(&result(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1".to_vec()), "save it as .xlsx");
    let letter = pack(&[("word/document.xml".into(), "<document/>".into())]);
    assert_has(&result(letter), "cannot be read as an .xlsx or .ods workbook");
}
