//! What is known of a unit, here and along the line.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use crtbench_proto::v1::{ErrorReason, LineState};
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::serials::{Found, Serials};
use crate::audit::{Filter, Linked, Record};
use crate::config::Pattern;
use crate::device::Failure;
use crate::line::{CATCH_UP, History, Line, Outline};
use crate::runtime::Runtime;
use crate::text;
use crate::unit::{Report, ReportBuilder, Scope};

/// An answer, and each way in which it may be incomplete.
pub type WithCaveats<T> = (T, Vec<String>);

type Records = BoxStream<'static, Result<Record, Failure>>;

/// How long a request that can do without it waits for the line to give a unit's records.
const LINE_WAIT: Duration = Duration::from_secs(2);

/// Where units' records are kept.
pub(crate) struct Archive {
    pub runtime: Arc<Runtime>,
    pub line: Option<Arc<Line>>,
    pub serials: Serials,
}

impl Archive {
    pub fn new(runtime: Arc<Runtime>, line: Option<Arc<Line>>, pattern: Option<Pattern>) -> Self {
        Self { serials: Serials::new(runtime.clone(), line.clone(), pattern), runtime, line }
    }

    /// A unit's records, oldest first.
    pub async fn history(&self, given: &str) -> Result<WithCaveats<Records>, Failure> {
        let found = self.serials.find(given).await?;
        self.explain(&found, self.records(&found.serial).await).await
    }

    /// A unit's serial, and what its records add up to.
    pub async fn report(
        &self,
        given: &str,
    ) -> Result<(String, WithCaveats<ReportBuilder>), Failure> {
        let found = self.serials.find(given).await?;
        let report = self.explain(&found, self.add_up(&found.serial).await).await?;
        Ok((found.serial, report))
    }

    /// A report for a request that must go ahead without the line, and why it lacks the other stations'
    /// records if it does. With `waits`, they are given time to send their last ones.
    pub async fn prompt_report(
        &self,
        serial: &str,
        waits: bool,
    ) -> Result<(Report, Option<String>), Failure> {
        let mut incomplete = None;
        if let Some(line) = &self.line {
            let whole = async {
                let status = line.status();
                if status.state == LineState::Away {
                    return Err(status.problem);
                }
                let found = self.line_history(line, serial, waits).await;
                let (mut history, _slot) = found.map_err(|failure| failure.message)?;
                let report = history.report(Scope::VisitsAndValues).await;
                Ok((report.map_err(|error| error.to_string())?.finish(), history.outline.away))
            };
            let time = if waits { CATCH_UP + LINE_WAIT } else { LINE_WAIT };
            let late = |_| Err(format!("the line database gave no answer in {time:?}"));
            match timeout(time, Box::pin(whole)).await.unwrap_or_else(late) {
                Ok((report, away)) => return Ok((report, away.map(alone))),
                Err(cause) => incomplete = Some(alone(cause)),
            }
        }
        Ok((self.own_visits(serial).await?, incomplete))
    }

    /// What this station's records alone say of a unit's visits and values.
    pub async fn own_visits(&self, serial: &str) -> Result<Report, Failure> {
        let mut report = ReportBuilder::new(Scope::VisitsAndValues);
        self.for_each_own(serial, |record| report.add(&record)).await?;
        Ok(report.finish())
    }

    /// Goes through this station's records of a unit, for a write that depends on them.
    pub async fn for_each_own(
        &self,
        serial: &str,
        mut take: impl FnMut(Record),
    ) -> Result<(), Failure> {
        let (reader, _place) = self.runtime.recorder.reader().await?;
        let filter = Filter { unit: serial.into(), ..Filter::default() };
        let mut records = pin!(reader.stream(filter, 0).await?);
        while let Some(Linked { record, .. }) = records.try_next().await? {
            take(record);
        }
        Ok(())
    }

    /// Adds what is known of the unit under a serial that looks like this one.
    pub(super) async fn explain<T>(
        &self,
        found: &Found,
        answer: Result<WithCaveats<T>, Failure>,
    ) -> Result<WithCaveats<T>, Failure> {
        match answer {
            Ok((answer, caveats)) => {
                Ok((answer, caveats.into_iter().chain(found.caveat()).collect()))
            }
            Err(failure) if failure.reason == ErrorReason::NotFound => {
                let hints =
                    self.serials.case_note(&found.serial).await?.into_iter().chain(found.caveat());
                let message = text::clauses([failure.message.clone()].into_iter().chain(hints));
                Err(Failure { message, ..failure })
            }
            Err(failure) => Err(failure),
        }
    }

    async fn records(&self, serial: &str) -> Result<WithCaveats<Records>, Failure> {
        if let Some(line) = &self.line {
            let (history, slot) = self.line_history(line, serial, true).await?;
            check_known(serial, &history.outline)?;
            let caveats = history.outline.caveats();
            let records = history.into_records().map(move |record| {
                let _held_until_the_end = &slot;
                Ok(record?)
            });
            return Ok((records.boxed(), caveats));
        }
        let mut records = self.own_records(serial).await?.map_ok(|each| each.record).boxed();
        let first = records.try_next().await?.ok_or_else(|| unknown_unit(serial))?;
        Ok((stream::iter([Ok(first)]).chain(records).boxed(), Vec::new()))
    }

    async fn add_up(&self, serial: &str) -> Result<WithCaveats<ReportBuilder>, Failure> {
        let Some(line) = &self.line else {
            return Ok((self.own_report(serial, Scope::Everything).await?, Vec::new()));
        };
        let (mut history, _slot) = self.line_history(line, serial, true).await?;
        let report = history.report(Scope::Everything).await?;
        check_known(serial, &history.outline)?;
        Ok((report, history.outline.caveats()))
    }

    async fn own_records(
        &self,
        serial: &str,
    ) -> Result<impl Stream<Item = Result<Linked, Failure>> + use<>, Failure> {
        self.runtime.records(Filter { unit: serial.to_owned(), ..Filter::default() }, 0).await
    }

    pub(super) async fn own_report(
        &self,
        serial: &str,
        scope: Scope,
    ) -> Result<ReportBuilder, Failure> {
        let (mut records, mut report) = (pin!(self.own_records(serial).await?), None);
        while let Some(Linked { record, .. }) = records.try_next().await? {
            report.get_or_insert_with(|| ReportBuilder::new(scope)).add(&record);
        }
        report.ok_or_else(|| unknown_unit(serial))
    }

    /// It takes one of the places for queries of the log.
    pub(super) async fn line_history(
        &self,
        line: &Line,
        serial: &str,
        waits: bool,
    ) -> Result<(History, OwnedSemaphorePermit), Failure> {
        let (reader, slot) = self.runtime.read_log().await?;
        Ok((line.history(serial, reader, waits).await?, slot))
    }
}

pub(super) fn alone(cause: String) -> String {
    format!("only this station's records are known: {cause}")
}

fn unknown_unit(serial: &str) -> Failure {
    Failure::new(ErrorReason::NotFound, format!("the log has no unit {serial}"))
}

pub(super) fn check_known(serial: &str, outline: &Outline) -> Result<(), Failure> {
    if !outline.is_empty() {
        return Ok(());
    }
    Err(match &outline.away {
        Some(cause) => Failure::new(
            ErrorReason::LineUnavailable,
            format!("this station has no unit {serial}, and {cause}"),
        ),
        None => with_caveats(
            Failure::new(ErrorReason::NotFound, format!("the line has no unit {serial}")),
            outline,
        ),
    })
}

/// "There is none" is itself an answer that may be incomplete.
pub(super) fn with_caveats(failure: Failure, outline: &Outline) -> Failure {
    let caveats = outline.caveats().join("; ");
    match (caveats.is_empty(), &outline.away) {
        (true, _) => failure,
        (false, away) => Failure::new(
            if away.is_some() { ErrorReason::LineUnavailable } else { failure.reason },
            format!("{failure}. That may be incomplete: {caveats}"),
        ),
    }
}
