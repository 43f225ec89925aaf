//! Waiting for the disk, which may hang, without leaving the chip unwatched or a Stop unsent.

use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, timeout};

use super::Worker;
use crate::audit::{Commit, LogError};

/// How long a Stop waits for a disk that neither answers nor fails.
const PATIENCE: Duration = Duration::from_millis(500);
/// How often a worker that is kept waiting looks up.
pub(super) const GLANCE: Duration = Duration::from_millis(100);

pub(super) fn stalled() -> LogError {
    LogError::Unavailable("the disk is not answering".into())
}

/// Waits for a commit that must not hold up what comes next.
pub(super) async fn briefly(commit: Commit) -> Result<u64, LogError> {
    timeout(PATIENCE, commit).await.unwrap_or_else(|_| Err(stalled()))
}

impl Worker {
    /// Waits for a commit for as long as it takes, unless a Stop is due. The device may trip or
    /// go stale meanwhile.
    pub(super) async fn patiently(&mut self, commit: Commit) -> Result<u64, LogError> {
        self.unless_stop_is_due(commit).await.unwrap_or_else(|| Err(stalled()))
    }

    pub(super) async fn unless_stop_is_due<T>(
        &mut self,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let (mut work, since) = (pin!(work), Instant::now());
        loop {
            if let Ok(result) = timeout(GLANCE, &mut work).await {
                return Some(result);
            }
            if !self.keep_watch(since).await {
                return work.now_or_never();
            }
        }
    }

    /// Polls the chip if that is due, and says whether to go on waiting.
    pub(super) async fn keep_watch(&mut self, waiting_since: Instant) -> bool {
        if !self.stop_is_due() && is_due(self.next_poll) {
            self.poll(None).await;
        }
        !self.stop_is_due() || waiting_since.elapsed() < PATIENCE
    }

    pub(super) fn stop_is_due(&self) -> bool {
        self.stop_waiting.is_cancelled()
            || is_due(self.owed_stop_due())
            || self.lease_calls_for_stop()
    }
}

pub(super) fn is_due(time: Option<Instant>) -> bool {
    time.is_some_and(|time| time <= Instant::now())
}
