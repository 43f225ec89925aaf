//! Reads a TOML file that a person wrote, and places each mistake in it.

use std::ops::RangeInclusive;

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

use crate::{encoding, text};

/// A mistake at a byte of the file.
pub struct Fault {
    pub offset: usize,
    pub cause: String,
}

impl Fault {
    pub fn at<T>(value: &Spanned<T>, cause: impl ToString) -> Self {
        Self { offset: value.span().start, cause: cause.to_string() }
    }

    /// "line N: cause".
    pub fn in_words(self, text: &str) -> String {
        format!("line {}: {}", text::line_at(text, self.offset), self.cause)
    }
}

impl From<toml::de::Error> for Fault {
    /// Not the error's own display, which quotes the line and any secret in it.
    fn from(error: toml::de::Error) -> Self {
        Self {
            offset: error.span().map_or(0, |span| span.start),
            // In this project a field is a chip's.
            cause: without_url(error.message()).replacen(" field `", " key `", 1),
        }
    }
}

pub fn parse<T: DeserializeOwned>(text: &str) -> Result<T, Fault> {
    let table = DeTable::parse(text).map_err(|error| blame_unseen(error.into(), text))?;
    check_table_legible(table.get_ref())?;
    Ok(T::deserialize(Deserializer::from(table))?)
}

/// The value of a key that may be left out.
pub fn within(
    key: &str,
    given: &Option<Spanned<u32>>,
    range: RangeInclusive<u32>,
) -> Result<Option<u32>, Fault> {
    match given {
        Some(given) if !range.contains(given.get_ref()) => {
            Err(Fault::at(given, format!("{key} takes {} to {}", range.start(), range.end())))
        }
        given => Ok(given.as_ref().map(|given| *given.get_ref())),
    }
}

/// A line that was pasted from a document, or saved in another code page, can look right and not be.
fn blame_unseen(mut fault: Fault, text: &str) -> Fault {
    let line = text.lines().nth(text::line_at(text, fault.offset) - 1).unwrap_or_default();
    if let Err(cause) = encoding::check_legible(line) {
        fault.cause += &format!("; {cause}");
    }
    let is_unseen = |&letter: &char| {
        text::is_invisible(letter) || (letter.is_whitespace() && !letter.is_ascii())
    };
    if let Some(letter) = line.chars().find(is_unseen) {
        fault.cause +=
            &format!("; the line has a hidden U+{:04X}, so retype it", u32::from(letter));
    }
    fault
}

/// Only a comment may have letters that could not be decoded.
fn check_table_legible(table: &DeTable) -> Result<(), Fault> {
    table.iter().try_for_each(|(key, value)| {
        encoding::check_legible(key.get_ref()).map_err(|cause| Fault::at(key, cause))?;
        check_value_legible(value)
    })
}

fn check_value_legible(value: &Spanned<DeValue>) -> Result<(), Fault> {
    match value.get_ref() {
        DeValue::String(text) => {
            encoding::check_legible(text).map_err(|cause| Fault::at(value, cause))
        }
        DeValue::Array(items) => items.iter().try_for_each(check_value_legible),
        DeValue::Table(table) => check_table_legible(table),
        _ => Ok(()),
    }
}

/// A value of the wrong type is quoted, and a URL may hold a password.
fn without_url(message: &str) -> String {
    match (message.split_once("://"), message.rsplit_once('"')) {
        (Some((before, _)), Some((_, after))) => format!("{before}://…\"{after}"),
        _ => message.to_owned(),
    }
}
