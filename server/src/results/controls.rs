//! Each control's spread and drift on a lone station, as the line's view `control_spread` has them.

use std::collections::{BTreeMap, HashMap};

use crtbench_proto::v1;
use jiff::Timestamp;
use prost::Message;

use super::Layouts;
use super::layout::{Column, Layout};
use super::statistics::Statistics;
use crate::record::Record;
use crate::unit::DeviceVisit;

const DAY: i64 = 24 * 60 * 60;

/// What one unit's chips were left with. Only the last visit of each day counts.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Controls {
    #[prost(message, repeated, tag = 1)]
    sets: Vec<Codes>,
}

#[derive(Clone, PartialEq, Message)]
struct Codes {
    #[prost(message, required, tag = 1)]
    source: Source,
    /// In UTC, since 1970.
    #[prost(int64, tag = 2)]
    day: i64,
    /// It names the controls.
    #[prost(sfixed64, tag = 3)]
    layout: i64,
    #[prost(uint32, repeated, tag = 4)]
    codes: Vec<u32>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Message)]
struct Source {
    #[prost(string, tag = 1)]
    chip: String,
    #[prost(string, tag = 2)]
    mode: String,
    #[prost(string, tag = 3)]
    station: String,
    #[prost(string, tag = 4)]
    device: String,
    #[prost(bool, tag = 5)]
    simulated: bool,
}

impl Controls {
    pub fn layouts(&self) -> impl Iterator<Item = i64> {
        self.sets.iter().map(|set| set.layout)
    }
}

#[derive(Default)]
pub(crate) struct ControlsBuilder {
    devices: HashMap<String, DeviceVisit>,
    sets: BTreeMap<(Source, i64), (i64, Vec<u32>)>,
}

impl ControlsBuilder {
    /// Takes the unit's next record.
    pub fn add(&mut self, record: &Record, layouts: &mut Layouts) {
        let intent = &record.intent;
        let Some(left) = self.devices.entry(intent.device.clone()).or_default().add(record) else {
            return;
        };
        if intent.details.get("verdict").is_some_and(|verdict| verdict == "abort") {
            return;
        }
        for (values, _) in left.values.into_iter().filter(|(_, is_adjusted)| *is_adjusted) {
            let column = |name: &String| Column { name: name.clone(), ..Column::default() };
            let layout = Layout { columns: values.settings.keys().map(column).collect() };
            let source = Source {
                chip: values.chip,
                mode: values.mode,
                station: intent.station.clone(),
                device: intent.device.clone(),
                simulated: values.simulated,
            };
            let codes = (layouts.add(layout), values.settings.into_values().collect());
            self.sets.insert((source, day_of(intent.time)), codes);
        }
    }

    pub fn finish(self) -> Controls {
        let set = |((source, day), (layout, codes))| Codes { source, day, layout, codes };
        Controls { sets: self.sets.into_iter().map(set).collect() }
    }
}

pub(crate) struct ControlSpread {
    /// Its `days` are at least 1.
    wanted: v1::ListSpreadRequest,
    first_day: i64,
    /// By control.
    days: BTreeMap<Source, BTreeMap<i64, BTreeMap<String, Statistics>>>,
}

impl ControlSpread {
    pub fn new(wanted: v1::ListSpreadRequest, now: Timestamp) -> Self {
        let first_day = day_of(now) + 1 - i64::from(wanted.days);
        Self { wanted, first_day, days: BTreeMap::new() }
    }

    pub fn take(&mut self, unit: Controls, layouts: &Layouts) {
        let matches = |wanted: &String, own: &String| wanted.is_empty() || wanted == own;
        for Codes { source, day, layout, codes } in unit.sets {
            if !matches(&self.wanted.station, &source.station)
                || !matches(&self.wanted.chip, &source.chip)
            {
                continue;
            }
            // Of the days before the first, only the last is needed, for the drift.
            let days = self.days.entry(source).or_default();
            if day < self.first_day {
                if days.range(day + 1..self.first_day).next().is_some() {
                    continue;
                }
                days.extract_if(..day, |_, _| true).for_each(drop);
            }
            let controls = days.entry(day).or_default();
            for (Column { name, .. }, code) in layouts.columns(layout).iter().zip(codes) {
                match controls.get_mut(name) {
                    Some(statistics) => statistics.add(code.into()),
                    None if matches(&self.wanted.field, name) => {
                        controls.entry(name.clone()).or_default().add(code.into())
                    }
                    None => {}
                }
            }
        }
    }

    /// In the line's order: by chip, mode, control, station, device and day.
    pub fn finish(self) -> Vec<v1::Spread> {
        let mut rows = Vec::new();
        for (source, days) in &self.days {
            let mut last_means = HashMap::new();
            for (day, field, statistics) in
                days.iter().flat_map(|(day, all)| all.iter().map(move |(a, b)| (*day, a, b)))
            {
                let before = last_means.insert(field, statistics.mean);
                let Source { chip, mode, station, device, simulated } = source.clone();
                let date = Timestamp::from_second(day * DAY).unwrap_or_default();
                rows.extend((day >= self.first_day).then(|| v1::Spread {
                    station,
                    day: date.strftime("%F").to_string(),
                    device,
                    chip,
                    simulated,
                    mode,
                    field: field.clone(),
                    units: statistics.count,
                    lowest: statistics.lowest as u32,
                    mean: statistics.mean,
                    highest: statistics.highest as u32,
                    deviation: statistics.deviation(),
                    drift: before.map(|before| statistics.mean - before),
                }));
            }
        }
        rows.sort_by(|a, b| (&a.chip, &a.mode, &a.field).cmp(&(&b.chip, &b.mode, &b.field)));
        rows
    }
}

fn day_of(time: Timestamp) -> i64 {
    time.as_second().div_euclid(DAY)
}
