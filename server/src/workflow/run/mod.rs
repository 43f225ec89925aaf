//! Runs, each of which takes one unit through a model. `docs/runs.md` describes them.
//!
//! | module | does |
//! |---|---|
//! | `start`, `checks` | refuse a run, or put its beginning on record |
//! | `course`, `steps`, `modes` | take its steps, and watch over its set |
//! | `hold` | takes its devices, and ends every run in the same way |
//! | `bench`, `live` | what those three ask of the world, and the station's answers |
//! | `feed` | its events and questions |
//! | `past` | the runs that are only in the log, and those that a crash left open |

pub(crate) mod bench;
mod checks;
pub(crate) mod course;
mod feed;
pub(crate) mod hold;
mod live;
mod modes;
mod past;
mod start;
mod steps;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crtbench_proto::v1::run_event::Event;
use crtbench_proto::v1::{self, ErrorReason};
use feed::Feed;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use hold::Members;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
pub(crate) use start::Wanted;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

use super::Tasks;
use super::eeprom::maps::Maps;
use super::history::Archive;
use super::models::Models;
use super::procedure::Procedures;
use crate::audit::Intent;
use crate::device::Failure;
use crate::instrument::Instruments;
use crate::model::entry::Entry;
use crate::runtime::Context;
use crate::{limits, text};

/// What a generator shows when a run changes the mode.
const MODE_PATTERN: &str = "crosshatch";
/// How many runs that have ended can still be followed with all of their readings.
const RECENT: usize = 8;
/// How long a shutdown waits for the runs to end. The next server ends any that has not.
const WIND_UP: Duration = Duration::from_secs(3);

pub(crate) type Events = BoxStream<'static, v1::RunEvent>;

/// The parts of a station that a run uses.
#[derive(Clone)]
pub(crate) struct Services {
    pub archive: Arc<Archive>,
    pub models: Arc<Models>,
    pub maps: Arc<Maps>,
    pub instruments: Arc<Instruments>,
    pub procedures: Arc<Procedures>,
    pub tasks: Arc<Tasks>,
}

impl Services {
    fn intent(&self, entry: Entry, serial: &str, members: &Members, context: &Context) -> Intent {
        let runtime = &self.archive.runtime;
        let mut devices = members.devices.iter().flat_map(|name| runtime.device(name));
        let mut intent = runtime.recorder.intent(None, entry.action, context);
        intent.simulated = devices.any(|device| device.identity.sim.is_some());
        (intent.unit, intent.mode) = (serial.to_owned(), entry.mode);
        intent.add_details(entry.details);
        intent
    }
}

/// It is saved with a run's first record and removed with its last, so a crash leaves it behind.
/// It is JSON, so a new field needs a default.
#[derive(Clone, Serialize, Deserialize)]
struct OpenRun {
    key: String,
    serial: String,
    members: Members,
}

impl OpenRun {
    const PREFIX: &str = "open_run/";

    /// A device has one run at a time, so the keys are as few as the devices.
    fn new(serial: String, members: Members) -> Self {
        Self { key: [Self::PREFIX, &members.devices[0]].concat(), serial, members }
    }
}

/// A station's runs.
pub(crate) struct Runs {
    pub services: Services,
    thread: Handle,
    tracker: TaskTracker,
    /// Held from the check that a run's devices are free until it is among those under way.
    starting: tokio::sync::Mutex<()>,
    lists: Mutex<Lists>,
    followers: Arc<Semaphore>,
}

#[derive(Default)]
struct Lists {
    under_way: Vec<(Arc<Feed>, OpenRun)>,
    recent: VecDeque<Arc<Feed>>,
    is_closing: bool,
}

impl Runs {
    pub fn new(services: Services, thread: Handle) -> Arc<Self> {
        Arc::new(Self {
            services,
            thread,
            tracker: TaskTracker::new(),
            starting: Default::default(),
            lists: Mutex::default(),
            followers: Arc::new(Semaphore::new(limits::RUN_FOLLOWERS)),
        })
    }

    /// Those under way, oldest first.
    pub fn list(&self) -> Vec<v1::Run> {
        self.lists.lock().under_way.iter().map(|(feed, _)| feed.run()).collect()
    }

    /// A run's events after this number. While a follower `attends`, the run is not left alone.
    pub async fn follow(&self, id: u64, after: u64, attends: bool) -> Result<Events, Failure> {
        let slot = self.followers.clone().try_acquire_owned().map_err(|_| {
            let message = "too many streams of runs are open; close one, or try again later";
            Failure::new(ErrorReason::Busy, message)
        })?;
        let feed = self.find(id).await?;
        Ok(feed.events(after, (slot, attends.then(|| feed.attend()))).boxed())
    }

    pub async fn answer(
        &self,
        answer: v1::AnswerQuestionRequest,
        caller: String,
    ) -> Result<(), Failure> {
        self.find(answer.run).await?.answer(answer, caller)
    }

    /// Waits for its end.
    pub async fn abort(
        &self,
        id: u64,
        caller: &str,
        reason: &str,
    ) -> Result<v1::RunResult, Failure> {
        let feed = self.find(id).await?;
        feed.abort(match text::clip(reason.trim(), 200) {
            none if none.is_empty() => format!("{caller} aborted it"),
            reason => format!("{caller} aborted it: {reason}"),
        });
        Ok(feed.result().await)
    }

    /// Aborts them all, while their devices can still be written.
    pub async fn wind_up(&self) {
        self.lists.lock().is_closing = true;
        for (feed, _) in &self.lists.lock().under_way {
            feed.abort(Failure::shutting_down().message);
        }
        self.tracker.close();
        let _ = tokio::time::timeout(WIND_UP, self.tracker.wait()).await;
    }

    async fn find(&self, id: u64) -> Result<Arc<Feed>, Failure> {
        let in_memory = || {
            let lists = self.lists.lock();
            let mut all = lists.under_way.iter().map(|(feed, _)| feed).chain(&lists.recent);
            all.find(|feed| feed.id() == id).cloned()
        };
        if let Some(feed) = in_memory() {
            return Ok(feed);
        }
        // A run is on record a moment before it is listed.
        drop(self.starting.lock().await);
        match in_memory() {
            Some(feed) => Ok(feed),
            None => self.retell(id).await,
        }
    }

    /// Lists a run, and carries it out. Its devices are free by the time that anybody hears of its end.
    fn launch(
        self: &Arc<Self>,
        feed: Arc<Feed>,
        open: OpenRun,
        work: impl Future<Output = v1::RunResult> + Send + 'static,
    ) {
        let (runs, mut lists) = (self.clone(), self.lists.lock());
        if lists.is_closing {
            feed.abort(Failure::shutting_down().message);
        }
        lists.under_way.push((feed.clone(), open));
        let running = async move {
            let result = work.await;
            let mut lists = runs.lists.lock();
            lists.under_way.retain(|(other, _)| !Arc::ptr_eq(other, &feed));
            lists.recent.truncate(RECENT - 1);
            lists.recent.push_front(feed.clone());
            feed.tell(Event::Result(result));
        };
        self.tracker.spawn_on(running, &self.thread);
    }
}
