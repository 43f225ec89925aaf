//! Which field a name in a file stands for.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::number;
use super::sheet::quote;
use crate::chip::{Chip, Field};
use crate::text::{self, squash};

/// One meaning of a name.
#[derive(Clone, Copy)]
pub(super) struct Meaning {
    chip: &'static str,
    pub field: &'static Field,
    pub is_alias: bool,
}

static MEANINGS: LazyLock<HashMap<String, Vec<Meaning>>> = LazyLock::new(|| {
    let mut meanings = HashMap::<_, Vec<_>>::new();
    for chip in Chip::all() {
        // Controls come first, since a status field may have the name of one.
        for field in chip.map.controls.iter().chain(&chip.map.status) {
            let aliases = field.aliases.iter().map(|alias| (alias, true));
            for (name, is_alias) in aliases.chain([(&field.name, false)]) {
                let meaning = Meaning { chip: chip.name, field, is_alias };
                meanings.entry(key(name)).or_default().push(meaning);
            }
        }
    }
    meanings
});

/// A name without its case and punctuation: `V.SIZE` gives `vsize`, and `E/W AMP` gives `ewamp`.
pub(super) fn key(name: &str) -> String {
    squash(name).replace(['.', '/'], "")
}

fn meanings(name: &str) -> &'static [Meaning] {
    MEANINGS.get(&key(name)).map_or(&[], Vec::as_slice)
}

/// What a name means on any chip. A table is laid out before its chip is known.
pub(super) fn fields(name: &str) -> impl Iterator<Item = &'static Field> + use<> {
    meanings(name).iter().map(|meaning| meaning.field)
}

/// Of any chip, so that a file for the wrong one is refused by name and not passed over.
pub(super) fn is_field(cell: &str) -> bool {
    !meanings(cell).is_empty()
}

/// A line that says what the file is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Label {
    Chip,
    Mode,
}

pub(super) fn label(cell: &str) -> Option<Label> {
    match squash(cell).as_str() {
        "chip" => Some(Label::Chip),
        "mode" => Some(Label::Mode),
        _ => None,
    }
}

pub(super) fn is_field_or_label(cell: &str) -> bool {
    is_field(cell) || label(cell).is_some()
}

pub(super) fn is_choice(field: &Field, cell: &str) -> bool {
    field.choices.iter().any(|choice| squash(&choice.name) == squash(cell))
}

/// Whether a cell could be the value of the field that `name` stands for.
pub(super) fn could_take(name: &str, cell: &str) -> bool {
    number::is_value(cell) || fields(name).any(|field| is_choice(field, cell))
}

/// Whether a text is a field and a value that the table's separator did not part.
pub(super) fn looks_assigned(text: &str) -> bool {
    const SEPARATORS: [char; 6] = [',', ';', '\t', '=', ':', ' '];
    let starts_with_value = |rest: &str| {
        rest.split(SEPARATORS).find(|word| !word.is_empty()).is_some_and(number::is_value)
    };
    let mut breaks = text.match_indices(SEPARATORS).take(8);
    breaks.any(|(at, _)| is_field(&text[..at]) && starts_with_value(&text[at..]))
}

pub(super) fn not_separated(text: &str) -> String {
    format!(
        "{} is not separated as the other lines are; put a comma, a tab or two spaces between the \
         cells of every line",
        quote(text)
    )
}

/// The control that a name stands for, if a profile may hold it.
pub(super) fn settable(chip: &'static Chip, name: &str) -> Result<Meaning, String> {
    let found = meanings(name).iter().find(|meaning| meaning.chip == chip.name);
    match found {
        None if name.is_empty() => Err("a value has no field's name beside it".into()),
        None if looks_assigned(name) => Err(not_separated(name)),
        None if squash(name).starts_with("test") => {
            Err(format!("{}: test bits are always sent as 0", quote(name)))
        }
        None => {
            let controls = chip.map.controls.iter().filter(|field| field.is_settable());
            let known = controls.map(|field| field.name.as_str());
            Err(text::unknown("field", name, known))
        }
        Some(meaning) => {
            chip.settable(&meaning.field.name).map_err(|error| error.message)?;
            Ok(*meaning)
        }
    }
}
