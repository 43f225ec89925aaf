//! One watcher's feed of changes.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;
use tokio_stream::wrappers::BroadcastStream;
use tokio_stream::{StreamExt, StreamMap};

use super::{Device, View, ViewChange};

const HEARTBEAT: Duration = Duration::from_secs(2);

/// What a watcher is told.
pub enum Update {
    /// Every watched device.
    Snapshot {
        /// In the order asked for.
        views: Vec<View>,
        /// Whether changes were dropped before it.
        missed_changes: bool,
    },
    /// One device has changed.
    Change(Arc<ViewChange>),
    /// Nothing has.
    Heartbeat,
}

/// A feed that never holds up a device: one that falls behind starts again from a snapshot.
pub struct Watch {
    devices: Vec<Arc<Device>>,
    feeds: Option<StreamMap<usize, BroadcastStream<Arc<ViewChange>>>>,
    _slot: OwnedSemaphorePermit,
}

impl Watch {
    pub(super) fn new(devices: Vec<Arc<Device>>, slot: OwnedSemaphorePermit) -> Self {
        Self { devices, feeds: None, _slot: slot }
    }

    /// The next update. The first is a snapshot.
    pub async fn next(&mut self) -> Update {
        let Some(feeds) = &mut self.feeds else { return self.snapshot(false) };
        tokio::select! {
            Some((_, event)) = feeds.next() => match event {
                Ok(event) => Update::Change(event),
                Err(_lagged) => self.snapshot(true),
            },
            () = tokio::time::sleep(HEARTBEAT) => Update::Heartbeat,
        }
    }

    fn snapshot(&mut self, missed_changes: bool) -> Update {
        let (views, feeds): (Vec<_>, Vec<_>) =
            self.devices.iter().map(|device| device.subscribe()).unzip();
        self.feeds = Some(feeds.into_iter().map(BroadcastStream::new).enumerate().collect());
        Update::Snapshot { views, missed_changes }
    }
}
