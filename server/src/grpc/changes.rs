//! The replies of `Watch`. A change is encoded once, however many are watching.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use axum::body::Bytes;
use crtbench_proto::v1;
use crtbench_proto::v1::watch_response::Event;
use jiff::Timestamp;
use parking_lot::Mutex;

use super::{convert, encoded};
use crate::runtime::ViewChange;
use crate::station::Update;

/// A watcher that is further behind than this has its changes encoded again.
const KEPT: usize = 64;

/// The latest changes that have been sent, newest first.
#[derive(Clone, Default)]
pub(super) struct Changes(Arc<Mutex<VecDeque<Sent>>>);

struct Sent {
    /// It keeps the address from being given to another change.
    change: Weak<ViewChange>,
    message: Bytes,
}

impl Changes {
    pub fn encode(&self, update: &Update) -> Bytes {
        let Update::Change(change) = update else { return encoded::message(&response(update)) };
        let mut sent = self.0.lock();
        if let Some(same) = sent.iter().find(|sent| sent.change.as_ptr() == Arc::as_ptr(change)) {
            return same.message.clone();
        }
        let message = encoded::message(&response(update));
        sent.truncate(KEPT - 1);
        sent.push_front(Sent { change: Arc::downgrade(change), message: message.clone() });
        message
    }
}

fn response(update: &Update) -> v1::WatchResponse {
    let event = match update {
        Update::Snapshot { views, missed_changes } => Event::Snapshot(v1::Snapshot {
            devices: views.iter().map(convert::device).collect(),
            missed_changes: *missed_changes,
        }),
        Update::Change(change) => Event::Change(v1::Change {
            device: Some(convert::device(&change.view)),
            record: change.record.as_deref().cloned().map(convert::record),
        }),
        Update::Heartbeat => Event::Heartbeat(v1::Heartbeat {}),
    };
    v1::WatchResponse { time: Some(convert::timestamp(Timestamp::now())), event: Some(event) }
}
