//! What a table assigns, whichever way round it is laid out.

use std::collections::BTreeSet;

use super::names::{self, Label};
use super::sheet::{Cell, Line, Remark, Row, Sheet, at, quote};
use super::{across, down, number};
use crate::chip::Field;
use crate::limits;

/// A table's entries, before any is held against a chip.
#[derive(Default)]
pub(super) struct Layout<'a> {
    pub labels: Vec<(Label, Line, &'a str)>,
    pub entries: Vec<Entry<'a>>,
    /// The columns that the values are in, unless each field has its own.
    pub sources: Vec<Source>,
    /// A column that has the same values in hex.
    pub hex_twin: Option<String>,
    pub has_header: bool,
    pub remarks: Vec<Remark>,
    pub notes: Vec<String>,
}

/// One value for one field.
pub(super) struct Entry<'a> {
    pub line: Line,
    /// Empty if it is for every mode.
    pub mode: String,
    pub name: &'a str,
    pub cell: &'a Cell,
    /// Its place in `sources`.
    pub source: usize,
}

/// A column of values.
pub(super) struct Source {
    pub title: String,
    pub header: String,
}

impl<'a> Layout<'a> {
    /// `column` is the user's choice, or empty.
    pub fn of(sheet: &'a Sheet, column: &str) -> Result<Self, String> {
        let rows = sheet.rows.as_slice();
        let width = rows.iter().map(Row::width).max().unwrap_or_default();
        if width > limits::TABLE_COLUMNS || rows.len() * width > limits::TABLE_CELLS {
            return Err(format!(
                "the table is over the limit of {} columns or {} cells",
                limits::TABLE_COLUMNS,
                limits::TABLE_CELLS
            ));
        }
        // A quote that is never closed swallows the lines after it, and their values.
        let has_swallowed = |cell: &str| cell.lines().skip(1).any(names::looks_assigned);
        let is_unclosed = |row: &&Row| sheet.name.is_empty() && row.texts().any(has_swallowed);
        if let Some(row) = rows.iter().find(is_unclosed) {
            return Err(at(row.line, "a quotation mark here is not closed"));
        }
        let (names, count) = down::column_of_names(rows, width);
        let mut layout = match across::row_of_names(rows, count) {
            Some(_) if !column.is_empty() => {
                return Err("each field has a column of its own here, so leave out --column".into());
            }
            Some(header) => across::read(rows, header)?,
            None => down::read(sheet, names, column)?,
        };
        layout.remarks.extend(sheet.comments.iter().cloned());
        Ok(layout)
    }

    /// A dash may be a slip for "the same as beside it", so the user is told.
    pub fn note_dash(&mut self, line: Line, name: &str, mode: &str) {
        let mode =
            if mode.is_empty() { String::new() } else { format!(" in mode {}", quote(mode)) };
        self.notes.push(at(line, format!("{} has no value{mode}, and is left out", quote(name))));
    }
}

/// How many different fields the cells name.
pub(super) fn count_fields<'a>(cells: impl Iterator<Item = &'a str>) -> usize {
    cells.filter(|cell| names::is_field(cell)).map(names::key).collect::<BTreeSet<_>>().len()
}

/// Refuses to take a row for a title if that would lose a value.
pub(super) fn check_title(row: &Row) -> Result<(), String> {
    let is_assigned = |&(column, name): &(usize, &str)| {
        names::fields(name).any(Field::is_settable) && number::is_value(row.text(column + 1))
    };
    row.filled().find(is_assigned).map_or(Ok(()), |(_, name)| {
        Err(at(row.line, format!("{} is not in the table's own columns", quote(name))))
    })
}

/// Whether a cell says that there is nothing to put in it.
pub(super) fn is_dash(text: &str) -> bool {
    ["-", "–", "—", "--", "n/a"].iter().any(|mark| text.eq_ignore_ascii_case(mark))
}
