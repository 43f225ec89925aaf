//! The runs that are only in the log, and those that a crash left open.

use std::sync::Arc;
use std::time::Duration;

use crtbench_proto::v1::run_event::Event;
use crtbench_proto::v1::{self, ErrorReason, RunEnding};
use futures_util::future::join_all;

use super::feed::Feed;
use super::live::Live;
use super::{OpenRun, Runs, hold};
use crate::audit::{Ending, LogError};
use crate::device::{Command, Failure};
use crate::model::{Model, entry};
use crate::profile::Reference;
use crate::runtime::{Context, Request};
use crate::unit::Report;
use crate::workflow::models;

/// How long start-up waits for the last server's runs to be ended.
const RECOVERY_WAIT: Duration = Duration::from_secs(2);

impl Runs {
    /// Stops the sets of the runs that the last server left open, and ends their units.
    pub async fn recover(self: &Arc<Self>) -> Result<(), LogError> {
        let runtime = &self.services.archive.runtime;
        let keys = [OpenRun::PREFIX.to_owned(), OpenRun::PREFIX.replace('/', "0")];
        let all: Vec<Option<OpenRun>> =
            runtime.recorder.log.reader().await?.documents(&*keys[0]..=&keys[1]).await?;
        let mut feeds = Vec::new();
        for mut open in all.into_iter().flatten() {
            // The configuration may have changed since.
            open.members.devices.retain(|name| runtime.device(name).is_ok());
            open.members.eeproms.retain(|name| runtime.eeprom(name).is_ok());
            let report = match self.services.archive.own_visits(&open.serial).await {
                Ok(report) => report,
                Err(failure) => {
                    tracing::error!(%failure, unit = open.serial, "cannot end the last server's run");
                    let _ = tokio::time::timeout(RECOVERY_WAIT, self.stop_set_of(&open)).await;
                    continue;
                }
            };
            let last = report.runs().next_back().map(|(run, _)| run.clone());
            let Some(run) = last.filter(|run| run.ending() == RunEnding::Unspecified) else {
                continue;
            };
            let (model, members) = (self.model_of(&run), open.members.clone());
            let feed = feed_of(&run, model.as_ref());
            let live = Live::new(self.services.clone(), feed.clone(), &open, Vec::new(), None);
            feeds.push(feed.clone());
            self.launch(feed, open, async move {
                hold::recover(&live, (run, &members), model.as_ref(), &report).await
            });
        }
        let ended = join_all(feeds.iter().map(|feed| feed.result()));
        let _ = tokio::time::timeout(RECOVERY_WAIT, ended).await;
        Ok(())
    }

    /// A damaged record must neither keep the server from starting, nor leave a set running.
    async fn stop_set_of(&self, open: &OpenRun) {
        let runtime = &self.services.archive.runtime;
        let stop = |name| {
            let context = Context::server("the last server left its run open");
            runtime.submit(name, Request { command: Command::Stop, context })
        };
        let has_unit =
            |name: &&String| runtime.device(name).is_ok_and(|it| it.view().unit == open.serial);
        join_all(open.members.devices.iter().filter(has_unit).map(|name| stop(name))).await;
    }

    /// A run that has ended, as the log has it.
    pub(super) async fn retell(&self, id: u64) -> Result<Arc<Feed>, Failure> {
        let archive = &self.services.archive;
        let first = archive.runtime.read_log().await?.0.record(id).await?;
        let unknown =
            || Failure::new(ErrorReason::NotFound, format!("this station has had no run {id}"));
        let first = first.filter(|it| it.intent.action == entry::BEGIN);
        let first = first.filter(|it| it.outcome.iter().all(|own| own.result == Ending::Ok));
        let begun = entry::begun(&first.ok_or_else(unknown)?);
        let report: Report = archive.own_visits(&begun.serial).await?;
        let run = report.run_like(&begun).ok_or_else(unknown)?.0.clone();
        if run.ending() == RunEnding::Unspecified {
            let message = format!("the end of run {id} is not on record yet");
            return Err(Failure::new(ErrorReason::LogUnavailable, message));
        }
        let feed = feed_of(&run, self.model_of(&run).as_ref());
        feed.tell(Event::Result(hold::result_in(&report, run)));
        Ok(feed)
    }

    fn model_of(&self, run: &v1::Run) -> Option<Model> {
        let which = Reference { name: run.model.clone(), version: Some(run.version) };
        models::open(&*self.services.models.get(&which).ok()?).ok()
    }
}

/// A feed that has told of a run's beginning, and of the steps that are on record.
fn feed_of(run: &v1::Run, model: Option<&Model>) -> Arc<Feed> {
    let v1::Run { id, station, serial, model: name, version, caller, begin_time, .. } = run.clone();
    let begun = v1::Run {
        id,
        station,
        serial,
        model: name,
        version,
        caller,
        begin_time,
        ..Default::default()
    };
    let feed = Feed::new(begun, model.iter().flat_map(|it| it.turns()).map(Into::into).collect());
    run.steps.iter().for_each(|result| feed.tell(Event::StepEnded(result.clone())));
    feed
}
