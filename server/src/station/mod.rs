//! The bench: its devices, and the only path from a request to the log and the wire.
//!
//! Each device has a worker task, which runs one request at a time to its end. Each bus has a
//! thread, which the workers hand their transactions to. The log has one writer.

pub mod align;
mod buses;
mod device;
mod failure;
mod gauges;
mod history;
mod lease;
mod library;
mod line;
mod memory;
mod profiles;
mod ration;
mod recorder;
mod request;
mod simulated;
mod sweep;
mod undo;
mod units;
mod watch;
mod wire;
mod worker;

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

pub use buses::{BusSetupError, check_bus};
use crtbench_proto::v1::ErrorReason;
use device::Queued;
pub use device::{Device, Event, Identity, View};
pub use failure::Failure;
use futures_util::future::join_all;
use futures_util::{Stream, StreamExt};
pub use history::{Hedged, Restore};
pub use lease::{Lease, Tenure};
pub use library::Library;
use memory::Memory;
pub use memory::{State, Trust};
use recorder::Recorder;
pub use request::{Command, Context, Recalled, Receipt, Request, Source};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
pub use watch::{Update, Watch};
use worker::Worker;

use crate::audit::{self, Filter, Head, Linked, Log, LogError, Reader};
use crate::config::Config;
use crate::line::Line;
use crate::metrics::Metrics;
use crate::{limits, text};

const WITHHELD_REPORT: Duration = Duration::from_secs(60);
/// How long a shutdown's Stops wait for alignments to put their starting values back.
const WIND_UP: Duration = Duration::from_millis(500);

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
    recorder: Arc<Recorder>,
    devices: Vec<Arc<Device>>,
    watchers: Arc<Semaphore>,
    readers: Arc<Semaphore>,
    sweeps: Arc<Semaphore>,
    backups: Arc<Semaphore>,
    profiles: Arc<Library>,
    metrics: Metrics,
    lease_required: bool,
    /// Cancelled before `closing`, while the devices can still be written.
    winding_up: CancellationToken,
    alignments: TaskTracker,
    closing: CancellationToken,
    tasks: TaskTracker,
}

impl Station {
    /// Opens the buses and the log, and begins to poll. It writes to no chip.
    pub async fn open(config: &Config) -> Result<Self, OpenError> {
        let mut metrics = Metrics::new();
        let mut attachments = buses::attach(config, &metrics)?;
        let log = Log::open(&config.database).await?;
        metrics.add_sync_times(log.sync_times.clone());
        let mut reader = log.reader().await?;
        let line = match config.line.clone() {
            Some(settings) => Some(Line::new(settings, config.station.clone(), log.clone()).await?),
            None => None,
        };
        if line.is_some() {
            metrics.add_line();
        }
        let recorder = Arc::new(Recorder::new(log, config.station.clone(), line.map(Arc::new)));

        let mut workers = Vec::new();
        for device in &config.devices {
            let attachment = attachments.remove(&device.name).expect("each device is on a bus");
            let saved =
                reader.document(&Memory::key(&device.name, attachment.sim.is_some())).await?;
            workers.push(Worker::new(device, attachment, saved, recorder.clone(), config.policy));
        }

        let station = Self {
            devices: workers.iter().map(Worker::device).collect(),
            profiles: Arc::new(Library::open(&mut reader, recorder.clone()).await?),
            recorder,
            metrics,
            backups: Arc::new(Semaphore::new(1)),
            sweeps: Arc::new(Semaphore::new(limits::SWEEPS)),
            lease_required: config.policy.lease_required,
            watchers: Arc::new(Semaphore::new(limits::WATCHERS)),
            readers: Arc::new(Semaphore::new(limits::LOG_READERS)),
            winding_up: CancellationToken::new(),
            alignments: TaskTracker::new(),
            closing: CancellationToken::new(),
            tasks: TaskTracker::new(),
        };
        for worker in workers {
            station.tasks.spawn(worker.run(station.closing.clone()));
        }
        let recorder = station.recorder.clone();
        station.tasks.spawn(station.closing.clone().run_until_cancelled_owned(async move {
            loop {
                tokio::time::sleep(WITHHELD_REPORT).await;
                recorder.report_withheld();
            }
        }));
        Ok(station)
    }

    /// Its configured name.
    pub fn name(&self) -> &str {
        &self.recorder.station
    }

    /// Its devices, in configured order.
    pub fn devices(&self) -> &[Arc<Device>] {
        &self.devices
    }

    /// The device with this name.
    pub fn device(&self, name: &str) -> Result<&Arc<Device>, Failure> {
        self.devices.iter().find(|device| device.identity.name == name).ok_or_else(|| {
            let names = self.devices.iter().map(|device| device.identity.name.as_str());
            Failure::new(ErrorReason::NotFound, text::unknown("device", name, names))
        })
    }

    /// Carries out a request. Once begun, it runs to its end even if this future is dropped.
    pub async fn submit(&self, name: &str, request: Request) -> Result<Receipt, Failure> {
        let device = match self.device(name) {
            Ok(device) => device,
            Err(failure) => return Err(self.turn_away(None, &request, failure).await),
        };
        self.collect(device, device.enqueue(request, None)).await
    }

    async fn collect(&self, device: &Device, queued: Queued) -> Result<Receipt, Failure> {
        let name = &device.identity.name;
        match queued {
            Ok(answer) => answer.await.unwrap_or_else(|_| Err(Failure::shutting_down().on(name))),
            Err(returned) => {
                let (request, failure) = *returned;
                Err(self.turn_away(Some(&device.identity), &request, failure.on(name)).await)
            }
        }
    }

    /// Stops every device at once. If any Stop fails, the error names each one that did.
    pub async fn stop_all(&self, context: &Context) -> Result<Vec<Receipt>, Failure> {
        let results = join_all(self.devices.iter().map(|device| {
            let name = &device.identity.name;
            self.submit(name, Request { command: Command::Stop, context: context.part_for(name) })
        }))
        .await;
        let failures = results.iter().filter_map(|result| result.as_ref().err());
        let failed = text::list(failures.map(|failure| &failure.device));
        results.into_iter().collect::<Result<_, _>>().map_err(|first| {
            let message =
                format!("Stop failed on {failed}, and any other device is stopped. {first}");
            Failure { message, ..first }
        })
    }

    /// A feed of the named devices, or of all if none is named.
    pub fn watch(&self, names: &[String]) -> Result<Watch, Failure> {
        names.iter().try_for_each(|name| self.device(name).map(drop))?;
        let wanted =
            |device: &&Arc<Device>| names.is_empty() || names.contains(&device.identity.name);
        let devices = self.devices.iter().filter(wanted).cloned().collect();
        Ok(Watch::new(devices, slot(&self.watchers, "status streams")?))
    }

    /// A connection for reading the log, and its place among the few allowed.
    pub async fn read_log(&self) -> Result<(Reader, OwnedSemaphorePermit), Failure> {
        let slot = slot(&self.readers, "queries of the log")?;
        Ok((self.recorder.log.reader().await?, slot))
    }

    /// Every matching record after `after`, oldest first.
    pub async fn records(
        &self,
        filter: Filter,
        after: u64,
    ) -> Result<impl Stream<Item = Result<Linked, Failure>> + use<>, Failure> {
        let (reader, slot) = self.read_log().await?;
        Ok(reader.stream(filter, after).await?.map(move |record| {
            let _held_until_the_end = &slot;
            Ok(record?)
        }))
    }

    /// A copy of the database, where its chain ends, and the one place that there is for a copy.
    pub async fn back_up(&self) -> Result<(File, Head, OwnedSemaphorePermit), Failure> {
        let (log, slot) = (self.recorder.log.clone(), slot(&self.backups, "backups")?);
        // A task of its own, so that the place stays taken until SQLite has done with the file.
        let copying = tokio::spawn(async move { Ok::<_, LogError>((log.back_up().await?, slot)) });
        let ((file, head), slot) = copying.await.map_err(|_| Failure::shutting_down())??;
        Ok((file, head, slot))
    }

    /// Records a call that the caller's role does not allow.
    pub async fn deny(&self, caller: String, method: String, failure: Failure) -> Failure {
        let mut intent =
            self.recorder.intent(None, "call", &Context { caller, ..Context::default() });
        intent.details.insert("method".into(), method);
        self.recorder.turn_away(intent, failure).await
    }

    /// Why the log cannot be written, for as long as it cannot.
    pub fn log_fault(&self) -> tokio::sync::watch::Receiver<Option<String>> {
        self.recorder.log.fault()
    }

    /// Cancelled when the station begins to close.
    pub fn closing(&self) -> CancellationToken {
        self.closing.child_token()
    }

    /// Refuses what is queued, runs the configured shutdown action, and closes the log.
    pub async fn close(&self) {
        self.winding_up.cancel();
        self.alignments.close();
        let _ = tokio::time::timeout(WIND_UP, self.alignments.wait()).await;
        self.closing.cancel();
        self.devices.iter().for_each(|device| device.interrupt());
        self.tasks.close();
        self.tasks.wait().await;
        self.recorder.report_withheld();
        if let Some(line) = &self.recorder.line {
            line.close().await;
        }
        self.recorder.log.close().await;
    }

    /// Records a request that never reached a worker. It does not take up its request id.
    async fn turn_away(
        &self,
        device: Option<&Identity>,
        request: &Request,
        failure: Failure,
    ) -> Failure {
        let mut intent = self.recorder.intent(device, request.command.action(), &request.context);
        intent.details = request.refusal_details(&failure);
        self.recorder.turn_away(intent, failure).await
    }
}

fn slot(slots: &Arc<Semaphore>, what: &str) -> Result<OwnedSemaphorePermit, Failure> {
    slots.clone().try_acquire_owned().map_err(|_| {
        Failure::new(
            ErrorReason::Busy,
            format!("too many {what} are open; close one, or try again later"),
        )
    })
}
