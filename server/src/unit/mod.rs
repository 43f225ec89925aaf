//! What a unit's records add up to. Nothing here does I/O.

mod measurements;
pub(crate) mod serial;
#[cfg(test)]
mod tests;
mod values;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::hash::BuildHasher;

use crtbench_proto::Named;
use crtbench_proto::v1::Verdict;
use jiff::Timestamp;
pub(crate) use measurements::Measurements;
use values::LastValues;

use crate::chip::{Chip, Settings, Shadow};
use crate::record::{Delivery, Ending, Intent, Measurement, Record};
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

/// One of a unit's chips: its name, whether it is simulated, and its device if it has a twin.
type ChipKey<'a> = (&'a str, bool, Option<&'a str>);

/// A unit's records so far.
#[derive(Default)]
pub struct Report {
    /// Oldest first.
    pub visits: Vec<Visit>,
    /// The last under each name and mode.
    pub measurements: Vec<Reported>,
    /// A hash of each name and mode among those, so that a new one needs no search.
    measured: HashSet<u64>,
    /// The last for each device and mode.
    chosen: LastValues,
    /// For each device, what it was initialized with, in case nobody ever adjusts it.
    defaults: LastValues,
    /// By station, then device. A station's devices are all in one visit.
    open: BTreeMap<String, BTreeMap<String, Open>>,
    /// Chips that the unit has two of. Any other is the same chip whatever a station calls it.
    twins: BTreeSet<String>,
}

/// How much of a report is wanted.
#[derive(Clone, Copy)]
pub(crate) enum Scope {
    Everything,
    /// No measurements, which can be most of it.
    VisitsAndValues,
}

/// Makes a report of many records. `Report::add` must leave its list of measurements right, which
/// takes a pass over the list whenever a name is measured again. This makes one pass for many.
pub(crate) struct ReportBuilder {
    report: Report,
    /// Absent if they are not wanted.
    measurements: Option<Measurements>,
}

impl ReportBuilder {
    pub fn new(scope: Scope) -> Self {
        let measurements = matches!(scope, Scope::Everything).then(Measurements::default);
        Self { report: Report::default(), measurements }
    }

    /// Takes in the unit's next record.
    pub fn add(&mut self, record: &Record) {
        self.report.take(record);
        if let Some(all) = &mut self.measurements {
            measurements_of(record).for_each(|new| all.push(new));
        }
    }

    /// As `Report::abandon`.
    pub fn abandon(&mut self, station: &str) {
        self.report.abandon(station);
    }

    pub fn finish(self) -> Report {
        let (mut report, measurements) = self.finish_packed();
        measurements.unpack().into_iter().for_each(|new| report.add_measurement(new));
        report
    }

    /// The report without its measurements, and those.
    pub fn finish_packed(self) -> (Report, Measurements) {
        (self.report, self.measurements.unwrap_or_default())
    }
}

fn measurements_of(Record { seq, intent, outcome }: &Record) -> impl Iterator<Item = Reported> {
    let is_refused = outcome.as_ref().is_some_and(|outcome| outcome.result == Ending::Refused);
    intent.measurements.iter().filter(move |_| !is_refused).map(|measurement| Reported {
        measurement: measurement.clone(),
        station: intent.station.clone(),
        mode: intent.mode.clone(),
        seq: *seq,
    })
}

impl Report {
    /// Takes in the unit's next record.
    pub fn add(&mut self, record: &Record) {
        self.take(record);
        measurements_of(record).for_each(|new| self.add_measurement(new));
    }

    /// One for each chip and mode, the one adjusted last at the end.
    pub fn final_values(&self) -> Vec<&FinalValues> {
        let (mut modes, mut values) = (HashSet::new(), Vec::new());
        let chosen = self.chosen.newest_first();
        values.extend(chosen.filter(|each| modes.insert((self.chip_of(each), &each.mode))));
        let mut chips: HashSet<_> = modes.into_iter().map(|(chip, _)| chip).collect();
        values.extend(self.defaults.newest_first().filter(|each| chips.insert(self.chip_of(each))));
        values.reverse();
        values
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
        self.chosen.holds(values)
    }

    /// Whether these values were chosen in a visit that is still going on.
    pub fn is_of_open_visit(&self, values: &FinalValues) -> bool {
        let open = self.open.get(&values.station).and_then(|here| here.get(&values.device));
        self.is_adjusted(values) && open.is_some_and(|open| open.begin_seq < values.seq)
    }

    /// Gives up on a visit to this station whose end was lost with its log.
    pub fn abandon(&mut self, station: &str) {
        self.open.remove(station);
    }

    fn chip_key<'a>(&self, device: &'a str, chip: &'a str, simulated: bool) -> ChipKey<'a> {
        (chip, simulated, self.has_twins(chip).then_some(device))
    }

    fn chip_of<'a>(&self, values: &'a FinalValues) -> ChipKey<'a> {
        self.chip_key(&values.device, &values.chip, values.simulated)
    }

    fn add_measurement(&mut self, new: Reported) {
        let key = (&new.measurement.name, &new.mode);
        if !self.measured.insert(self.measured.hasher().hash_one(key)) {
            self.measurements.retain(|old| (&old.measurement.name, &old.mode) != key);
        }
        self.measurements.push(new);
    }

    /// As `add`, without the measurements.
    fn take(&mut self, record: &Record) {
        let intent = &record.intent;
        let ending = record.outcome.as_ref().map(|outcome| outcome.result);
        match (intent.action.as_str(), ending) {
            (_, Some(Ending::Refused)) => {}
            ("unit_begin", Some(Ending::Ok)) => self.begin(intent, record.seq),
            ("unit_end", Some(Ending::Ok)) => self.end(intent),
            _ => self.take_values(record),
        }
    }

    fn begin(&mut self, intent: &Intent, begin_seq: u64) {
        let here = self.open.entry(intent.station.clone()).or_default();
        if here.contains_key(&intent.device) {
            return;
        }
        if here.values().any(|other| other.chip == intent.chip) {
            self.twins.insert(intent.chip.clone());
        }
        let visit = here.values().next().map_or(self.visits.len(), |other| other.visit);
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
        let open = Open { chip: intent.chip.clone(), visit, begin_seq, ..Open::default() };
        here.insert(intent.device.clone(), open);
    }

    fn end(&mut self, intent: &Intent) {
        let Some(here) = self.open.get_mut(&intent.station) else { return };
        let Some(Open { visit, reset_to, .. }) = here.remove(&intent.device) else { return };
        reset_to.into_iter().for_each(|values| self.chosen.replace(values));
        if here.is_empty() {
            let verdict = intent.details.get("verdict").and_then(|name| Verdict::from_name(name));
            self.visits[visit].ended = Some(intent.time);
            self.visits[visit].verdict = verdict.unwrap_or_default();
        }
    }

    /// A bare Initialize chooses nothing: every visit begins with one, and it must not hide the
    /// values of the visit before.
    fn take_values(&mut self, record: &Record) {
        let Record { intent, outcome, .. } = record;
        let here = self.open.get_mut(&intent.station);
        let Some(open) = here.and_then(|here| here.get_mut(&intent.device)) else { return };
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
                self.chosen.replace(values);
            }
            Some(values) if intent.action == "initialize" => {
                open.reset_to = open.adjusted.then(|| values.clone());
                self.defaults.replace(values);
            }
            _ => {}
        }

        let mut attempts = outcome.iter().flat_map(|outcome| &outcome.writes);
        let is_unsure = chooses
            && !intent.writes.is_empty()
            && (outcome.is_none() || attempts.any(|each| each.outcome == Delivery::Failed));
        let is_made_sure = is_whole && intent.action == "resync";
        if is_unsure || is_made_sure {
            let (station, device) = (&intent.station, &intent.device);
            let last = self.chosen.newest_from(station, device);
            let last = last.or_else(|| self.defaults.newest_from(station, device));
            last.into_iter().for_each(|values| values.in_doubt = is_unsure);
        }
    }
}
