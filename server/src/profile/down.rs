//! Reads a table whose fields' names run down a column.

use std::collections::BTreeMap;

use super::columns::{self, Choice, Column};
use super::header::{self, Holds};
use super::layout::{self, Entry, Layout, Source};
use super::names::{self, Label};
use super::rows::{Role, Table};
use super::sections::{self, Sections};
use super::sheet::{Line, Remark, RemarkKind, Row, Sheet};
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
                Holds::ValuesOfMode(mode) if has_modes_across && layout::is_dash(&cell.text) => {
                    layout.note_dash(line, name, mode);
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
