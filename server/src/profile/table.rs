//! Splits a text into rows of cells, whatever separates them.

use super::sheet::{Cell, Line, Remark, RemarkKind, Row, Sheet};
use super::{aligned, header, names};

/// The rows under whichever separator makes the most of them hold a name.
pub(super) fn split(text: &str) -> Sheet {
    let first = Cell::typed(text.lines().next().unwrap_or_default()).text.to_lowercase();
    // Trimming takes a tab away, and a spreadsheet may pad the line with more separators.
    if let Some(rest) = first.strip_prefix("sep=").filter(|rest| rest.is_ascii()) {
        let mut sheet = delimited(text, rest.bytes().next().unwrap_or(b'\t'));
        sheet.rows.retain(|row| row.line.number() > 1);
        return sheet;
    }
    let named = |sheet: &Sheet| {
        let count = |test: fn(&&Row) -> bool| sheet.rows.iter().filter(test).count();
        match count(|row| row.texts().any(names::is_field_or_label)) {
            // With no name known, parting the cells still lets a refusal name the first of them.
            0 => (0, count(|row| row.width() > 1)),
            named => (named, 0),
        }
    };
    // Of those that tie, the last is taken.
    let tables = [b'|', b'\t', b';', b','].map(|separator| delimited(text, separator));
    let ways = [aligned::split(text)].into_iter().chain(tables).chain([assignments(text)]);
    ways.max_by_key(named).unwrap_or_default()
}

fn delimited(text: &str, separator: u8) -> Sheet {
    let text = spare_number_sign(text, separator.into());
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .comment(Some(b'#'))
        .delimiter(separator)
        .from_reader(text.as_bytes());
    let (mut record, mut rows) = (csv::StringRecord::new(), Vec::new());
    let mut comments = comments(&text);
    // Text that is already UTF-8, in rows of any length, cannot fail to be read.
    while reader.read_record(&mut record).unwrap_or(false) {
        // Counted back from the row's end: its start would take in the empty lines before it.
        let end = reader.position();
        let ends_line = text.as_bytes()[..end.byte() as usize].ends_with(b"\n");
        let breaks = record.as_slice().matches('\n').count() + usize::from(ends_line);
        let is_unclosed = ends_line && record.as_slice().ends_with('\n');
        let line = (end.line() as usize + usize::from(is_unclosed)).saturating_sub(breaks);
        let Some(row) = Row::typed(line, &record) else { continue };
        if is_comment(&row) { comments.push(row.as_title()) } else { rows.push(row) }
    }
    Sheet { rows, comments, ..Sheet::default() }
}

/// A header may begin with `#`, for the item numbers. Quoting that keeps it from being a comment.
fn spare_number_sign(text: &str, separator: char) -> String {
    let spare = |line: &str| match line.strip_prefix('#') {
        Some(rest) if rest.trim_start_matches(' ').starts_with(separator) => format!("\"#\"{rest}"),
        _ => line.to_owned(),
    };
    text.split_inclusive('\n').map(spare).collect()
}

pub(super) fn is_comment(row: &Row) -> bool {
    let is_header = row.text(0) == "#"
        && row.texts().any(header::is_of_names)
        && !row.texts().any(names::is_field);
    row.text(0).starts_with('#') && !is_header
}

/// The lines that are only a comment.
pub(super) fn comments(text: &str) -> Vec<Remark> {
    let comment = |(line, number): (&str, usize)| {
        let words = line.trim().strip_prefix('#')?;
        Some(Remark::new(Line::Text(number), words.trim(), RemarkKind::Title))
    };
    text.lines().zip(1..).filter_map(comment).collect()
}

/// `name = value # comment`. A TOML parser would refuse `V SIZE = 46H`, so it reads strings only.
fn assignments(text: &str) -> Sheet {
    let mut sheet = Sheet { comments: comments(text), is_assignments: true, ..Sheet::default() };
    for (line, number) in text.lines().map(str::trim).zip(1..) {
        let (uncommented, comment) = line.split_once('#').unwrap_or((line, ""));
        if !uncommented.is_empty() && !comment.is_empty() {
            sheet.comments.push(Remark::new(Line::Text(number), comment.trim(), RemarkKind::Note));
        }
        let Some((name, value)) = uncommented.split_once('=').filter(|_| !line.starts_with('['))
        else {
            sheet.rows.extend(Row::typed(number, [uncommented]));
            continue;
        };
        let whole = format!("value {}", &line[name.len()..]);
        let parsed = toml::from_str::<toml::Table>(&whole).ok();
        let string = parsed.as_ref().and_then(|table| table.get("value")?.as_str());
        sheet.rows.extend(Row::typed(number, [name, string.unwrap_or(value)]));
    }
    sheet
}
