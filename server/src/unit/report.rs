//! A unit's visits, and the verdict that stands.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::hash::BuildHasher;
use std::iter::once;

use crtbench_proto::Named;
use crtbench_proto::v1::{Finding, Verdict};

use super::adjust::{Adjustments, Working};
use super::findings::{self, Findings};
use super::runs::Runs;
use super::stored::Eeproms;
use super::{ChipKey, FinalValues, Reported, Visit, detail, ending};
use crate::eeprom::entry;
use crate::model::entry as run;
use crate::record::{Ending, Intent, Measurement, Record};

/// A device that has the unit now.
pub(super) struct Open {
    pub visit: usize,
    /// The record that began it.
    pub begin: Record,
    pub working: Working,
}

/// What is known of a visit beyond its public form.
#[derive(Default)]
pub(super) struct Notes {
    chips: BTreeSet<ChipKey>,
    /// Those of the devices that have let the unit go. Once it has ended, all that stood then.
    findings: Vec<Finding>,
    /// A value was changed, or something was found.
    pub is_eventful: bool,
}

/// A unit's records so far.
#[derive(Default)]
pub struct Report {
    /// Oldest first.
    pub visits: Vec<Visit>,
    /// The last under each name and mode.
    pub measurements: Vec<Reported>,
    /// A hash of each name and mode among those, so that a new one needs no search.
    measured: HashSet<u64>,
    /// One for each visit.
    pub(super) notes: Vec<Notes>,
    pub(super) adjustments: Adjustments,
    pub(super) findings: Findings,
    pub(super) eeproms: Eeproms,
    pub(super) runs: Runs,
    /// By station, then device. A station's devices are all in one visit.
    open: BTreeMap<String, BTreeMap<String, Open>>,
    /// Chips that the unit has two of. Any other is the same chip whatever a station calls it.
    twins: BTreeSet<String>,
}

impl Report {
    /// Takes in the unit's next record.
    pub fn add(&mut self, record: &Record) {
        self.take(record);
        self.measurements_of(record).into_iter().for_each(|new| self.add_measurement(new));
    }

    /// One for each chip and mode, the one adjusted last at the end.
    pub fn final_values(&self) -> Vec<&FinalValues> {
        self.adjustments.final_values(|values| self.chip_of(values))
    }

    /// Whether these values are of the chip that is now `device`.
    pub fn fits(&self, values: &FinalValues, device: &str, chip: &str, simulated: bool) -> bool {
        self.chip_of(values) == self.chip_key(device, chip, simulated)
    }

    /// Whether the unit has two of this chip, which only their devices' names tell apart.
    pub(crate) fn has_twins(&self, chip: &str) -> bool {
        self.twins.contains(chip)
    }

    /// Whether somebody chose these values, which are otherwise the defaults.
    pub fn is_adjusted(&self, values: &FinalValues) -> bool {
        self.adjustments.chosen.holds(values)
    }

    /// Whether these values were chosen in a visit that is still going on.
    pub fn is_of_open_visit(&self, values: &FinalValues) -> bool {
        let open = self.open_on(&values.station, &values.device);
        self.is_adjusted(values) && open.is_some_and(|open| open.begin.seq < values.seq)
    }

    /// Gives up on a visit to this station whose end was lost with its log.
    pub fn abandon(&mut self, station: &str) {
        let first = self.open_at(station).next().map(|open| open.visit);
        first.into_iter().for_each(|visit| self.notes[visit].findings = self.findings_of(visit));
        self.open.remove(station);
    }

    /// The place in `visits` of the one whose verdict stands. That is the last, unless it was only
    /// a second scan: it ended with neither a pass nor a fail, and changed and found nothing.
    pub fn deciding_visit(&self) -> Option<usize> {
        let last = self.visits.len().checked_sub(1);
        (0..self.visits.len()).rfind(|&place| self.has_a_say(place)).or(last)
    }

    /// Whether the visit at this place was more than a second scan.
    pub(crate) fn has_a_say(&self, place: usize) -> bool {
        let visit = &self.visits[place];
        visit.ended.is_none() || is_judgement(visit.verdict) || self.notes[place].is_eventful
    }

    /// Whether the visit at this place had a simulated chip.
    pub(crate) fn is_simulated(&self, place: usize) -> bool {
        self.notes[place].chips.iter().any(|(_, simulated, _)| *simulated)
    }

    /// What spoke against a pass when the visit at this place in `visits` ended, or does now if it
    /// goes on.
    pub fn findings_of(&self, visit: usize) -> Vec<Finding> {
        let (Some(own), Some(notes)) = (self.visits.get(visit), self.notes.get(visit)) else {
            return Vec::new();
        };
        let mut open = self.open_at(&own.station).filter(|open| open.visit == visit).peekable();
        if open.peek().is_none() {
            return notes.findings.clone();
        }
        let of_devices = notes.findings.iter().cloned().chain(open.flat_map(findings::of_device));
        let others = self.stored_findings().into_iter().chain(self.optional_step_findings(visit));
        self.findings.list(of_devices.chain(others).collect(), &notes.chips)
    }

    /// The name of the measurement that a standing finding is about, if it is about one.
    pub(crate) fn measured_in(&self, finding: &Finding) -> Option<&str> {
        self.findings.measured_in(finding)
    }

    /// Whether ending the visit now would put the defaults in the place of these values.
    pub(super) fn is_left_with_defaults(&self, values: &FinalValues) -> bool {
        let open = self.open_on(&values.station, &values.device);
        open.is_some_and(|open| open.working.ends_with_defaults())
    }

    pub(super) fn open_at(&self, station: &str) -> impl Iterator<Item = &Open> {
        self.open.get(station).into_iter().flat_map(BTreeMap::values)
    }

    pub(super) fn open_on(&self, station: &str, device: &str) -> Option<&Open> {
        self.open.get(station)?.get(device)
    }

    pub(super) fn chip_in(&self, intent: &Intent) -> ChipKey {
        self.chip_key(&intent.device, &intent.chip, intent.simulated)
    }

    pub(super) fn chip_of(&self, values: &FinalValues) -> ChipKey {
        self.chip_key(&values.device, &values.chip, values.simulated)
    }

    fn chip_key(&self, device: &str, chip: &str, simulated: bool) -> ChipKey {
        (chip.to_owned(), simulated, self.has_twins(chip).then(|| device.to_owned()))
    }

    pub(super) fn add_measurement(&mut self, new: Reported) {
        let key = (&new.measurement.name, &new.mode);
        if !self.measured.insert(self.measured.hasher().hash_one(key)) {
            self.measurements.retain(|old| (&old.measurement.name, &old.mode) != key);
        }
        self.measurements.push(new);
    }

    /// As `add`, without the list of measurements.
    pub(super) fn take(&mut self, record: &Record) {
        match (record.intent.action.as_str(), ending(record)) {
            (_, Some(Ending::Refused)) => {}
            ("unit_begin", Some(Ending::Ok)) => self.begin(record),
            ("unit_end", Some(Ending::Ok)) => self.end(record),
            (run::BEGIN | run::STEP | run::END, _) => self.runs.take(record),
            (action, _) if action == entry::READ || entry::is_write(record) => {
                self.take_transfer(record)
            }
            _ => self.take_work(record),
        }
    }

    pub(super) fn measurements_of(&self, record: &Record) -> Vec<Reported> {
        let Record { seq, intent, .. } = record;
        let taken = intent.measurements.iter().filter(|_| ending(record) != Some(Ending::Refused));
        let reported = |measurement: &Measurement| Reported {
            measurement: measurement.clone(),
            station: intent.station.clone(),
            mode: self.mode_of(intent).to_owned(),
            seq: *seq,
        };
        taken.map(reported).collect()
    }

    /// A record has its own device's mode. If that has none and another device does, a width in one
    /// of the other's modes must still not take the place of the width in the next.
    fn mode_of<'a>(&'a self, intent: &'a Intent) -> &'a str {
        let others = self
            .open_at(&intent.station)
            .filter(|open| intent.action == "measure" && open.begin.intent.device != intent.device);
        let mut modes = once(&intent.mode).chain(others.map(|open| &open.working.mode));
        modes.find(|mode| !mode.is_empty()).map_or("", String::as_str)
    }

    /// The fields in which a device's selected mode has other values than its chip holds. Nothing
    /// if the mode has none.
    pub(crate) fn not_loaded(&self, station: &str, device: &str) -> Option<Vec<String>> {
        let open = self.open_on(station, device)?;
        self.adjustments.not_loaded(&open.working, &self.chip_in(&open.begin.intent))
    }

    fn begin(&mut self, record: &Record) {
        let intent = &record.intent;
        let here = self.open.entry(intent.station.clone()).or_default();
        if here.contains_key(&intent.device) {
            return;
        }
        if here.values().any(|other| other.begin.intent.chip == intent.chip) {
            self.twins.insert(intent.chip.clone());
        }
        let visit = here.values().next().map_or(self.visits.len(), |other| other.visit);
        if visit == self.visits.len() {
            self.runs.take_visit(&intent.station, visit);
            self.notes.push(Notes::default());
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
        let open = Open { visit, begin: record.clone(), working: Working::new(record.seq) };
        here.insert(intent.device.clone(), open);
        // The first of two twins was not known to be one until now.
        let chips = self.open_at(&intent.station).map(|open| self.chip_in(&open.begin.intent));
        let chips: Vec<_> = chips.collect();
        self.notes[visit].chips.extend(chips);
    }

    fn end(&mut self, record: &Record) {
        let (intent, chip) = (&record.intent, self.chip_in(&record.intent));
        let Some(here) = self.open.get_mut(&intent.station) else { return };
        let Some(open) = here.remove(&intent.device) else { return };
        let (notes, visit) = (&mut self.notes[open.visit], &mut self.visits[open.visit]);
        let verdict = Verdict::from_name(detail(intent, "verdict")).unwrap_or_default();
        notes.findings.extend(findings::of_device(&open));
        notes.is_eventful |= open.working.ends_with_defaults();
        self.adjustments.finish(open.working, &chip);
        self.findings.judge(record, chip, verdict);
        if here.is_empty() {
            (visit.ended, visit.verdict) = (Some(intent.time), verdict);
            let stored = self.stored_findings();
            self.eeproms.accept(intent, &stored);
            let optional = self.optional_step_findings(open.visit);
            let notes = &mut self.notes[open.visit];
            notes.findings.extend(stored.into_iter().chain(optional));
            findings::accept(intent, &mut notes.findings);
            notes.findings = self.findings.list(std::mem::take(&mut notes.findings), &notes.chips);
        }
    }

    fn take_transfer(&mut self, record: &Record) {
        let is_eventful = if entry::is_write(record) {
            self.eeproms.take_write(record);
            ending(record) != Some(Ending::Ok) || !entry::changed_nothing(record)
        } else {
            self.eeproms.take_read(record)
        };
        let visit = self.open_at(&record.intent.station).next().map(|open| open.visit);
        visit.into_iter().for_each(|visit| self.notes[visit].is_eventful |= is_eventful);
    }

    fn take_work(&mut self, record: &Record) {
        let (intent, chip) = (&record.intent, self.chip_in(&record.intent));
        let has_bad_measurement = !intent.measurements.is_empty() && self.take_measurements(record);
        let open = self.open.get_mut(&intent.station).and_then(|here| here.get_mut(&intent.device));
        let Some(open) = open else { return self.take_late_trip(record, chip) };
        let has_found = self.findings.take(record, &chip, open.visit);
        let has_changed = self.adjustments.take(&mut open.working, record, &chip);
        self.notes[open.visit].is_eventful |= has_bad_measurement || has_found || has_changed;
    }

    fn take_measurements(&mut self, record: &Record) -> bool {
        let (intent, station) = (&record.intent, &record.intent.station);
        let is_loaded = |open: &Open| {
            self.not_loaded(station, &open.begin.intent.device).is_none_or(|all| all.is_empty())
        };
        // An alignment's values become the mode's if it passes, and it is a finding if it does not.
        let has_own_values =
            intent.action == "align_reading" || self.open_at(station).all(is_loaded);
        let mode = self.mode_of(intent).to_owned();
        self.findings.take_measurements(record, &mode, has_own_values)
    }

    /// A trip that is seen while the unit's end is on its way to the disk is recorded after it.
    fn take_late_trip(&mut self, record: &Record, chip: ChipKey) {
        let is_there = |visit: &Visit| visit.station == record.intent.station;
        let is_trip = record.intent.action == "trip" && !findings::is_expected(&record.intent);
        let Some(visit) = is_trip.then(|| self.visits.iter().rposition(is_there)).flatten() else {
            return;
        };
        self.findings.take(record, &chip, visit);
        let notes = &mut self.notes[visit];
        notes.is_eventful = true;
        if self.visits[visit].ended.is_some() {
            notes.findings.insert(0, findings::trip(record));
        }
    }
}

pub(super) fn is_judgement(verdict: Verdict) -> bool {
    matches!(verdict, Verdict::Pass | Verdict::Fail)
}
