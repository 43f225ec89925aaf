//! Runs the search on a thread of its own, since a large recipe would hold up the other workflows.

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use crate::align::{Alignment, Care, Memory, Outcome, Setting, Task};

/// A reading that the search is waiting for.
pub(super) struct Request {
    pub setting: Setting,
    pub care: Care,
    pub reply: oneshot::Sender<Vec<f64>>,
}

pub(super) struct Search {
    requests: mpsc::Receiver<Request>,
    thread: JoinHandle<(Outcome, Memory)>,
}

impl Search {
    pub fn begin(task: Task, mut memory: Memory) -> Self {
        let (asks, requests) = mpsc::channel(1);
        let thread = tokio::task::spawn_blocking(move || {
            let mut meter = |setting: &[i32], care| {
                let (reply, reading) = oneshot::channel();
                asks.blocking_send(Request { setting: setting.to_vec(), care, reply }).ok()?;
                reading.blocking_recv().ok()
            };
            (Alignment::run(&task, &mut memory, &mut meter), memory)
        });
        Self { requests, thread }
    }

    /// Nothing once it has a verdict.
    pub async fn next(&mut self) -> Option<Request> {
        self.requests.recv().await
    }

    /// It is abandoned if it has no verdict yet. Nothing if the server is shutting down.
    pub async fn end(self) -> Option<(Outcome, Memory)> {
        drop(self.requests);
        self.thread.await.ok()
    }
}
