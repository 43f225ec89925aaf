//! What the end of a visit puts on record, for those who do not add up the unit's records
//! themselves: the caller, and the line's views.

use std::collections::BTreeMap;

use crtbench_proto::Named;
use crtbench_proto::v1::Verdict;

use super::report::is_judgement;
use super::{Report, detail, findings};
use crate::chip::Settings;
use crate::record::Intent;

/// The details of a `unit_end`. The line's views read them too.
const FINDINGS: &str = "findings";
const ACCEPTED_BY: &str = "accepted_by";
const CARRIED: &str = "carried";

/// A unit's record as one device is about to let it go.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Review {
    /// Each is one line.
    findings: Vec<String>,
    /// Those of them that no engineer has accepted.
    unaccepted: Vec<String>,
    /// The visit changed nothing, and found nothing.
    is_idle: bool,
    /// The values of each mode that this visit's records alone would give wrongly.
    carried: BTreeMap<String, Settings>,
    /// The device was tripped already when the records were read.
    pub saw_trip: bool,
    /// Why the other stations' records were left out.
    pub incomplete: Option<String>,
    /// The model whose run is ending the visit.
    run_of: Option<String>,
    /// That model has accepted some of the findings.
    is_excused: bool,
}

/// The terms on which a run ends its unit's visit.
pub(crate) struct RunTerms {
    /// Such as `m17@3`.
    pub model: String,
    /// The findings of its optional steps.
    pub accepted: Vec<String>,
}

impl Review {
    pub fn new(report: &Report, station: &str, device: &str) -> Self {
        let (findings, is_idle, carried) = match report.open_on(station, device) {
            Some(open) => {
                let chip = report.chip_in(&open.begin.intent);
                let values = |mode: &String| {
                    Some((
                        mode.clone(),
                        report.adjustments.chosen.of(&chip, mode)?.settings.clone(),
                    ))
                };
                let carried = open.working.carried.iter().filter_map(values).collect();
                let is_eventful = report.notes[open.visit].is_eventful
                    || report.open_at(station).any(|each| each.working.ends_with_defaults());
                (report.findings_of(open.visit), !is_eventful, carried)
            }
            // Its beginning went with another log, or is under another name for the station.
            None => (
                report.findings.list(report.stored_findings(), &Default::default()),
                false,
                BTreeMap::new(),
            ),
        };
        let unaccepted = findings.iter().filter(|each| !each.accepted);
        Self {
            unaccepted: unaccepted.map(|each| each.text.clone()).collect(),
            findings: findings.into_iter().map(|each| each.text).collect(),
            is_idle,
            carried,
            ..Self::default()
        }
    }

    /// The same, with a trip that the device has now, if the records did not have it yet.
    pub fn with_trip(&self, device: &str, cause: Option<&str>) -> Self {
        let mut review = self.clone();
        if let Some(text) =
            cause.filter(|_| !self.saw_trip).map(|cause| findings::trip_text(device, cause))
        {
            review.findings.insert(0, text.clone());
            review.unaccepted.insert(0, text);
            review.is_idle = false;
        }
        review
    }

    pub fn for_run(mut self, RunTerms { model, accepted }: &RunTerms) -> Self {
        let count = self.unaccepted.len();
        self.unaccepted.retain(|text| !accepted.contains(text));
        Self { run_of: Some(model.clone()), is_excused: self.unaccepted.len() < count, ..self }
    }

    /// A run gives no pass that has findings, whatever the station allows. It ends its unit even if
    /// its lease has been broken.
    pub fn is_of_run(&self) -> bool {
        self.run_of.is_some()
    }

    pub fn unaccepted(&self) -> &[String] {
        &self.unaccepted
    }

    /// `findings` is there even if it is empty, which tells a clean visit from an older server's.
    pub fn details(&self, verdict: Verdict, engineer: Option<&str>) -> Vec<(&'static str, String)> {
        let carried = || serde_json::json!(self.carried).to_string();
        let model = self.run_of.as_ref().filter(|_| self.is_excused && verdict == Verdict::Pass);
        let details = [
            ("verdict", (verdict != Verdict::Unspecified).then(|| verdict.name())),
            (FINDINGS, Some(self.findings.join("\n"))),
            (
                ACCEPTED_BY,
                engineer.map(str::to_owned).or(model.map(|name| format!("model {name}"))),
            ),
            ("changed", (self.is_idle && !is_judgement(verdict)).then(|| "nothing".into())),
            (CARRIED, (!self.carried.is_empty()).then(carried)),
            ("incomplete", self.incomplete.clone()),
        ];
        details.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
    }

    /// The values, by mode, that take the place of those which the visit's own records give.
    pub fn carried_in(end: &Intent) -> BTreeMap<String, Settings> {
        serde_json::from_str(detail(end, CARRIED)).unwrap_or_default()
    }
}

/// The text of each finding that an engineer accepted with this end.
pub(super) fn accepted_in(end: &Intent) -> impl Iterator<Item = &str> {
    detail(end, FINDINGS).lines().filter(|_| end.details.contains_key(ACCEPTED_BY))
}
