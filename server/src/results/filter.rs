//! Which visits a question is about.

use super::summary::RELEASED;
use super::{Scan, Summary, VisitSummary};
use crate::text;

#[derive(Clone)]
pub(crate) struct Filter {
    pub model: Option<ModelFilter>,
    /// Empty for any.
    pub station: String,
    /// In microseconds since 1970, from `since` up to but not with `until`.
    pub since: i64,
    pub until: i64,
}

/// The default is for the visits by hand.
#[derive(Clone, Default)]
pub(crate) struct ModelFilter {
    name: String,
    version: Option<u32>,
    /// A line numbers its versions afresh, so `line/m17@3` need not be `m17@3`.
    is_released_version: bool,
}

impl ModelFilter {
    /// `NAME` or `NAME@VERSION`.
    pub fn parse(given: &str) -> Result<Self, String> {
        let released = given.strip_prefix(RELEASED);
        let rest = released.unwrap_or(given);
        let (name, version) = match rest.rsplit_once('@') {
            Some((name, number)) => (name, Some(number.parse().unwrap_or(0))),
            None => (rest, None),
        };
        if name.is_empty() || version == Some(0) {
            let given = text::reveal(&text::clip(given, 64));
            return Err(format!(
                "`{given}` names no model; give NAME or NAME@VERSION, with versions from 1"
            ));
        }
        let is_released_version = released.is_some() && version.is_some();
        Ok(Self { name: name.to_owned(), version, is_released_version })
    }

    fn matches(&self, visit: &VisitSummary) -> bool {
        visit.model == self.name
            && self.version.is_none_or(|version| version == visit.version)
            && (visit.released || !self.is_released_version)
    }
}

impl Filter {
    pub(super) fn scan(&self) -> Scan {
        Scan::Period { since: self.since, until: self.until }
    }

    /// Whether the visit has the model's name, whatever its version.
    pub(super) fn has_name(&self, visit: &VisitSummary) -> bool {
        self.model.as_ref().is_none_or(|model| model.name == visit.model)
    }

    /// Whether the visit has the model and the station, whatever its time.
    pub(super) fn concerns(&self, visit: &VisitSummary) -> bool {
        self.model.as_ref().is_none_or(|model| model.matches(visit))
            && (self.station.is_empty() || self.station == visit.station)
    }

    pub(super) fn counts(&self, visit: &VisitSummary) -> bool {
        visit.has_ended && (self.since..self.until).contains(&visit.time) && self.concerns(visit)
    }

    /// The visits whose measurements count, newest first. Of each model's, a unit's value is that
    /// of the first which has it.
    pub(super) fn measured<'a>(&self, unit: &'a Summary) -> impl Iterator<Item = &'a VisitSummary> {
        unit.visits.iter().rev().filter(|visit| visit.is_judgement() && self.counts(visit))
    }
}
