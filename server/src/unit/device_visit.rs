//! What a visit left one device with, going by that device's records alone.

use super::{FinalValues, ReportBuilder, Review, Scope, ending};
use crate::record::{Ending, Record};

pub(crate) struct DeviceVisit {
    report: ReportBuilder,
    begin_seq: Option<u64>,
}

pub(crate) struct Left {
    /// The record that began the visit, or 0 if that is lost.
    pub begin_seq: u64,
    /// One for each mode, with whether somebody chose them.
    pub values: Vec<(FinalValues, bool)>,
}

impl Default for DeviceVisit {
    fn default() -> Self {
        Self { report: ReportBuilder::new(Scope::VisitsAndValues), begin_seq: None }
    }
}

impl DeviceVisit {
    /// Takes the next record of one unit on one device. After the end of a visit, it starts afresh.
    pub fn add(&mut self, record: &Record) -> Option<Left> {
        self.report.add(record);
        match (record.intent.action.as_str(), ending(record)) {
            ("unit_end", Some(Ending::Ok)) => return Some(std::mem::take(self).finish(record)),
            ("unit_begin", Some(Ending::Ok)) => _ = self.begin_seq.get_or_insert(record.seq),
            _ => {}
        }
        None
    }

    fn finish(self, end: &Record) -> Left {
        let (report, carried) = (self.report.finish(), Review::carried_in(&end.intent));
        let left = |values: &FinalValues| {
            let settings = carried.get(&values.mode).unwrap_or(&values.settings).clone();
            (FinalValues { settings, ..values.clone() }, report.is_adjusted(values))
        };
        let values = report.final_values().into_iter().map(left).collect();
        Left { begin_seq: self.begin_seq.unwrap_or_default(), values }
    }
}
