//! The database that a line's stations share. No other module knows its SQL.
//!
//! The station's log stays its own truth: no write depends on an answer from here.

mod address;
mod batch;
mod claim;
mod clock;
mod copies;
mod database;
mod forward;
mod history;
mod holdings;
mod pages;
mod profiles;
mod release;
mod reports;
mod schema;
mod serials;
mod settings;
mod summaries;
mod tls;
mod trail;
mod tunnel;
mod verifier;

use std::sync::Arc;
use std::time::{Duration, Instant};

use crtbench_proto::v1::LineState;
pub(crate) use history::{CATCH_UP, History};
use jiff::Timestamp;
use parking_lot::Mutex;
pub use profiles::PREFIX;
pub(crate) use release::Releasable;
pub use reports::{DeviceSummary, Spread, SpreadFilter, StationSummary};
use serde::{Deserialize, Serialize};
pub use settings::Settings;
use tokio::sync::{Semaphore, oneshot, watch};
use tokio_util::sync::CancellationToken;
pub(crate) use trail::Outline;
pub use trail::Trail;

use crate::audit::{Intent, Log, LogError, Progress};
use crate::eeprom::MapVersion;
use crate::model::ModelVersion;
use crate::profile::Profile;

/// How long a shutdown waits for the last records to be forwarded.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);
/// A database that has been quiet for this long counts as away.
const QUIET: Duration = Duration::from_secs(3);
/// Connections that callers can have open at one time, beside the forwarder's.
const QUERIES: usize = 4;

/// Why the line did not do something.
#[derive(Clone, Debug, thiserror::Error)]
pub enum LineError {
    /// The database cannot be used now.
    #[error("the line database is away ({0})")]
    Away(String),
    /// The line has another log, or another server, under this station's name.
    #[error("{0}")]
    Conflict(String),
    /// The request makes no sense as things are.
    #[error("{0}")]
    Refused(String),
    /// The station's own log cannot be read.
    #[error("the audit log cannot be read: {0}")]
    Log(#[from] LogError),
}

/// How a station stands with the line.
pub struct Status {
    /// Whether it is forwarding.
    pub state: LineState,
    /// Records that the line is not known to have.
    pub backlog: u64,
    /// What is wrong, if anything.
    pub problem: String,
    /// The database, without its credentials.
    pub database: String,
    /// By the station's clock.
    pub last_contact: Option<Timestamp>,
}

/// Where the line's copy ends. It is saved, so that the backlog is known while the line is away.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Forwarded {
    link: u64,
    seq: u64,
}

impl Forwarded {
    const KEY: &str = "line/forwarded";

    /// A record counts until its outcome has gone too.
    fn backlog(self, log: Progress) -> u64 {
        log.seq.saturating_sub(self.seq).max((log.link > self.link).into())
    }
}

/// What the forwarder last found.
#[derive(Default)]
struct Standing {
    forwarded: Forwarded,
    contact: Option<(Instant, Timestamp)>,
    failure: Option<LineError>,
    /// Something that does not stop the forwarding.
    warning: String,
}

/// Describes the station's devices as they are now.
pub type Devices = Box<dyn Fn() -> Vec<DeviceSummary> + Send + Sync>;

/// One station's link to the line.
pub struct Line {
    settings: Settings,
    station: String,
    /// Tells this process from any other that uses the name.
    instance: String,
    log: Log,
    stamps: Arc<clock::Stamps>,
    standing: Mutex<Standing>,
    released: watch::Sender<Vec<Profile>>,
    released_maps: watch::Sender<Vec<MapVersion>>,
    released_models: watch::Sender<Vec<ModelVersion>>,
    holdings: Mutex<holdings::Holdings>,
    queries: Arc<Semaphore>,
    closing: CancellationToken,
    finished: Mutex<Option<oneshot::Receiver<()>>>,
}

impl Line {
    /// Makes no connection yet.
    pub async fn new(settings: Settings, station: String, log: Log) -> Result<Self, LogError> {
        let mut reader = log.reader().await?;
        let forwarded = reader.document(Forwarded::KEY).await?.unwrap_or_default();
        let origin = reader.document(holdings::Origin::KEY).await?.unwrap_or_default();
        drop(reader);
        let mut instance = [0; 16];
        getrandom::fill(&mut instance).expect("the kernel has random numbers");
        Ok(Self {
            settings,
            station,
            instance: hex::encode(instance),
            log,
            stamps: Arc::new(clock::Stamps::new()),
            standing: Mutex::new(Standing { forwarded, ..Standing::default() }),
            released: watch::Sender::default(),
            released_maps: watch::Sender::default(),
            released_models: watch::Sender::default(),
            holdings: Mutex::new(holdings::Holdings::new(origin)),
            queries: Arc::new(Semaphore::new(QUERIES)),
            closing: CancellationToken::new(),
            finished: Mutex::default(),
        })
    }

    /// Begins to forward, on a thread of its own so that a backlog never delays a request.
    pub fn start(self: &Arc<Self>, address: String, devices: Devices) -> std::io::Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (done, finished) = oneshot::channel();
        let forwarder = forward::Forwarder::new(self.clone(), address, devices);
        std::thread::Builder::new().name("line".into()).spawn(move || {
            runtime.block_on(forwarder.run());
            runtime.shutdown_background();
            let _ = done.send(());
        })?;
        *self.finished.lock() = Some(finished);
        Ok(())
    }

    /// Notes when an intent was made, if it begins or ends a visit.
    pub fn stamp(&self, intent: &Intent) {
        self.stamps.add(intent);
    }

    /// How the station stands now.
    pub fn status(&self) -> Status {
        let standing = self.standing.lock();
        let is_fresh = standing.contact.is_some_and(|(time, _)| time.elapsed() < QUIET);
        let (state, problem) = match &standing.failure {
            Some(LineError::Conflict(cause)) => (LineState::Conflict, cause.clone()),
            Some(other) => (LineState::Away, other.to_string()),
            None if is_fresh => (LineState::Online, standing.warning.clone()),
            None => (LineState::Away, "waiting for the line database".into()),
        };
        Status {
            state,
            problem,
            backlog: standing.forwarded.backlog(self.log.progress()),
            database: self.settings.to_string(),
            last_contact: standing.contact.map(|(_, time)| time),
        }
    }

    /// The last link that the line is known to have.
    pub(crate) fn forwarded_link(&self) -> u64 {
        self.standing.lock().forwarded.link
    }

    /// Every version that has been released, as last fetched.
    pub fn released(&self) -> watch::Receiver<Vec<Profile>> {
        self.released.subscribe()
    }

    pub(crate) fn released_maps(&self) -> watch::Receiver<Vec<MapVersion>> {
        self.released_maps.subscribe()
    }

    pub(crate) fn released_models(&self) -> watch::Receiver<Vec<ModelVersion>> {
        self.released_models.subscribe()
    }

    /// Reports something that does not stop the forwarding.
    pub fn warn(&self, warning: String) {
        tracing::error!(warning, "line");
        self.standing.lock().warning = warning;
    }

    /// Sends what is left, if the line answers soon.
    pub async fn close(&self) {
        self.log.sync().await;
        self.closing.cancel();
        let finished = self.finished.lock().take();
        if let Some(finished) = finished {
            let _ = finished.await;
        }
    }
}
