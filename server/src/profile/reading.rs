//! Holds a table's entries against a chip, and gives each mode its values.

use std::collections::BTreeMap;

use super::layout::{Entry, Layout};
use super::names::{self, Label, Meaning};
use super::sheet::{Line, Origin, Sheet, at, quote};
use super::{Content, Options, Radix, number, radix};
use crate::chip::{Chip, Code};
use crate::{encoding, limits, text, unit};

/// One mode's values, with how they were read.
#[derive(Clone, Debug)]
pub(crate) struct Reading {
    pub content: Content,
    /// Empty for a text file.
    pub sheet: String,
    /// Empty unless the values are in one column.
    pub column: String,
    pub radix: Radix,
    pub radix_reason: String,
    /// In the order of the file, with each field once.
    pub values: Vec<ReadValue>,
    pub notes: Vec<String>,
}

/// One value, as the file has it and as it was understood.
#[derive(Clone, Debug)]
pub(crate) struct ReadValue {
    pub line: usize,
    pub name: String,
    pub cell: String,
    pub field: String,
    pub code: Code,
    pub by_alias: bool,
}

impl Reading {
    /// In words, whatever was not simply a field's own name and a decimal number.
    pub fn caveats(&self) -> impl Iterator<Item = String> {
        let is_plain = |value: &ReadValue| {
            number::any_hex(&value.cell).is_none()
                || number::decimal(&value.cell) == Some(value.code.into())
        };
        let radix = (!self.values.iter().all(is_plain))
            .then(|| format!("read as {}: {}", self.radix.name(), self.radix_reason));
        let aliases = self.values.iter().filter(|value| value.by_alias);
        let aliases = aliases.map(|value| format!("{} is {}", quote(&value.name), value.field));
        radix.into_iter().chain(aliases).chain(self.notes.iter().cloned())
    }
}

/// An entry that its chip can take.
struct Checked<'a> {
    /// Its place among the entries.
    order: usize,
    entry: &'a Entry<'a>,
    meaning: Meaning,
    code: Code,
}

/// A reading for each mode of a sheet, in the order of the file.
pub(super) fn of(
    sheet: &Sheet,
    layout: &Layout,
    options: &Options,
) -> Result<Vec<Reading>, String> {
    let chip = choose_chip(&options.chip, label(layout, Label::Chip)?)?;
    let meaning = |entry: &Entry| names::settable(chip, entry.name).map_err(|e| at(entry.line, e));
    let meanings = layout.entries.iter().map(meaning).collect::<Result<Vec<_>, _>>()?;
    let fields: Vec<_> = meanings.iter().map(|meaning| meaning.field).collect();
    let (radix, radix_reason) = radix::decide(layout, &fields, options)?;
    let mut checked = Vec::new();
    for (entry, meaning) in layout.entries.iter().zip(meanings) {
        let code = number::code(meaning.field, entry.cell, radix).map_err(|e| at(entry.line, e))?;
        checked.push(Checked { order: checked.len(), entry, meaning, code });
    }
    if checked.is_empty() {
        return Err("the file has no values; give a field's name and its value on each line".into());
    }

    let modes = modes(layout)?;
    let stated = label(layout, Label::Mode)?;
    if let (Some((line, _)), [_, _, ..]) = (stated, &modes[..]) {
        return Err(at(line, "this gives the file one mode, but its table has several"));
    }
    let reading = |&(line, mode): &(Line, &str)| {
        // A mode's own value takes the place of one that is common to all.
        let mut chosen = values_of(&checked, "")?;
        let own = values_of(&checked, mode)?;
        let source = own.values().next().map(|each| each.entry.source);
        chosen.extend(own);
        let mut chosen: Vec<_> = chosen.into_values().collect();
        chosen.sort_by_key(|each| each.order);

        let (line, mode) = stated.unwrap_or((line, mode));
        if options.mode.is_empty() {
            let checked = encoding::check_legible(mode).and_then(|()| unit::check_mode(mode));
            checked.map_err(|cause| at(line, cause))?;
        }
        let settings = chosen.iter().map(|each| (each.meaning.field.name.clone(), each.code));
        let column = source.and_then(|source| layout.sources.get(source));
        let service =
            chosen.iter().filter(|each| each.meaning.field.map.service == Some(each.code));
        let service = service.map(|each| {
            format!("{}={} is only for service work", each.meaning.field.name, each.code)
        });
        Ok(Reading {
            content: Content {
                chip: chip.name.into(),
                mode: mode.into(),
                settings: settings.collect(),
            },
            sheet: sheet.name.clone(),
            column: column.map(|column| column.title.clone()).unwrap_or_default(),
            radix,
            radix_reason: radix_reason.clone(),
            values: chosen.iter().map(|each| each.describe()).collect(),
            notes: layout.notes.iter().cloned().chain(formulas(&chosen)).chain(service).collect(),
        })
    };
    modes.iter().map(reading).collect()
}

impl Checked<'_> {
    fn describe(&self) -> ReadValue {
        ReadValue {
            line: self.entry.line.number(),
            name: text::clip(self.entry.name, 64),
            cell: text::clip(&self.entry.cell.text, 64),
            field: self.meaning.field.name.clone(),
            code: self.code,
            by_alias: self.meaning.is_alias,
        }
    }
}

/// Each mode with the line that first has it; or, if there are none, the empty mode.
fn modes<'a>(layout: &'a Layout) -> Result<Vec<(Line, &'a str)>, String> {
    let mut modes: Vec<(Line, &str)> = Vec::new();
    for Entry { line, mode, .. } in layout.entries.iter().filter(|entry| !entry.mode.is_empty()) {
        match modes.iter().find(|(_, known)| text::squash(known) == text::squash(mode)) {
            Some((_, known)) if known == mode => {}
            Some((first, known)) => {
                let cause = format!("the mode {} is {} on {first}", quote(mode), quote(known));
                return Err(at(*line, cause + "; spell it one way"));
            }
            None if modes.len() == limits::MODES => {
                return Err(at(*line, format!("a file may have at most {} modes", limits::MODES)));
            }
            None => modes.push((*line, mode)),
        }
    }
    if modes.is_empty() {
        modes.extend(layout.entries.first().map(|entry| (entry.line, "")));
    }
    Ok(modes)
}

/// The entries for exactly this mode, by field.
fn values_of<'a>(
    checked: &'a [Checked<'a>],
    mode: &str,
) -> Result<BTreeMap<&'a str, &'a Checked<'a>>, String> {
    let mut found = BTreeMap::new();
    for each in checked.iter().filter(|each| each.entry.mode == mode) {
        let name = each.meaning.field.name.as_str();
        let first: &Checked = found.entry(name).or_insert(each);
        if first.code != each.code {
            let (here, there) = (each.code, first.code);
            let cause = format!("{name} is {here} here, but {there} on {}", first.entry.line);
            return Err(at(each.entry.line, cause));
        }
    }
    Ok(found)
}

/// A formula's result is only as fresh as the last time that a spreadsheet worked it out.
fn formulas(chosen: &[&Checked]) -> Option<String> {
    let worked_out = chosen.iter().filter(|each| each.entry.cell.origin == Origin::Formula);
    let fields = text::list(worked_out.map(|each| &each.meaning.field.name));
    (!fields.is_empty()).then(|| format!("the saved result of a formula was taken for {fields}"))
}

fn label<'a>(layout: &'a Layout, wanted: Label) -> Result<Option<(Line, &'a str)>, String> {
    let mut given = layout.labels.iter().filter(|(label, ..)| *label == wanted);
    let Some(&(_, line, value)) = given.next() else { return Ok(None) };
    match given.find(|(.., other)| *other != value) {
        Some((_, other, _)) => {
            let what = if wanted == Label::Chip { "chip" } else { "mode" };
            Err(at(*other, format!("the {what} was already given on {line}")))
        }
        None => Ok(Some((line, value))),
    }
}

fn choose_chip(asked: &str, stated: Option<(Line, &str)>) -> Result<&'static Chip, String> {
    let Some((line, value)) = stated else {
        return match asked {
            "" => Err("the file does not say which chip it is for; name one (--chip)".into()),
            name => Chip::named(name),
        };
    };
    let chip = Chip::named(value).map_err(|cause| at(line, cause))?;
    if !asked.is_empty() && Chip::named(asked)?.name != chip.name {
        return Err(at(line, format!("the file is for the {}, not the {asked}", chip.name)));
    }
    Ok(chip)
}
