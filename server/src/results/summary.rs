//! What is kept of one unit. It is made from the unit's report, so the two agree.
//!
//! Stations of different releases share it on a line, and the line's views read its JSON, so no
//! tag or key may change.

use std::time::Duration;

use crtbench_proto::Named;
use crtbench_proto::v1::{self, RunEnding, Verdict};
use prost::Message;
use serde::{Serialize, Serializer};

use super::layout::{Column, Layout, Layouts};
use crate::text;
use crate::unit::{Report, ReportBuilder, VisitMeasurements};

const CAUSE_LENGTH: usize = 200;
/// What the name of a released model begins with.
pub(super) const RELEASED: &str = "line/";

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Summary {
    #[prost(string, tag = 1)]
    pub serial: String,
    /// Oldest first, with each run that had no visit. There is at least one.
    #[prost(message, repeated, tag = 2)]
    pub visits: Vec<VisitSummary>,
}

#[derive(Clone, PartialEq, Message, Serialize)]
pub(crate) struct VisitSummary {
    #[prost(string, tag = 1)]
    pub station: String,
    /// Without `line/`. Empty if it was done by hand.
    #[prost(string, tag = 2)]
    pub model: String,
    #[prost(uint32, tag = 3)]
    pub version: u32,
    #[prost(bool, tag = 4)]
    pub released: bool,
    #[prost(enumeration = "RunEnding", tag = 5)]
    #[serde(serialize_with = "name_of::<RunEnding, _>")]
    pub ending: i32,
    #[prost(enumeration = "Verdict", tag = 6)]
    #[serde(serialize_with = "name_of::<Verdict, _>")]
    pub verdict: i32,
    /// Whether its verdict is the unit's.
    #[prost(bool, tag = 7)]
    pub decides: bool,
    #[prost(bool, tag = 8)]
    pub has_ended: bool,
    /// When it ended, or else began, in microseconds since 1970.
    #[prost(int64, tag = 9)]
    pub time: i64,
    #[prost(uint64, optional, tag = 10)]
    pub millis: Option<u64>,
    #[prost(string, tag = 11)]
    pub step: String,
    #[prost(string, tag = 12)]
    pub mode: String,
    #[prost(string, tag = 13)]
    pub cause: String,
    #[prost(uint32, tag = 14)]
    pub findings: u32,
    /// For a failure with no step, the kind of its gravest finding.
    #[prost(enumeration = "v1::FindingKind", tag = 15)]
    #[serde(serialize_with = "name_of::<v1::FindingKind, _>")]
    pub finding: i32,
    #[prost(sfixed64, tag = 16)]
    pub layout: i64,
    /// One for each of the layout's columns. Only a visit that passed or failed has any.
    #[prost(double, repeated, tag = 17)]
    pub values: Vec<f64>,
    /// Whether it had more measurements than are kept.
    #[prost(bool, tag = 18)]
    pub is_cut: bool,
}

impl Summary {
    /// Takes a report of `Scope::EachVisit`. There is none if the unit was never begun nor run.
    pub fn new(serial: &str, report: ReportBuilder, layouts: &mut Layouts) -> Option<Self> {
        let (report, mut measured) = report.finish_by_visit();
        let mut visits: Vec<_> =
            (0..report.visits.len()).map(|place| VisitSummary::new(&report, place)).collect();
        report.deciding_visit().into_iter().for_each(|place| visits[place].decides = true);
        let mut alone = Vec::new();
        for (run, place) in report.runs() {
            match place {
                Some(place) => visits[place].add_run(run),
                None => alone.push(VisitSummary::of_run(run)),
            }
        }
        for (place, visit) in visits.iter_mut().enumerate().filter(|(_, it)| it.is_judgement()) {
            visit.add_measurements(measured.remove(&place).unwrap_or_default(), layouts);
        }
        if visits.is_empty() {
            alone.last_mut()?.decides = true;
        }
        for run in alone {
            let before = visits.iter().rposition(|visit| visit.time <= run.time);
            visits.insert(before.map_or(0, |place| place + 1), run);
        }
        for visit in &mut visits {
            if visit.ending() != RunEnding::Failed || !visit.step.is_empty() {
                visit.finding = 0;
            }
        }
        Some(Self { serial: serial.to_owned(), visits })
    }

    pub fn deciding(&self) -> Option<&VisitSummary> {
        self.visits.iter().rfind(|visit| visit.decides)
    }

    /// The time of its verdict, and the earliest and the latest of all its visits' times.
    pub fn times(&self) -> [i64; 3] {
        let times = || self.visits.iter().map(|visit| visit.time);
        [self.deciding().map(|visit| visit.time), times().min(), times().max()]
            .map(Option::unwrap_or_default)
    }

    /// A reference set comes back every day. Catching up on an old log must read it only once.
    pub fn is_long(&self) -> bool {
        self.visits.len() > 4
    }

    pub fn layouts(&self) -> impl Iterator<Item = i64> {
        self.visits.iter().map(|visit| visit.layout)
    }
}

impl VisitSummary {
    fn new(report: &Report, place: usize) -> Self {
        let (visit, findings) = (&report.visits[place], report.findings_of(place));
        let has_ended = visit.ended.is_some();
        // Those of a visit that goes on change with every record.
        let findings = if has_ended { &findings[..] } else { &[] };
        let ending = match visit.verdict {
            Verdict::Pass => RunEnding::Passed,
            Verdict::Fail => RunEnding::Failed,
            Verdict::Abort => RunEnding::Aborted,
            Verdict::Unspecified => RunEnding::Unspecified,
        };
        let gravest = findings.first().filter(|_| ending != RunEnding::Passed);
        let length = visit.ended.map(|ended| ended.duration_since(visit.began).as_millis());
        Self {
            station: storable(&visit.station),
            ending: ending.into(),
            verdict: visit.verdict.into(),
            has_ended,
            time: visit.ended.unwrap_or(visit.began).as_microsecond(),
            // A clock that was set back gives no length.
            millis: length.and_then(|millis| millis.try_into().ok()),
            cause: gravest.map(|each| cause(&each.text)).unwrap_or_default(),
            findings: findings.len() as u32,
            finding: gravest.map(|each| each.kind).unwrap_or_default(),
            ..Self::default()
        }
    }

    fn of_run(run: &v1::Run) -> Self {
        let began = run.begin_time.unwrap_or_default();
        let time = began.seconds * 1_000_000 + i64::from(began.nanos / 1000);
        let mut own = Self { station: storable(&run.station), time, ..Self::default() };
        own.add_run(run);
        let length = own.millis.unwrap_or_default().cast_signed();
        own.time = time.saturating_add(length.saturating_mul(1000));
        own
    }

    fn add_run(&mut self, run: &v1::Run) {
        (self.model, self.version) = (storable(model_name(&run.model)), run.version);
        self.released = run.model.starts_with(RELEASED);
        // A crash can come between the visit's end and the run's, and the visit's verdict stands.
        let is_overruled = self.is_judgement() && self.ending != run.ending;
        if run.ending() == RunEnding::Unspecified || is_overruled {
            return;
        }
        let is_judged = matches!(run.ending(), RunEnding::Passed | RunEnding::Failed);
        if !(is_judged && self.has_ended) {
            self.ending = run.ending;
        }
        let length = run.duration.and_then(|length| Duration::try_from(length).ok());
        self.millis = length.and_then(|length| length.as_millis().try_into().ok());
        (self.step, self.mode) = (storable(&run.failed_step), storable(&run.failed_mode));
        (self.cause, self.has_ended) = (cause(&run.cause), true);
    }

    fn add_measurements(&mut self, measured: VisitMeasurements, layouts: &mut Layouts) {
        let finite = |number: f64| Some(number).filter(|number| number.is_finite());
        let mut columns = Vec::new();
        for ((name, mode), last) in measured.last {
            let Some(value) = finite(last.value.0) else { continue };
            let [low, high] = [last.low, last.high].map(|limit| finite(limit?.0));
            let [name, mode, unit] = [&name, &mode, &last.unit].map(|text| storable(text));
            columns.push(Column { name, mode, unit, low, high });
            self.values.push(value);
        }
        (self.layout, self.is_cut) = (layouts.add(Layout { columns }), measured.is_cut);
    }

    /// Whether it says that the set is good, or that it is bad.
    pub fn is_judgement(&self) -> bool {
        matches!(self.ending(), RunEnding::Passed | RunEnding::Failed)
    }
}

/// A model and its released copy are one model.
pub(crate) fn model_name(recorded: &str) -> &str {
    recorded.strip_prefix(RELEASED).unwrap_or(recorded)
}

/// PostgreSQL's JSON cannot hold a NUL.
fn storable(text: &str) -> String {
    text.replace('\0', "\u{fffd}")
}

fn cause(text: &str) -> String {
    storable(&text::clip(text, CAUSE_LENGTH))
}

/// An enum's short name, or null if it is unspecified.
fn name_of<E: Named + TryFrom<i32>, S: Serializer>(code: &i32, out: S) -> Result<S::Ok, S::Error> {
    E::try_from(*code).ok().filter(|_| *code != 0).map(|value| value.name()).serialize(out)
}
