//! Puts a unit's visits in order, and says what may be missing. Nothing here does I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use super::LineError;
use super::clock::Window;
use crate::audit::{Ending, Record};
use crate::model::entry as run;
use crate::unit::{self, FinalValues, Report, ReportBuilder, Scope};

/// Stands for this station's own log, however the line has filed it.
pub(super) const OWN: i32 = 0;

/// A record, and when it was made.
pub(super) struct Sighting {
    pub record: Record,
    pub window: Window,
}

/// What is kept of one visit's records.
pub(super) struct Stay {
    pub log: i32,
    /// How many records it has. They follow those of the log's stay before.
    pub records: usize,
    station: String,
    seqs: RangeInclusive<u64>,
    began: Window,
    /// No value was chosen after this, if any was at all.
    last_choice: Option<f64>,
    has_its_beginning: bool,
    /// Whether a device still has the unit.
    is_open: bool,
}

impl Stay {
    /// Adds the next of its records to a report.
    pub fn add_to(&self, report: &mut ReportBuilder, record: &Record) {
        if self.has_its_beginning && record.seq == *self.seqs.start() {
            report.abandon(&self.station);
        }
        report.add(record);
    }

    /// Whether these values come from this record of the stay.
    pub fn gave(&self, values: &FinalValues, record: &Record) -> bool {
        self.station == values.station && record.seq == values.seq
    }

    /// Whether one of its records may be where these values come from.
    pub fn may_have_given(&self, values: &FinalValues) -> bool {
        self.station == values.station && self.seqs.contains(&values.seq)
    }

    fn busy_until(&self) -> f64 {
        self.began.latest.max(self.last_choice.unwrap_or(f64::MIN))
    }
}

/// Splits one log's records into stays. A stay lasts until every device has let the unit go.
pub(super) struct Splitter {
    log: i32,
    /// Whether more of the log may be on its way.
    lags: bool,
    /// The devices that have the unit.
    open: BTreeSet<String>,
    /// A run has begun the last stay, and has neither ended nor put the unit on a device yet.
    is_run_pending: bool,
    pub stays: Vec<Stay>,
}

impl Splitter {
    pub fn new(log: i32, lags: bool) -> Self {
        Self { log, lags, open: BTreeSet::new(), is_run_pending: false, stays: Vec::new() }
    }

    /// Takes the log's next record.
    pub fn add(&mut self, Sighting { record, mut window }: Sighting) {
        let Record { seq, intent, outcome } = record;
        let ending = outcome.map(|outcome| outcome.result);
        let action = intent.action.as_str();
        let begins = action == "unit_begin" && ending.map_or(self.lags, |end| end == Ending::Ok);
        let before = self.stays.last();
        let is_new = action == run::BEGIN || (begins && !self.is_run_pending);
        self.is_run_pending =
            action == run::BEGIN || (self.is_run_pending && !begins && action != run::END);
        if before.is_none_or(|stay| is_new && !stay.is_open) {
            // A log's own order is certain, however wide its windows are.
            window.earliest =
                before.map_or(window.earliest, |stay| window.earliest.max(stay.began.earliest));
            self.stays.push(Stay {
                log: self.log,
                records: 0,
                station: intent.station.clone(),
                seqs: seq..=seq,
                began: window,
                last_choice: None,
                has_its_beginning: matches!(action, "unit_begin" | run::BEGIN),
                is_open: false,
            });
        }
        let stay = self.stays.last_mut().expect("one was just added");
        if begins {
            self.open.insert(intent.device);
        } else if action == "unit_end" && ending == Some(Ending::Ok) {
            self.open.remove(&intent.device);
            if self.open.is_empty() {
                stay.last_choice = stay.last_choice.map(|time| time.min(window.latest));
            }
        } else if unit::chooses(&intent) && ending != Some(Ending::Refused) {
            stay.last_choice = Some(window.latest);
        }
        stay.records += 1;
        stay.seqs = *stay.seqs.start()..=seq;
        stay.is_open = !self.open.is_empty();
    }
}

struct Caveat {
    text: String,
    /// Values from a stay after this one are not affected.
    last_stay: usize,
    /// Something is known to be missing, and not merely possible.
    is_grave: bool,
}

/// A unit's visits to every station, in order, without their records.
#[derive(Default)]
pub(crate) struct Outline {
    pub(super) stays: Vec<Stay>,
    caveats: Vec<Caveat>,
    /// Why the line could not be asked.
    pub away: Option<String>,
}

impl Outline {
    /// Takes each log's stays in order. Those of one log keep that order.
    pub(super) fn new(mut stays: Vec<Stay>) -> Self {
        stays.sort_by(|one, other| one.began.earliest.total_cmp(&other.began.earliest));
        let mut caveats = Vec::new();
        for (index, (stay, overlap)) in stays.iter().zip(overlaps(&stays)).enumerate() {
            let mut doubt = |text| caveats.push(Caveat { text, last_stay: index, is_grave: true });
            let station = &stay.station;
            if stay.log != OWN && stay.is_open {
                doubt(format!("its visit to {station} has not ended, or has not arrived whole"));
            }
            if stay.last_choice.is_some() && !stay.has_its_beginning {
                doubt(format!("a visit to {station} was split when a backup was restored there"));
            }
            if let Some(other) = overlap.map(|other| &stays[other].station) {
                doubt(format!("the order of its visits to {other} and {station} is not certain"));
            }
        }
        Self { stays, caveats, away: None }
    }

    /// Says that it has only this station's records, since the line cannot be asked.
    pub(super) fn mark_alone(&mut self, cause: &LineError) {
        self.add_caveat(format!("only this station's records are known: {cause}"), true);
        self.away = Some(cause.to_string());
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

    /// As `Trail::doubts_about`, for values from the stay at this place.
    pub(super) fn doubts_from(&self, source: Option<usize>) -> (Vec<String>, bool) {
        let source = source.unwrap_or_default();
        let doubts = || self.caveats.iter().filter(|each| each.last_stay >= source);
        let is_in_hand = self.stays.get(source).is_some_and(|stay| stay.log == OWN && stay.is_open);
        let is_grave =
            |each: &Caveat| each.is_grave && !(is_in_hand && each.last_stay == usize::MAX);
        (doubts().map(|each| each.text.clone()).collect(), doubts().any(is_grave))
    }
}

/// For each of these sorted stays, the last one before it, in another log, that may have been
/// going on when it began. A visit that nobody ended can go on after the next has begun.
fn overlaps(stays: &[Stay]) -> impl Iterator<Item = Option<usize>> {
    let mut busy = BTreeMap::<i32, Vec<usize>>::new();
    stays.iter().enumerate().map(move |(index, stay)| {
        // A stay that was over when this one began is over for all the later ones too.
        let is_over = |other: &mut usize| stays[*other].busy_until() <= stay.began.earliest;
        busy.retain(|_, places| {
            while places.pop_if(is_over).is_some() {}
            !places.is_empty()
        });
        busy.entry(stay.log).or_default().push(index);
        let others = busy.iter().filter(|(log, _)| **log != stay.log);
        others.filter_map(|(_, places)| places.last().copied()).max()
    })
}

/// A unit's records from every station, visit by visit, all in memory.
#[derive(Default)]
pub struct Trail {
    outline: Outline,
    /// Each with its stay's place in the outline.
    records: Vec<(usize, Record)>,
    /// Why the line could not be asked.
    pub away: Option<String>,
}

impl Trail {
    pub(super) fn new(outline: Outline, records: Vec<(usize, Record)>) -> Self {
        Self { away: outline.away.clone(), outline, records }
    }

    /// Whether nothing is known of the unit.
    pub fn is_empty(&self) -> bool {
        self.outline.is_empty()
    }

    /// Every way in which it may be incomplete.
    pub fn caveats(&self) -> Vec<String> {
        self.outline.caveats()
    }

    /// Why there may be newer values than these, and whether any of that is grave. A unit that is
    /// being worked on here is hardly at a station that has said nothing of it.
    pub fn doubts_about(&self, values: &FinalValues) -> (Vec<String>, bool) {
        let stays = &self.outline.stays;
        let source = self.records.iter().find(|(stay, record)| stays[*stay].gave(values, record));
        self.outline.doubts_from(source.map(|(stay, _)| *stay))
    }

    /// What the records add up to.
    pub fn report(&self) -> Report {
        let mut report = ReportBuilder::new(Scope::Everything);
        for (stay, record) in &self.records {
            self.outline.stays[*stay].add_to(&mut report, record);
        }
        report.finish()
    }

    /// Oldest first.
    pub fn into_records(self) -> Vec<Record> {
        self.records.into_iter().map(|(_, record)| record).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn random_stays_overlap_as_a_search_of_all_the_earlier_ones_finds() {
        for seed in 0..500 {
            let (mut random, mut earliest) = (StdRng::seed_from_u64(seed), 0.0);
            let stay = |_| {
                // Whole numbers, so that times often tie.
                let mut seconds = |most: u32| f64::from(random.random_range(0..=most));
                earliest += seconds(3);
                let (latest, choice) = (earliest + seconds(4), earliest + seconds(20));
                Stay {
                    log: random.random_range(0..3),
                    records: 1,
                    station: String::new(),
                    seqs: 1..=1,
                    began: Window { earliest, latest },
                    last_choice: random.random_bool(0.3).then_some(choice),
                    has_its_beginning: true,
                    is_open: false,
                }
            };
            let stays: Vec<_> = (0..40).map(stay).collect();
            let search = |(index, stay): (usize, &Stay)| {
                stays[..index].iter().rposition(|other| {
                    other.log != stay.log && other.busy_until() > stay.began.earliest
                })
            };
            assert!(overlaps(&stays).eq(stays.iter().enumerate().map(search)), "seed {seed}");
        }
    }
}
