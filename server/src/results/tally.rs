//! Yield, failures by step, and cycle time. `docs/results.md` defines each figure.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crtbench_proto::v1::{self, RunEnding};

use super::measured::Measured;
use super::{Filter, Layouts, Question, Scan, Summary, VisitSummary, duration};

/// By model, step, mode and kind of finding.
type Steps = BTreeMap<(String, String, String, i32), u64>;

#[derive(Clone)]
pub(crate) struct Tally {
    filter: Filter,
    total: Counts,
    models: Vec<Counts>,
    /// Each model's place in `models`.
    places: BTreeMap<String, usize>,
    failures: Steps,
    station_faults: Steps,
    measured: Measured,
}

#[derive(Clone, Default)]
struct Counts {
    counts: v1::Yield,
    /// How long each pass took, in milliseconds.
    lengths: Vec<u32>,
}

impl Tally {
    pub fn new(filter: Filter) -> Self {
        let (total, models, places, failures, station_faults, measured) = Default::default();
        Self { filter, total, models, places, failures, station_faults, measured }
    }

    pub fn finish(mut self) -> v1::GetYieldResponse {
        let (measurements, caveats) = self.measured.finish();
        let model = |(model, place): (String, usize)| v1::Yield {
            model,
            ..std::mem::take(&mut self.models[place]).finish()
        };
        v1::GetYieldResponse {
            total: Some(self.total.finish()),
            models: self.places.into_iter().map(model).collect(),
            failures: commonest_first(self.failures),
            station_faults: commonest_first(self.station_faults),
            measurements,
            caveats,
            is_of_line: false,
        }
    }

    fn place_of(&mut self, model: &str) -> usize {
        self.places.get(model).copied().unwrap_or_else(|| {
            self.places.insert(model.to_owned(), self.models.len());
            self.models.push(Counts::default());
            self.models.len() - 1
        })
    }
}

impl Question for Tally {
    fn scan(&self) -> Scan {
        self.filter.scan()
    }

    fn take(&mut self, unit: &Summary, layouts: &Layouts) -> bool {
        let mut counted = Vec::new();
        for visit in &unit.visits {
            if !self.filter.counts(visit) {
                continue;
            }
            let place = self.place_of(&visit.model);
            if !counted.contains(&place) {
                counted.push(place);
                let own = unit.visits.iter().filter(|other| other.model == visit.model);
                self.models[place].add(own, &self.filter);
            }
            let steps = match visit.ending() {
                RunEnding::Failed => &mut self.failures,
                RunEnding::StationFault => &mut self.station_faults,
                RunEnding::Passed | RunEnding::Aborted | RunEnding::Unspecified => continue,
            };
            let key = (visit.model.clone(), visit.step.clone(), visit.mode.clone(), visit.finding);
            *steps.entry(key).or_default() += 1;
        }
        let named = unit.visits.iter().filter(|visit| self.filter.has_name(visit));
        self.total.add(named, &self.filter);

        self.measured.next_unit();
        for visit in self.filter.measured(unit) {
            self.measured.add(visit, self.places[&visit.model], layouts);
        }
        true
    }
}

impl Counts {
    /// Takes one unit's visits. Those that the filter leaves out only tell whether it is new.
    fn add<'a>(&mut self, visits: impl Iterator<Item = &'a VisitSummary>, filter: &Filter) {
        let (counts, mut is_new, mut has_failed, mut last) = (&mut self.counts, None, false, None);
        for visit in visits {
            let is_counted = filter.counts(visit);
            if visit.is_judgement() {
                is_new.get_or_insert(is_counted);
                last = Some(visit).filter(|_| is_counted).or(last);
            }
            match visit.ending() {
                _ if !is_counted => {}
                RunEnding::Passed => {
                    self.lengths.extend(visit.millis.map(|it| it.try_into().unwrap_or(u32::MAX)))
                }
                RunEnding::Failed => has_failed = true,
                RunEnding::StationFault => counts.station_faults += 1,
                RunEnding::Aborted => counts.aborts += 1,
                RunEnding::Unspecified => counts.without_verdict += 1,
            }
        }
        let Some(last) = last else { return };
        let (is_new, has_passed) = (is_new == Some(true), last.ending() == RunEnding::Passed);
        counts.units += 1;
        counts.passed += u64::from(has_passed);
        counts.passed_with_findings += u64::from(has_passed && last.findings > 0);
        counts.new_units += u64::from(is_new);
        counts.passed_first_time += u64::from(is_new && !has_failed);
    }

    fn finish(self) -> v1::Yield {
        let Self { counts, lengths } = self;
        let share = |part: u64, whole: u64| (whole > 0).then(|| part as f64 / whole as f64);
        v1::Yield {
            first_pass_yield: share(counts.passed_first_time, counts.new_units),
            final_yield: share(counts.passed, counts.units),
            cycle_time: cycle_time(lengths),
            ..counts
        }
    }
}

fn cycle_time(mut lengths: Vec<u32>) -> Option<v1::CycleTime> {
    lengths.sort_unstable();
    let (last, visits) = (lengths.len().checked_sub(1)?, lengths.len() as u64);
    let at = |place: usize| u64::from(lengths[place]);
    Some(v1::CycleTime {
        visits,
        shortest: Some(duration(at(0))),
        median: Some(duration(at(last / 2).midpoint(at(last.div_ceil(2))))),
        mean: Some(duration((0..=last).map(at).sum::<u64>() / visits)),
        longest: Some(duration(at(last))),
    })
}

fn commonest_first(steps: Steps) -> Vec<v1::StepCount> {
    let count =
        |((model, step, mode, finding), count)| v1::StepCount { model, step, mode, finding, count };
    let mut counts: Vec<_> = steps.into_iter().map(count).collect();
    counts.sort_by_key(|each| Reverse(each.count));
    counts
}
