//! Works out from a unit's record whether its run may pass, and whose fault it is if not.

use std::ops::Range;

use crtbench_proto::v1::{self, ErrorReason, Finding, FindingKind, RunEnding, Verdict};

use super::{Action, Answer, Ask, Kind, Model};
use crate::text;
use crate::unit::Report;

/// Why a step or a run did not pass.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Setback {
    pub ending: RunEnding,
    /// One line.
    pub cause: String,
    /// Protection has fired, which explains whatever came with it.
    pub is_trip: bool,
}

impl Setback {
    fn new(ending: RunEnding, cause: impl AsRef<str>) -> Self {
        Self { ending, cause: text::reveal(&text::clip(cause.as_ref(), 1000)), is_trip: false }
    }

    pub fn bad_set(cause: impl AsRef<str>) -> Self {
        Self::new(RunEnding::Failed, cause)
    }

    pub fn trip(cause: impl AsRef<str>) -> Self {
        Self { is_trip: true, ..Self::bad_set(cause) }
    }

    pub fn station_fault(cause: impl AsRef<str>) -> Self {
        Self::new(RunEnding::StationFault, cause)
    }

    pub fn aborted(cause: impl AsRef<str>) -> Self {
        Self::new(RunEnding::Aborted, cause)
    }

    /// For a request that was refused or failed. The set is blamed only for what it has shown.
    pub fn of_error(reason: ErrorReason, message: &str) -> Self {
        use ErrorReason as Why;
        if reason == Why::Tripped {
            Self::trip(message)
        } else if [Why::NotReady, Why::NotVerified].contains(&reason) {
            Self::bad_set(message)
        } else if [Why::Interrupted, Why::ShuttingDown, Why::LeaseEnded].contains(&reason) {
            Self::aborted(message)
        } else {
            Self::station_fault(message)
        }
    }

    /// Whether it ends the run even in a step that is optional or has retries left.
    pub fn is_final(&self) -> bool {
        self.is_trip || self.ending == RunEnding::Aborted
    }

    fn of_finding(finding: &Finding, report: &Report) -> Self {
        const UNJUDGED: [RunEnding; 2] = [RunEnding::StationFault, RunEnding::Aborted];
        let cause = format!("its record has a finding: {}", finding.text);
        match finding.kind() {
            FindingKind::Trip => Self::trip(cause),
            // Work that an earlier run could not finish says nothing of the set.
            FindingKind::FailedAlignment | FindingKind::FailedProcedure
                if maker(finding, report).is_some_and(|run| UNJUDGED.contains(&run.ending())) =>
            {
                Self::station_fault(cause)
            }
            FindingKind::FailedVisit
            | FindingKind::FailedAlignment
            | FindingKind::FailedProcedure
            | FindingKind::OutOfLimits
            | FindingKind::More => Self::bad_set(cause),
            FindingKind::NotInitialized
            | FindingKind::InDoubt
            | FindingKind::ServiceCode
            | FindingKind::NotStored
            | FindingKind::OptionalStep
            | FindingKind::Unspecified => Self::station_fault(cause),
        }
    }
}

/// Whether the record shows that the run has passed each of the first `turns` that counts, and has
/// no finding against it. While a `program` is still to come, what is stored is no finding yet.
pub(crate) fn judge(
    model: &Model,
    turns: usize,
    report: &Report,
    id: &v1::Run,
) -> Result<(), Setback> {
    let missing = |what: &str| Setback::station_fault(format!("the record does not show {what}"));
    let (run, Some(visit)) = report.run_like(id).ok_or_else(|| missing("the run"))? else {
        return Err(missing("the unit's visit"));
    };
    let (own, mut done) = (&report.visits[visit], model.turns());
    if own.ended.is_some() && own.verdict != Verdict::Pass {
        return Err(Setback::aborted("somebody else ended the unit's visit"));
    }
    let is_to_be_programmed = done.drain(turns..).any(|turn| turn.step.kind == Kind::Program);
    for step in done.into_iter().map(v1::Step::from).filter(|step| !step.is_optional) {
        let last = run.steps.iter().rfind(|result| result.step.as_ref() == Some(&step));
        if last.is_none_or(|result| result.ending() != RunEnding::Passed) {
            return Err(missing(&format!("that step {} passed", step.name)));
        }
    }
    let stands = |finding: &&Finding| {
        let is_pending = is_to_be_programmed && finding.kind() == FindingKind::NotStored;
        !(finding.accepted || is_pending || is_of_optional_step(finding, model, report, run))
    };
    report
        .findings_of(visit)
        .iter()
        .find(stands)
        .map_or(Ok(()), |it| Err(Setback::of_finding(it, report)))
}

/// The findings that the model's engineer has accepted beforehand, by making their steps optional.
pub(crate) fn findings_to_accept(model: &Model, report: &Report, id: &v1::Run) -> Vec<String> {
    let Some((run, Some(visit))) = report.run_like(id) else { return Vec::new() };
    let findings = report.findings_of(visit).into_iter();
    findings.filter(|it| is_of_optional_step(it, model, report, run)).map(|it| it.text).collect()
}

fn is_of_optional_step(finding: &Finding, model: &Model, report: &Report, run: &v1::Run) -> bool {
    const OF_A_LEASE: [FindingKind; 2] =
        [FindingKind::FailedAlignment, FindingKind::FailedProcedure];
    // A measurement needs no lease, so somebody else's can come among the step's own records.
    let is_own = |step: &v1::Step| match report.measured_in(finding) {
        Some(name) => {
            model.steps.iter().any(|it| it.number == step.number && measures(&it.action, name))
        }
        None => OF_A_LEASE.contains(&finding.kind()),
    };
    let is_excused = |result: &v1::StepResult| {
        result.step.as_ref().is_some_and(|step| step.is_optional && is_own(step))
            && result.ending() != RunEnding::Passed
    };
    let mut attempts = run.steps.iter().zip(spans(run));
    finding.station == run.station
        && (finding.kind() == FindingKind::OptionalStep
            || attempts.any(|(result, seqs)| seqs.contains(&finding.seq) && is_excused(result))
            || is_of_earlier_optional_check(finding, model, report, run))
}

/// Only a pass accepts a finding. If an earlier run of the model left one from a check that comes
/// after `program`, no retest could get far enough to clear it.
fn is_of_earlier_optional_check(
    finding: &Finding,
    model: &Model,
    report: &Report,
    run: &v1::Run,
) -> bool {
    let Some(name) = report.measured_in(finding) else { return false };
    let mut checks = model.steps.iter().filter(|step| measures(&step.action, name)).peekable();
    maker(finding, report).is_some_and(|own| own.id != run.id && own.model == run.model)
        && checks.peek().is_some()
        && checks.all(|step| step.is_optional)
}

/// The last run that had begun at its station when a finding was made.
fn maker<'a>(finding: &Finding, report: &'a Report) -> Option<&'a v1::Run> {
    let mut runs = report.runs().map(|(own, _)| own);
    runs.rfind(|own| own.station == finding.station && own.id < finding.seq)
}

fn measures(action: &Action, name: &str) -> bool {
    matches!(action, Action::Measure { limits, .. } if limits.iter().any(|it| it.name == name))
        || matches!(action, Action::Ask(Ask { answer: Answer::Number(own), .. }) if own.name == name)
}

/// The seqs among which each attempt's own records are.
fn spans(run: &v1::Run) -> impl Iterator<Item = Range<u64>> {
    let ends = || run.steps.iter().map(|result| result.seq);
    [run.id].into_iter().chain(ends()).zip(ends()).map(|(start, end)| start..end)
}
