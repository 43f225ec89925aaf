//! Yield and the measurements' spread, for people and for programs.

use crtbench_client::Named;
use crtbench_client::v1::{self, CpkNote, FindingKind};
use serde_json::{Value, json};

use crate::json::text_or_null;
use crate::output::table;
use crate::report::seconds;
use crate::words;

/// Scripts rely on it: add keys, and change none.
pub fn json(reply: &v1::GetYieldResponse) -> Value {
    let step = |each: &v1::StepCount| {
        json!({
            "model": text_or_null(&each.model),
            "step": text_or_null(&each.step),
            "mode": text_or_null(&each.mode),
            "finding": finding(each),
            "count": each.count,
        })
    };
    let spread = |each: &v1::MeasurementSpread| {
        json!({
            "model": text_or_null(&each.model),
            "name": each.name,
            "mode": text_or_null(&each.mode),
            "unit": text_or_null(&each.unit),
            "count": each.count,
            "lowest": each.lowest,
            "mean": each.mean,
            "highest": each.highest,
            "deviation": each.deviation,
            "low": each.low,
            "high": each.high,
            "out_of_limits": each.out_of_limits,
            "cpk": each.cpk,
            "cpk_note": (each.cpk_note() != CpkNote::Unspecified).then(|| each.cpk_note().name()),
        })
    };
    let model = |each: &v1::Yield| counts_json(json!({ "model": text_or_null(&each.model) }), each);
    let mut value = counts_json(json!({}), &reply.total.clone().unwrap_or_default());
    value["models"] = reply.models.iter().map(model).collect();
    value["failures_by_step"] = reply.failures.iter().map(step).collect();
    value["station_faults_by_step"] = reply.station_faults.iter().map(step).collect();
    value["measurements"] = reply.measurements.iter().map(spread).collect();
    value["whole_line"] = json!(reply.is_of_line);
    value["caveats"] = json!(reply.caveats);
    value
}

fn counts_json(mut value: Value, counts: &v1::Yield) -> Value {
    value["units"] = json!(counts.units);
    value["passed"] = json!(counts.passed);
    value["passed_with_findings"] = json!(counts.passed_with_findings);
    value["new_units"] = json!(counts.new_units);
    value["passed_first_time"] = json!(counts.passed_first_time);
    value["first_pass_yield"] = json!(counts.first_pass_yield);
    value["final_yield"] = json!(counts.final_yield);
    value["station_faults"] = json!(counts.station_faults);
    value["aborts"] = json!(counts.aborts);
    value["without_verdict"] = json!(counts.without_verdict);
    value["cycle_seconds"] = json!(counts.cycle_time.map(|time| {
        json!({
            "visits": time.visits,
            "shortest": seconds(time.shortest),
            "median": seconds(time.median),
            "mean": seconds(time.mean),
            "longest": seconds(time.longest),
        })
    }));
    value
}

pub fn lines(reply: &v1::GetYieldResponse) -> Vec<String> {
    let place = if reply.is_of_line { "the line" } else { "this station" };
    if reply.models.is_empty() {
        return vec![format!("No visit that matches has ended on {place}.")];
    }
    let total = reply.total.iter().filter(|_| reply.models.len() > 1);
    let rows = reply.models.iter().map(|each| counts_row(model(&each.model), each));
    let rows = rows.chain(total.map(|total| counts_row("all".into(), total)));
    let header = [
        "MODEL",
        "UNITS",
        "FIRST PASS",
        "FINAL",
        "WITH FINDINGS",
        "STATION FAULTS",
        "ABORTS",
        "NO VERDICT",
        "CYCLE TIME",
    ];
    let header_of_steps = ["MODEL", "STEP", "MODE", "COUNT"];
    let steps = |title: &str, all: &[v1::StepCount]| {
        let lines = [vec![title.to_owned()], table(header_of_steps, all.iter().map(step_row))];
        (!all.is_empty()).then(|| lines.concat())
    };
    let parts = [
        Some([vec![format!("Yield on {place}")], table(header, rows)].concat()),
        steps("Failures", &reply.failures),
        steps("Station faults, which do not count against the yield", &reply.station_faults),
        (!reply.measurements.is_empty()).then(|| spreads(reply)),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(&String::new())
}

fn counts_row(name: String, counts: &v1::Yield) -> [String; 9] {
    let share = |share: Option<f64>, part: u64, whole: u64| {
        // One failure in 10,000 must not show as 100.0 %.
        let most = if part < whole { 99.9 } else { 100.0 };
        let percent = share.map(|share| (share * 100.0).min(most));
        percent.map_or("-".into(), |percent| format!("{percent:.1} % ({part}/{whole})"))
    };
    let cycle = counts.cycle_time.map(|time| {
        let [median, shortest, longest] =
            [time.median, time.shortest, time.longest].map(|it| seconds(it).unwrap_or_default());
        format!("{median:.1} s ({shortest:.1} to {longest:.1})")
    });
    [
        name,
        counts.units.to_string(),
        share(counts.first_pass_yield, counts.passed_first_time, counts.new_units),
        share(counts.final_yield, counts.passed, counts.units),
        unless_zero(counts.passed_with_findings),
        unless_zero(counts.station_faults),
        unless_zero(counts.aborts),
        unless_zero(counts.without_verdict),
        cycle.unwrap_or_default(),
    ]
}

fn step_row(each: &v1::StepCount) -> [String; 4] {
    let step = match (text_or_null(&each.step), finding(each)) {
        (Some(step), _) => step.to_owned(),
        (None, Some(kind)) => format!("(finding: {kind})"),
        (None, None) => "(no step)".into(),
    };
    [model(&each.model), step, each.mode.clone(), each.count.to_string()]
}

fn spreads(reply: &v1::GetYieldResponse) -> Vec<String> {
    let row = |each: &v1::MeasurementSpread| {
        let taken =
            |value| v1::Measurement { value, low: each.low, high: each.high, ..Default::default() };
        let [lowest, mean, highest] =
            [each.lowest, each.mean, each.highest].map(|it| taken(it).rounded());
        let [low, high] = taken(each.mean).rounded_limits();
        let deviation = each.deviation.map(|value| {
            let value = format!("{value:.2e}").parse().unwrap_or(value);
            v1::Measurement { value, ..Default::default() }.rounded()
        });
        let note = match each.cpk_note() {
            CpkNote::Unspecified => "",
            CpkNote::FewValues => "(rough: under 30 values)",
            CpkNote::OneValue => "too few values",
            CpkNote::NoSpread => "no spread",
            CpkNote::NoLimits => "no limits",
            CpkNote::LimitsChanged => "the limits changed",
        };
        let cpk = each.cpk.map(|cpk| format!("{cpk:.2}")).unwrap_or_default();
        let unit = text_or_null(&each.unit).map(|unit| format!("({unit})")).unwrap_or_default();
        [
            if reply.models.len() > 1 { model(&each.model) } else { String::new() },
            words::join([&each.name, &unit], " "),
            each.mode.clone(),
            each.count.to_string(),
            mean,
            deviation.unwrap_or_default(),
            format!("{lowest} to {highest}"),
            low,
            high,
            unless_zero(each.out_of_limits),
            words::join([cpk.as_str(), note], " "),
        ]
    };
    let header = [
        "MODEL",
        "MEASUREMENT",
        "MODE",
        "UNITS",
        "MEAN",
        "SD",
        "RANGE",
        "LOW",
        "HIGH",
        "OUT",
        "CPK",
    ];
    table(header, reply.measurements.iter().map(row))
}

pub fn readings_json(reply: &v1::ListReadingsResponse) -> Value {
    let reading = |each: &v1::UnitReading| {
        let mut value = crate::json::measurement(&each.measurement.clone().unwrap_or_default());
        value["serial"] = json!(each.serial);
        value["time"] = json!(words::time(each.time));
        value["station"] = json!(each.station);
        value["model"] = json!(text_or_null(&each.model));
        value["mode"] = json!(text_or_null(&each.mode));
        value
    };
    json!({
        "values": Value::from_iter(reply.readings.iter().map(reading)),
        "left_out": reply.left_out,
        "caveats": reply.caveats,
    })
}

pub fn readings_lines(reply: &v1::ListReadingsResponse) -> Vec<String> {
    if reply.readings.is_empty() {
        return vec![
            "No unit that matches has that measurement; `crtbench yield` names them.".into(),
        ];
    }
    let row = |each: &v1::UnitReading| {
        let v1::UnitReading { serial, station, mode, time, measurement, .. } = each.clone();
        let measurement = measurement.unwrap_or_default();
        let ([low, high], value) = (measurement.rounded_limits(), words::measurement(&measurement));
        [words::short_time(time), serial, station, model(&each.model), mode, value, low, high]
    };
    let header = ["TIME (UTC)", "SERIAL", "STATION", "MODEL", "MODE", "MEASUREMENT", "LOW", "HIGH"];
    let mut lines = table(header, reply.readings.iter().map(row));
    lines
        .extend((reply.left_out > 0).then(|| format!("Older values left out: {}", reply.left_out)));
    lines
}

fn model(name: &str) -> String {
    text_or_null(name).unwrap_or("by hand").to_owned()
}

fn finding(count: &v1::StepCount) -> Option<String> {
    (count.finding() != FindingKind::Unspecified).then(|| count.finding().name())
}

/// A table leaves out a column that is empty.
fn unless_zero(count: u64) -> String {
    if count == 0 { String::new() } else { count.to_string() }
}
