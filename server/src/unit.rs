//! What a unit's records add up to. Nothing here does I/O.

use std::collections::{BTreeMap, BTreeSet};

use crtbench_proto::Named;
use crtbench_proto::v1::Verdict;
use jiff::Timestamp;

use crate::audit::{Delivery, Ending, Intent, Measurement, Record};
use crate::chip::{Chip, Settings, Shadow};
use crate::text;

/// A video mode's name, which may be empty.
pub fn check_mode(mode: &str) -> Result<(), String> {
    if mode.is_empty() { Ok(()) } else { text::check_name("video mode", mode, &[]) }
}

/// The adjustments that a record left its chip with, if it says.
pub fn settings_after(record: &Record) -> Option<Settings> {
    let (map, outcome) = (&Chip::named(&record.intent.chip).ok()?.map, record.outcome.as_ref()?);
    Some(Shadow::from_bytes(map, &outcome.registers, &outcome.held)?.adjustments(map))
}

/// Whether a request gives a chip values that somebody chose.
pub fn chooses(intent: &Intent) -> bool {
    match intent.action.as_str() {
        "set" | "undo" | "align" | "unit_restore" | "select_mode" => true,
        "initialize" => intent.details.contains_key("asked"),
        _ => false,
    }
}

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

/// A device that has the unit now.
#[derive(Default)]
struct Open {
    chip: String,
    visit: usize,
    begin_seq: u64,
    /// Whether anybody has chosen a value in this visit.
    adjusted: bool,
    /// The defaults, loaded after those values. They stand only if the visit ends with them.
    reset_to: Option<FinalValues>,
}

/// A unit's records so far.
#[derive(Default)]
pub struct Report {
    /// Oldest first.
    pub visits: Vec<Visit>,
    /// The last under each name and mode.
    pub measurements: Vec<Reported>,
    /// The last for each device and mode, the newest at the end.
    chosen: Vec<FinalValues>,
    /// For each device, what it was initialized with, in case nobody ever adjusts it.
    defaults: Vec<FinalValues>,
    /// By station and device.
    open: BTreeMap<(String, String), Open>,
    /// Chips that the unit has two of. Any other is the same chip whatever a station calls it.
    twins: BTreeSet<String>,
}

impl Report {
    /// Takes in the unit's next record.
    pub fn add(&mut self, record: &Record) {
        let intent = &record.intent;
        let ending = record.outcome.as_ref().map(|outcome| outcome.result);
        match (intent.action.as_str(), ending) {
            (_, Some(Ending::Refused)) => return,
            ("unit_begin", Some(Ending::Ok)) => self.begin(intent, record.seq),
            ("unit_end", Some(Ending::Ok)) => self.end(intent),
            _ => self.take_values(record),
        }
        for measurement in intent.measurements.iter().cloned() {
            let (station, mode) = (intent.station.clone(), intent.mode.clone());
            self.measurements
                .retain(|each| (&each.measurement.name, &each.mode) != (&measurement.name, &mode));
            self.measurements.push(Reported { measurement, station, mode, seq: record.seq });
        }
    }

    /// One for each chip and mode, the one adjusted last at the end.
    pub fn final_values(&self) -> Vec<&FinalValues> {
        let mut values: Vec<&FinalValues> = Vec::new();
        for each in &self.chosen {
            values.retain(|older| !self.is_same_chip(older, each) || older.mode != each.mode);
            values.push(each);
        }
        for each in self.defaults.iter().rev() {
            if !values.iter().any(|other| self.is_same_chip(other, each)) {
                values.insert(0, each);
            }
        }
        values
    }

    /// Whether these values are of the chip that is now `device`.
    pub fn fits(&self, values: &FinalValues, device: &str, chip: &str, simulated: bool) -> bool {
        (values.chip.as_str(), values.simulated) == (chip, simulated)
            && (values.device == device || !self.twins.contains(chip))
    }

    /// Whether somebody chose these values, which are otherwise the defaults.
    pub fn is_adjusted(&self, values: &FinalValues) -> bool {
        self.chosen.iter().any(|each| std::ptr::eq(each, values))
    }

    /// Whether these values were chosen in a visit that is still going on.
    pub fn is_of_open_visit(&self, values: &FinalValues) -> bool {
        let open = self.open.get(&(values.station.clone(), values.device.clone()));
        self.is_adjusted(values) && open.is_some_and(|open| open.begin_seq < values.seq)
    }

    /// Gives up on a visit to this station whose end was lost with its log.
    pub fn abandon(&mut self, station: &str) {
        self.open.retain(|(place, _), _| place != station);
    }

    fn is_same_chip(&self, one: &FinalValues, other: &FinalValues) -> bool {
        self.fits(one, &other.device, &other.chip, other.simulated)
    }

    fn begin(&mut self, intent: &Intent, begin_seq: u64) {
        let key = (intent.station.clone(), intent.device.clone());
        if self.open.contains_key(&key) {
            return;
        }
        let here = || self.open.iter().filter(|((station, _), _)| *station == intent.station);
        if here().any(|(_, other)| other.chip == intent.chip) {
            self.twins.insert(intent.chip.clone());
        }
        let visit = here().next().map_or(self.visits.len(), |(_, other)| other.visit);
        if visit == self.visits.len() {
            self.visits.push(Visit {
                station: intent.station.clone(),
                devices: Vec::new(),
                caller: intent.caller.clone(),
                began: intent.time,
                ended: None,
                verdict: Verdict::Unspecified,
            });
        }
        self.visits[visit].devices.push(intent.device.clone());
        self.open
            .insert(key, Open { chip: intent.chip.clone(), visit, begin_seq, ..Open::default() });
    }

    fn end(&mut self, intent: &Intent) {
        let key = (intent.station.clone(), intent.device.clone());
        let Some(Open { visit, reset_to, .. }) = self.open.remove(&key) else { return };
        reset_to.into_iter().for_each(|values| replace(&mut self.chosen, values));
        if !self.open.values().any(|other| other.visit == visit) {
            let verdict = intent.details.get("verdict").and_then(|name| Verdict::from_name(name));
            self.visits[visit].ended = Some(intent.time);
            self.visits[visit].verdict = verdict.unwrap_or_default();
        }
    }

    /// A bare Initialize chooses nothing: every visit begins with one, and it must not hide the
    /// values of the visit before.
    fn take_values(&mut self, record: &Record) {
        let Record { intent, outcome, .. } = record;
        let Some(open) = self.open.get_mut(&(intent.station.clone(), intent.device.clone())) else {
            return;
        };
        let is_load = matches!(intent.action.as_str(), "initialize" | "resync" | "unit_restore");
        let chooses = chooses(intent);
        let is_whole = outcome.as_ref().is_some_and(|outcome| outcome.result == Ending::Ok);
        let values =
            settings_after(record).filter(|_| is_whole || !is_load).map(|settings| FinalValues {
                station: intent.station.clone(),
                device: intent.device.clone(),
                chip: intent.chip.clone(),
                simulated: intent.simulated,
                mode: intent.mode.clone(),
                settings,
                seq: record.seq,
                in_doubt: false,
            });
        match values {
            Some(values) if chooses => {
                (open.adjusted, open.reset_to) = (true, None);
                replace(&mut self.chosen, values);
            }
            Some(values) if intent.action == "initialize" => {
                open.reset_to = open.adjusted.then(|| values.clone());
                replace(&mut self.defaults, values);
            }
            _ => {}
        }

        let mut attempts = outcome.iter().flat_map(|outcome| &outcome.writes);
        let is_unsure = chooses
            && !intent.writes.is_empty()
            && (outcome.is_none() || attempts.any(|each| each.outcome == Delivery::Failed));
        let is_made_sure = is_whole && intent.action == "resync";
        if is_unsure || is_made_sure {
            let own = |each: &&mut FinalValues| {
                (&each.station, &each.device) == (&intent.station, &intent.device)
            };
            let last = self.chosen.iter_mut().rfind(own).or(self.defaults.iter_mut().rfind(own));
            last.into_iter().for_each(|values| values.in_doubt = is_unsure);
        }
    }
}

fn replace(all: &mut Vec<FinalValues>, new: FinalValues) {
    all.retain(|old| {
        (&old.device, &old.chip, old.simulated, &old.mode)
            != (&new.device, &new.chip, new.simulated, &new.mode)
    });
    all.push(new);
}
