//! Takes a reading from a meter of any kind, within its time.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crtbench_proto::v1::{ErrorReason, Prompt};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::claim::Claim;
use super::command::Run;
use super::connection::Connection;
use super::error::{Fault, quote};
use super::prompts::{Answer, Prompts};
use super::{InstrumentError, Sample, Subject, sim};
use crate::config::{Config, MeterConfig, MeterKind, Port};
use crate::device::Failure;
use crate::runtime::Device;

/// How long a meter must be silent after a greeting, and the same if it may owe an earlier one too.
const SILENCE: Duration = Duration::from_millis(50);
const LONG_SILENCE: Duration = Duration::from_secs(3);

pub(super) struct Meter {
    pub config: MeterConfig,
    /// Only here while the meter owes no reply.
    idle: Mutex<Option<Connection>>,
    /// Whether the last attempt to connect was given up half-way.
    owes_greeting: AtomicBool,
    /// The serial ports of the station's meters, which spotread must not probe.
    ttys: Vec<PathBuf>,
    devices: Vec<Arc<Device>>,
    prompts: Arc<Prompts>,
}

impl Meter {
    pub fn new(
        config: &MeterConfig,
        station: &Config,
        devices: &[Arc<Device>],
        prompts: Arc<Prompts>,
    ) -> Self {
        let ttys = station.meters.iter().filter_map(|meter| match meter.port()? {
            Port::Tty { path, .. } => Some(path.clone()),
            Port::Tcp(_) => None,
        });
        let (config, devices) = (config.clone(), devices.to_vec());
        Self {
            config,
            idle: Mutex::default(),
            owes_greeting: false.into(),
            ttys: ttys.collect(),
            devices,
            prompts,
        }
    }

    pub async fn read(&self, subject: &Subject) -> Result<Sample, InstrumentError> {
        match &self.config.kind {
            MeterKind::Analyser(_) | MeterKind::Spotread { .. } | MeterKind::Scpi(_) => {
                self.exchange(async |connection| connection.read(&subject.quantities).await).await
            }
            MeterKind::Command(command) => {
                let about = subject.prompt(&self.config.name);
                let mut run = Run::meter(command, &about, &subject.settings)
                    .map_err(|cause| self.failed(cause))?;
                let reading = timeout(self.config.timeout, run.reading()).await;
                let reading = reading.map_err(|_| self.silent(&run.timeout_advice()))?;
                let identity = format!("command {}", quote(&command.line));
                Ok(Sample { identity, ..reading.map_err(|cause| self.failed(cause))? })
            }
            MeterKind::Manual { unit } => self.ask_person(subject, unit.as_ref()).await,
            MeterKind::Sim => sim::read(subject, &self.devices).map_err(|cause| self.failed(cause)),
        }
    }

    async fn ask_person(
        &self,
        subject: &Subject,
        unit: Option<&String>,
    ) -> Result<Sample, InstrumentError> {
        // A prompt with no quantities would be a generator's.
        let quantities = match subject.quantities.is_empty() {
            true => vec!["value".to_owned()],
            false => subject.quantities.clone(),
        };
        let prompt = Prompt { quantities, ..subject.prompt(&self.config.name) };
        let answer = timeout(self.config.timeout, self.prompts.ask(prompt)).await;
        let answer = answer.map_err(|_| self.silent("somebody must type the reading in"))?;
        let Answer { values, caller } = answer.map_err(|cause| self.failed(cause))?;
        let units = values.keys().filter_map(|name| Some((name.clone(), unit?.clone()))).collect();
        let identity = format!("manual, read by {caller}");
        Ok(Sample { values, units, identity, warnings: Vec::new() })
    }

    /// Connects if need be. If this is dropped or times out, the connection is closed.
    pub async fn exchange<T>(
        &self,
        talk: impl AsyncFnOnce(&mut Connection) -> Result<T, Fault>,
    ) -> Result<T, InstrumentError> {
        let talking = async {
            let idle = self.idle.lock().take();
            let mut connection = match idle.and_then(Connection::if_sound) {
                Some(connection) => connection,
                None => self.connect().await?,
            };
            let result = talk(&mut connection).await;
            if !matches!(result, Err(Fault::Broken(_))) {
                *self.idle.lock() = Some(connection);
            }
            result
        };
        let result = timeout(self.config.timeout, talking).await.map_err(|_| {
            let check = match self.config.port() {
                Some(port) => format!("check its power, its cable to {port} and its baud rate"),
                None => "check its cable".to_owned(),
            };
            self.silent(&format!("{check}. If it is only slow, as in the dark, raise `timeout_ms`"))
        })?;
        result.map_err(|fault| self.failed(fault.into_cause()))
    }

    /// The reply to a greeting that was given up looks just like the reply to the new one.
    async fn connect(&self) -> Result<Connection, Fault> {
        let silence = match self.owes_greeting.swap(true, Ordering::Relaxed) {
            true => LONG_SILENCE.min(self.config.timeout / 2),
            false => SILENCE,
        };
        let connection = Connection::open(&self.config, silence, &self.ttys).await;
        self.owes_greeting.store(false, Ordering::Relaxed);
        connection
    }

    pub async fn close(&self) {
        let idle = self.idle.lock().take();
        if let Some(connection) = idle {
            connection.close().await;
        }
    }

    fn failed(&self, cause: String) -> InstrumentError {
        InstrumentError::new("meter", &self.config.name, cause)
    }

    fn silent(&self, advice: &str) -> InstrumentError {
        InstrumentError::timeout("meter", &self.config.name, self.config.timeout, advice)
    }
}

/// A meter, which is free again when this is dropped.
pub(crate) struct MeterInUse(pub(super) Claim<Meter>);

impl MeterInUse {
    pub fn name(&self) -> &str {
        &self.0.config.name
    }

    pub fn is_simulated(&self) -> bool {
        matches!(self.0.config.kind, MeterKind::Sim)
    }

    pub fn is_manual(&self) -> bool {
        matches!(self.0.config.kind, MeterKind::Manual { .. })
    }

    /// A reading that was begun after this call. A colour meter gives x, y, and Y in cd/m².
    pub async fn read(&mut self, subject: &Subject) -> Result<Sample, InstrumentError> {
        self.0.read(subject).await
    }

    /// No meter is ever zeroed unasked: only a person knows that its probe is in the dark.
    pub async fn zero(&mut self) -> Result<(), Failure> {
        match &self.0.config.kind {
            MeterKind::Analyser(_) | MeterKind::Spotread { .. } => {
                Ok(self.0.exchange(async |connection| connection.zero().await).await?)
            }
            MeterKind::Sim => Ok(()),
            kind @ (MeterKind::Scpi(_) | MeterKind::Command(_) | MeterKind::Manual { .. }) => {
                let (name, kind) = (self.name(), kind.name());
                let message = format!("meter `{name}` is of kind `{kind}`, which has no zeroing");
                Err(Failure::new(ErrorReason::Unsupported, message))
            }
        }
    }
}
