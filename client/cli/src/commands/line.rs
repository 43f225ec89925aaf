//! `crtbench line`.

use crtbench_client::{Bench, Named, v1};
use serde_json::{Value, json};

use super::WriteOptions;
use crate::json::text_or_null;
use crate::output::{Output, table};
use crate::words;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show how far this station has forwarded its log
    Status,
    /// List the line's stations
    Stations,
    /// Show the spread and drift of each control's final values, by station and day
    Spread {
        /// Only this station
        #[arg(long)]
        station: Option<String>,
        /// Only this chip
        #[arg(long)]
        chip: Option<String>,
        /// Only this control
        #[arg(long)]
        field: Option<String>,
        /// How many days, today included
        #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u32).range(1..))]
        days: u32,
    },
    /// Carry on with this log after it was replaced or restored; the line keeps the earlier one
    Rejoin(WriteOptions),
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        match self {
            Self::Status => {
                let status = bench.line_status().await?;
                out.show(status_json(&status), status_lines(&status))
            }
            Self::Stations => stations(&bench.stations().await?, out),
            Self::Spread { station, chip, field, days } => {
                let [station, chip, field] = [station, chip, field].map(Option::unwrap_or_default);
                let is_narrow = !field.is_empty();
                let request = v1::ListSpreadRequest { station, chip, field, days };
                spread(&bench.spread(request).await?, is_narrow, out)
            }
            Self::Rejoin(options) => {
                let receipt = bench.rejoin_line(options.message()).await?;
                let done = "The line keeps the earlier log, and takes this one from here on.";
                out.show(crate::json::receipt(&receipt), [done.into()])
            }
        }
    }
}

pub fn status_json(status: &v1::LineStatus) -> Value {
    json!({
        "state": status.state().name(),
        "backlog": status.backlog,
        "problem": text_or_null(&status.problem),
        "database": status.database,
        "last_contact": status.last_contact.map(Some).map(words::time),
    })
}

pub fn status_lines(status: &v1::LineStatus) -> Vec<String> {
    let v1::LineStatus { database, backlog, problem, .. } = status;
    let title = format!("Line {database}: {}, with a backlog of {backlog}", status.state().name());
    [title].into_iter().chain(text_or_null(problem).map(|problem| format!("  {problem}"))).collect()
}

fn stations(stations: &[v1::LineStation], out: Output) -> anyhow::Result<()> {
    let device = |device: &v1::Device| {
        json!({
            "name": device.name,
            "chip": device.chip,
            "simulated": device.simulated,
            "state": device.state().name(),
            "unit": text_or_null(&device.unit),
        })
    };
    let value = |station: &v1::LineStation| {
        json!({
            "name": station.name,
            "address": station.address,
            "state": station.state,
            "last_contact": station.last_contact.map(Some).map(words::time),
            "backlog": station.backlog,
            "problem": text_or_null(&station.problem),
            "devices": Value::from_iter(station.devices.iter().map(device)),
        })
    };
    let row = |station: &v1::LineStation| {
        let v1::LineStation { name, address, state, devices, last_contact, backlog, .. } =
            station.clone();
        let contact = last_contact.map(Some).map(words::short_time).unwrap_or_default();
        let device =
            |each: &v1::Device| words::join([&each.name, &each.state().name(), &each.unit], " ");
        [
            name,
            address,
            state,
            contact,
            backlog.to_string(),
            words::join(devices.iter().map(device), ", "),
        ]
    };
    let header = ["STATION", "ADDRESS", "STATE", "LAST CONTACT (UTC)", "BACKLOG", "DEVICES"];
    let troubled = stations.iter().filter(|each| !each.problem.is_empty());
    let problems = troubled.map(|each| format!("{}: {}", each.name, each.problem));
    let lines = table(header, stations.iter().map(row)).into_iter().chain(problems);
    out.show(Value::from_iter(stations.iter().map(value)), lines)
}

/// Unless one control is asked for, the table leaves out those that are the same on every unit.
fn spread(rows: &[v1::Spread], is_narrow: bool, out: Output) -> anyhow::Result<()> {
    let value = |row: &v1::Spread| {
        json!({
            "station": row.station,
            "day": row.day,
            "device": row.device,
            "chip": row.chip,
            "simulated": row.simulated,
            "mode": text_or_null(&row.mode),
            "field": row.field,
            "units": row.units,
            "lowest": row.lowest,
            "mean": row.mean,
            "highest": row.highest,
            "deviation": row.deviation,
            "drift": row.drift,
        })
    };
    let cells = |row: &v1::Spread| {
        let v1::Spread { station, day, device, mode, field, units, lowest, highest, .. } =
            row.clone();
        let deviation = row.deviation.map(|value| format!("{value:.2}")).unwrap_or_default();
        let drift = row.drift.map(|value| format!("{value:+.2}")).unwrap_or_default();
        let (range, mean) = (format!("{lowest}-{highest}"), format!("{:.2}", row.mean));
        [field, mode, station, device, day, units.to_string(), range, mean, deviation, drift]
    };
    let controls =
        rows.chunk_by(|a, b| (&a.chip, &a.mode, &a.field) == (&b.chip, &b.mode, &b.field));
    let varies = |rows: &&[v1::Spread]| {
        is_narrow || rows.iter().any(|row| [row.lowest, row.highest] != [rows[0].lowest; 2])
    };
    let shown: Vec<_> = controls.filter(varies).flatten().collect();
    let header =
        ["FIELD", "MODE", "STATION", "DEVICE", "DAY", "UNITS", "RANGE", "MEAN", "SD", "DRIFT"];
    let lines = match (rows.is_empty(), shown.is_empty()) {
        (true, _) => vec!["No adjusted unit ended a visit in that time.".into()],
        (false, true) => vec!["Every unit has the same values.".into()],
        (false, false) => table(header, shown.into_iter().map(cells)),
    };
    out.show(Value::from_iter(rows.iter().map(value)), lines)
}
