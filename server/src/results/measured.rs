//! Each measurement's spread and Cpk.

use std::collections::{BTreeMap, HashMap};

use crtbench_proto::v1::{self, CpkNote};

use super::layout::Column;
use super::statistics::Statistics;
use super::{Layouts, VisitSummary};
use crate::unit::VisitMeasurements;

/// Callers choose the names, so there may be any number of them.
const MOST_SERIES: usize = 2000;
const MOST_ROUTES: usize = 500;
/// With fewer values, a Cpk may well be out by a quarter or more.
const ENOUGH_VALUES: u64 = 30;

#[derive(Clone, Default)]
pub(super) struct Measured {
    series: Vec<Series>,
    /// By model, name, mode and unit, each one's place in `series`.
    places: BTreeMap<[String; 4], usize>,
    /// For a layout and a model's number, the place of each column. It saves a search for each value.
    routes: HashMap<(i64, usize), Vec<Option<usize>>>,
    /// How many units there have been.
    units: u64,
    is_full: bool,
    has_cut_visit: bool,
}

#[derive(Clone, Default)]
struct Series {
    values: Statistics,
    out_of_limits: u64,
    /// Those of the newest value, and its time.
    limits: (Option<f64>, Option<f64>),
    newest: i64,
    have_limits_changed: bool,
    /// The number of the last unit that gave a value.
    unit: u64,
}

impl Measured {
    pub fn next_unit(&mut self) {
        self.units += 1;
    }

    /// Takes a unit's visits newest first. `model` is a number that stands for the visit's.
    pub fn add(&mut self, visit: &VisitSummary, model: usize, layouts: &Layouts) {
        let (columns, key) = (layouts.columns(visit.layout), (visit.layout, model));
        self.has_cut_visit |= visit.is_cut;
        if !self.routes.contains_key(&key) {
            if self.routes.len() == MOST_ROUTES {
                self.routes.clear();
            }
            let route = columns.iter().map(|column| self.place_of(&visit.model, column)).collect();
            self.routes.insert(key, route);
        }
        for ((place, column), &value) in self.routes[&key].iter().zip(columns).zip(&visit.values) {
            let series = place.map(|place| &mut self.series[place]);
            if let Some(series) = series.filter(|series| series.unit != self.units) {
                series.unit = self.units;
                series.add(value, column, visit.time);
            }
        }
    }

    fn place_of(&mut self, model: &str, Column { name, mode, unit, .. }: &Column) -> Option<usize> {
        let key = [model, name, mode, unit].map(str::to_owned);
        if self.series.len() == MOST_SERIES && !self.places.contains_key(&key) {
            self.is_full = true;
            return None;
        }
        Some(*self.places.entry(key).or_insert_with(|| {
            self.series.push(Series::default());
            self.series.len() - 1
        }))
    }

    /// The spreads, and what they leave out.
    pub fn finish(self) -> (Vec<v1::MeasurementSpread>, Vec<String>) {
        let spread = |([model, name, mode, unit], place): ([String; 4], usize)| {
            let series = &self.series[place];
            let Statistics { count, lowest, mean, highest, .. } = series.values;
            let (cpk, note) = series.cpk();
            v1::MeasurementSpread {
                model,
                name,
                mode,
                unit,
                count,
                lowest,
                mean,
                highest,
                deviation: series.values.deviation(),
                low: series.limits.0,
                high: series.limits.1,
                out_of_limits: series.out_of_limits,
                cpk,
                cpk_note: note.into(),
            }
        };
        let full = format!(
            "only {MOST_SERIES} of the measurements are given; ask for one model or a shorter time"
        );
        let cut = format!(
            "a visit had more than {} measurements, and only its first ones count",
            VisitMeasurements::MOST
        );
        let caveats = [self.is_full.then_some(full), self.has_cut_visit.then_some(cut)];
        (self.places.into_iter().map(spread).collect(), caveats.into_iter().flatten().collect())
    }
}

impl Series {
    fn add(&mut self, value: f64, column: &Column, time: i64) {
        let (limits, is_first) = ((column.low, column.high), self.values.count == 0);
        self.have_limits_changed |= !is_first && limits != self.limits;
        if is_first || time >= self.newest {
            (self.limits, self.newest) = (limits, time);
        }
        self.out_of_limits += u64::from(column.passes(value) == Some(false));
        self.values.add(value);
    }

    fn cpk(&self) -> (Option<f64>, CpkNote) {
        let (Statistics { count, mean, .. }, (low, high)) = (self.values, self.limits);
        let margins = [low.map(|low| mean - low), high.map(|high| high - mean)];
        let margin = margins.into_iter().flatten().reduce(f64::min);
        match (margin, self.values.deviation()) {
            _ if self.have_limits_changed => (None, CpkNote::LimitsChanged),
            (None, _) => (None, CpkNote::NoLimits),
            (_, None) => (None, CpkNote::OneValue),
            (_, Some(0.0)) => (None, CpkNote::NoSpread),
            (Some(margin), Some(deviation)) => {
                let is_enough = count >= ENOUGH_VALUES;
                let note = if is_enough { CpkNote::Unspecified } else { CpkNote::FewValues };
                (Some(margin / (3.0 * deviation)), note)
            }
        }
    }
}
