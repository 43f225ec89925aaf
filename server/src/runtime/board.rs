//! A device as readers and watchers see it.

use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::broadcast;

use super::{Identity, now};
use crate::audit::Record;
use crate::chip::{Reading, Shadow};
use crate::device::{Facts, Held, Lease, State};
use crate::limits;

/// A device at one moment.
#[derive(Clone)]
pub struct View {
    /// Which device.
    pub identity: Arc<Identity>,
    /// Its state.
    pub state: State,
    /// What was last sent to it.
    pub shadow: Shadow,
    /// Its last status and when that was read, unless it has stopped answering.
    pub status: Option<(Reading, Timestamp)>,
    /// Who holds it.
    pub tenure: Option<ActiveLease>,
    /// The serial of the unit on it, if any.
    pub unit: String,
    /// The video mode that its values belong to, if any.
    pub mode: String,
}

impl View {
    fn new(identity: Arc<Identity>, facts: Facts, ends: Instant) -> Self {
        Self {
            identity,
            state: facts.state(),
            shadow: facts.shadow().clone(),
            status: None,
            tenure: facts.lease.map(|lease| ActiveLease { lease, ends }),
            unit: facts.unit,
            mode: facts.mode,
        }
    }
}

/// A lease that is running.
#[derive(Clone, Debug)]
pub struct ActiveLease {
    /// The lease.
    pub lease: Lease,
    ends: Instant,
}

impl ActiveLease {
    pub(super) fn new(lease: Lease, ends: Instant) -> Self {
        Self { lease, ends }
    }

    /// Its end by the station's clock.
    pub fn end_time(&self) -> Timestamp {
        let now = now();
        now.utc + self.ends.saturating_duration_since(now.instant)
    }

    pub(crate) fn held(&self) -> Held<'_> {
        Held { lease: &self.lease, ends: self.ends }
    }
}

/// A change to a device.
pub struct ViewChange {
    /// The device afterwards.
    pub view: View,
    /// What did it, unless only the status changed.
    pub record: Option<Arc<Record>>,
}

/// The last published view, and the feed of its changes.
pub(super) struct Board {
    view: Mutex<View>,
    changes: broadcast::Sender<Arc<ViewChange>>,
}

impl Board {
    pub fn new(identity: Arc<Identity>, facts: Facts, lease_ends: Instant) -> Self {
        let view = Mutex::new(View::new(identity, facts, lease_ends));
        Self { view, changes: broadcast::Sender::new(limits::WATCH_BACKLOG) }
    }

    pub fn view(&self) -> View {
        self.view.lock().clone()
    }

    /// The view, and every change after it.
    pub fn subscribe(&self) -> (View, broadcast::Receiver<Arc<ViewChange>>) {
        let view = self.view.lock();
        (view.clone(), self.changes.subscribe())
    }

    pub fn publish(&self, facts: Facts, lease_ends: Instant, record: Option<Arc<Record>>) {
        let mut view = self.view.lock();
        let status = view.status.take();
        *view = View { status, ..View::new(view.identity.clone(), facts, lease_ends) };
        self.tell_watchers(&view, record);
    }

    pub fn publish_status(&self, reading: Option<Reading>) {
        let mut view = self.view.lock();
        let is_news = view.status.as_ref().map(|(last, _)| last) != reading.as_ref();
        view.status = reading.map(|reading| (reading, Timestamp::now()));
        if is_news {
            self.tell_watchers(&view, None);
        }
    }

    /// A renewal is no news to watchers.
    pub fn renew(&self, Held { lease, ends }: Held) -> ActiveLease {
        let mut view = self.view.lock();
        let shown = view.tenure.iter_mut().filter(|shown| shown.lease.id == lease.id);
        shown.for_each(|shown| shown.ends = ends);
        ActiveLease { lease: lease.clone(), ends }
    }

    fn tell_watchers(&self, view: &View, record: Option<Arc<Record>>) {
        if self.changes.receiver_count() > 0 {
            let _ = self.changes.send(Arc::new(ViewChange { view: view.clone(), record }));
        }
    }
}
