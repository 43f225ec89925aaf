//! What the chips held when something was measured, and whether the report still gives that.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::{ChipKey, Report};
use crate::chip::Settings;
use crate::record::Intent;

/// Stands for a chip's values.
type Digest = u64;

/// Each chip that could sway a measurement, with its mode and its values if those were known.
#[derive(Default, PartialEq)]
pub(super) struct Conditions(Vec<(ChipKey, String, Option<Digest>)>);

impl Conditions {
    /// An alignment's readings are of its own chip, and any other measurement may be of any.
    pub fn now(report: &Report, intent: &Intent) -> Self {
        let devices = report.open_at(&intent.station).filter(|open| {
            intent.action != "align_reading" || open.begin.intent.device == intent.device
        });
        let chips = devices.map(|open| {
            let (chip, mode) = (report.chip_in(&open.begin.intent), open.working.mode.clone());
            // A set whose chip has not been loaded is running on whatever it was left with.
            let left = || report.adjustments.chosen.newest(&chip).map(|own| own.settings.clone());
            let held = match intent.action.as_str() {
                "align_reading" => open.working.settings_without_conditions(),
                _ => open.working.settings(),
            };
            let held = held.or_else(left);
            (chip, mode, held.as_ref().map(digest))
        });
        Self(chips.collect())
    }
}

/// The report's values, by chip and mode. With no mode, they are those that were adjusted last.
pub(super) struct Final(HashMap<ChipKey, HashMap<String, Digest>>);

impl Final {
    pub fn of(report: &Report) -> Self {
        let mut chips = HashMap::<_, HashMap<_, _>>::new();
        for values in report.final_values() {
            let modes = [values.mode.clone(), String::new()];
            let own = modes.map(|mode| (mode, digest(&values.settings)));
            chips.entry(report.chip_of(values)).or_default().extend(own);
        }
        Self(chips)
    }

    pub fn outdates(&self, Conditions(chips): &Conditions) -> bool {
        chips.iter().any(|(chip, mode, held)| {
            let last = self.0.get(chip).and_then(|modes| modes.get(mode).or(modes.get("")));
            last.is_some() && last != held.as_ref()
        })
    }
}

fn digest(settings: &Settings) -> Digest {
    let mut hasher = DefaultHasher::new();
    settings.hash(&mut hasher);
    hasher.finish()
}
