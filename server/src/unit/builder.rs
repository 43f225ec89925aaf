//! Makes a report of many records.

use std::sync::Arc;

use super::conditions::{Conditions, Final};
use super::{Measurements, Report};
use crate::record::Record;

/// How much of a report is wanted.
#[derive(Clone, Copy)]
pub(crate) enum Scope {
    Everything,
    /// No list of measurements, which can be most of it.
    VisitsAndValues,
}

/// `Report::add` must leave its list of measurements right, which takes a pass over the list
/// whenever a name is measured again. This makes one pass for many.
pub(crate) struct ReportBuilder {
    report: Report,
    /// Absent if they are not wanted.
    measurements: Option<Measurements>,
    /// Those of the last measurement, which the next mostly shares.
    conditions: Option<Arc<Conditions>>,
}

impl ReportBuilder {
    pub fn new(scope: Scope) -> Self {
        let measurements = matches!(scope, Scope::Everything).then(Measurements::default);
        Self { report: Report::default(), measurements, conditions: None }
    }

    /// Takes in the unit's next record.
    pub fn add(&mut self, record: &Record) {
        self.report.take(record);
        let has_any = !record.intent.measurements.is_empty();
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
