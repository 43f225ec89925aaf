//! Brings the station's summaries up to its log.

use std::collections::HashSet;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::audit::{Filter, Head, Log, LogError, Reader, Summaries, SummariesError};
use crate::results::{ACTIONS, Controls, ControlsBuilder, Layouts, Summary};
use crate::unit::{ReportBuilder, Scope};

/// The links whose units are summed up and saved together.
const STRETCH: u64 = 2000;
/// The log syncs an outcome within half of this.
const SYNC_WAIT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(10);

impl From<LogError> for SummariesError {
    fn from(error: LogError) -> Self {
        Self::Unavailable(format!("the audit log cannot be read: {error}"))
    }
}

/// Starts again from nothing if the file `is_damaged`, or turns out to be.
pub(super) async fn sum_up(log: &Log, is_damaged: bool) -> Result<(), SummariesError> {
    if !is_damaged {
        match catch_up(log).await {
            Err(SummariesError::Damaged(cause)) => {
                tracing::warn!(cause, "making the summaries of units again");
            }
            other => return other,
        }
    }
    Summaries::delete(&log.summaries_path())?;
    catch_up(log).await
}

async fn catch_up(log: &Log) -> Result<(), SummariesError> {
    let mut reader = log.reader().await?;
    let result = catch_up_with(log, &mut reader).await;
    reader.close().await;
    result
}

async fn catch_up_with(log: &Log, reader: &mut Reader) -> Result<(), SummariesError> {
    let mut file = Summaries::open(&log.summaries_path())?;
    let mut done = file.prepare()?;
    if reader.head_at(done.link).await?.as_ref() != Some(&done) {
        return Err(SummariesError::Damaged("the log was restored or replaced".into()));
    }
    let (end, mut long_units) = (synced_end(log, reader).await?, HashSet::new());
    while done.link < end {
        let link = (done.link + STRETCH).min(end);
        let (mut units, mut layouts) = (Vec::new(), Layouts::default());
        for serial in reader.units_touched(&ACTIONS, done.link, link).await? {
            if !long_units.contains(&serial) {
                units.extend(read_unit(reader, serial, end, &mut layouts).await?);
            }
        }
        // A link that was cut out of the log must not stop the count.
        let Some(head) = reader.head_at(link).await? else {
            file.save(&units, &layouts, &Head::default())?;
            done.link = link;
            continue;
        };
        file.save(&units, &layouts, &head)?;
        let long = units.into_iter().map(|(summary, _)| summary).filter(Summary::is_long);
        long_units.extend(long.map(|summary| summary.serial));
        done = head;
    }
    Ok(())
}

/// Where to stop. An entry that a power cut could take back must not be counted, so it waits for
/// the log's next sync if that matters.
async fn synced_end(log: &Log, reader: &mut Reader) -> Result<u64, LogError> {
    let now = log.progress();
    if now.link - now.synced > STRETCH
        || !reader.units_touched(&ACTIONS, now.synced, now.link).await?.is_empty()
    {
        let synced = async {
            while log.progress().synced < now.link {
                sleep(POLL).await;
            }
        };
        let _ = timeout(SYNC_WAIT, synced).await;
    }
    Ok(log.progress().synced)
}

/// A unit as it stood when the chain ended at `end`.
async fn read_unit(
    reader: &mut Reader,
    serial: String,
    end: u64,
    layouts: &mut Layouts,
) -> Result<Option<(Summary, Controls)>, LogError> {
    let filter = Filter { unit: serial, ..Filter::default() };
    let (mut report, mut controls) =
        (ReportBuilder::new(Scope::EachVisit), ControlsBuilder::default());
    let mut rest = Some(1..=u64::MAX);
    while let Some(seqs) = rest {
        let page;
        (page, rest) = reader.short_page_as_of(end, &filter, seqs).await?;
        for each in page {
            report.add(&each.record);
            controls.add(&each.record, layouts);
        }
    }
    Ok(Summary::new(&filter.unit, report, layouts).map(|summary| (summary, controls.finish())))
}
