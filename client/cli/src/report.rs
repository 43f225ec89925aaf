//! A unit's report, in each of its forms.

use std::collections::HashSet;
use std::io;
use std::time::Duration;

use crtbench_client::{Named, v1};
use serde_json::{Value, json};

use crate::json::text_or_null;
use crate::output::table;
use crate::sheet::Sheet;
use crate::words;

/// Empty if the visit is not over, or ended with no verdict.
fn name(verdict: v1::Verdict) -> String {
    if verdict == v1::Verdict::Unspecified { String::new() } else { verdict.name() }
}

/// An older server leaves it to the last visit.
fn verdict(report: &v1::ReportResponse) -> String {
    let last = || report.visits.last().map(v1::Visit::verdict).unwrap_or_default();
    name(if report.verdict.is_some() { report.verdict() } else { last() })
}

fn texts(findings: &[v1::Finding]) -> Vec<String> {
    let accepted = |each: &v1::Finding| if each.accepted { "accepted by an engineer" } else { "" };
    findings.iter().map(|each| words::join([&each.text, accepted(each)], ", ")).collect()
}

pub fn findings_json(findings: &[v1::Finding]) -> Value {
    Value::from_iter(findings.iter().map(|each| {
        json!({
            "kind": each.kind().name(),
            "text": each.text,
            "station": text_or_null(&each.station),
            "seq": each.seq,
            "accepted": each.accepted,
        })
    }))
}

pub fn stored_json(stored: &v1::Stored) -> Value {
    json!({
        "state": stored.state().name(),
        "text": stored.text,
        "eeprom": stored.eeprom,
        "part": stored.part,
        "map": text_or_null(&stored.map),
        "station": stored.station,
        "simulated": stored.simulated,
        "seq": stored.seq,
    })
}

pub fn ending(ending: v1::RunEnding) -> String {
    match ending {
        v1::RunEnding::Unspecified => "not ended".into(),
        other => other.name().replace('_', " "),
    }
}

pub fn versioned(model: &str, version: u32) -> String {
    format!("{model}@{version}")
}

pub fn step_in_mode(step: &str, mode: &str) -> String {
    words::join([step, mode], " in ")
}

pub fn seconds(time: Option<prost_types::Duration>) -> Option<f64> {
    Some(Duration::try_from(time?).ok()?.as_secs_f64())
}

fn run_json(run: &v1::Run) -> Value {
    json!({
        "run": run.id,
        "station": run.station,
        "model": run.model,
        "version": run.version,
        "began": words::time(run.begin_time),
        "ending": (run.ending() != v1::RunEnding::Unspecified).then(|| run.ending().name()),
        "cause": text_or_null(&run.cause),
        "failed_step": text_or_null(&run.failed_step),
        "failed_mode": text_or_null(&run.failed_mode),
        "seconds": seconds(run.duration),
    })
}

fn run_row(run: &v1::Run) -> [String; 7] {
    [
        run.id.to_string(),
        run.station.clone(),
        versioned(&run.model, run.version),
        words::short_time(run.begin_time),
        ending(run.ending()),
        step_in_mode(&run.failed_step, &run.failed_mode),
        run.cause.clone(),
    ]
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
            "verdict": text_or_null(&name(visit.verdict())),
            "findings": findings_json(&visit.findings),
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
        value["rounded"] = json!(measurement.rounded());
        value["outdated"] = json!(taken.outdated);
        value["mode"] = json!(text_or_null(&taken.mode));
        value["station"] = json!(taken.station);
        value["seq"] = json!(taken.seq);
        value
    };
    json!({
        "serial": report.serial,
        "caveats": report.caveats,
        "verdict": text_or_null(&verdict(report)),
        "findings": findings_json(&report.findings),
        "visits": Value::from_iter(report.visits.iter().map(visit)),
        "values": Value::from_iter(report.values.iter().map(values)),
        "stored": Value::from_iter(report.stored.iter().map(stored_json)),
        "measurements": Value::from_iter(report.measurements.iter().map(measurement)),
        "runs": Value::from_iter(report.runs.iter().map(run_json)),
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
        "findings",
        "stored",
    ])?;
    let stored = words::join(report.stored.iter().map(|each| each.state().name()), " ");
    let findings = texts(&report.findings).join("; ");
    for values in &report.values {
        for (field, code) in &values.settings {
            sheet.row([
                report.serial.clone(),
                verdict(report),
                values.chip.clone(),
                values.mode.clone(),
                field.clone(),
                code.to_string(),
                values.in_doubt.to_string(),
                values.station.clone(),
                values.device.clone(),
                values.simulated.to_string(),
                findings.clone(),
                stored.clone(),
            ])?;
        }
    }
    // The findings need a row to stand in.
    if report.values.is_empty() && !findings.is_empty() {
        let mut row: [String; 12] = Default::default();
        [row[0], row[1], row[10], row[11]] =
            [report.serial.clone(), verdict(report), findings, stored];
        sheet.row(row)?;
    }
    sheet.finish()
}

pub fn lines(report: &v1::ReportResponse) -> Vec<String> {
    let visit = |visit: &v1::Visit| {
        let ended = visit.end_time.map_or("not yet".into(), |time| words::short_time(Some(time)));
        let (devices, began) = (visit.devices.join(", "), words::short_time(visit.begin_time));
        let verdict = words::verdict(&name(visit.verdict()), !visit.findings.is_empty());
        [visit.station.clone(), devices, visit.caller.clone(), began, ended, verdict]
    };
    let header = ["STATION", "DEVICES", "CALLER", "BEGAN (UTC)", "ENDED", "VERDICT"];
    let verdict = words::verdict(&verdict(report), !report.findings.is_empty());
    let title = words::join([format!("Unit {}", report.serial), verdict], ": ");
    let standing = texts(&report.findings).into_iter().map(|text| format!("  finding: {text}"));
    let mut parts = vec![
        [title].into_iter().chain(standing).collect(),
        table(header, report.visits.iter().map(visit)),
    ];
    if !report.runs.is_empty() {
        let header = ["RUN", "STATION", "MODEL", "BEGAN (UTC)", "ENDING", "STEP", "CAUSE"];
        parts.push(table(header, report.runs.iter().map(run_row)));
    }
    parts.extend(other_findings(report));
    let stored = |v1::Stored { text, map, station, seq, .. }: &v1::Stored| {
        let map = text_or_null(map).map(|map| format!(", map {map}")).unwrap_or_default();
        format!("EEPROM {text} ({station} record {seq}{map})")
    };
    parts.extend((!report.stored.is_empty()).then(|| report.stored.iter().map(stored).collect()));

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
        let note = if taken.outdated { "not taken with these values" } else { "" };
        let v1::ReportedMeasurement { mode, station, .. } = taken.clone();
        [words::measurement(&measurement), low, high, mode, station, note.into()]
    };
    if !report.measurements.is_empty() {
        let rows = report.measurements.iter().map(measurement);
        parts.push(table(["MEASUREMENT", "LOW", "HIGH", "MODE", "STATION", "NOTE"], rows));
    }
    parts.join(&String::new())
}

/// Those that do not bear on the verdict, such as a trip before a repair.
fn other_findings(report: &v1::ReportResponse) -> Option<Vec<String>> {
    let mut seen: HashSet<_> = report.findings.iter().map(|each| &each.text).collect();
    let all = report.visits.iter().flat_map(|visit| &visit.findings);
    let others = all.filter(|each| seen.insert(&each.text)).map(|each| format!("  {}", each.text));
    let lines: Vec<_> = ["Found in other visits:".to_owned()].into_iter().chain(others).collect();
    (lines.len() > 1).then_some(lines)
}
