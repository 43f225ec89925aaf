//! What a unit's records add up to. Nothing here does I/O.
//!
//! | module | works out |
//! |---|---|
//! | `report` | the visits, and the verdict that stands |
//! | `adjust`, `values` | each chip's values in each video mode |
//! | `findings` | what speaks against a pass |
//! | `builder`, `measurements`, `conditions` | the last measurements, and which of them are outdated |
//! | `stored` | whether its EEPROM holds its final values |
//! | `runs` | the runs, and the visit that each made |
//! | `device_visit` | what one visit left one device with |
//! | `review` | what the end of a visit puts on record |
//! | `serial` | which unit a text names |

mod adjust;
mod builder;
mod conditions;
mod device_visit;
mod findings;
mod measurements;
mod report;
mod review;
mod runs;
pub(crate) mod serial;
mod stored;
#[cfg(test)]
mod tests;
mod values;

pub(crate) use builder::{ReportBuilder, Scope, VisitMeasurements};
use crtbench_proto::v1::Verdict;
pub(crate) use device_visit::DeviceVisit;
use jiff::Timestamp;
pub(crate) use measurements::Measurements;
pub use report::Report;
pub(crate) use review::{Review, RunTerms};
pub(crate) use stored::code_to_store;

use crate::chip::{Chip, Settings, Shadow};
use crate::record::{Ending, Intent, Measurement, Record};
use crate::text;

/// A video mode's name, which may be empty.
pub fn check_mode(mode: &str) -> Result<(), String> {
    if mode.is_empty() { Ok(()) } else { text::check_name("video mode", mode, &[]) }
}

/// The adjustments that a record left its chip with, if it says.
pub fn settings_after(record: &Record) -> Option<Settings> {
    shadow_after(record).map(|(chip, shadow)| shadow.adjustments(&chip.map))
}

fn shadow_after(record: &Record) -> Option<(&'static Chip, Shadow)> {
    let (chip, outcome) = (Chip::named(&record.intent.chip).ok()?, record.outcome.as_ref()?);
    Some((chip, Shadow::from_bytes(&chip.map, &outcome.registers, &outcome.held)?))
}

/// Whether a request gives a chip values that somebody chose.
pub fn chooses(intent: &Intent) -> bool {
    match intent.action.as_str() {
        "set" | "undo" | "align" | "unit_restore" | "load_mode" => true,
        "initialize" => intent.details.contains_key("asked"),
        _ => false,
    }
}

fn ending(record: &Record) -> Option<Ending> {
    record.outcome.as_ref().map(|outcome| outcome.result)
}

fn detail<'a>(intent: &'a Intent, key: &str) -> &'a str {
    intent.details.get(key).map_or("", String::as_str)
}

/// One of a unit's chips: its name, whether it is simulated, and its device if it has a twin.
type ChipKey = (String, bool, Option<String>);

/// A unit's stay at one station.
#[derive(Clone, Debug)]
pub struct Visit {
    /// The station's name.
    pub station: String,
    /// Every device that had the unit.
    pub devices: Vec<String>,
    /// Who began it.
    pub caller: String,
    /// When, by the station's clock.
    pub began: Timestamp,
    /// Absent while it lasts.
    pub ended: Option<Timestamp>,
    /// How it ended.
    pub verdict: Verdict,
}

/// What one chip was left with in one video mode.
#[derive(Clone, Debug)]
pub struct FinalValues {
    /// Where.
    pub station: String,
    /// As which device.
    pub device: String,
    /// The chip's name.
    pub chip: String,
    /// Whether it was simulated.
    pub simulated: bool,
    /// Empty if none was selected.
    pub mode: String,
    /// Every adjustment.
    pub settings: Settings,
    /// The record that they come from.
    pub seq: u64,
    /// A later write failed or has no outcome.
    pub in_doubt: bool,
}

/// A measurement, and where it was taken.
#[derive(Clone, Debug)]
pub struct Reported {
    /// The measurement.
    pub measurement: Measurement,
    /// The station's name.
    pub station: String,
    /// The video mode at the time.
    pub mode: String,
    /// Its record.
    pub seq: u64,
}
