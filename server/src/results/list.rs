//! A page of units.

use crtbench_proto::v1::{self, Verdict};

use super::summary::RELEASED;
use super::{Filter, Layouts, Question, Scan, Summary, VisitSummary, duration, timestamp};

/// A unit's place in the list: the time of its verdict, and then its serial.
pub(crate) type Place = (i64, String);

#[derive(Clone)]
pub(crate) struct UnitList {
    filter: Filter,
    verdict: Option<Verdict>,
    with_findings: bool,
    size: usize,
    /// Of the last unit so far.
    place: Place,
    page: v1::ListUnitsResponse,
}

impl UnitList {
    pub fn new(
        filter: Filter,
        (verdict, with_findings): (Option<Verdict>, bool),
        size: usize,
        token: &str,
    ) -> Result<Self, &'static str> {
        let mut place = (filter.until, String::new());
        if !token.is_empty() {
            let parts = token.split_once(':');
            let given = parts.and_then(|(time, serial)| Some((time.parse().ok()?, serial.into())));
            let given = given.filter(|(_, serial): &Place| !serial.contains('\0'));
            place = place.min(given.ok_or("the page token is not one that this server gave")?);
        }
        Ok(Self { filter, verdict, with_findings, size, place, page: Default::default() })
    }

    pub fn finish(self) -> v1::ListUnitsResponse {
        self.page
    }
}

impl Question for UnitList {
    fn scan(&self) -> Scan {
        Scan::Newest { since: self.filter.since, after: self.place.clone() }
    }

    fn take(&mut self, unit: &Summary, _: &Layouts) -> bool {
        let is_wanted = |deciding: &&VisitSummary| {
            self.verdict.is_none_or(|verdict| verdict == deciding.verdict())
                && (deciding.findings > 0 || !self.with_findings)
                && unit.visits.iter().any(|visit| self.filter.concerns(visit))
        };
        let Some(deciding) = unit.deciding().filter(is_wanted) else { return true };
        if self.page.units.len() == self.size {
            self.page.next_page_token = format!("{}:{}", self.place.0, self.place.1);
            return false;
        }
        let mut others: Vec<&VisitSummary> = Vec::new();
        for visit in unit.visits.iter().rev().filter(|visit| visit.is_judgement()) {
            if others.iter().chain([&deciding]).all(|seen| seen.model != visit.model) {
                others.push(visit);
            }
        }
        self.page.units.push(v1::UnitResult {
            serial: unit.serial.clone(),
            verdict: deciding.verdict,
            findings: deciding.findings,
            deciding: Some(result(deciding)),
            visits: unit.visits.len() as u32,
            other_models: others.into_iter().rev().map(result).collect(),
        });
        self.place = (deciding.time, unit.serial.clone());
        true
    }
}

fn result(visit: &VisitSummary) -> v1::VisitResult {
    v1::VisitResult {
        station: visit.station.clone(),
        model: [if visit.released { RELEASED } else { "" }, &visit.model].concat(),
        version: visit.version,
        ending: visit.ending,
        has_ended: visit.has_ended,
        time: Some(timestamp(visit.time)),
        duration: visit.millis.map(duration),
        failed_step: visit.step.clone(),
        failed_mode: visit.mode.clone(),
        cause: visit.cause.clone(),
    }
}
