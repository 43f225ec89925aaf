//! Profiles: what one is, and its files. Nothing here does I/O.

mod across;
mod aligned;
mod columns;
mod down;
mod header;
mod import;
mod layout;
mod modes;
mod names;
mod number;
mod radix;
mod reading;
mod rows;
mod sections;
mod sheet;
mod table;
mod workbook;

use std::collections::BTreeSet;
use std::fmt;

pub use import::import;
pub(crate) use import::{Options, Radix, read, read_one};
pub(crate) use modes::profile_name;
pub(crate) use reading::{ReadValue, Reading};
use serde::{Deserialize, Serialize};

use crate::chip::{Code, Settings};
use crate::record::{FieldChange, Intent};
use crate::versioned::Kind;
pub use crate::versioned::Versioned;

/// One version of a profile.
pub type Profile = Versioned<Content>;

/// What makes one version differ from another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    /// The chip that it is for.
    pub chip: String,
    /// The video mode that it is for, if any.
    pub mode: String,
    /// At least one.
    pub settings: Settings,
}

impl Kind for Content {
    const NAME: &str = "profile";

    fn subject(&self) -> &str {
        &self.chip
    }

    fn mode(&self) -> &str {
        &self.mode
    }

    fn describe(&self, intent: Intent) -> Intent {
        let Self { chip, mode, settings } = self.clone();
        let change = |(field, new)| FieldChange { field, new, old: None };
        Intent { chip, mode, changes: settings.into_iter().map(change).collect(), ..intent }
    }
}

/// Picks one version.
#[derive(Clone, Debug)]
pub struct Reference {
    /// The profile's name.
    pub name: String,
    /// The latest, if absent.
    pub version: Option<u32>,
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        self.version.map_or(Ok(()), |version| write!(f, "@{version}"))
    }
}

/// A field on which a profile and something else differ.
pub struct Difference {
    /// The field's name.
    pub field: String,
    /// Its code in the profile.
    pub own: Option<Code>,
    /// Its code on the other side.
    pub other: Option<Code>,
}

impl Profile {
    /// Every field that either side has and the two do not agree on.
    pub fn differences(&self, others: &Settings) -> Vec<Difference> {
        let settings = &self.content.settings;
        let fields: BTreeSet<_> = settings.keys().chain(others.keys()).collect();
        let compare = |field: &String| Difference {
            field: field.clone(),
            own: settings.get(field).copied(),
            other: others.get(field).copied(),
        };
        fields.into_iter().map(compare).filter(|each| each.own != each.other).collect()
    }

    /// As `field = value` lines.
    pub fn to_toml(&self) -> String {
        let mut text = format!("# {}, version {}\n", self.name, self.version);
        for (key, value) in self.labels() {
            text += &format!("{key} = {}\n", toml::Value::from(value));
        }
        text += "\n";
        text.extend(
            self.content.settings.iter().map(|(field, code)| format!("{field} = {code}\n")),
        );
        text
    }

    /// As two columns.
    pub fn to_csv(&self) -> String {
        let mut writer = csv::Writer::from_writer(Vec::new());
        let written = (|| {
            writer.write_record(["field", "value"])?;
            self.labels().try_for_each(|row| writer.serialize(row))?;
            self.content.settings.iter().try_for_each(|row| writer.serialize(row))
        })();
        let bytes = written.ok().and_then(|()| writer.into_inner().ok());
        String::from_utf8_lossy(&bytes.expect("memory takes any write")).into_owned()
    }

    fn labels(&self) -> impl Iterator<Item = (&str, &str)> {
        let labels = [("chip", self.content.chip.as_str()), ("mode", self.content.mode.as_str())];
        labels.into_iter().filter(|(_, value)| !value.is_empty())
    }
}

#[cfg(test)]
mod tests;
