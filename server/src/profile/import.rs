//! Reads a file as a technician saved it. Whatever could be read two ways is refused.
//!
//! ```text
//! bytes ─ table, workbook ─▶ Sheet ─ down, across ─▶ Layout ─ radix, reading ─▶ Reading
//! ```

use super::layout::Layout;
use super::reading::{self, Reading};
use super::sheet::{Remark, RemarkKind, Sheet, quote};
use super::{Content, modes, names, table, workbook};
use crate::text::{self, squash};
use crate::{encoding, limits, unit};

/// The base of a number that has no `0x` or `H`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Radix {
    Decimal,
    Hex,
}

impl Radix {
    pub fn name(self) -> &'static str {
        match self {
            Self::Decimal => "decimal",
            Self::Hex => "hex",
        }
    }
}

/// What the user says about a file. Whatever is empty is left to the file.
#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub chip: String,
    /// It picks one of the file's modes, or takes the place of its only one.
    pub mode: String,
    pub column: String,
    pub radix: Option<Radix>,
    pub sheet: String,
    /// Whether `70` beside `21H` is decimal in a list with no header. It is for the calls that
    /// were released with that rule, which cannot be given a radix.
    pub marks_settle_lists: bool,
}

/// A file's content. `chip` and `mode` may be empty, which leaves them to the file. A file of
/// several modes is refused, unless `mode` picks one.
pub fn import(bytes: &[u8], chip: &str, mode: &str) -> Result<Content, String> {
    read_one(bytes, chip, mode).map(|reading| reading.content)
}

/// As `import`, with how the file was read.
pub(crate) fn read_one(bytes: &[u8], chip: &str, mode: &str) -> Result<Reading, String> {
    let (chip, mode) = (chip.to_owned(), mode.to_owned());
    let options = Options { chip, mode, marks_settle_lists: true, ..Options::default() };
    match <[Reading; 1]>::try_from(read(bytes, &options)?) {
        Ok([reading]) => Ok(reading),
        Err(several) => Err(format!(
            "the file has several modes ({}); name the one that you want, or store them all with \
             `crtbench profile import` or ImportProfiles",
            list_modes(&several)
        )),
    }
}

/// A reading for each of a file's modes. There is at least one.
pub(crate) fn read(bytes: &[u8], options: &Options) -> Result<Vec<Reading>, String> {
    unit::check_mode(&options.mode)?;
    let readings = if workbook::is_workbook(bytes) {
        read_workbook(&workbook::open(bytes)?, options)?
    } else {
        read_text(bytes, options)?
    };
    pick_mode(readings, &options.mode)
}

fn read_text(bytes: &[u8], options: &Options) -> Result<Vec<Reading>, String> {
    if bytes.len() > limits::PROFILE_SIZE {
        return Err(format!("the file is over the limit of {} KiB", limits::PROFILE_SIZE / 1024));
    }
    if !options.sheet.is_empty() {
        return Err("the file is not a workbook, so leave out --sheet".into());
    }
    let text = encoding::decode(bytes).map_err(|cause| format!("cannot read the file: {cause}"))?;
    let mut sheet = table::split(&text);
    sheet.comments.retain(|comment| !is_export_title(&comment.text));
    reading::of(&sheet, &Layout::of(&sheet, &options.column)?, options)
}

/// An export begins with its profile's name, which may well have "hex" in it.
fn is_export_title(comment: &str) -> bool {
    comment.rsplit_once(", version ").is_some_and(|(_, number)| number.parse::<u32>().is_ok())
}

fn read_workbook(book: &workbook::Workbook, options: &Options) -> Result<Vec<Reading>, String> {
    let chosen = choose_sheets(book, &options.sheet)?;
    // A cover sheet may say how the values on another are written.
    let covers = book.shown.iter().filter(|sheet| !has_fields(sheet));
    let asides = covers.flat_map(|sheet| &sheet.rows).map(|row| row.as_title().text);
    let aside = |text| Remark { line: None, text, kind: RemarkKind::Note };
    let asides: Vec<_> = asides.chain(book.comments.iter().cloned()).map(aside).collect();
    let hidden = book.hidden.iter().filter(|sheet| options.sheet.is_empty() && has_fields(sheet));
    let hidden =
        hidden.map(|sheet| format!("the hidden sheet {} was not read", quote(&sheet.name)));
    let hidden: Vec<_> = hidden.collect();

    let mut readings = Vec::new();
    for sheet in &chosen {
        let read = Layout::of(sheet, &options.column).and_then(|mut layout| {
            layout.remarks.extend(asides.iter().cloned().chain([aside(sheet.name.clone())]));
            layout.notes.extend(hidden.iter().cloned());
            reading::of(sheet, &layout, options)
        });
        let mut read = read.map_err(|cause| format!("sheet {}: {cause}", quote(&sheet.name)))?;
        if let Some(mode) = modes::in_heading(&sheet.name) {
            match &mut read[..] {
                [Reading { content, .. }] if ["", mode].contains(&content.mode.as_str()) => {
                    unit::check_mode(mode)?;
                    content.mode = mode.to_owned();
                }
                _ if chosen.len() > 1 => return Err(several_sheets(&chosen)),
                _ => {}
            }
        }
        readings.extend(read);
    }
    Ok(readings)
}

fn has_fields(sheet: &Sheet) -> bool {
    sheet.rows.iter().any(|row| row.texts().any(names::is_field))
}

/// The one sheet that has values, or several that are each named for a mode.
fn choose_sheets<'a>(book: &'a workbook::Workbook, wanted: &str) -> Result<Vec<&'a Sheet>, String> {
    let all = || book.shown.iter().chain(&book.hidden);
    if !wanted.is_empty() {
        let found = all().find(|sheet| sheet.name.to_lowercase() == wanted.to_lowercase());
        let unknown = || text::unknown("sheet", wanted, all().map(|sheet| sheet.name.as_str()));
        return found.map(|sheet| vec![sheet]).ok_or_else(unknown);
    }
    let found: Vec<_> = book.shown.iter().filter(|sheet| has_fields(sheet)).collect();
    match (&found[..], book.hidden.iter().find(|sheet| has_fields(sheet))) {
        ([], Some(Sheet { name, .. })) => {
            Err(format!("only the hidden sheet {} has values; name it with --sheet", quote(name)))
        }
        ([], None) => {
            Err("no sheet has a field's name; give one, with its value, on each row".into())
        }
        ([_], _) => Ok(found),
        _ if found.iter().all(|sheet| modes::in_heading(&sheet.name).is_some()) => Ok(found),
        _ => Err(several_sheets(&found)),
    }
}

fn several_sheets(sheets: &[&Sheet]) -> String {
    let names = text::list(sheets.iter().map(|sheet| quote(&sheet.name)));
    format!("several sheets have values ({names}); pick one with --sheet")
}

fn pick_mode(mut readings: Vec<Reading>, wanted: &str) -> Result<Vec<Reading>, String> {
    if wanted.is_empty() {
        return Ok(readings);
    }
    if readings.len() > 1 {
        let modes = list_modes(&readings);
        readings.retain(|reading| squash(&reading.content.mode) == squash(wanted));
        if readings.len() != 1 {
            return Err(format!("the file has no mode {}; choose from {modes}", quote(wanted)));
        }
    }
    for Reading { content, notes, .. } in &mut readings {
        let own = std::mem::replace(&mut content.mode, wanted.to_owned());
        if !own.is_empty() && squash(&own) != squash(wanted) {
            notes.push(format!("the file's mode, {}, was replaced", quote(&own)));
        }
    }
    Ok(readings)
}

fn list_modes(readings: &[Reading]) -> String {
    text::clip(&text::list(readings.iter().map(|reading| &reading.content.mode)), 400)
}
