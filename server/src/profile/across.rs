//! Reads a table whose fields' names run across its header, with a row for each mode.

use super::header::{self, Holds};
use super::layout::{self, Entry, Layout};
use super::sheet::{Remark, RemarkKind, Row, at};
use super::{modes, names, number};

/// The place of the row of names, if it has as many as the `down` that the best column has.
pub(super) fn row_of_names(rows: &[Row], down: usize) -> Option<usize> {
    let counts = rows.iter().map(|row| layout::count_fields(row.texts())).enumerate();
    let (place, _) =
        counts.rev().max_by_key(|&(_, count)| count).filter(|&(_, count)| count >= down)?;
    let (header, below) = (&rows[place], &rows[place + 1..]);
    let is_over_value = |(column, name): (usize, &str)| {
        names::is_field(name) && below.iter().any(|row| names::could_take(name, row.text(column)))
    };
    let is_across = !header.texts().any(number::is_value)
        && header.filled().any(is_over_value)
        && !below.first()?.texts().any(names::is_field);
    is_across.then_some(place)
}

pub(super) fn read(rows: &[Row], place: usize) -> Result<Layout<'_>, String> {
    let (header, body) = (&rows[place], &rows[place + 1..]);
    let mut layout = Layout { has_header: true, ..Layout::default() };
    for row in &rows[..place] {
        layout::check_title(row)?;
        match names::label(row.text(0)) {
            Some(label) if row.width() == 2 => layout.labels.push((label, row.line, row.text(1))),
            _ => layout.remarks.push(row.as_title()),
        }
    }
    let width = rows[place..].iter().map(Row::width).max().unwrap_or_default();
    let roles: Vec<_> = (0..width).map(|column| Role::of(column, header, body)).collect();
    let of_role = |role| (0..width).filter(|&column| roles[column] == role).collect::<Vec<_>>();
    let (mode_columns, fields) = (of_role(Role::Modes), of_role(Role::Field));
    let note = |row: &Row, text: &str, kind| Remark::new(row.line, text, kind);
    layout.remarks.extend(header.texts().map(|text| note(header, text, RemarkKind::Note)));

    for row in body {
        let parts: Vec<_> = mode_columns.iter().map(|&column| row.text(column)).collect();
        let mode = parts.join(" ").trim().to_owned();
        if mode.is_empty() && fields.iter().all(|&column| row.text(column).is_empty()) {
            layout.remarks.push(row.as_title());
            continue;
        }
        if let Some(kind) = about_fields(row) {
            layout.remarks.extend(row.texts().map(|text| note(row, text, kind)));
            continue;
        }
        if mode.is_empty() && !layout.entries.is_empty() {
            let cause = "this is another row of values, with no mode; name each row's mode in a \
                         column headed `mode`";
            return Err(at(row.line, cause));
        }
        let mode = if modes::is_every_mode(&mode) { String::new() } else { mode };
        for (column, role) in roles.iter().enumerate() {
            let (line, name, cell) = (row.line, header.text(column), row.cell(column));
            match role {
                Role::Field if layout::is_dash(&cell.text) => layout.note_dash(line, name, &mode),
                Role::Field => {
                    layout.entries.push(Entry { line, mode: mode.clone(), name, cell, source: 0 })
                }
                Role::Chips => layout.labels.push((names::Label::Chip, line, &cell.text)),
                Role::Modes => {}
                Role::Notes => layout.remarks.push(note(row, &cell.text, RemarkKind::Note)),
            }
        }
    }
    Ok(layout)
}

/// What a row holds, if it describes the fields and does not set them.
fn about_fields(row: &Row) -> Option<RemarkKind> {
    let words = header::Words::of(header::before_bracket(row.text(0)));
    if words.only(&["range min max minimum maximum limits total sum average mean"]) {
        return Some(RemarkKind::Figure);
    }
    words.only(&[header::ADDRESS, "register"]).then_some(RemarkKind::Address)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Field,
    Modes,
    Chips,
    Notes,
}

impl Role {
    fn of(column: usize, header: &Row, body: &[Row]) -> Self {
        let name = header.text(column);
        let cells = || body.iter().map(|row| row.text(column)).filter(|cell| !cell.is_empty());
        let has_values = cells().any(|cell| names::could_take(name, cell));
        match header::holds(name) {
            Holds::Modes => Self::Modes,
            Holds::Notes => Self::Notes,
            _ if !has_values && cells().any(modes::is_mode) => Self::Modes,
            _ if names::is_field(name) => Self::Field,
            _ if names::label(name) == Some(names::Label::Chip) => Self::Chips,
            Holds::ItemNumbers if column == 0 => Self::Notes,
            // A misspelt field, which is then refused by its name.
            _ if has_values => Self::Field,
            _ => Self::Notes,
        }
    }
}
