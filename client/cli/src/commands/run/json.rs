//! A run's events for `--json`. Scripts rely on them: add keys, and change none.

use crtbench_client::{Named, RunEvent, v1};
use serde_json::{Value, json};

use crate::json::{self, text_or_null};
use crate::report::seconds;
use crate::words;

/// Nothing for a kind that this command does not know.
pub fn event(event: &RunEvent) -> Option<Value> {
    let (kind, fields) = match event {
        RunEvent::Began(began) => {
            let mut value = run(&began.run.clone().unwrap_or_default());
            value["steps"] = began.steps.iter().map(json::step).collect();
            ("began", value)
        }
        RunEvent::StepBegan(began) => ("step_began", attempt(&began.step, began.attempt)),
        RunEvent::Reading(each) => ("reading", reading(each)),
        RunEvent::Note(text) => ("note", json!({ "text": text })),
        RunEvent::Question(each) => ("question", question(each)),
        RunEvent::QuestionClosed(id) => ("question_closed", json!({ "id": id })),
        RunEvent::StepEnded(ended) => ("step_ended", step_result(ended)),
        RunEvent::Ended(ended) => ("result", result(ended)),
        _ => return None,
    };
    Some(merged(json!({ "event": kind }), fields))
}

pub fn run(run: &v1::Run) -> Value {
    json!({
        "run": run.id,
        "station": run.station,
        "serial": run.serial,
        "model": run.model,
        "version": run.version,
        "caller": run.caller,
        "began": words::time(run.begin_time),
    })
}

fn merged(mut first: Value, second: Value) -> Value {
    if let (Value::Object(first), Value::Object(second)) = (&mut first, second) {
        first.extend(second);
    }
    first
}

fn attempt(step: &Option<v1::Step>, attempt: u32) -> Value {
    merged(json::step(&step.clone().unwrap_or_default()), json!({ "attempt": attempt }))
}

fn reading(reading: &v1::RunReading) -> Value {
    let measurement = |each| merged(json::measurement(each), json!({ "passes": each.passes() }));
    json!({
        "device": text_or_null(&reading.device),
        "mode": text_or_null(&reading.mode),
        "number": (reading.number > 0).then_some(reading.number),
        "settings": reading.settings,
        "measurements": Value::from_iter(reading.measurements.iter().map(measurement)),
    })
}

fn question(question: &v1::Question) -> Value {
    json!({
        "id": question.id,
        "kind": question.kind().name(),
        "text": question.text,
        "quantities": question.quantities,
        "unit": text_or_null(&question.unit),
        "step": question.step,
        "is_closed": question.is_closed,
    })
}

fn step_result(ended: &v1::StepResult) -> Value {
    let outcome = json!({
        "passed": ended.ending() == v1::RunEnding::Passed,
        "ending": ended.ending().name(),
        "summary": text_or_null(&ended.summary),
        "seconds": seconds(ended.duration),
        "seq": (ended.seq > 0).then_some(ended.seq),
    });
    merged(attempt(&ended.step, ended.attempt), outcome)
}

fn result(result: &v1::RunResult) -> Value {
    let ended = result.run.clone().unwrap_or_default();
    let verdict = Some(result.verdict()).filter(|verdict| *verdict != v1::Verdict::Unspecified);
    let outcome = json!({
        "passed": ended.ending() == v1::RunEnding::Passed,
        "ending": ended.ending().name(),
        "verdict": verdict.map(|verdict| verdict.name()),
        "cause": text_or_null(&ended.cause),
        "failed_step": text_or_null(&ended.failed_step),
        "failed_mode": text_or_null(&ended.failed_mode),
        "seconds": seconds(ended.duration),
        "warnings": ended.warnings,
        "stop_failed": ended.stop_failed,
        "findings": crate::report::findings_json(&result.findings),
        "stored": Value::from_iter(result.stored.iter().map(crate::report::stored_json)),
        "steps": Value::from_iter(ended.steps.iter().map(step_result)),
    });
    merged(run(&ended), outcome)
}
