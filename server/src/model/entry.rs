//! A run as the log holds it. The line's views read these records too, so no key may change.
//!
//! Each has the unit's serial and no device. They stand around the records of the run's visit:
//!
//! ```text
//! run_begin, unit_begin…, (the step's own records, run_step)…, stop…, unit_end…, run_end
//! ```

use std::time::Duration;

use crtbench_proto::Named;
use crtbench_proto::v1::{self, RunEnding};
use jiff::Timestamp;

use crate::record::{Intent, Record, time_text};

pub(crate) const BEGIN: &str = "run_begin";
pub(crate) const STEP: &str = "run_step";
pub(crate) const END: &str = "run_end";

/// What one of these records says, but for who, where and when.
pub(crate) struct Entry {
    pub action: &'static str,
    pub mode: String,
    pub details: Vec<(&'static str, String)>,
}

impl Entry {
    pub fn begin(run: &v1::Run) -> Self {
        let details = [("model", run.model.clone()), ("version", run.version.to_string())];
        Self::new(BEGIN, "", details)
    }

    pub fn step(run: u64, result: &v1::StepResult) -> Self {
        let step = result.step.clone().unwrap_or_default();
        let details = [
            ("run", run.to_string()),
            ("number", step.number.to_string()),
            ("step", step.name),
            ("do", step.kind),
            ("optional", if step.is_optional { "yes".into() } else { String::new() }),
            ("attempt", result.attempt.to_string()),
            ("ending", result.ending().name()),
            ("summary", result.summary.clone()),
            ("seconds", seconds(result.duration)),
        ];
        Self::new(STEP, &step.mode, details)
    }

    /// It repeats the beginning, so that a count of runs needs no other record.
    pub fn end(run: &v1::Run) -> Self {
        let began = run.begin_time.and_then(|time| Timestamp::new(time.seconds, time.nanos).ok());
        let details = [
            ("run", run.id.to_string()),
            ("model", run.model.clone()),
            ("version", run.version.to_string()),
            ("began", began.map(time_text).unwrap_or_default()),
            ("ending", run.ending().name()),
            ("cause", run.cause.clone()),
            ("step", run.failed_step.clone()),
            ("seconds", seconds(run.duration)),
            ("stop_failed", if run.stop_failed { "yes".into() } else { String::new() }),
            ("warnings", run.warnings.join("\n")),
        ];
        Self::new(END, &run.failed_mode, details)
    }

    fn new(
        action: &'static str,
        mode: &str,
        details: impl IntoIterator<Item = (&'static str, String)>,
    ) -> Self {
        let details = details.into_iter().filter(|(_, value)| !value.is_empty()).collect();
        Self { action, mode: mode.to_owned(), details }
    }
}

/// The run that a `run_begin` began.
pub(crate) fn begun(Record { seq, intent, .. }: &Record) -> v1::Run {
    let (seconds, nanos) = (intent.time.as_second(), intent.time.subsec_nanosecond());
    v1::Run {
        id: *seq,
        station: intent.station.clone(),
        serial: intent.unit.clone(),
        model: detail(intent, "model"),
        version: detail(intent, "version").parse().unwrap_or_default(),
        caller: intent.caller.clone(),
        begin_time: Some(prost_types::Timestamp { seconds, nanos }.normalized()),
        ..v1::Run::default()
    }
}

/// The id of the run that a `run_step` or a `run_end` belongs to.
pub(crate) fn run_of(intent: &Intent) -> Option<u64> {
    intent.details.get("run")?.parse().ok()
}

/// Adds a `run_step` or a `run_end` to its run.
pub(crate) fn add_to(run: &mut v1::Run, Record { seq, intent, .. }: &Record) {
    let detail = |key| detail(intent, key);
    let number = |key| detail(key).parse().unwrap_or_default();
    let ending = RunEnding::from_name(&detail("ending")).unwrap_or_default().into();
    let time = detail("seconds").parse().ok().and_then(|it| Duration::try_from_secs_f64(it).ok());
    let duration = time.and_then(|time| time.try_into().ok());
    if intent.action == END {
        (run.ending, run.cause, run.duration) = (ending, detail("cause"), duration);
        (run.failed_step, run.failed_mode) = (detail("step"), intent.mode.clone());
        run.stop_failed = intent.details.contains_key("stop_failed");
        run.warnings = detail("warnings").lines().map(str::to_owned).collect();
        return;
    }
    let step = Some(v1::Step {
        number: number("number"),
        name: detail("step"),
        kind: detail("do"),
        mode: intent.mode.clone(),
        is_optional: intent.details.contains_key("optional"),
    });
    let (attempt, summary) = (number("attempt"), detail("summary"));
    run.steps.push(v1::StepResult { step, attempt, ending, summary, duration, seq: *seq });
}

fn detail(intent: &Intent, key: &str) -> String {
    intent.details.get(key).cloned().unwrap_or_default()
}

fn seconds(time: Option<prost_types::Duration>) -> String {
    let time = time.and_then(|time| Duration::try_from(time).ok());
    time.map(|time| format!("{:.3}", time.as_secs_f64())).unwrap_or_default()
}
