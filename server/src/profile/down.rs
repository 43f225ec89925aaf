//! Reads a table whose fields' names run down a column.

use std::collections::BTreeMap;

use super::columns::{self, Choice, Column};
use super::header::{self, Holds};
use super::layout::{self, Entry, Layout, Source};
use super::names::{self, Label};
use super::sections::{self, Sections};
use super::sheet::{Line, Remark, RemarkKind, Row, Sheet, at, quote};
use super::{modes, number};
use crate::chip::Chip;

/// The column that names the most fields, and how many that is.
pub(super) fn column_of_names(rows: &[Row], width: usize) -> (usize, usize) {
    let score = |column: usize| {
        let cells = || rows.iter().map(move |row| row.text(column));
        (layout::count_fields(cells()), cells().any(header::is_of_names))
    };
    let best = (0..width).rev().map(|column| (column, score(column))).max_by_key(|each| each.1);
    best.map_or((0, 0), |(column, (count, _))| (column, count))
}

pub(super) fn read<'a>(sheet: &'a Sheet, names: usize, wanted: &str) -> Result<Layout<'a>, String> {
    let rows = sheet.rows.as_slice();
    let table =
        if sheet.is_assignments { Table::headless(rows, names) } else { Table::of(rows, names) };
    let fields: Vec<_> = table.body.iter().filter(|row| names::is_field(row.text(names))).collect();
    let column = |index| Column::new(index, table.header_of(index), &fields, names);
    let columns: Vec<_> = (0..table.width()).filter(|&index| index != names).map(column).collect();
    let Some(first) = table.header.first().or(table.body.first()).or(rows.first()) else {
        return Ok(Layout::default());
    };
    let choice = match table.header {
        _ if !wanted.is_empty() => columns::named(&columns, wanted)?,
        [] => columns::by_place(&columns, names, first.line)?,
        _ => columns::by_header(&columns, names, first.line)?,
    };

    let sections = Sections::of(rows, names)?;
    let mut layout = describe(&choice, !table.header.is_empty());
    layout.notes.extend(sections.note.clone());
    let values: Vec<_> = choice.columns.iter().map(|column| column.index).collect();
    let mut assigning = Vec::new();
    for row in rows {
        match table.role(row, &values)? {
            Role::Label(Label::Mode, _) if sections.are_labelled => {}
            Role::Label(label, value) => layout.labels.push((label, row.line, value)),
            Role::Title => layout.remarks.push(row.as_title()),
            Role::Header => layout.remarks.extend(row.filled().map(|(_, text)| note(row, text))),
            Role::Values => {
                table.check_rest(row, &values, !wanted.is_empty())?;
                assigning.push(row);
            }
        }
    }

    let mut mode_columns = Vec::new();
    for column in columns.iter().filter(|column| !values.contains(&column.index)) {
        let (index, kind) = (column.index, column.remark_kind());
        if column.holds == Holds::Modes {
            mode_columns.push(sections::modes_in_column(&assigning, index, names)?);
        }
        let is_of_chips = names::label(&column.header) == Some(Label::Chip);
        for (line, text) in assigning.iter().map(|row| (row.line, row.text(index))) {
            if is_of_chips && Chip::named(text).is_ok() {
                layout.labels.push((Label::Chip, line, text));
            } else if !text.is_empty() {
                layout.remarks.push(Remark::new(line, text, kind));
            }
        }
    }
    // One column with a mode in its header is only a column of values.
    let has_modes_across = columns.iter().filter(|column| column.is_of_mode()).count() > 1;
    for row in assigning {
        for (source, column) in choice.columns.iter().enumerate() {
            let (line, name, cell) = (row.line, row.text(names), row.cell(column.index));
            let across = match &column.holds {
                Holds::ValuesOfMode(_) if has_modes_across && layout::is_dash(&cell.text) => {
                    continue;
                }
                Holds::ValuesOfMode(mode) if has_modes_across => Some(mode.as_str()),
                _ => None,
            };
            let mode = mode_of(line, &sections, &mode_columns, across);
            layout.entries.push(Entry { line, mode, name, cell, source });
        }
    }
    Ok(layout)
}

fn describe<'a>(choice: &Choice, has_header: bool) -> Layout<'a> {
    let source = |column: &&Column| Source { title: column.title(), header: column.header.clone() };
    let passed_over =
        choice.passed_over.iter().map(|each| format!("{} was not read", each.title()));
    Layout {
        sources: choice.columns.iter().map(source).collect(),
        hex_twin: choice.hex_twin.map(Column::title),
        has_header,
        notes: passed_over.collect(),
        ..Layout::default()
    }
}

fn note(row: &Row, text: &str) -> Remark {
    Remark::new(row.line, text, RemarkKind::Note)
}

/// A table may give a mode in parts, such as a column of resolutions and one of frequencies.
fn mode_of(
    line: Line,
    sections: &Sections,
    columns: &[BTreeMap<Line, &str>],
    across: Option<&str>,
) -> String {
    let down = columns.iter().filter_map(|modes| modes.get(&line).copied());
    let mut parts: Vec<_> = sections.mode_at(line).into_iter().chain(down).chain(across).collect();
    parts.retain(|part| !part.is_empty());
    parts.dedup();
    parts.join(" ")
}

/// A sheet's rows, divided at the header. Titles come above it.
struct Table<'a> {
    names: usize,
    /// No row, one, or two.
    header: &'a [Row],
    body: &'a [Row],
}

enum Role<'a> {
    Label(Label, &'a str),
    /// Or a note that has a row to itself.
    Title,
    Header,
    Values,
}

impl<'a> Table<'a> {
    fn of(rows: &'a [Row], names: usize) -> Self {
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

    fn headless(rows: &'a [Row], names: usize) -> Self {
        let first = rows.iter().position(|row| names::is_field(row.text(names)));
        Self { names, header: &[], body: &rows[first.unwrap_or(rows.len())..] }
    }

    fn width(&self) -> usize {
        let rows = if self.header.is_empty() { self.body } else { self.header };
        rows.iter().map(Row::width).fold(self.names + 2, usize::max)
    }

    fn header_of(&self, column: usize) -> String {
        let mut parts: Vec<_> = self.header.iter().map(|row| row.text(column)).collect();
        parts.dedup();
        parts.retain(|part| !layout::is_dash(part));
        parts.iter().flat_map(|part| part.split_whitespace()).collect::<Vec<_>>().join(" ")
    }

    fn role(&self, row: &'a Row, values: &[usize]) -> Result<Role<'a>, String> {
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
    fn check_rest(&self, row: &Row, values: &[usize], is_picked: bool) -> Result<(), String> {
        let last = values.last().copied().unwrap_or_default();
        let is_second_name = |&(column, text): &(usize, &str)| {
            let meant = |name| names::fields(name).map(|field| &field.name);
            let is_same = meant(text).any(|one| meant(row.text(self.names)).any(|two| one == two));
            self.header_of(column) == self.header_of(self.names)
                && names::is_field(text)
                && !is_same
                && number::is_value(row.text(column + 1))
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
