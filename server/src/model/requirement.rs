//! What a unit's record must show before a model may be run on it.

use std::collections::BTreeMap;
use std::fmt;

use crtbench_proto::Named;
use crtbench_proto::v1::{self, Verdict};
use toml::Spanned;

use super::file::Requires;
use crate::toml_file::Fault;
use crate::unit::Report;

/// It names a station, a model, or both.
pub(crate) struct Requirement {
    station: Option<String>,
    model: Option<String>,
}

impl Requirement {
    pub(super) fn check(given: &Spanned<Requires>) -> Result<Self, Fault> {
        let Requires { station, model } = given.get_ref();
        let names = || station.iter().chain(model);
        if names().next().is_none() || names().any(String::is_empty) {
            return Err(Fault::at(given, "`requires` names a `station`, a `model`, or both"));
        }
        if model.as_ref().is_some_and(|name| name.contains('@')) {
            return Err(Fault::at(given, "any version of a model will do, so name none"));
        }
        Ok(Self { station: station.clone(), model: model.as_deref().map(|it| own_name(it).into()) })
    }

    /// Whether no other station's records can bear on it.
    pub fn is_only_about(&self, station: &str) -> bool {
        self.station.as_deref() == Some(station)
    }

    /// Only the last such visit counts. A simulated one says nothing of a real set.
    pub fn check_met(&self, report: &Report, is_simulated: bool) -> Result<(), String> {
        let has_model = |place| {
            let mut runs = report.runs().filter(|(_, visit)| *visit == Some(place));
            self.model.as_ref().is_none_or(|name| runs.any(|(run, _)| own_name(&run.model) == name))
        };
        let is_meant = |&place: &usize| {
            self.station.iter().all(|name| *name == report.visits[place].station)
                && has_model(place)
                && report.has_a_say(place)
                && (is_simulated || !report.is_simulated(place))
        };
        let Some(place) = (0..report.visits.len()).rfind(is_meant) else {
            return Err("it has not been there".into());
        };
        let (visit, findings) = (&report.visits[place], report.findings_of(place));
        match (visit.verdict, findings.iter().find(|finding| !finding.accepted)) {
            _ if visit.ended.is_none() => Err(format!("it is still at {}", visit.station)),
            (Verdict::Pass, None) => Ok(()),
            (Verdict::Pass, Some(finding)) => {
                Err(format!("its pass has a finding: {}", finding.text))
            }
            (Verdict::Unspecified, _) => Err("it left with no verdict".into()),
            (verdict @ (Verdict::Fail | Verdict::Abort), _) => {
                Err(format!("its last verdict there is {}", verdict.name()))
            }
        }
    }
}

/// Another model that the unit has failed, and that it has not passed since. A pass of this `model`
/// would hide that. A pass by hand is a person's judgement of the whole unit, and settles it.
pub(crate) fn other_failure<'a>(model: &str, report: &'a Report) -> Option<&'a v1::Run> {
    let runs: BTreeMap<_, _> =
        report.runs().filter_map(|(run, visit)| Some((visit?, run))).collect();
    let mut failed = BTreeMap::new();
    for (place, visit) in report.visits.iter().enumerate() {
        match (visit.verdict, runs.get(&place)) {
            (Verdict::Pass, None) => failed.clear(),
            (Verdict::Pass, Some(run)) => _ = failed.remove(own_name(&run.model)),
            (Verdict::Fail, Some(&run)) => _ = failed.insert(own_name(&run.model), run),
            (Verdict::Fail | Verdict::Abort | Verdict::Unspecified, _) => {}
        }
    }
    failed.values().next().copied().filter(|_| !failed.contains_key(model))
}

/// A released model is the same one under the line's prefix.
fn own_name(model: &str) -> &str {
    model.rsplit('/').next().unwrap_or(model)
}

impl fmt::Display for Requirement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a pass")?;
        self.model.iter().try_for_each(|model| write!(f, " of model {model}"))?;
        self.station.iter().try_for_each(|station| write!(f, " at station {station}"))
    }
}
