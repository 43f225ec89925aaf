//! Writes runs straight into a log, so that a test chooses their times and their endings.

use crtbench_server::audit::{IfUnwritable, Intent, Log, Measurement, Outcome};
use futures_util::TryStreamExt;
use jiff::{SignedDuration, Timestamp};

use crate::support::*;

pub struct Script {
    log: Log,
    station: String,
    pub now: Timestamp,
}

#[derive(Clone, Default)]
pub struct Run<'a> {
    pub serial: &'a str,
    /// Such as `m17@3`.
    pub model: &'a str,
    /// As the log spells it.
    pub ending: &'a str,
    /// Where it did not pass. With none, it ends before the unit is begun.
    pub step: &'a str,
    pub seconds: i64,
    pub measurements: Vec<v1::Measurement>,
    /// Its optional step fails, which is a finding that a pass accepts.
    pub is_impure: bool,
}

impl Script {
    pub async fn open(folder: &Folder) -> Self {
        let config = folder.config();
        let log = Log::open(&config.database).await.unwrap();
        Self { log, station: config.station, now: "2026-03-01T08:00Z".parse().unwrap() }
    }

    pub async fn close(self) {
        self.log.close().await;
    }

    pub async fn run(&mut self, run: Run<'_>) {
        let Run { serial, ending, step, .. } = run;
        let (model, version) = run.model.split_once('@').unwrap();
        let model = [("model", model), ("version", version)];
        let id = self.add(serial, "run_begin", &model, &[]).await.to_string();
        let has_visit = ending == "passed" || !step.is_empty();
        let mut finding = String::new();
        if has_visit {
            self.add(serial, "unit_begin", &[], &[]).await;
            self.add(serial, "initialize", &[], &[]).await;
            self.add(serial, "measure", &[], &run.measurements).await;
            let mut steps = vec![
                ["1", "start", "1", "failed", ""],
                ["1", "start", "2", "passed", ""],
                ["2", "purity", "1", if run.is_impure { "failed" } else { "passed" }, "yes"],
            ];
            steps.extend((!step.is_empty()).then_some(["3", step, "1", ending, ""]));
            for values in steps {
                let keys = ["number", "step", "attempt", "ending", "optional"];
                let mut details: Vec<_> = keys.into_iter().zip(values).collect();
                details.extend([
                    ("run", id.as_str()),
                    ("summary", values[1]),
                    ("seconds", "1.500"),
                ]);
                let seq = self.add(serial, "run_step", &details, &[]).await;
                if values[1] == "purity" && run.is_impure {
                    let place = format!("{} record {seq}", self.station);
                    finding = format!("the optional step purity did not pass: purity ({place})");
                }
            }
        }
        self.now += SignedDuration::from_secs(run.seconds);
        if has_visit {
            let verdict = match ending {
                "passed" => "pass",
                "failed" => "fail",
                _ => "abort",
            };
            let by = if run.is_impure && ending == "passed" { "model" } else { "" };
            let details = [("verdict", verdict), ("findings", &finding), ("accepted_by", by)];
            self.add(serial, "unit_end", &details, &[]).await;
        }
        let seconds = run.seconds.to_string();
        let end = [("run", &*id), ("ending", ending), ("step", step), ("seconds", &seconds)];
        self.add(serial, "run_end", &[&model[..], &end].concat(), &[]).await;
        self.now += SignedDuration::from_secs(1);
    }

    /// Another station's records of a unit, as if they had been made here and now.
    pub async fn copy(&self, from: &Rig, serial: &str) {
        let (mut records, _) = from.server.station().history(serial).await.unwrap();
        while let Some(record) = records.try_next().await.unwrap() {
            let (intent, outcome) = (Intent { time: self.now, ..record.intent }, record.outcome);
            self.log.note(&intent, &outcome.unwrap(), None, IfUnwritable::Drop).await.unwrap();
        }
    }

    async fn add(
        &self,
        serial: &str,
        action: &str,
        details: &[(&str, &str)],
        measurements: &[v1::Measurement],
    ) -> u64 {
        let device = if action.starts_with("run_") { "" } else { "stv6888" };
        let mut intent = Intent {
            action: action.into(),
            caller: "rack".into(),
            device: device.into(),
            chip: device.into(),
            station: self.station.clone(),
            time: self.now,
            unit: serial.into(),
            measurements: measurements.iter().cloned().map(Measurement::from).collect(),
            ..Intent::default()
        };
        let given = details.iter().filter(|(_, value)| !value.is_empty());
        intent.add_details(given.map(|&(key, value)| (key, value.to_owned())));
        self.log.note(&intent, &Outcome::default(), None, IfUnwritable::Drop).await.unwrap()
    }
}

pub fn reading(name: &str, value: f64, low: Option<f64>, high: Option<f64>) -> v1::Measurement {
    v1::Measurement { name: name.into(), value, unit: "mm".into(), low, high }
}

/// Two days of a station's work. The tests work their figures out from this table.
pub async fn two_days(folder: &Folder) {
    let mut script = Script::open(folder).await;
    let days = [
        vec![
            ("A", "m17@3", "passed", "", 40, 229.0),
            ("B", "m17@3", "failed", "geometry", 10, 240.0),
            ("B", "line/m17@1", "passed", "", 50, 230.0),
            ("C", "m17@3", "station_fault", "white", 5, 0.0),
            ("C", "m17@3", "passed", "", 90, 231.0),
            ("D", "m17@3", "failed", "geometry", 10, 232.0),
            ("E", "m17@3", "failed", "white", 10, 233.0),
            ("F", "m17@3", "aborted", "geometry", 3, 0.0),
            ("G", "m17@3", "station_fault", "", 1, 0.0),
        ],
        vec![("D", "m17@4", "passed", "", 60, 232.0), ("A", "tv@1", "failed", "focus", 20, 100.0)],
    ];
    for (day, runs) in (1..).zip(days) {
        script.now = format!("2026-03-0{day}T08:00Z").parse().unwrap();
        for (serial, model, ending, step, seconds, value) in runs {
            let measurements = vec![
                reading("height", value, Some(228.0), Some(236.0)),
                reading("most", value, None, Some(240.0)),
                reading("least", value, Some(225.0), None),
                reading("bare", value, None, None),
                reading("flat", 0.1, Some(0.0), Some(1.0)),
                reading("moved", value, Some(if serial == "E" { 1.0 } else { 0.0 }), None),
            ];
            // A run that is cut short may have read anything, and that makes no finding here.
            let measurements = match value {
                0.0 => vec![reading("bare", 0.0, None, None)],
                _ => measurements,
            };
            script
                .run(Run { serial, model, ending, step, seconds, measurements, is_impure: false })
                .await;
        }
    }
    script.close().await;
}
