//! How a read or a write of an EEPROM stands in the log. The line's views read these names too.

use serde::{Deserialize, Serialize};

use super::Part;
use crate::chip::Code;
use crate::record::{Ending, Intent, Record};

/// The actions.
pub(crate) const READ: &str = "eeprom_read";
pub(crate) const WRITE: &str = "eeprom_write";
pub(crate) const RESTORE: &str = "eeprom_restore";
pub(crate) const PROGRAM: &str = "unit_program";

/// The details: the part's first bus address, its old contents in hex, the map's name, what
/// programming is to store, and each location of that with a mask of its bits.
pub(crate) const ADDRESS: &str = "address";
pub(crate) const BEFORE: &str = "before";
pub(crate) const BITS: &str = "bits";
pub(crate) const MAP: &str = "map";
pub(crate) const VALUES: &str = "values";
/// Its name, if its unit has another of the same part and address.
pub(crate) const TWIN: &str = "twin";

/// One code that programming stores.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StoredValue {
    pub chip: String,
    pub code: Code,
    /// Empty unless the unit has two of the chip.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub device: String,
    pub field: String,
    /// Empty if it is common to all modes.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub mode: String,
}

/// Whether a record's device is an EEPROM.
pub(crate) fn is_of_eeprom(intent: &Intent) -> bool {
    Part::all().iter().any(|part| part.name == intent.chip)
}

/// Whether it is a write that may have reached the part.
pub(crate) fn is_write(Record { intent, outcome, .. }: &Record) -> bool {
    [WRITE, RESTORE, PROGRAM].contains(&&*intent.action)
        && outcome.as_ref().is_none_or(|outcome| outcome.result != Ending::Refused)
}

/// What the part held before a read or a write.
pub(crate) fn before(record: &Record) -> Option<Vec<u8>> {
    match record.intent.details.get(BEFORE) {
        _ if record.intent.action == READ => after(record).map(<[u8]>::to_vec),
        Some(digits) if is_of_eeprom(&record.intent) => hex::decode(digits).ok(),
        _ => None,
    }
}

/// What a read found, or what a write read back.
pub(crate) fn after(record: &Record) -> Option<&[u8]> {
    let contents = &record.outcome.as_ref()?.registers;
    (is_of_eeprom(&record.intent) && !contents.is_empty()).then_some(contents)
}

/// Whether a write may have left the part with neither its old contents nor its new ones.
pub(crate) fn is_unfinished(record: &Record) -> bool {
    let is_done = record.outcome.as_ref().is_some_and(|outcome| outcome.result == Ending::Ok);
    is_write(record) && !is_done && !changed_nothing(record)
}

/// Whether a write read back the very contents that it began with.
pub(crate) fn changed_nothing(record: &Record) -> bool {
    after(record).is_some_and(|after| before(record).is_some_and(|before| before == after))
}
