//! Tells a table's header, its titles and its rows of values apart.

use super::header::{self, Holds};
use super::names::{self, Label};
use super::sheet::{Line, Row, at, quote};
use super::{layout, modes, number, sections};
use crate::text;

/// A sheet's rows, divided at the header. Titles come above it.
pub(super) struct Table<'a> {
    names: usize,
    /// No row, one, or two.
    pub header: &'a [Row],
    pub body: &'a [Row],
}

pub(super) enum Role<'a> {
    Label(Label, &'a str),
    /// Or a note that has a row to itself.
    Title,
    Header,
    Values,
}

impl<'a> Table<'a> {
    pub fn of(rows: &'a [Row], names: usize) -> Self {
        let Some(top) = find_header(rows, names) else { return Self::headless(rows, names) };
        // A second row may give each column its mode or its radix. In a workbook, the header of
        // the names may be merged across both.
        let is_merged = |upper: &Row, lower: &Row| {
            matches!(upper.line, Line::Row(_))
                && header::is_of_names(upper.text(names))
                && upper.text(names) == lower.text(names)
        };
        let top =
            top.checked_sub(1).filter(|&upper| is_merged(&rows[upper], &rows[top])).unwrap_or(top);
        let has_second = rows.get(top + 1).is_some_and(|row| {
            (row.text(names).is_empty() || is_merged(&rows[top], row))
                && row.width() > names + 1
                && !row.texts().any(number::is_value)
        });
        let (header, body) = rows[top..].split_at(1 + usize::from(has_second));
        Self { names, header, body }
    }

    pub fn headless(rows: &'a [Row], names: usize) -> Self {
        let first = rows.iter().position(|row| names::is_field(row.text(names)));
        Self { names, header: &[], body: &rows[first.unwrap_or(rows.len())..] }
    }

    pub fn width(&self) -> usize {
        let rows = if self.header.is_empty() { self.body } else { self.header };
        rows.iter().map(Row::width).fold(self.names + 2, usize::max)
    }

    pub fn header_of(&self, column: usize) -> String {
        let mut parts: Vec<_> =
            self.header.iter().map(|row| text::clip(row.text(column), 100)).collect();
        parts.dedup();
        parts.retain(|part| !layout::is_dash(part));
        parts.iter().flat_map(|part| part.split_whitespace()).collect::<Vec<_>>().join(" ")
    }

    pub fn role(&self, row: &'a Row, values: &[usize]) -> Result<Role<'a>, String> {
        let name = row.text(self.names);
        let cells = || values.iter().map(|&column| row.text(column));
        let is_in_body = self.body.first().is_some_and(|first| first.line <= row.line);
        if self.header.iter().any(|header| header.line == row.line) {
            return Ok(Role::Header);
        }
        if sections::is_heading(row, self.names) {
            return Ok(Role::Title);
        }
        if is_in_body && header::is_of_names(name) && !cells().any(number::is_value) {
            return self.check_repeated_header(row, values).map(|()| Role::Header);
        }
        let beside = values.first().copied().filter(|_| is_in_body).unwrap_or(self.names + 1);
        if let Some((label, value)) = label_of(row, self.names, beside) {
            return Ok(Role::Label(label, value));
        }
        let is_blank = cells().all(str::is_empty);
        let is_assigning = if is_in_body {
            !name.is_empty() || !is_blank
        } else {
            (names::is_field(name) && !is_blank)
                || (self.header.is_empty() && cells().any(number::is_value))
        };
        if is_assigning {
            return Ok(Role::Values);
        }
        if !is_in_body && let Some(text) = row.texts().find(|text| names::looks_assigned(text)) {
            return Err(at(row.line, names::not_separated(text)));
        }
        layout::check_title(row).map(|()| Role::Title)
    }

    /// A long table repeats its header, but one that differs begins another table.
    fn check_repeated_header(&self, row: &Row, values: &[usize]) -> Result<(), String> {
        let meaning = |header: &str| match header {
            "" => (Holds::Values, None),
            header => (header::holds(header), header::radix(header)),
        };
        let is_same = |&column: &usize| {
            self.header.first().is_some_and(|first| first.text(column) == row.text(column))
                || meaning(row.text(column)) == meaning(&self.header_of(column))
        };
        if values.iter().all(is_same) && row.lone().is_none() {
            return Ok(());
        }
        let cause = "another table begins here, with other headers; give it the same ones, or a \
                     file of its own";
        Err(at(row.line, cause))
    }

    /// Refuses a row that has more to say than its value, and would be read in part.
    pub fn check_rest(&self, row: &Row, values: &[usize], is_picked: bool) -> Result<(), String> {
        let last = values.last().copied().unwrap_or_default();
        let is_second_name = |&(column, text): &(usize, &str)| {
            let meant = |name| names::fields(name).map(|field| &field.name);
            let is_same = meant(text).any(|one| meant(row.text(self.names)).any(|two| one == two));
            names::is_field(text)
                && !is_same
                && number::is_value(row.text(column + 1))
                && self.header_of(column) == self.header_of(self.names)
        };
        if let Some((_, name)) = row.filled().find(is_second_name) {
            let cause = format!("{} begins a second table; put one below the other", quote(name));
            return Err(at(row.line, cause));
        }
        let named = match self.header {
            [] if is_picked => row.width(),
            [] => last + 1,
            _ => self.width(),
        };
        match row.filled().find(|&(column, text)| column >= named && number::is_number(text)) {
            Some((_, stray)) => Err(at(
                row.line,
                format!(
                    "{} follows the value {}, and could be a fraction or another value; name \
                     every column in a header, such as `field,value,notes`{}",
                    quote(stray),
                    quote(row.text(last)),
                    if self.header.is_empty() { ", or pick one with --column" } else { "" }
                ),
            )),
            None => Ok(()),
        }
    }
}

/// A `chip` or `mode` line, in the table's own columns or at the left above it.
fn label_of(row: &Row, names: usize, values: usize) -> Option<(Label, &str)> {
    let is_header = row.texts().filter(|text| modes::in_header(text).is_some()).count() > 1;
    let in_table = names::label(row.text(names)).map(|label| (label, row.text(values)));
    let at_left = || {
        let label = names::label(row.text(0)).filter(|_| names < 2 || row.text(names).is_empty());
        label.filter(|_| names == 0 || row.width() <= 2).map(|label| (label, row.text(1)))
    };
    in_table.or_else(at_left).filter(|_| !is_header)
}

/// The last row above the values whose words are a header's, or else the row just above them.
fn find_header(rows: &[Row], names: usize) -> Option<usize> {
    // A title such as "Picture" may happen to be a field's name.
    let first =
        rows.iter().position(|row| names::is_field(row.text(names)) && row.lone().is_none());
    let (above, below) = rows.split_at(first.unwrap_or(rows.len()));
    let others = |row: &Row| -> Vec<Holds> {
        row.filled()
            .filter(|&(column, _)| column != names)
            .map(|(_, text)| header::holds(text))
            .collect()
    };
    let is_known = |row: &Row| {
        header::is_of_names(row.text(names))
            && others(row).iter().any(|holds| *holds != Holds::Unknown)
    };
    let is_in_own_words = |row: &Row| {
        if header::is_of_names(row.text(names)) {
            return !others(row).is_empty();
        }
        // With one other cell it could as well be a title, and there is no column to choose. So
        // could "M17, 640x480, 60 Hz", above rows that are narrower.
        let has_mode = others(row).iter().any(|holds| matches!(holds, Holds::ValuesOfMode(_)));
        others(row).len() > 1
            && !row.texts().any(number::is_value)
            && (!has_mode || below.iter().any(|each| each.width() >= row.width()))
    };
    let nearest = above.iter().rposition(|row| {
        !sections::is_heading(row, names) && label_of(row, names, names + 1).is_none()
    });
    above.iter().rposition(is_known).or(nearest.filter(|&at| is_in_own_words(&above[at])))
}
