//! A unit's runs, and the visit that each of them made.

use crtbench_proto::v1::{self, Finding, FindingKind};

use super::Report;
use super::findings::{finding_at, in_mode};
use crate::model::entry;
use crate::record::Record;
use crate::text;

/// Oldest first, each with its place in the report's visits once it has begun the unit.
#[derive(Default)]
pub(super) struct Runs(Vec<(v1::Run, Option<usize>)>);

impl Runs {
    /// Takes a run's own record.
    pub fn take(&mut self, record: &Record) {
        let intent = &record.intent;
        if intent.action == entry::BEGIN {
            self.0.push((entry::begun(record), None));
        } else if let Some((run, _)) = self.last_at(&intent.station)
            && Some(run.id) == entry::run_of(intent)
        {
            entry::add_to(run, record);
        }
    }

    /// A visit has begun at this station.
    pub fn take_visit(&mut self, station: &str, place: usize) {
        if let Some((run, visit)) = self.last_at(station)
            && run.ending() == v1::RunEnding::Unspecified
        {
            visit.get_or_insert(place);
        }
    }

    /// A station has one run of a unit at a time.
    fn last_at(&mut self, station: &str) -> Option<&mut (v1::Run, Option<usize>)> {
        self.0.iter_mut().rfind(|(run, _)| run.station == station)
    }
}

impl Report {
    /// Oldest first, each with the place of its visit in `visits`.
    pub(crate) fn runs(&self) -> impl DoubleEndedIterator<Item = (&v1::Run, Option<usize>)> {
        self.runs.0.iter().map(|(run, visit)| (run, *visit))
    }

    /// So that no pass hides an optional step that did not pass. These end with their visit.
    pub(super) fn optional_step_findings(&self, visit: usize) -> Vec<Finding> {
        let Some((run, _)) = self.runs().rfind(|(_, own)| *own == Some(visit)) else {
            return Vec::new();
        };
        let (mut found, mut after) = (Vec::new(), run.id);
        for attempts in run.steps.chunk_by(|one, next| one.step == next.step) {
            let v1::StepResult { step, summary, seq, .. } = &attempts[attempts.len() - 1];
            let has_passed = attempts.iter().any(|it| it.ending() == v1::RunEnding::Passed);
            let is_told = self.findings.has_any_from(&run.station, after..*seq);
            if let Some(step) = step.as_ref().filter(|it| it.is_optional && !has_passed && !is_told)
            {
                let (name, mode, why) = (&step.name, in_mode(&step.mode), text::clip(summary, 200));
                let text = format!("the optional step {name}{mode} did not pass: {why}");
                found.push(finding_at(FindingKind::OptionalStep, &run.station, *seq, &text));
            }
            after = *seq;
        }
        found
    }

    /// The one with this run's station and id.
    pub(crate) fn run_like(&self, like: &v1::Run) -> Option<(&v1::Run, Option<usize>)> {
        self.runs().rfind(|(run, _)| (run.id, &run.station) == (like.id, &like.station))
    }
}
