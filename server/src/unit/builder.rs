//! Makes a report of many records.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::conditions::{Conditions, Final};
use super::{Measurements, Report};
use crate::record::{Measurement, Record};

/// How much of a report is wanted.
#[derive(Clone, Copy)]
pub(crate) enum Scope {
    Everything,
    /// No list of measurements, which can be most of it.
    VisitsAndValues,
    /// The same, with the last measurements of each visit by itself.
    EachVisit,
}

/// One visit's last measurement under each name and mode.
#[derive(Default)]
pub(crate) struct VisitMeasurements {
    pub last: BTreeMap<(String, String), Measurement>,
    /// Whether it had more than are kept.
    pub is_cut: bool,
}

impl VisitMeasurements {
    pub const MOST: usize = 1000;

    fn add(&mut self, mode: String, measurement: Measurement) {
        let key = (measurement.name.clone(), mode);
        if self.last.len() < Self::MOST || self.last.contains_key(&key) {
            self.last.insert(key, measurement);
        } else {
            self.is_cut = true;
        }
    }
}

/// `Report::add` must leave its list of measurements right, which takes a pass over the list
/// whenever a name is measured again. This makes one pass for many.
pub(crate) struct ReportBuilder {
    report: Report,
    /// Absent if they are not wanted.
    measurements: Option<Measurements>,
    /// Those of the last measurement, which the next mostly shares.
    conditions: Option<Arc<Conditions>>,
    /// By the visit's place. Absent if they are not wanted.
    by_visit: Option<HashMap<usize, VisitMeasurements>>,
}

impl ReportBuilder {
    pub fn new(scope: Scope) -> Self {
        let measurements = matches!(scope, Scope::Everything).then(Measurements::default);
        let by_visit = matches!(scope, Scope::EachVisit).then(HashMap::new);
        Self { report: Report::default(), measurements, conditions: None, by_visit }
    }

    /// Takes in the unit's next record.
    pub fn add(&mut self, record: &Record) {
        self.report.take(record);
        let has_any = !record.intent.measurements.is_empty();
        if let Some(by_visit) = self.by_visit.as_mut().filter(|_| has_any)
            && let Some(open) = self.report.open_at(&record.intent.station).next()
        {
            let own = by_visit.entry(open.visit).or_default();
            for new in self.report.measurements_of(record) {
                own.add(new.mode, new.measurement);
            }
        }
        let Some(all) = self.measurements.as_mut().filter(|_| has_any) else { return };
        let now = Conditions::now(&self.report, &record.intent);
        self.conditions.take_if(|last| **last != now);
        let conditions = self.conditions.get_or_insert_with(|| Arc::new(now));
        for new in self.report.measurements_of(record) {
            all.push(new, conditions.clone());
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

    /// The report without its measurements, and those of each visit by its place.
    pub fn finish_by_visit(self) -> (Report, HashMap<usize, VisitMeasurements>) {
        (self.report, self.by_visit.unwrap_or_default())
    }

    /// The report without its measurements, and those.
    pub fn finish_packed(self) -> (Report, Measurements) {
        let mut measurements = self.measurements.unwrap_or_default();
        if self.conditions.is_some() {
            let values = Final::of(&self.report);
            measurements.mark_outdated(|conditions| values.outdates(conditions));
        }
        (self.report, measurements)
    }
}
