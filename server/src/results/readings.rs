//! The newest values of one measurement.

use crtbench_proto::v1;

use super::layout::Column;
use super::{Filter, Layouts, Question, Scan, Summary, timestamp};

#[derive(Clone)]
pub(crate) struct Readings {
    filter: Filter,
    name: String,
    mode: Option<String>,
    limit: usize,
    /// Each with its time.
    kept: Vec<(i64, v1::UnitReading)>,
    count: u64,
}

impl Readings {
    pub fn new(filter: Filter, name: String, mode: Option<String>, limit: usize) -> Self {
        Self { filter, name, mode, limit, kept: Vec::new(), count: 0 }
    }

    pub fn finish(mut self) -> v1::ListReadingsResponse {
        self.drop_oldest();
        let left_out = self.count - self.kept.len() as u64;
        let readings = self.kept.into_iter().map(|(_, reading)| reading).collect();
        v1::ListReadingsResponse { readings, left_out, caveats: Vec::new() }
    }

    fn drop_oldest(&mut self) {
        self.kept.sort_by(|one, other| (one.0, &one.1.serial).cmp(&(other.0, &other.1.serial)));
        self.kept.drain(..self.kept.len().saturating_sub(self.limit));
    }
}

impl Question for Readings {
    fn scan(&self) -> Scan {
        self.filter.scan()
    }

    fn take(&mut self, unit: &Summary, layouts: &Layouts) -> bool {
        let mut seen = Vec::new();
        for visit in self.filter.measured(unit) {
            for (column, &value) in layouts.columns(visit.layout).iter().zip(&visit.values) {
                let is_wanted = column.name == self.name
                    && self.mode.as_ref().is_none_or(|mode| *mode == column.mode);
                let series = (&visit.model, &column.mode, &column.unit);
                if !is_wanted || seen.contains(&series) {
                    continue;
                }
                seen.push(series);
                let Column { name, mode, unit: measured_in, low, high } = column.clone();
                let reading = v1::UnitReading {
                    serial: unit.serial.clone(),
                    station: visit.station.clone(),
                    model: visit.model.clone(),
                    mode,
                    time: Some(timestamp(visit.time)),
                    measurement: Some(v1::Measurement {
                        name,
                        value,
                        unit: measured_in,
                        low,
                        high,
                    }),
                };
                self.kept.push((visit.time, reading));
                self.count += 1;
            }
        }
        if self.kept.len() > 2 * self.limit {
            self.drop_oldest();
        }
        true
    }
}
