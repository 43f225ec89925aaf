//! Reads a profile as a technician saved it. Whatever could be read two ways is refused.

use std::collections::BTreeMap;

use super::Content;
use super::table::{self, Row};
use crate::chip::{Chip, Code, Field, Value};
use crate::text::{self, squash};
use crate::{encoding, limits, unit};

const LABELS: [&str; 2] = ["chip", "mode"];
const NAME_HEADS: [&str; 9] =
    ["field", "name", "fieldname", "setting", "parameter", "control", "item", "key", "adjustment"];
/// In order of preference, for a table that has several.
const VALUE_HEADS: [&str; 7] = ["value", "code", "dec", "decimal", "data", "hex", "setting"];

/// A file's content. `chip` and `mode` may be empty, which leaves them to the file.
pub fn import(bytes: &[u8], chip: &str, mode: &str) -> Result<Content, String> {
    if bytes.len() > limits::PROFILE_SIZE {
        return Err(format!("the file is over the limit of {} KiB", limits::PROFILE_SIZE / 1024));
    }
    let text = encoding::decode(bytes).map_err(|cause| format!("cannot read the file: {cause}"))?;
    let rows = table::split(&text, is_name);
    let layout = Layout::of(&rows)?;
    let entries = rows.iter().filter_map(|row| layout.entry(row).transpose());
    let (labels, values): (Vec<_>, Vec<_>) = entries
        .collect::<Result<Vec<_>, _>>()?
        .into_iter()
        .partition(|entry| LABELS.contains(&squash(entry.name).as_str()));

    let chip = choose_chip(chip, label(&labels, "chip")?)?;
    let mode = match mode {
        "" => stated_mode(&labels)?,
        given => given,
    };
    unit::check_mode(mode)?;

    let mut found = BTreeMap::new();
    for entry in values {
        let field = settable(chip, entry.name).map_err(|cause| at(entry.line, cause))?;
        let code =
            code(field, entry.value, layout.is_hex).map_err(|cause| at(entry.line, cause))?;
        let (first, line) = *found.entry(field.name.clone()).or_insert((code, entry.line));
        if first != code {
            let cause = format!("{} is {code} here, but {first} on line {line}", field.name);
            return Err(at(entry.line, cause));
        }
    }
    if found.is_empty() {
        return Err("the file has no values; give a field's name and its value on each line".into());
    }
    let settings = found.into_iter().map(|(field, (code, _))| (field, code)).collect();
    Ok(Content { chip: chip.name.to_owned(), mode: mode.to_owned(), settings })
}

fn at(line: usize, cause: impl std::fmt::Display) -> String {
    format!("line {line}: {cause}")
}

struct Entry<'a> {
    line: usize,
    name: &'a str,
    value: &'a str,
}

/// Where a table has its names and its values.
struct Layout {
    names: usize,
    values: usize,
    is_hex: bool,
    /// How many columns the header names, if there is one.
    header: Option<usize>,
    /// Above this line there may be a title.
    first_line: usize,
}

impl Layout {
    fn of(rows: &[Row]) -> Result<Self, String> {
        if let Some(layout) = rows.iter().find_map(|row| Self::of_header(row).transpose()) {
            return layout;
        }
        let mut counts = BTreeMap::<usize, usize>::new();
        for row in rows {
            *counts.entry(row.cells().position(is_name).unwrap_or(usize::MAX)).or_default() += 1;
        }
        counts.remove(&usize::MAX);
        let names = counts.into_iter().rev().max_by_key(|&(_, count)| count).unwrap_or_default().0;
        let first = rows.iter().position(|row| is_field(row.cell(names))).unwrap_or(rows.len());
        // A header in words of its own can still say "hex".
        let heading = first.checked_sub(1).map(|above| rows[above].cell(names + 1));
        Ok(Self {
            names,
            values: names + 1,
            is_hex: heading.is_some_and(says_hex),
            header: None,
            first_line: rows.get(first).map_or(usize::MAX, |row| row.line),
        })
    }

    fn of_header(row: &Row) -> Result<Option<Self>, String> {
        let word = |cell: &str| squash(cell.split(['(', '[']).next().unwrap_or_default());
        let heads: Vec<String> = row.cells().map(word).collect();
        let columns = |wanted: &'static str| {
            heads.iter().enumerate().filter(move |(_, head)| *head == wanted)
        };
        let Some((names, _)) = NAME_HEADS.into_iter().flat_map(columns).next() else {
            return Ok(None);
        };
        let mut candidates =
            VALUE_HEADS.into_iter().flat_map(columns).filter(|&(at, _)| at != names);
        let Some((values, head)) = candidates.next() else { return Ok(None) };
        if candidates.any(|(other, _)| row.cell(other).eq_ignore_ascii_case(row.cell(values))) {
            return Err(at(row.line, format!("two columns are headed `{head}`; keep one")));
        }
        let width = heads.iter().rposition(|head| !head.is_empty()).unwrap_or_default() + 1;
        let (is_hex, header) = (says_hex(row.cell(values)), Some(width));
        Ok(Some(Self { names, values, is_hex, header, first_line: row.line }))
    }

    /// What a row assigns, unless it is a title, the header or only a note.
    fn entry<'a>(&self, row: &'a Row) -> Result<Option<Entry<'a>>, String> {
        let line = row.line;
        // A quote that is never closed swallows the lines after it, and their values.
        if row.cells().any(|cell| cell.lines().skip(1).any(looks_assigned)) {
            return Err(at(line, "a quotation mark here is not closed"));
        }
        if line < self.first_line && LABELS.contains(&squash(row.cell(0)).as_str()) {
            return Ok(Some(Entry { line, name: row.cell(0), value: row.cell(1) }));
        }
        let (name, value) = (row.cell(self.names), row.cell(self.values));
        let could_assign = row.cells().any(looks_assigned)
            || (is_name(name) && !value.is_empty())
            || (self.header.is_none() && is_value(value));
        let is_title = line < self.first_line && !could_assign;
        let is_header = self.header.is_some() && Self::of_header(row)?.is_some();
        if is_title || is_header || (name.is_empty() && value.is_empty()) {
            return Ok(None);
        }
        let width = self.header.unwrap_or(self.values + 1);
        if let Some(stray) = row.cells().skip(width).find(|cell| is_number(cell)) {
            let cause = format!(
                "`{stray}` follows the value `{value}`, and could be a fraction or another value; \
                 name every column in a header, such as `field,value,notes`"
            );
            return Err(at(line, cause));
        }
        Ok(Some(Entry { line, name, value }))
    }
}

fn says_hex(heading: &str) -> bool {
    let mut words = heading.split(|letter: char| !letter.is_alphabetic());
    words.any(|word| ["hex", "hexadecimal"].contains(&word.to_lowercase().as_str()))
}

fn field_named<'a>(chip: &'a Chip, name: &str) -> Option<&'a Field> {
    let letters = || name.chars().filter(|&letter| text::is_in_word(letter));
    let is_same = |field: &&Field| {
        let own = field.name.chars().filter(|&letter| letter != '_');
        own.eq(letters().map(|letter| letter.to_ascii_lowercase()))
    };
    chip.map.controls.iter().chain(&chip.map.status).find(is_same)
}

/// Of any chip, so that a file for the wrong one is refused by name and not passed over.
fn is_field(cell: &str) -> bool {
    Chip::all().iter().any(|chip| field_named(chip, cell).is_some())
}

fn is_name(cell: &str) -> bool {
    is_field(cell) || LABELS.contains(&squash(cell).as_str())
}

fn is_number(cell: &str) -> bool {
    cell.replace(',', ".").parse().is_ok_and(f64::is_finite) || hexadecimal(cell).is_some()
}

fn is_value(cell: &str) -> bool {
    is_number(cell) || ["on", "off", "true", "false"].contains(&squash(cell).as_str())
}

/// Whether a text is a field and a value that the table's separator did not part.
fn looks_assigned(text: &str) -> bool {
    const SEPARATORS: [char; 6] = [',', ';', '\t', '=', ':', ' '];
    let starts_with_value =
        |rest: &str| rest.split(SEPARATORS).find(|word| !word.is_empty()).is_some_and(is_value);
    let mut breaks = text.match_indices(SEPARATORS).take(8);
    breaks.any(|(at, _)| is_field(&text[..at]) && starts_with_value(&text[at..]))
}

fn label<'a>(labels: &'a [Entry], key: &str) -> Result<Option<&'a Entry<'a>>, String> {
    let mut given = labels.iter().filter(|entry| squash(entry.name) == key);
    let first = given.next();
    match first.and_then(|first| Some((first, given.find(|other| other.value != first.value)?))) {
        Some((first, other)) => {
            Err(at(other.line, format!("the {key} was already given on line {}", first.line)))
        }
        None => Ok(first),
    }
}

fn stated_mode<'a>(labels: &'a [Entry]) -> Result<&'a str, String> {
    let Some(Entry { line, value, .. }) = label(labels, "mode")? else { return Ok("") };
    encoding::check_legible(value).map_err(|cause| at(*line, cause))?;
    Ok(value)
}

fn choose_chip(asked: &str, stated: Option<&Entry>) -> Result<&'static Chip, String> {
    let Some(Entry { line, value, .. }) = stated else {
        return match asked {
            "" => Err("the file does not say which chip it is for; name one (--chip)".into()),
            name => Chip::named(name),
        };
    };
    let chip = Chip::named(value).map_err(|cause| at(*line, cause))?;
    if !asked.is_empty() && Chip::named(asked)?.name != chip.name {
        return Err(at(*line, format!("the file is for the {}, not the {asked}", chip.name)));
    }
    Ok(chip)
}

fn settable<'a>(chip: &'a Chip, name: &str) -> Result<&'a Field, String> {
    match field_named(chip, name) {
        None if name.is_empty() => Err("a value has no field's name beside it".into()),
        None if looks_assigned(name) => {
            Err(format!("`{}` is not separated as the other lines are", text::clip(name, 64)))
        }
        None if squash(name).starts_with("test") => {
            Err(format!("`{}`: test bits are always sent as 0", text::clip(name, 64)))
        }
        found => {
            chip.settable(found.map_or(name, |field| &field.name)).map_err(|error| error.message)
        }
    }
}

fn code(field: &Field, cell: &str, is_hex: bool) -> Result<Code, String> {
    let name = &field.name;
    let is_choice = field.choices.iter().any(|choice| squash(&choice.name) == squash(cell));
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let (whole, fraction) = cell.split_once(['.', ',']).unwrap_or((cell, ""));
    let number = match whole.parse().ok().filter(|_| is_digits(fraction)) {
        _ if cell.is_empty() => return Err(format!("{name} has no value")),
        _ if is_hex => hexadecimal(cell).or_else(|| i64::from_str_radix(cell, 16).ok()),
        Some(_) if fraction.bytes().any(|digit| digit != b'0') => {
            return Err(format!("{name}={cell} is a fraction; a register code is a whole number"));
        }
        // More likely a step than a code.
        Some(_) if cell.starts_with('+') => None,
        None if !is_choice => hexadecimal(cell),
        decimal => decimal,
    };
    let value = number.map_or_else(|| Value::Name(cell.to_owned()), Value::Code);
    field.code_for(&value, None).map_err(|error| error.message)
}

/// `0x46` or `46H`.
fn hexadecimal(cell: &str) -> Option<i64> {
    let prefixed = cell.strip_prefix("0x").or_else(|| cell.strip_prefix("0X"));
    let digits = prefixed.or_else(|| cell.strip_suffix(['h', 'H']))?.trim_end();
    i64::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with(['+', '-']))
}
