//! Drives each device's machine, and is the only path from a request to the log and the wire.
//!
//! Each device has a driver, which carries out its machine's effects and decides nothing. Each bus
//! has a thread, and the log has one writer.

mod answers;
mod board;
mod buses;
mod device;
mod driver;
mod eeprom;
mod errands;
mod member;
mod passes;
mod rate_limit;
mod recorder;
mod set_stream;
mod simulated;
mod stop_all;
mod watch;
mod wire;

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

pub use board::{ActiveLease, View, ViewChange};
pub(crate) use buses::{Attachments, attach};
pub use buses::{BusSetupError, check_bus};
use crtbench_proto::v1::ErrorReason;
pub use device::{Device, Identity};
pub(crate) use eeprom::Eeprom;
use futures_util::future::join_all;
use futures_util::{Stream, StreamExt};
pub(crate) use member::Member;
pub(crate) use recorder::Recorder;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
pub use watch::{Update, Watch};

use crate::audit::{self, Filter, Head, Linked, LogError, Reader};
use crate::config::Config;
use crate::device::eeprom::{Saved, Spec as EepromSpec};
use crate::device::{Failure, LogFault, Now, Receipt, SavedState, Spec};
use crate::{limits, text};

/// Who is asking and on what terms.
pub type Context = crate::device::Context<Instant>;
/// A command with its context.
pub type Request = crate::device::Request<Instant>;

const REFUSAL_COUNT_PERIOD: Duration = Duration::from_secs(60);
/// How long start-up waits for the Stops that the last server left owed.
const OWED_STOP_WAIT: Duration = Duration::from_secs(2);

/// A station's devices and its log, running.
pub(crate) struct Runtime {
    pub recorder: Arc<Recorder>,
    /// In configured order.
    pub devices: Vec<Arc<Device>>,
    pub eeproms: Vec<Arc<Eeprom>>,
    pub closing: CancellationToken,
    watchers: Arc<Semaphore>,
    readers: Arc<Semaphore>,
    set_streams: Arc<Semaphore>,
    backups: Arc<Semaphore>,
}

impl Runtime {
    /// Begins to poll. It writes to no chip, unless the last server left it owed a Stop.
    pub async fn start(
        config: &Config,
        mut attachments: Attachments,
        recorder: Arc<Recorder>,
    ) -> Result<Self, LogError> {
        let (mut reader, mut recalled) = (recorder.log.reader().await?, Vec::new());
        for device in &config.devices {
            let attachment =
                attachments.devices.remove(&device.name).expect("each device is on a bus");
            let spec = Spec {
                station: config.station.clone(),
                name: device.name.clone(),
                bus: device.bus.clone(),
                chassis: device.chassis.clone(),
                simulated: attachment.sim.is_some(),
                policy: config.policy,
            };
            recalled.push((reader.document(&SavedState::key(&spec)).await?, spec, attachment));
        }
        let mut eeproms = Vec::new();
        for eeprom in &config.eeproms {
            let attachment = attachments.eeproms.remove(&eeprom.name).expect("each is on a bus");
            let spec = EepromSpec {
                station: config.station.clone(),
                name: eeprom.name.clone(),
                bus: eeprom.bus.clone(),
                geometry: eeprom.geometry,
                simulated: attachment.1.is_some(),
                policy: config.policy,
            };
            eeproms.push((reader.document(&Saved::key(&spec)).await?, spec, attachment));
        }
        let start = |(saved, spec, attachment)| Device::start(spec, saved, attachment, &recorder);
        let devices: Vec<_> = recalled.into_iter().map(start).collect();
        let closing = CancellationToken::new();
        let start = |(saved, spec, attachment): (Option<_>, _, _)| {
            let saved = saved.unwrap_or_default();
            Eeprom::start(spec, saved, attachment, recorder.clone(), &devices, closing.clone())
        };
        let runtime = Self {
            eeproms: eeproms.into_iter().map(start).collect(),
            devices,
            recorder: recorder.clone(),
            closing,
            watchers: Arc::new(Semaphore::new(limits::WATCHERS)),
            readers: Arc::new(Semaphore::new(limits::LOG_READERS)),
            set_streams: Arc::new(Semaphore::new(limits::SWEEPS)),
            backups: Arc::new(Semaphore::new(1)),
        };
        tokio::spawn(runtime.closing.clone().run_until_cancelled_owned(async move {
            loop {
                sleep(REFUSAL_COUNT_PERIOD).await;
                recorder.record_refusal_count();
            }
        }));
        let owed = runtime.devices.iter().filter(|device| device.owes_stop());
        let _ = timeout(OWED_STOP_WAIT, join_all(owed.map(|device| device.until_idle()))).await;
        Ok(runtime)
    }

    pub fn device(&self, name: &str) -> Result<&Arc<Device>, Failure> {
        self.devices.iter().find(|device| device.identity.name == name).ok_or_else(|| {
            let names = self.devices.iter().map(|device| device.identity.name.as_str());
            let message = match self.eeprom(name) {
                Ok(_) => format!("`{name}` is an EEPROM, not a chip; see `crtbench eeprom --help`"),
                Err(_) => text::unknown("device", name, names),
            };
            Failure::new(ErrorReason::NotFound, message)
        })
    }

    pub fn eeprom(&self, name: &str) -> Result<&Arc<Eeprom>, Failure> {
        self.eeproms.iter().find(|eeprom| eeprom.spec().name == name).ok_or_else(|| {
            let names = self.eeproms.iter().map(|eeprom| eeprom.spec().name.as_str());
            Failure::new(ErrorReason::NotFound, text::unknown("EEPROM", name, names))
        })
    }

    /// The devices, and then the EEPROMs.
    pub fn members(&self) -> impl Iterator<Item = Member<'_>> + Clone {
        self.devices.iter().map(Member::Device).chain(self.eeproms.iter().map(Member::Eeprom))
    }

    pub fn member(&self, name: &str) -> Result<Member<'_>, Failure> {
        let found = self.members().find(|member| member.name() == name);
        found.ok_or_else(|| {
            let names = self.members().map(Member::name);
            Failure::new(ErrorReason::NotFound, text::unknown("device", name, names))
        })
    }

    /// Carries out a request. Once begun, it runs to its end even if this future is dropped.
    pub async fn submit(&self, name: &str, request: Request) -> Result<Receipt, Failure> {
        match self.member(name) {
            Ok(member) => member.submit(request, Default::default()).await,
            Err(failure) => Err(self.turn_away(&request, failure).await),
        }
    }

    /// Records a request that reached no device. It does not take up its request id.
    pub async fn turn_away(&self, request: &Request, failure: Failure) -> Failure {
        let mut intent = self.recorder.intent(None, request.command.action(), &request.context);
        intent.details = request.refusal_details(&failure);
        self.recorder.turn_away(intent, failure).await
    }

    pub fn watch(&self, names: &[String]) -> Result<Watch, Failure> {
        names.iter().try_for_each(|name| self.device(name).map(drop))?;
        let wanted =
            |device: &&Arc<Device>| names.is_empty() || names.contains(&device.identity.name);
        let devices = self.devices.iter().filter(wanted).cloned().collect();
        Ok(Watch::new(devices, slot(&self.watchers, "status streams")?))
    }

    pub async fn read_log(&self) -> Result<(Reader, OwnedSemaphorePermit), Failure> {
        let slot = slot(&self.readers, "queries of the log")?;
        Ok((self.recorder.log.reader().await?, slot))
    }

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

    pub async fn back_up(&self) -> Result<(File, Head, OwnedSemaphorePermit), Failure> {
        let (log, slot) = (self.recorder.log.clone(), slot(&self.backups, "backups")?);
        // A task of its own, so that the place stays taken until SQLite has done with the file.
        let copying = tokio::spawn(async move { Ok::<_, LogError>((log.back_up().await?, slot)) });
        let ((file, head), slot) = copying.await.map_err(|_| Failure::shutting_down())??;
        Ok((file, head, slot))
    }

    /// Refuses what is queued and runs the configured shutdown action. The log stays open.
    pub async fn close(&self) {
        self.closing.cancel();
        join_all(self.devices.iter().map(|device| device.shut_down())).await;
        join_all(self.eeproms.iter().map(|eeprom| eeprom.shut_down())).await;
        self.recorder.record_refusal_count();
    }
}

pub(crate) fn now() -> Now {
    Now { instant: Instant::now().into_std(), utc: audit::now() }
}

fn slot(slots: &Arc<Semaphore>, what: &str) -> Result<OwnedSemaphorePermit, Failure> {
    slots.clone().try_acquire_owned().map_err(|_| {
        Failure::new(
            ErrorReason::Busy,
            format!("too many {what} are open; close one, or try again later"),
        )
    })
}

impl From<LogError> for Failure {
    fn from(cause: LogError) -> Self {
        Self::unreadable(cause)
    }
}

impl From<LogError> for LogFault {
    fn from(error: LogError) -> Self {
        match error {
            LogError::RepeatedId => Self::RepeatedId,
            LogError::Unavailable(cause) => Self::Unavailable(cause),
        }
    }
}
