//! A unit's report as a document: a page to print, or JUnit XML. Nothing here does I/O.

mod html;
mod junit;
mod modes;

use crtbench_proto::v1::{self, RunEnding, Verdict};
pub(crate) use html::{STYLE, html};
use jiff::Timestamp;
pub(crate) use junit::junit;

use crate::text;
use crate::unit::{Measurements, Report};

/// A unit may have any number, and its document must fit in one reply.
const MOST_MEASUREMENTS: usize = 2000;

/// Where and when a document was made.
pub(crate) struct Origin {
    pub station: String,
    /// That station's chain, as `LINK:HASH`.
    pub head: String,
    pub time: Timestamp,
}

/// What a document is made of.
pub(crate) struct Sheet {
    report: v1::ReportResponse,
    /// For each run, the place of its visit.
    run_visits: Vec<Option<usize>>,
    /// The place of the visit that gave the verdict.
    deciding: Option<usize>,
    origin: Origin,
}

impl Sheet {
    /// `reply` is `report` without its measurements.
    pub fn new(
        mut reply: v1::ReportResponse,
        report: &Report,
        measurements: Measurements,
        origin: Origin,
    ) -> Self {
        let (mut passed, mut failed, mut left_out) = (0, 0, 0);
        for each in measurements.into_parts().flat_map(|part| part.measurements) {
            // Those that passed must not crowd out one that failed.
            let count =
                if measurement(&each).passes() == Some(false) { &mut failed } else { &mut passed };
            *count += 1;
            match *count <= MOST_MEASUREMENTS {
                true => reply.measurements.push(each),
                false => left_out += 1,
            }
        }
        if left_out > 0 {
            reply.caveats.push(format!("{left_out} of its measurements are left out"));
        }
        let run_visits = report.runs().map(|(_, visit)| visit).collect();
        Self { report: reply, run_visits, deciding: report.deciding_visit(), origin }
    }

    pub fn into_caveats(self) -> Vec<String> {
        self.report.caveats
    }

    fn run_of(&self, visit: usize) -> Option<&v1::Run> {
        self.report.runs.get(self.run_visits.iter().position(|own| *own == Some(visit))?)
    }

    /// The run that gave the verdict, or the last if the unit was never begun.
    fn deciding_run(&self) -> Option<&v1::Run> {
        self.deciding.map_or(self.report.runs.last(), |visit| self.run_of(visit))
    }

    /// The runs whose steps are shown, oldest first: the one that gave the verdict, and the last of
    /// each other model.
    fn standing_runs(&self) -> Vec<&v1::Run> {
        let mut runs: Vec<_> = self.deciding_run().into_iter().collect();
        for run in self.report.runs.iter().rev() {
            if runs.iter().all(|shown| model_name(shown) != model_name(run)) {
                runs.push(run);
            }
        }
        let is_shown = |run: &&v1::Run| runs.iter().any(|shown| std::ptr::eq(*shown, *run));
        self.report.runs.iter().filter(is_shown).collect()
    }

    /// Such as `pass with findings`.
    fn verdict(&self) -> &'static str {
        let visit = self.deciding.map(|place| &self.report.visits[place]);
        let is_fault =
            self.deciding_run().is_some_and(|run| run.ending() == RunEnding::StationFault);
        match self.report.verdict() {
            Verdict::Abort if is_fault => "abort: station fault",
            _ => visit.map_or("no verdict", visit_verdict),
        }
    }
}

fn visit_verdict(visit: &v1::Visit) -> &'static str {
    match visit.verdict() {
        Verdict::Pass if visit.findings.is_empty() => "pass",
        Verdict::Pass => "pass with findings",
        Verdict::Fail => "fail",
        Verdict::Abort => "abort",
        Verdict::Unspecified if visit.end_time.is_none() => "on the bench",
        Verdict::Unspecified => "no verdict",
    }
}

fn ending(ending: RunEnding) -> &'static str {
    match ending {
        RunEnding::Passed => "passed",
        RunEnding::Failed => "failed",
        RunEnding::StationFault => "station fault",
        RunEnding::Aborted => "aborted",
        RunEnding::Unspecified => "not ended",
    }
}

fn model_name(run: &v1::Run) -> &str {
    crate::results::model_name(&run.model)
}

fn model(run: &v1::Run) -> String {
    format!("{}@{}", run.model, run.version)
}

/// Each step's attempts, in the order of the run.
fn steps(run: &v1::Run) -> impl Iterator<Item = (v1::Step, &[v1::StepResult])> {
    let attempts = run.steps.chunk_by(|one, next| one.step == next.step);
    attempts.map(|attempts| (attempts[0].step.clone().unwrap_or_default(), attempts))
}

fn measurement(taken: &v1::ReportedMeasurement) -> v1::Measurement {
    taken.measurement.clone().unwrap_or_default()
}

/// Such as `228 to 232`, or nothing.
fn limits(measurement: &v1::Measurement) -> String {
    let [low, high] = measurement.rounded_limits();
    match (measurement.low, measurement.high) {
        (Some(_), Some(_)) => format!("{low} to {high}"),
        (Some(_), None) => format!("≥ {low}"),
        (None, Some(_)) => format!("≤ {high}"),
        (None, None) => String::new(),
    }
}

fn finding(finding: &v1::Finding) -> String {
    [finding.text.as_str(), if finding.accepted { ", accepted" } else { "" }].concat()
}

fn seconds(duration: Option<prost_types::Duration>) -> Option<f64> {
    Some(std::time::Duration::try_from(duration?).ok()?.as_secs_f64())
}

fn time(time: Option<prost_types::Timestamp>) -> Option<Timestamp> {
    time.and_then(|time| Timestamp::new(time.seconds, time.nanos).ok())
}

/// Escaping is not enough for a caller's text: XML has no way to write most control characters,
/// and others would turn the rest of a line around.
fn plain(text: &str) -> String {
    text::reveal(text)
}
