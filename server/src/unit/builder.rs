//! Makes a report of many records.

use std::collections::HashMap;

use super::measurements::Outdated;
use super::report::measurements_of;
use super::{ChipKey, Measurements, Report};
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
    /// The flag that the measurements since the last change share, by chip and then by mode. An
    /// alignment's readings are of its own chip, and any other measurement may be of any.
    current: HashMap<Option<ChipKey>, HashMap<String, Outdated>>,
}

impl ReportBuilder {
    pub fn new(scope: Scope) -> Self {
        let measurements = matches!(scope, Scope::Everything).then(Measurements::default);
        Self { report: Report::default(), measurements, current: HashMap::new() }
    }

    /// Takes in the unit's next record.
    pub fn add(&mut self, record: &Record) {
        if let Some(mode) = self.report.take(record) {
            self.outdate(self.report.chip_in(&record.intent), &mode);
        }
        if self.measurements.is_some() && !record.intent.measurements.is_empty() {
            let (flag, all) = (self.flag_for(record), self.measurements.get_or_insert_default());
            measurements_of(record).for_each(|new| all.push(new, flag.clone()));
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

    fn flag_for(&mut self, Record { intent, .. }: &Record) -> Outdated {
        let report = &self.report;
        let chip = (intent.action == "align_reading").then(|| report.chip_in(intent));
        let shows_another_mode = report.open_at(&intent.station).any(|open| {
            report
                .adjustments
                .shows_another_mode(&open.working, &report.chip_in(&open.begin.intent))
        });
        // An alignment is judged at its end, since it may yet write all that differs.
        if chip.is_none() && shows_another_mode {
            return Outdated::already();
        }
        self.current.entry(chip).or_default().entry(intent.mode.clone()).or_default().clone()
    }

    /// Values with no mode bear on every mode, and a measurement with no mode may be of any.
    fn outdate(&mut self, chip: ChipKey, mode: &str) {
        for chip in [Some(chip), None] {
            let Some(flags) = self.current.get_mut(&chip) else { continue };
            match mode {
                "" => std::mem::take(flags).into_values().for_each(Outdated::raise),
                _ => [mode, ""]
                    .iter()
                    .filter_map(|each| flags.remove(*each))
                    .for_each(Outdated::raise),
            }
        }
    }
}
