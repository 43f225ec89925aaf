//! A unit's report, in each of its forms.

use std::io;

use crtbench_client::{Named, v1};
use serde_json::{Value, json};

use crate::json::text_or_null;
use crate::output::table;
use crate::sheet::Sheet;
use crate::words;

/// Empty if the visit is not over, or ended with no verdict.
fn verdict(visit: &v1::Visit) -> String {
    let given = Some(visit.verdict()).filter(|&verdict| verdict != v1::Verdict::Unspecified);
    given.map(|verdict| verdict.name()).unwrap_or_default()
}

fn last_verdict(report: &v1::ReportResponse) -> String {
    report.visits.last().map(verdict).unwrap_or_default()
}

/// Scripts rely on it: add keys, and change none.
pub fn json(report: &v1::ReportResponse) -> Value {
    let visit = |visit: &v1::Visit| {
        json!({
            "station": visit.station,
            "devices": visit.devices,
            "caller": visit.caller,
            "began": words::time(visit.begin_time),
            "ended": visit.end_time.map(Some).map(words::time),
            "verdict": text_or_null(&verdict(visit)),
        })
    };
    let values = |values: &v1::FinalValues| {
        json!({
            "chip": values.chip,
            "mode": text_or_null(&values.mode),
            "settings": values.settings,
            "in_doubt": values.in_doubt,
            "station": values.station,
            "device": values.device,
            "simulated": values.simulated,
            "seq": values.seq,
        })
    };
    let measurement = |taken: &v1::ReportedMeasurement| {
        let measurement = taken.measurement.clone().unwrap_or_default();
        let mut value = crate::json::measurement(&measurement);
        value["passes"] = json!(measurement.passes());
        value["mode"] = json!(text_or_null(&taken.mode));
        value["station"] = json!(taken.station);
        value["seq"] = json!(taken.seq);
        value
    };
    json!({
        "serial": report.serial,
        "caveats": report.caveats,
        "verdict": text_or_null(&last_verdict(report)),
        "visits": Value::from_iter(report.visits.iter().map(visit)),
        "values": Value::from_iter(report.values.iter().map(values)),
        "measurements": Value::from_iter(report.measurements.iter().map(measurement)),
    })
}

pub fn write_csv(report: &v1::ReportResponse) -> io::Result<()> {
    let mut sheet = Sheet::new([
        "serial",
        "verdict",
        "chip",
        "mode",
        "field",
        "value",
        "in_doubt",
        "station",
        "device",
        "simulated",
    ])?;
    for values in &report.values {
        for (field, code) in &values.settings {
            sheet.row([
                report.serial.clone(),
                last_verdict(report),
                values.chip.clone(),
                values.mode.clone(),
                field.clone(),
                code.to_string(),
                values.in_doubt.to_string(),
                values.station.clone(),
                values.device.clone(),
                values.simulated.to_string(),
            ])?;
        }
    }
    sheet.finish()
}

pub fn lines(report: &v1::ReportResponse) -> Vec<String> {
    let visit = |visit: &v1::Visit| {
        let ended = visit.end_time.map_or("not yet".into(), |time| words::short_time(Some(time)));
        let (devices, began) = (visit.devices.join(", "), words::short_time(visit.begin_time));
        [visit.station.clone(), devices, visit.caller.clone(), began, ended, verdict(visit)]
    };
    let header = ["STATION", "DEVICES", "CALLER", "BEGAN (UTC)", "ENDED", "VERDICT"];
    let mut parts = vec![
        vec![format!("Unit {}", report.serial)],
        table(header, report.visits.iter().map(visit)),
    ];

    for values in &report.values {
        let mode = text_or_null(&values.mode).map(|mode| format!("in mode {mode}"));
        let place = format!("from {} record {}", values.station, values.seq);
        let doubt =
            values.in_doubt.then(|| "IN DOUBT: a later write failed or has no outcome".into());
        let title =
            [Some(format!("{} ({})", values.device, values.chip)), mode, Some(place), doubt];
        let rows = values.settings.iter().map(|(field, code)| [field.clone(), code.to_string()]);
        let title = words::join(title.into_iter().flatten(), ", ");
        parts.push([vec![title], table(["FIELD", "VALUE"], rows)].concat());
    }

    let measurement = |taken: &v1::ReportedMeasurement| {
        let measurement = taken.measurement.clone().unwrap_or_default();
        let [low, high] = measurement.rounded_limits();
        [words::measurement(&measurement), low, high, taken.mode.clone(), taken.station.clone()]
    };
    if !report.measurements.is_empty() {
        let rows = report.measurements.iter().map(measurement);
        parts.push(table(["MEASUREMENT", "LOW", "HIGH", "MODE", "STATION"], rows));
    }
    parts.join(&String::new())
}
