//! A list of units, for people and for programs.

use crtbench_client::Named;
use crtbench_client::v1::{self, RunEnding, Verdict};
use serde_json::{Value, json};

use crate::json::text_or_null;
use crate::output::table;
use crate::report::{ending, seconds, step_in_mode, versioned};
use crate::words;

/// Scripts rely on it: add keys, and change none.
pub fn json(list: &v1::ListUnitsResponse) -> Value {
    let unit = |unit: &v1::UnitResult| {
        let mut value = json!({
            "serial": unit.serial,
            "verdict": (unit.verdict() != Verdict::Unspecified).then(|| unit.verdict().name()),
            "findings": unit.findings,
            "visits": unit.visits,
        });
        for (key, own) in visit_json(&unit.deciding.clone().unwrap_or_default()) {
            value[key] = own;
        }
        let other = |visit| Value::from_iter(visit_json(visit));
        value["other_models"] = unit.other_models.iter().map(other).collect();
        value
    };
    json!({
        "units": Value::from_iter(list.units.iter().map(unit)),
        "more": !list.next_page_token.is_empty(),
        "caveats": list.caveats,
    })
}

fn visit_json(visit: &v1::VisitResult) -> [(&'static str, Value); 10] {
    [
        ("time", json!(words::time(visit.time))),
        ("station", json!(visit.station)),
        ("model", json!(text_or_null(&visit.model))),
        ("version", json!((visit.version > 0).then_some(visit.version))),
        ("has_ended", json!(visit.has_ended)),
        (
            "ending",
            json!((visit.ending() != RunEnding::Unspecified).then(|| visit.ending().name())),
        ),
        ("seconds", json!(seconds(visit.duration))),
        ("failed_step", json!(text_or_null(&visit.failed_step))),
        ("failed_mode", json!(text_or_null(&visit.failed_mode))),
        ("cause", json!(text_or_null(&visit.cause))),
    ]
}

pub fn lines(units: &[v1::UnitResult]) -> Vec<String> {
    if units.is_empty() {
        return vec!["No unit matches.".into()];
    }
    let row = |unit: &v1::UnitResult| {
        let visit = unit.deciding.clone().unwrap_or_default();
        let verdict = match unit.verdict() {
            Verdict::Unspecified if visit.has_ended => "none".into(),
            Verdict::Unspecified => "on the bench".into(),
            verdict => words::verdict(&verdict.name(), unit.findings > 0),
        };
        let is_fault = visit.ending() == RunEnding::StationFault;
        let step = step_in_mode(&visit.failed_step, &visit.failed_mode);
        let why = if step.is_empty() { &visit.cause } else { &step };
        let other =
            |other: &v1::VisitResult| format!("{} {}", model(other), ending(other.ending()));
        [
            unit.serial.clone(),
            verdict,
            words::short_time(visit.time),
            visit.station.clone(),
            model(&visit),
            unit.visits.to_string(),
            words::join(unit.other_models.iter().map(other), ", "),
            words::join([if is_fault { "station fault" } else { "" }, why], ": "),
        ]
    };
    let header = ["SERIAL", "VERDICT", "TIME (UTC)", "STATION", "MODEL", "VISITS", "ALSO", "WHY"];
    table(header, units.iter().map(row))
}

fn model(visit: &v1::VisitResult) -> String {
    if visit.model.is_empty() { "by hand".into() } else { versioned(&visit.model, visit.version) }
}
