//! A run's events as text for people.

use crtbench_client::v1::RunEnding;
use crtbench_client::{RunEvent, v1};

use crate::report::{seconds, versioned};
use crate::words;

/// More measurements than this would not fit on a line.
const MOST_NAMED: usize = 3;

/// Words the events that come before the result.
#[derive(Default)]
pub struct Progress {
    plan: Vec<v1::Step>,
    /// The attempt that began last.
    current: Option<v1::StepBegan>,
}

impl Progress {
    pub fn line(&mut self, event: &RunEvent) -> Option<String> {
        Some(match event {
            RunEvent::Began(v1::RunBegan { run, steps }) => {
                self.plan.clone_from(steps);
                let run = run.as_ref()?;
                format!("Run {}: {} through {}", run.id, run.serial, model(run))
            }
            RunEvent::StepBegan(began) => {
                self.current = Some(began.clone());
                self.heading(began)
            }
            // The step's summary is about to repeat the typed number.
            RunEvent::Reading(_) if self.is_asking() => return None,
            RunEvent::Reading(v1::RunReading { number: 0, measurements, .. }) => {
                format!("    {}", words::join(measurements.iter().map(words::measurement), ", "))
            }
            RunEvent::Reading(v1::RunReading { number, measurements, .. }) => {
                format!("    reading {number}: {}", misses(measurements))
            }
            RunEvent::Note(note) => format!("    {note}"),
            RunEvent::StepEnded(ended) => {
                let began = v1::StepBegan { step: ended.step.clone(), attempt: ended.attempt };
                // A run that is told from the log has only the ends of its steps.
                let is_headed = self.current.as_ref() == Some(&began);
                let lead = if is_headed { "   ".into() } else { self.heading(&began) + ":" };
                format!("{lead} {}", words::join([outcome(ended.ending()), &ended.summary], ": "))
            }
            _ => return None,
        })
    }

    fn is_asking(&self) -> bool {
        self.current.iter().flat_map(|began| &began.step).any(|step| step.kind == "ask")
    }

    /// Such as "[3/9] geometry in 640x480, attempt 2".
    fn heading(&self, began: &v1::StepBegan) -> String {
        let step = began.step.clone().unwrap_or_default();
        let place = self.plan.iter().position(|each| *each == step);
        let place = place.map(|index| format!("[{}/{}]", index + 1, self.plan.len()));
        let name = words::join([place.unwrap_or_default(), in_mode(&step.name, &step.mode)], " ");
        let optional = step.is_optional.then(|| "optional".into());
        let attempt = (began.attempt > 1).then(|| format!("attempt {}", began.attempt));
        words::join([name].into_iter().chain(optional).chain(attempt), ", ")
    }
}

/// What an alignment has still to reach. The log and `--json` have the whole reading.
fn misses(measurements: &[v1::Measurement]) -> String {
    let missed = measurements.iter().filter(|each| each.passes() == Some(false));
    let missed: Vec<_> = missed.map(|each| format!("{} {}", each.name, each.rounded())).collect();
    match missed.len() {
        0 => "within tolerance".into(),
        1..=MOST_NAMED => format!("out of tolerance: {}", missed.join(", ")),
        count => format!("{count} of {} out of tolerance", measurements.len()),
    }
}

fn in_mode(step: &str, mode: &str) -> String {
    words::join([step, mode], " in ")
}

fn outcome(ending: RunEnding) -> &'static str {
    match ending {
        RunEnding::Passed => "ok",
        RunEnding::Failed => "FAILED",
        RunEnding::StationFault => "STATION FAULT",
        RunEnding::Aborted => "ABORTED",
        RunEnding::Unspecified => "NOT PASSED",
    }
}

pub fn model(run: &v1::Run) -> String {
    versioned(&run.model, run.version)
}

/// The findings, what is stored, and last the verdict.
pub fn result(result: &v1::RunResult) -> Vec<String> {
    let finding = |each: &v1::Finding| {
        format!("{}finding: {}", if each.accepted { "accepted " } else { "" }, each.text)
    };
    let stored = result.stored.iter().map(|each| format!("EEPROM {}", each.text));
    result.findings.iter().map(finding).chain(stored).chain([verdict(result)]).collect()
}

fn verdict(result: &v1::RunResult) -> String {
    let run = result.run.clone().unwrap_or_default();
    let serial = &run.serial;
    let verdict = match run.ending() {
        RunEnding::Passed if result.findings.is_empty() => format!("PASS: {serial}"),
        RunEnding::Passed => format!("PASS WITH FINDINGS: {serial}"),
        RunEnding::Failed => format!("FAIL: {serial} is bad"),
        ending @ (RunEnding::StationFault | RunEnding::Aborted | RunEnding::Unspecified) => {
            format!("{}: {serial} was not judged", outcome(ending))
        }
    };
    let time = seconds(run.duration).map(|seconds| format!("{seconds:.1} s")).unwrap_or_default();
    let warnings = if run.warnings.is_empty() { "" } else { "SEE THE WARNING ABOVE" }.into();
    let facts = words::join([model(&run), format!("run {}", run.id), time], ", ");
    words::join(
        [format!("{} ({facts})", words::join([&verdict, &run.cause], ": ")), warnings],
        "; ",
    )
}
