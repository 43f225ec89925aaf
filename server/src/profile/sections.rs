//! Works out which mode each row is for, from the headings above it or from a column of modes.

use std::collections::{BTreeMap, BTreeSet};

use super::header::Words;
use super::modes;
use super::names::{self, Label};
use super::sheet::{Line, Row, at, quote};
use crate::chip::Chip;
use crate::text;

/// Words for a group of controls, which a section may be named for without being a mode.
const GROUPS: &str = "settings values fields controls profile defaults general common all misc \
    other geometry deflection horizontal vertical east west white balance picture colour color \
    sync power sound audio and";

/// The rows from one heading to the next.
pub(super) struct Section<'a> {
    line: Line,
    name: &'a str,
    mode: Option<&'a str>,
    /// Its fields' keys, each with the row that gives it.
    fields: BTreeMap<String, &'a Row>,
    label: Option<&'a str>,
}

/// A table's sections, in order.
pub(super) struct Sections<'a> {
    all: Vec<Section<'a>>,
    /// Whether `mode` lines name the sections, and not the whole file.
    pub are_labelled: bool,
    pub note: Option<String>,
}

/// The name in `[name]` or `[[name]]`.
fn bracketed(row: &Row) -> Option<&str> {
    let inside = row.lone()?.1.strip_prefix('[')?.strip_suffix(']')?;
    Some(inside.trim_matches(['[', ']', ' ']))
}

/// A mode that has a row to itself. Further right than the names, it would be a note.
fn bare_heading(row: &Row, names: usize) -> Option<&str> {
    row.lone()
        .filter(|&(column, _)| column <= names && bracketed(row).is_none())
        .and_then(|(_, text)| modes::in_heading(text))
}

pub(super) fn is_heading(row: &Row, names: usize) -> bool {
    bracketed(row).or_else(|| bare_heading(row, names)).is_some()
}

impl<'a> Sections<'a> {
    pub fn of(rows: &'a [Row], names: usize) -> Result<Self, String> {
        let first = rows.iter().position(|row| names::is_field(row.text(names)));
        // A mode above the only table is just its title.
        let has_headings =
            rows[first.unwrap_or_default()..].iter().any(|row| bare_heading(row, names).is_some());
        let mut all: Vec<Section> = Vec::new();
        for row in rows {
            let bare = bare_heading(row, names).filter(|_| has_headings);
            if let Some(name) = bracketed(row).or(bare) {
                let (mode, fields) = (bare.or_else(|| mode_in(name)), BTreeMap::new());
                all.push(Section { line: row.line, name, mode, fields, label: None });
            } else if let Some(section) = all.last_mut() {
                section.add(row, names);
            }
        }
        let are_labelled = all.iter().filter(|section| section.label.is_some()).count() > 1;
        if are_labelled {
            all.iter_mut().for_each(|section| section.mode = section.label.or(section.mode));
        }
        let note = settle(&mut all, names)?;
        let has_modes = all.iter().any(|section| section.mode.is_some());
        // The first table's mode may be in a title that could not be told from other words.
        if let Some(row) = first.map(|first| &rows[first]).filter(|_| has_headings && has_modes)
            && all.first().is_none_or(|section| section.line > row.line)
        {
            let cause = "these values have no mode, but later ones do; put a heading such as \
                         `[640x480]` or `[common]` above them";
            return Err(at(row.line, cause));
        }
        Ok(Self { all, are_labelled, note })
    }

    pub fn mode_at(&self, line: Line) -> Option<&'a str> {
        let above = self.all.partition_point(|section| section.line < line);
        self.all[..above].last()?.mode
    }
}

impl<'a> Section<'a> {
    fn add(&mut self, row: &'a Row, names: usize) {
        let name = row.text(names);
        if names::is_field(name) {
            self.fields.insert(names::key(name), row);
        } else if names::label(name) == Some(Label::Mode) {
            self.label = self.label.or(Some(row.text(names + 1)));
        }
    }

    fn is_unclear(&self) -> bool {
        let is_group = Words::of(self.name).only(&[GROUPS]) || Chip::named(self.name).is_ok();
        self.mode.is_none() && !self.fields.is_empty() && !is_group
    }
}

/// The mode in a section's name, which may have several parts, as in `m17."640x480".geometry`.
fn mode_in(name: &str) -> Option<&str> {
    let quoted = name.split(['"', '\'']).skip(1).step_by(2);
    let mut parts = quoted.chain([name]).chain(name.split('.'));
    parts.find_map(modes::in_heading).or_else(|| modes::in_heading(name))
}

/// Judges the sections whose names tell nothing. Modes give the same field different values, and
/// groups of controls do not.
fn settle(sections: &mut [Section], names: usize) -> Result<Option<String>, String> {
    let mut values = BTreeMap::<&str, BTreeSet<Vec<&str>>>::new();
    for section in sections.iter().filter(|each| each.is_unclear() || each.mode.is_some()) {
        for (field, row) in &section.fields {
            let cells = row.filled().filter(|&(column, _)| column > names);
            values.entry(field).or_default().insert(cells.map(|(_, text)| text).collect());
        }
    }
    values.retain(|_, values| values.len() > 1);
    let varied: BTreeSet<String> = values.into_keys().map(str::to_owned).collect();
    for section in sections.iter_mut().filter(|section| section.is_unclear()) {
        if section.fields.keys().any(|field| varied.contains(field)) {
            section.mode = Some(section.name.trim_matches(['"', '\'']));
        }
    }
    let unclear: Vec<_> = sections.iter().filter(|section| section.is_unclear()).collect();
    let has_modes = sections.iter().any(|section| section.mode.is_some());
    match unclear[..] {
        [Section { line, name, .. }, ..] if has_modes => Err(at(
            *line,
            format!(
                "{} could be a video mode, or values for every mode; write `[mode.NAME]` or \
                 `[common]`",
                quote(name)
            ),
        )),
        [] | [_] => Ok(None),
        _ => Ok(Some(format!(
            "the sections {} were read as groups of controls; for a video mode, write `[mode.NAME]`",
            text::list(unclear.iter().take(8).map(|section| quote(section.name)))
        ))),
    }
}

/// Each row's mode, from a column of them. It is empty for a row that is for every mode.
///
/// An empty cell could mean "as above" or "all". It is taken as the first only where each mode is
/// named once, and begins a block that has the same fields as the others.
pub(super) fn modes_in_column<'a>(
    rows: &[&'a Row],
    column: usize,
    names: usize,
) -> Result<BTreeMap<Line, &'a str>, String> {
    let blocks: Vec<_> = rows.chunk_by(|_, next| next.text(column).is_empty()).collect();
    if let Some(row) = rows.iter().find(|row| row.text(column).is_empty()) {
        let fields =
            |block: &&[&Row]| block.iter().map(|row| names::key(row.text(names))).collect();
        let fields: BTreeSet<BTreeSet<String>> = blocks.iter().map(fields).collect();
        let modes: BTreeSet<_> = blocks.iter().map(|block| block[0].text(column)).collect();
        if fields.len() > 1 || modes.len() < blocks.len() || modes.contains("") {
            let cause = "this row has no mode; name its mode, or write `all` for every mode";
            return Err(at(row.line, cause));
        }
    }
    let of_block = |block: &&[&'a Row]| {
        let mode = Some(block[0].text(column)).filter(|mode| !modes::is_every_mode(mode));
        block.iter().map(|row| (row.line, mode.unwrap_or_default())).collect::<Vec<_>>()
    };
    Ok(blocks.iter().flat_map(of_block).collect())
}
