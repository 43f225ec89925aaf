//! Splits a file into rows of cells, whatever separates them.

use crate::text;

/// A row that is neither empty nor a comment.
pub(super) struct Row {
    pub line: usize,
    cells: Vec<String>,
}

impl Row {
    fn new<'a>(line: usize, cells: impl IntoIterator<Item = &'a str>) -> Option<Self> {
        let cells: Vec<String> = cells.into_iter().map(bare).collect();
        cells.iter().any(|cell| !cell.is_empty()).then_some(Self { line, cells })
    }

    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(String::as_str)
    }
}

/// The rows under whichever separator makes the most of them hold a name.
pub(super) fn split(text: &str, is_name: impl Fn(&str) -> bool) -> Vec<Row> {
    let first = bare(text.lines().next().unwrap_or_default()).to_lowercase();
    // Trimming takes a tab away, and a spreadsheet may pad the line with more separators.
    if let Some(rest) = first.strip_prefix("sep=").filter(|rest| rest.is_ascii()) {
        let mut rows = delimited(text, rest.bytes().next().unwrap_or(b'\t'));
        rows.retain(|row| row.line > 1);
        return rows;
    }
    let named = |rows: &Vec<Row>| rows.iter().filter(|row| row.cells().any(&is_name)).count();
    let tables = [b'\t', b';', b','].map(|separator| delimited(text, separator));
    tables.into_iter().chain([assignments(text)]).max_by_key(named).unwrap_or_default()
}

fn delimited(text: &str, separator: u8) -> Vec<Row> {
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .comment(Some(b'#'))
        .delimiter(separator)
        .from_reader(text.as_bytes());
    let (mut record, mut rows) = (csv::StringRecord::new(), Vec::new());
    // Text that is already UTF-8, in rows of any length, cannot fail to be read.
    while reader.read_record(&mut record).unwrap_or(false) {
        // Counted back from the row's end: its start would take in the empty lines before it.
        let end = reader.position();
        let ends_line = text.as_bytes()[..end.byte() as usize].ends_with(b"\n");
        let breaks = record.as_slice().matches('\n').count() + usize::from(ends_line);
        let is_unclosed = ends_line && record.as_slice().ends_with('\n');
        let line = (end.line() as usize + usize::from(is_unclosed)).saturating_sub(breaks);
        let is_comment = record.get(0).is_some_and(|first| first.trim_start().starts_with('#'));
        rows.extend(Row::new(line, &record).filter(|_| !is_comment));
    }
    rows
}

/// `name = value # comment`. A TOML parser would refuse `V SIZE = 46H`, so it reads strings only.
fn assignments(text: &str) -> Vec<Row> {
    let row = |(index, line): (usize, &str)| {
        let line = line.trim();
        let uncommented = line.split('#').next().unwrap_or_default().trim_end();
        if uncommented.starts_with('[') && uncommented.ends_with(']') {
            return None;
        }
        let Some((name, value)) = uncommented.split_once('=') else {
            return Row::new(index + 1, [uncommented]);
        };
        let whole = format!("value {}", &line[name.len()..]);
        let parsed = toml::from_str::<toml::Table>(&whole).ok();
        let string = parsed.as_ref().and_then(|table| table["value"].as_str());
        Row::new(index + 1, [name, string.unwrap_or(value)])
    };
    text.lines().enumerate().filter_map(row).collect()
}

/// A cell without its padding, its quotes, or the marks that keep it as text in a spreadsheet.
fn bare(cell: &str) -> String {
    let cell =
        cell.trim_matches(|letter: char| letter.is_whitespace() || text::is_invisible(letter));
    let marks = [("=\"", "\""), ("\"", "\""), ("'", "'"), ("“", "”"), ("'", "")];
    let inside =
        marks.iter().find_map(|(open, close)| cell.strip_prefix(open)?.strip_suffix(close));
    inside.unwrap_or(cell).trim().to_owned()
}
