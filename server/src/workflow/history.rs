//! What is known of a unit, here and along the line.

use std::pin::pin;
use std::sync::Arc;

use crtbench_proto::v1::{ErrorReason, LineState};
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::OwnedSemaphorePermit;

use crate::audit::{Filter, Linked, Record};
use crate::device::{Failure, Recalled, Receipt, Source, check_serial};
use crate::line::{History, Line, Outline};
use crate::runtime::{Context, Identity, Runtime};
use crate::text;
use crate::unit::{FinalValues, Report, ReportBuilder, Scope};

/// An answer, and each way in which it may be incomplete.
pub type WithCaveats<T> = (T, Vec<String>);

/// Which of a unit's values to restore.
pub struct Restore<'a> {
    /// The unit.
    pub serial: &'a str,
    /// The mode that was adjusted last, if absent.
    pub mode: Option<&'a str>,
    /// Go ahead even if newer values may exist.
    pub allow_incomplete: bool,
}

/// Where units' records are kept.
pub(crate) struct Archive<'a> {
    pub runtime: &'a Runtime,
    pub line: Option<&'a Arc<Line>>,
}

impl Archive<'_> {
    /// A unit's records, oldest first.
    pub async fn history(
        &self,
        serial: &str,
    ) -> Result<WithCaveats<BoxStream<'static, Result<Record, Failure>>>, Failure> {
        if let Some(line) = self.line {
            let (history, slot) = self.line_history(line, serial).await?;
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

    /// What a unit's records add up to.
    pub async fn report(&self, serial: &str) -> Result<WithCaveats<ReportBuilder>, Failure> {
        let Some(line) = self.line else {
            return Ok((self.own_report(serial, Scope::Everything).await?, Vec::new()));
        };
        let (mut history, _slot) = self.line_history(line, serial).await?;
        let report = history.report(Scope::Everything).await?;
        check_known(serial, &history.outline)?;
        Ok((report, history.outline.caveats()))
    }

    /// Writes a unit's last values for a device's chip, outputs off.
    pub async fn restore(
        &self,
        device: &str,
        wanted: Restore<'_>,
        context: Context,
    ) -> Result<Receipt, Failure> {
        let source = Source::Unit(wanted.serial.into(), wanted.mode.map(Into::into));
        super::recall(self.runtime, device, source, self.last_values(device, &wanted), context)
            .await
    }

    async fn own_records(
        &self,
        serial: &str,
    ) -> Result<impl Stream<Item = Result<Linked, Failure>> + use<>, Failure> {
        check_serial(serial)?;
        self.runtime.records(Filter { unit: serial.to_owned(), ..Filter::default() }, 0).await
    }

    async fn own_report(&self, serial: &str, scope: Scope) -> Result<ReportBuilder, Failure> {
        let (mut records, mut report) = (pin!(self.own_records(serial).await?), None);
        while let Some(Linked { record, .. }) = records.try_next().await? {
            report.get_or_insert_with(|| ReportBuilder::new(scope)).add(&record);
        }
        report.ok_or_else(|| unknown_unit(serial))
    }

    /// It takes one of the places for queries of the log.
    async fn line_history(
        &self,
        line: &Line,
        serial: &str,
    ) -> Result<(History, OwnedSemaphorePermit), Failure> {
        check_serial(serial)?;
        let (reader, slot) = self.runtime.read_log().await?;
        Ok((line.history(serial, reader).await?, slot))
    }

    async fn last_values(&self, device: &str, wanted: &Restore<'_>) -> Result<Recalled, Failure> {
        let (identity, serial) = (&self.runtime.device(device)?.identity, wanted.serial);
        let own_report = async || {
            self.own_report(serial, Scope::VisitsAndValues).await.map(ReportBuilder::finish)
        };
        let Some(line) = self.line else {
            return choose(&own_report().await?, identity, wanted)
                .map(|values| recalled(serial, values, &[]));
        };
        // Going back to a mode of the visit in hand must not wait for a line that is known to be away.
        if line.status().state == LineState::Away
            && let Ok(report) = &own_report().await
            && let Ok(values) = choose(report, identity, wanted)
            && report.is_of_open_visit(values)
        {
            return Ok(recalled(serial, values, &["the line database is away".into()]));
        }

        let (mut history, _slot) = self.line_history(line, serial).await?;
        let report = history.report(Scope::VisitsAndValues).await?.finish();
        check_known(serial, &history.outline)?;
        let values = choose(&report, identity, wanted)
            .map_err(|failure| with_caveats(failure, &history.outline))?;
        let (doubts, are_grave) = history.doubts_about(values).await?;
        if are_grave && !wanted.allow_incomplete {
            let message = format!(
                "unit {serial} may have newer values than those of {} record {}, so nothing was \
                 sent: {}. Try again later, or accept these with --allow-incomplete",
                values.station,
                values.seq,
                doubts.join("; ")
            );
            return Err(Failure::new(ErrorReason::Incomplete, message));
        }
        Ok(recalled(serial, values, &doubts))
    }
}

fn unknown_unit(serial: &str) -> Failure {
    Failure::new(ErrorReason::NotFound, format!("the log has no unit {serial}"))
}

fn check_known(serial: &str, outline: &Outline) -> Result<(), Failure> {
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
fn with_caveats(failure: Failure, outline: &Outline) -> Failure {
    let caveats = outline.caveats().join("; ");
    match (caveats.is_empty(), &outline.away) {
        (true, _) => failure,
        (false, away) => Failure::new(
            if away.is_some() { ErrorReason::LineUnavailable } else { failure.reason },
            format!("{failure}. That may be incomplete: {caveats}"),
        ),
    }
}

fn choose<'a>(
    report: &'a Report,
    device: &Identity,
    Restore { serial, mode, .. }: &Restore,
) -> Result<&'a FinalValues, Failure> {
    let (chip, simulated) = (device.chassis.chip.name, device.sim.is_some());
    let mut all = report.final_values();
    all.retain(|values| report.fits(values, &device.name, chip, simulated));
    all.iter().copied().rfind(|each| mode.is_none_or(|mode| each.mode == mode)).ok_or_else(|| {
        let message = match mode.filter(|_| !all.is_empty()) {
            Some(mode) => text::unknown("mode", mode, all.iter().map(|each| &*each.mode)),
            None => format!("unit {serial} has no values for this {chip}; run Initialize"),
        };
        Failure::new(ErrorReason::NotFound, message)
    })
}

fn recalled(serial: &str, values: &FinalValues, doubts: &[String]) -> Recalled {
    let mut details = vec![
        ("serial", serial.to_owned()),
        ("from", format!("{} record {}", values.station, values.seq)),
    ];
    let mut notes = Vec::new();
    if values.in_doubt {
        notes.push(
            "a write after these values failed or has no outcome, and is not among them".into(),
        );
    }
    if !doubts.is_empty() {
        details.push(("incomplete", doubts.join("; ")));
        notes.push(format!("there may be newer values: {}", doubts.join("; ")));
    }
    Recalled {
        chip: values.chip.clone(),
        settings: values.settings.clone(),
        mode: Some(values.mode.clone()),
        details,
        note: notes.join("; "),
    }
}
