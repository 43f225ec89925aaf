//! The station, as one run's `Bench`.

mod instruments;
mod procedures;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crtbench_proto::v1::run_event::Event;
use crtbench_proto::v1::{self, ErrorReason, Verdict};
use futures_util::future::{BoxFuture, FutureExt, select_all};
use tokio_util::sync::CancellationToken;

use super::bench::{Bench, Job, Outcome, Reply, Snapshot};
use super::feed::Feed;
use super::hold::{Members, label, lease_label};
use super::{OpenRun, Services};
use crate::align::Criterion;
use crate::audit::{self, Document, IfUnwritable, Measurement};
use crate::chip::{Chassis, Procedure, Settings};
use crate::device::{Context, Failure, Receipt, Request, State};
use crate::instrument::GeneratorInUse;
use crate::model::entry::{self, Entry};
use crate::model::{Instruments, Model, Setback, Storage};
use crate::runtime::{self, Device, Member, Runtime};
use crate::unit::{FinalValues, Report, RunTerms};
use crate::workflow::eeprom::maps::MapChoice;
use crate::workflow::eeprom::{self, Load, Programming};
use crate::workflow::restore::Restore;
use crate::workflow::units;

/// Well within the time for which a run takes its leases.
const RENEWAL: Duration = Duration::from_secs(600);

/// A device, and the token that its next Stop will cancel.
pub(super) type Watched = (Arc<Device>, CancellationToken);

pub(super) struct Live {
    services: Services,
    feed: Arc<Feed>,
    run: v1::Run,
    members: Members,
    devices: Vec<Watched>,
    /// The key of the document that says that the run is open.
    key: String,
    /// The model's generators, and those once they have been taken.
    generator_names: Vec<String>,
    generators: tokio::sync::OnceCell<Vec<GeneratorInUse>>,
}

fn by_tokio(context: Context) -> runtime::Context {
    context.map_times(tokio::time::Instant::from_std)
}

impl Live {
    pub fn new(
        services: Services,
        feed: Arc<Feed>,
        open: &OpenRun,
        devices: Vec<Watched>,
        model: Option<&Model>,
    ) -> Self {
        Self {
            services,
            run: feed.run(),
            feed,
            members: open.members.clone(),
            devices,
            key: open.key.clone(),
            generator_names: model.map(Model::generators).unwrap_or_default(),
            generators: Default::default(),
        }
    }

    fn runtime(&self) -> &Arc<Runtime> {
        &self.services.archive.runtime
    }

    fn device(&self, name: &str) -> &Arc<Device> {
        self.runtime().device(name).expect("a run's members are the station's")
    }

    /// It never returns.
    pub async fn renew_leases(&self) {
        loop {
            tokio::time::sleep(RENEWAL).await;
            for member in self.members.all().flat_map(|name| self.runtime().member(name)) {
                if let Some(own) =
                    member.lease().filter(|it| it.lease.label == lease_label(&self.run))
                {
                    let _ = member.renew(own.lease.id, self.run.caller.clone());
                }
            }
        }
    }

    fn map(&self, storage: &Storage) -> MapChoice {
        let label = format!("{} of model {}", storage.file, label(&self.run));
        MapChoice::OfModel { text: storage.text.clone(), golden: storage.golden.clone(), label }
    }
}

impl Bench for Live {
    fn now(&self) -> Instant {
        runtime::now().instant
    }

    async fn sleep(&self, time: Duration) {
        tokio::time::sleep(time).await;
    }

    fn chassis(&self, device: &str) -> &Chassis {
        &self.device(device).identity.chassis
    }

    fn look(&self, member: &str) -> Snapshot {
        let member = self.runtime().member(member).expect("a run's members are the station's");
        let Member::Device(device) = member else {
            let (lease, (mode, settings)) = (member.lease().map(|it| it.lease), Default::default());
            return Snapshot { state: State::Stopped, unit: member.unit(), lease, mode, settings };
        };
        let view = device.view();
        let settings = view.shadow.adjustments(&view.identity.chassis.chip.map);
        let lease = view.tenure.map(|held| held.lease);
        Snapshot { state: view.state, unit: view.unit, lease, mode: view.mode, settings }
    }

    fn called_off(&self) -> Option<String> {
        self.feed.cause_of_abort()
    }

    fn stopped(&self) -> Option<String> {
        let found = self.devices.iter().find(|(_, stopped)| stopped.is_cancelled());
        found.map(|(device, _)| device.identity.name.clone())
    }

    async fn until<T>(&self, find: impl Fn() -> Option<T>) -> T {
        let mut feeds: Vec<_> =
            self.devices.iter().map(|(device, _)| device.subscribe().1).collect();
        loop {
            // A token that is cancelled while `find` looks must still wake this.
            let tokens =
                self.devices.iter().map(|(_, stopped)| stopped).chain([&self.feed.aborted]);
            let tokens = tokens.filter(|token| !token.is_cancelled());
            let mut news: Vec<BoxFuture<()>> =
                tokens.map(|token| token.cancelled().boxed()).collect();
            if let Some(found) = find() {
                return found;
            }
            news.extend(feeds.iter_mut().map(|feed| feed.recv().map(drop).boxed()));
            select_all(news).await;
        }
    }

    async fn submit(&self, member: &str, request: Request) -> Result<Receipt, Failure> {
        let request = request.map_times(tokio::time::Instant::from_std);
        units::submit(&self.services.archive, member, request).await
    }

    async fn read_status(&self, device: &str) -> Result<(), Failure> {
        self.device(device).read_status().await.map(drop)
    }

    async fn begin_unit(
        &self,
        on: &[String],
        leases: &[u64],
        context: Context,
    ) -> Result<String, Failure> {
        let archive = &self.services.archive;
        let receipts =
            units::begin(archive, &self.run.serial, on, by_tokio(context), leases).await?;
        Ok(crate::text::clauses(receipts.into_iter().map(|receipt| receipt.note)))
    }

    async fn end_unit(
        &self,
        verdict: Verdict,
        terms: &RunTerms,
        context: Context,
    ) -> Result<(), Failure> {
        units::end_run(&self.services.archive, &self.run.serial, verdict, terms, by_tokio(context))
            .await
    }

    async fn report(&self) -> Result<Report, Failure> {
        Ok(self.services.archive.prompt_report(&self.run.serial, false).await?.0)
    }

    async fn record(&self, entry: Entry) -> Result<u64, Failure> {
        let closed = (entry.action == entry::END).then(|| Document::new(self.key.clone(), &()));
        let context = runtime::Context { caller: self.run.caller.clone(), ..Default::default() };
        let intent = self.services.intent(entry, &self.run.serial, &self.members, &context);
        let log = &self.runtime().recorder.log;
        let commit = log.note(&intent, &audit::Outcome::default(), closed, IfUnwritable::Defer);
        commit.await.map_err(|cause| {
            let message = format!("the audit log cannot be written: {cause}");
            Failure::new(ErrorReason::LogUnavailable, message)
        })
    }

    fn tell(&self, event: Event) {
        self.feed.tell(event);
    }

    async fn ask(&self, question: v1::Question) -> Result<Reply, String> {
        self.feed.ask(question).await
    }

    async fn show_mode(&self, generator: &str, mode: &str, job: Job<'_>) -> Result<(), Setback> {
        self.show(generator, mode, job).await
    }

    async fn align(
        &self,
        recipe: &str,
        only: Option<&[String]>,
        instruments: &Instruments,
        job: Job<'_>,
    ) -> Outcome {
        self.align_with(recipe, only, instruments, job).await
    }

    async fn measure(
        &self,
        limits: &[Criterion],
        settle: Duration,
        instruments: &Instruments,
        job: Job<'_>,
    ) -> Result<(Vec<Measurement>, String), Setback> {
        self.read(limits, settle, instruments, job).await
    }

    async fn procedure(&self, which: Procedure, within: Option<Duration>, job: Job<'_>) -> Outcome {
        self.run_procedure(which, within, job).await
    }

    async fn restore(
        &self,
        job: Job<'_>,
    ) -> Result<(Receipt, BTreeMap<String, Settings>), Failure> {
        let (archive, serial) = (&self.services.archive, self.run.serial.as_str());
        let identity = &self.device(job.device).identity;
        let (chip, simulated) = (identity.chassis.chip.name, identity.sim.is_some());
        // The defaults that this run has just sent are no values to restore.
        let adjusted = archive.pick_values(serial, false, |report| {
            let is_own = |it: &&FinalValues| {
                report.is_adjusted(it) && report.fits(it, job.device, chip, simulated)
            };
            let all: Vec<_> = report.final_values().into_iter().filter(is_own).collect();
            if all.is_empty() {
                let message =
                    format!("no earlier visit has left unit {serial} values for this {chip}");
                return Err(Failure::new(ErrorReason::NotFound, message).on(job.device));
            }
            Ok((all.iter().map(|it| (it.mode.clone(), it.settings.clone())).collect(), all))
        });
        let (by_mode, _) = adjusted.await?;
        let wanted = Restore { serial, mode: None, allow_incomplete: false };
        Ok((archive.restore(job.device, wanted, by_tokio(job.context)).await?, by_mode))
    }

    async fn load(&self, from: &Storage, mode: &str, job: Job<'_>) -> Result<Receipt, Failure> {
        let wanted = Load {
            serial: self.run.serial.clone(),
            eeprom: from.eeprom.clone(),
            map: self.map(from),
            device: job.device.into(),
            mode: Some(mode.into()),
            force: false,
            leases: Vec::new(),
        };
        eeprom::load(&self.services.archive, &self.services.maps, wanted, by_tokio(job.context))
            .await
    }

    async fn program(&self, storage: &Storage, context: Context) -> Result<Receipt, Failure> {
        let wanted = Programming {
            serial: self.run.serial.clone(),
            eeprom: storage.eeprom.clone(),
            map: self.map(storage),
            golden: None,
            force: false,
            allow_incomplete: false,
            leases: Vec::new(),
        };
        eeprom::program(&self.services.archive, &self.services.maps, wanted, by_tokio(context))
            .await
    }
}
