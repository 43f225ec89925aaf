//! The bench, as programs see it. It only puts the parts together and hands each call on.

mod eeproms;
mod gauges;
mod models;
mod profiles;
mod released;
mod workflows;

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::Stream;
pub use released::*;
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio_util::sync::CancellationToken;

use crate::audit::{self, Filter, Head, Intent, Linked, Log, LogError, Reader};
use crate::chip::Assignment;
use crate::config::Config;
use crate::instrument::Instruments;
use crate::line::Line;
use crate::metrics::Metrics;
use crate::runtime::{self, Recorder, Runtime};
use crate::workflow::eeprom::maps::{self, Maps};
use crate::workflow::history::Archive;
use crate::workflow::modes::ModeNames;
use crate::workflow::procedure::Procedures;
use crate::workflow::results::Results;
use crate::workflow::run::{Runs, Services};
use crate::workflow::{self, Tasks, WorkThread, units};

/// Why a station cannot open.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// A bus cannot be used.
    #[error(transparent)]
    Bus(#[from] BusSetupError),
    /// The log cannot be opened.
    #[error(transparent)]
    Log(#[from] audit::OpenError),
    /// The log cannot be read.
    #[error("cannot read the audit log: {0}")]
    Recall(#[from] LogError),
}

/// A bench controller.
pub struct Station {
    runtime: Arc<Runtime>,
    line: Option<Arc<Line>>,
    profiles: Arc<Library>,
    maps: Arc<Maps>,
    archive: Arc<Archive>,
    modes: ModeNames,
    tasks: Arc<Tasks>,
    procedures: Arc<Procedures>,
    runs: Arc<Runs>,
    metrics: Metrics,
    pub(crate) instruments: Arc<Instruments>,
    pub(crate) results: Results,
    pub(crate) work_thread: WorkThread,
}

impl Station {
    /// Opens the buses and the log, and begins to poll. It writes to no chip, except to finish a
    /// Stop that the last server left owed, or to stop the set of a run that it left open.
    pub async fn open(config: &Config) -> Result<Self, OpenError> {
        let mut metrics = Metrics::new();
        let attachments = runtime::attach(config, &metrics)?;
        let log = Log::open(&config.database).await?;
        metrics.add_sync_times(log.sync_times.clone());
        let mut line = None;
        if let Some(settings) = config.line.clone() {
            line = Some(Arc::new(Line::new(settings, config.station.clone(), log.clone()).await?));
            metrics.add_line();
        }
        let stamped = line.clone();
        let has_ended_visit = Arc::new(AtomicBool::new(false));
        let ended = has_ended_visit.clone();
        let stamp = move |intent: &Intent| {
            stamped.iter().for_each(|line| line.stamp(intent));
            ended.fetch_or(intent.action == "unit_end", Ordering::Relaxed);
        };
        let recorder = Arc::new(Recorder::new(log, config.station.clone(), stamp));
        let work_thread = WorkThread::start();
        let profiles: Arc<Library> = Arc::new(Library::open(recorder.clone()).await?);
        let runtime = Arc::new(Runtime::start(config, attachments, recorder.clone()).await?);
        let maps = Arc::new(Maps::open(recorder.clone()).await?);
        maps::add_example(&maps, &runtime);
        let modes = profiles.latest().into_iter().map(|profile| profile.content.mode.clone());
        let modes = modes.chain(runtime.devices.iter().map(|device| device.view().mode)).collect();
        let pattern = config.serial_pattern.clone();
        let services = Services {
            archive: Arc::new(Archive::new(runtime.clone(), line.clone(), pattern)),
            models: Arc::new(Library::open(recorder.clone()).await?),
            maps,
            instruments: Arc::new(Instruments::new(config, &runtime.devices)),
            procedures: Arc::default(),
            tasks: Arc::new(Tasks::new(work_thread.handle())),
        };
        workflow::models::add_examples(&services);
        let runs = Runs::new(services.clone(), work_thread.handle());
        runs.recover().await?;
        let Services { archive, maps, instruments, procedures, tasks, .. } = services;
        Ok(Self {
            modes: ModeNames::open(recorder, modes).await?,
            archive,
            instruments,
            results: Results::start(&runtime, line.clone(), has_ended_visit),
            profiles,
            maps,
            runtime,
            line,
            tasks,
            procedures,
            runs,
            metrics,
            work_thread,
        })
    }

    /// Its configured name.
    pub fn name(&self) -> &str {
        &self.runtime.recorder.station
    }

    /// Its devices, in configured order.
    pub fn devices(&self) -> &[Arc<Device>] {
        &self.runtime.devices
    }

    /// The device with this name.
    pub fn device(&self, name: &str) -> Result<&Arc<Device>, Failure> {
        self.runtime.device(name)
    }

    /// Starts the time of a lease on a device or an EEPROM again.
    pub(crate) fn renew_lease(
        &self,
        name: &str,
        id: u64,
        caller: String,
    ) -> Result<Tenure, Failure> {
        self.runtime.member(name)?.renew(id, caller)
    }

    /// Carries out a request. Once begun, it runs to its end even if this future is dropped.
    pub async fn submit(&self, name: &str, request: Request) -> Result<Receipt, Failure> {
        match request.command {
            Command::SelectMode(_) => self.modes.select(&self.archive, name, request).await,
            _ => units::submit(&self.archive, name, request).await,
        }
    }

    /// Answers each Set in order, up to the first failure. Each names its device, or after the
    /// first may leave that empty.
    pub fn set_stream<S, E>(
        &self,
        sets: S,
    ) -> Result<impl Stream<Item = Result<Receipt, E>> + use<S, E>, Failure>
    where
        S: Stream<Item = Result<(String, Vec<Assignment>, Context), E>>,
        E: From<Failure> + Send + 'static,
    {
        self.runtime.clone().set_stream(sets)
    }

    /// Stops every device at once. If any Stop fails, the error says how each device stands.
    pub async fn stop_all(&self, context: &Context) -> Result<Vec<Receipt>, Failure> {
        self.runtime.stop_all(context).await
    }

    /// A feed of the named devices, or of all if none is named.
    pub fn watch(&self, names: &[String]) -> Result<Watch, Failure> {
        self.runtime.watch(names)
    }

    /// A connection for reading the log, and its place among the few allowed.
    pub async fn read_log(&self) -> Result<(Reader, OwnedSemaphorePermit), Failure> {
        self.runtime.read_log().await
    }

    /// Every matching record after `after`, oldest first.
    pub async fn records(
        &self,
        filter: Filter,
        after: u64,
    ) -> Result<impl Stream<Item = Result<Linked, Failure>> + use<>, Failure> {
        self.runtime.records(filter, after).await
    }

    /// A copy of the database, where its chain ends, and the one place that there is for a copy.
    pub async fn back_up(&self) -> Result<(File, Head, OwnedSemaphorePermit), Failure> {
        self.runtime.back_up().await
    }

    /// Records a call that the caller's role does not allow.
    pub async fn deny(&self, caller: String, method: String, failure: Failure) -> Failure {
        let recorder = &self.runtime.recorder;
        let mut intent = recorder.intent(None, "call", &Context { caller, ..Context::default() });
        intent.details.insert("method".into(), method);
        recorder.turn_away(intent, failure).await
    }

    /// Why the log cannot be written, for as long as it cannot.
    pub fn log_fault(&self) -> watch::Receiver<Option<String>> {
        self.runtime.recorder.log.fault()
    }

    /// Cancelled when the station begins to close.
    pub fn closing(&self) -> CancellationToken {
        self.runtime.closing.child_token()
    }

    /// Refuses what is queued, runs the configured shutdown action, and closes the log.
    pub async fn close(&self) {
        self.runs.wind_up().await;
        self.tasks.wind_up().await;
        self.runtime.close().await;
        self.instruments.close().await;
        if let Some(line) = &self.line {
            line.close().await;
        }
        self.runtime.recorder.log.close().await;
    }
}
