//! Puts a unit's visits in order, and says what may be missing. Nothing here does I/O.

use std::collections::BTreeSet;

use super::LineError;
use super::clock::Window;
use crate::audit::{Ending, Record};
use crate::unit::{self, FinalValues, Report};

/// Stands for this station's own log, however the line has filed it.
pub(super) const OWN: i32 = 0;

/// A record, the log that it is from, and when it was made.
pub(super) struct Sighting {
    pub log: i32,
    pub record: Record,
    pub window: Window,
}

/// One visit's records.
struct Stay {
    log: i32,
    began: Window,
    /// No value was chosen after this, if any was at all.
    last_choice: Option<f64>,
    records: Vec<Record>,
    /// The devices that still have the unit.
    open: BTreeSet<String>,
}

impl Stay {
    fn station(&self) -> &str {
        &self.records[0].intent.station
    }

    fn has_its_beginning(&self) -> bool {
        self.records[0].intent.action == "unit_begin"
    }
}

struct Caveat {
    text: String,
    /// Values from a stay after this one are not affected.
    last_stay: usize,
    /// Something is known to be missing, and not merely possible.
    is_grave: bool,
}

/// A unit's records from every station, visit by visit.
#[derive(Default)]
pub struct Trail {
    stays: Vec<Stay>,
    caveats: Vec<Caveat>,
    /// Why the line could not be asked.
    pub away: Option<String>,
}

impl Trail {
    /// This station's records, when the line cannot be asked.
    pub(super) fn alone(records: impl Iterator<Item = Record>, cause: &LineError) -> Self {
        let window = Window { earliest: 0.0, latest: 0.0 };
        let sightings = records.map(|record| Sighting { log: OWN, record, window });
        let mut trail = Self::new(sightings.collect(), |_| false);
        trail.add_caveat(format!("only this station's records are known: {cause}"), true);
        Self { away: Some(cause.to_string()), ..trail }
    }

    /// `lags` says whether more of a log may be on its way.
    pub(super) fn new(mut sightings: Vec<Sighting>, lags: impl Fn(i32) -> bool) -> Self {
        sightings.sort_by_key(|each| (each.log, each.record.seq));
        let mut stays = split(sightings, lags);
        stays.sort_by(|one, other| one.began.earliest.total_cmp(&other.began.earliest));
        let mut caveats = Vec::new();
        for (index, stay) in stays.iter().enumerate() {
            let mut doubt = |text| caveats.push(Caveat { text, last_stay: index, is_grave: true });
            let station = stay.station();
            if stay.log != OWN && !stay.open.is_empty() {
                doubt(format!("its visit to {station} has not ended, or has not arrived whole"));
            }
            if stay.last_choice.is_some() && !stay.has_its_beginning() {
                doubt(format!("a visit to {station} was split when a backup was restored there"));
            }
            // A visit that nobody ended can go on after the next has begun.
            let overlaps = |other: &&Stay| {
                let busy_until = other.began.latest.max(other.last_choice.unwrap_or(f64::MIN));
                other.log != stay.log && busy_until > stay.began.earliest
            };
            if let Some(other) = stays[..index].iter().rfind(overlaps).map(Stay::station) {
                doubt(format!("the order of its visits to {other} and {station} is not certain"));
            }
        }
        Self { stays, caveats, away: None }
    }

    pub(super) fn add_caveat(&mut self, text: String, is_grave: bool) {
        self.caveats.push(Caveat { text, last_stay: usize::MAX, is_grave });
    }

    /// Whether nothing is known of the unit.
    pub fn is_empty(&self) -> bool {
        self.stays.is_empty()
    }

    /// Every way in which it may be incomplete.
    pub fn caveats(&self) -> Vec<String> {
        self.caveats.iter().map(|each| each.text.clone()).collect()
    }

    /// Why there may be newer values than these, and whether any of that is grave. A unit that is
    /// being worked on here is hardly at a station that has said nothing of it.
    pub fn doubts_about(&self, values: &FinalValues) -> (Vec<String>, bool) {
        let has_them = |stay: &Stay| {
            stay.station() == values.station
                && stay.records.iter().any(|each| each.seq == values.seq)
        };
        let source = self.stays.iter().position(has_them).unwrap_or_default();
        let doubts = || self.caveats.iter().filter(|each| each.last_stay >= source);
        let is_in_hand =
            self.stays.get(source).is_some_and(|stay| stay.log == OWN && !stay.open.is_empty());
        let is_grave =
            |each: &Caveat| each.is_grave && !(is_in_hand && each.last_stay == usize::MAX);
        (doubts().map(|each| each.text.clone()).collect(), doubts().any(is_grave))
    }

    /// What the records add up to.
    pub fn report(&self) -> Report {
        let mut report = Report::default();
        for stay in &self.stays {
            if stay.has_its_beginning() {
                report.abandon(stay.station());
            }
            stay.records.iter().for_each(|record| report.add(record));
        }
        report
    }

    /// Oldest first.
    pub fn into_records(self) -> Vec<Record> {
        self.stays.into_iter().flat_map(|stay| stay.records).collect()
    }
}

/// Takes each log's records in order. A stay lasts until every device has let the unit go.
fn split(sightings: Vec<Sighting>, lags: impl Fn(i32) -> bool) -> Vec<Stay> {
    let mut stays: Vec<Stay> = Vec::new();
    for Sighting { log, record, mut window } in sightings {
        let ending = record.outcome.as_ref().map(|outcome| outcome.result);
        let action = record.intent.action.as_str();
        let begins = action == "unit_begin" && ending.map_or(lags(log), |end| end == Ending::Ok);
        let before = stays.last().filter(|stay| stay.log == log);
        if before.is_none_or(|stay| begins && stay.open.is_empty()) {
            // A log's own order is certain, however wide its windows are.
            window.earliest =
                before.map_or(window.earliest, |stay| window.earliest.max(stay.began.earliest));
            stays.push(Stay {
                log,
                began: window,
                last_choice: None,
                records: Vec::new(),
                open: BTreeSet::new(),
            });
        }
        let stay = stays.last_mut().expect("one was just added");
        if begins {
            stay.open.insert(record.intent.device.clone());
        } else if action == "unit_end" && ending == Some(Ending::Ok) {
            stay.open.remove(&record.intent.device);
            if stay.open.is_empty() {
                stay.last_choice = stay.last_choice.map(|time| time.min(window.latest));
            }
        } else if unit::chooses(&record.intent) && ending != Some(Ending::Refused) {
            stay.last_choice = Some(window.latest);
        }
        stay.records.push(record);
    }
    stays
}
