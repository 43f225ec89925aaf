//! Starts a run, or refuses it with nothing sent.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use crtbench_proto::v1::{self, ErrorReason};
use futures_util::StreamExt;
use tokio::time::Instant;

use super::feed::Feed;
use super::live::Live;
use super::{Events, OpenRun, Runs, course};
use crate::audit::{Document, IfUnwritable, Outcome, Record};
use crate::device::Failure;
use crate::model::entry::{self, Entry};
use crate::profile::Reference;
use crate::runtime::Context;
use crate::workflow::models;
use crate::{limits, text};

/// Long enough to reload a page, or to connect again.
const USUAL_GRACE: Duration = Duration::from_secs(3);
const LONGEST_GRACE: Duration = Duration::from_secs(60);

/// A request for a run.
pub(crate) struct Wanted {
    pub model: Reference,
    pub serial: String,
    pub grace: Option<Duration>,
}

impl Runs {
    /// Gives the run's events, and keeps it alive until those are dropped.
    pub async fn start(
        self: &Arc<Self>,
        wanted: Wanted,
        mut context: Context,
    ) -> Result<Events, Failure> {
        context.first_tried.get_or_insert_with(Instant::now);
        let runs = self.clone();
        // A task of its own, so that a hang-up leaves no run on record that nobody carries out.
        let starting = async move {
            let asked = format!("{} {}", wanted.model, wanted.serial);
            match runs.begin(&wanted, &asked, &context).await {
                Ok(events) => Ok(events),
                Err(failure) => {
                    let recorder = &runs.services.archive.runtime.recorder;
                    let mut intent = recorder.intent(None, entry::BEGIN, &context);
                    intent.add_details([("asked", text::clip(&asked, limits::REASON_LENGTH))]);
                    Err(recorder.turn_away(intent, failure).await)
                }
            }
        };
        let started = self.tracker.spawn_on(starting, &self.thread).await;
        started.unwrap_or_else(|_| Err(Failure::shutting_down()))
    }

    async fn begin(
        self: &Arc<Self>,
        wanted: &Wanted,
        asked: &str,
        context: &Context,
    ) -> Result<Events, Failure> {
        let (services, runtime) = (&self.services, &self.services.archive.runtime);
        let mut devices: Vec<_> =
            runtime.devices.iter().map(|it| (it.clone(), it.next_stop())).collect();
        context.check_form(limits::NAME_LENGTH)?;
        let digest = context.digest(entry::BEGIN, asked, "");
        if let Some(first) = runtime.recorder.look_up(context, &digest).await {
            return self.follow(first?.record.seq, 0, true).await;
        }
        let grace = grace(wanted.grace)?;
        let stored = services.models.usable(&wanted.model)?;
        let model = models::open(&stored)?;
        let members = services.check_station(&model).map_err(|failure| Failure {
            message: format!(
                "this station cannot run {}@{}: {failure}",
                stored.name, stored.version
            ),
            ..failure
        })?;
        let serial = services.archive.serials.admit(&wanted.serial).await?.serial;
        services.check_unit(&model, &serial).await?;
        devices.retain(|(device, _)| members.devices.contains(&device.identity.name));

        let turn = self.starting.lock().await;
        if let Some(first) = runtime.recorder.look_up(context, &digest).await {
            drop(turn);
            return self.follow(first?.record.seq, 0, true).await;
        }
        let open = OpenRun::new(serial, members);
        self.check_no_other_run(&open)?;
        services.check_free(&open.members, &open.serial)?;
        let about =
            v1::Run { model: stored.name.clone(), version: stored.version, ..Default::default() };
        let run = self.record_beginning(&about, &open, context, digest).await?;

        let feed = Feed::new(run.clone(), model.turns().into_iter().map(Into::into).collect());
        let events = feed.events(0, feed.attend()).boxed();
        let live = Live::new(services.clone(), feed.clone(), &open, devices, Some(&model));
        let asked_at = context.first_tried.unwrap_or_else(Instant::now).into_std();
        let (members, watched) = (open.members.clone(), feed.clone());
        self.launch(feed, open, async move {
            let upkeep = async {
                tokio::join!(watched.abort_if_left(grace), live.renew_leases());
                pending().await
            };
            tokio::select! {
                result = course::drive(&live, (run, &members), &model, asked_at) => result,
                never = upkeep => never,
            }
        });
        Ok(events)
    }

    fn check_no_other_run(&self, new: &OpenRun) -> Result<(), Failure> {
        let lists = self.lists.lock();
        if lists.is_closing {
            return Err(Failure::shutting_down());
        }
        for (feed, other) in &lists.under_way {
            let (id, serial) = (feed.id(), &other.serial);
            let shared = new.members.all().find(|name| other.members.all().any(|own| own == *name));
            let what = match shared {
                _ if *serial == new.serial => format!("unit {serial} is in run {id} already"),
                Some(name) => format!("{name} is in run {id}, with unit {serial}"),
                None => continue,
            };
            let message =
                format!("{what}; wait for its end, or abort it (`crtbench runs abort {id}`)");
            return Err(Failure::new(ErrorReason::WrongState, message));
        }
        Ok(())
    }

    async fn record_beginning(
        &self,
        about: &v1::Run,
        open: &OpenRun,
        context: &Context,
        digest: String,
    ) -> Result<v1::Run, Failure> {
        let mut intent =
            self.services.intent(Entry::begin(about), &open.serial, &open.members, context);
        (intent.request_id, intent.digest) = (context.request_id.clone(), digest);
        self.services.archive.line.iter().for_each(|line| line.stamp(&intent));
        let (log, outcome) = (&self.services.archive.runtime.recorder.log, Outcome::default());
        let document = Some(Document::new(open.key.clone(), open));
        let seq = log.note(&intent, &outcome, document, IfUnwritable::Drop).await;
        Ok(entry::begun(&Record { seq: seq.map_err(Failure::unwritable)?, intent, outcome: None }))
    }
}

fn grace(given: Option<Duration>) -> Result<Duration, Failure> {
    match given.unwrap_or(USUAL_GRACE) {
        time if time <= LONGEST_GRACE => Ok(time),
        time => {
            let message =
                format!("a run waits at most {LONGEST_GRACE:?} for its starter, not {time:?}");
            Err(Failure::new(ErrorReason::BadRequest, message))
        }
    }
}
