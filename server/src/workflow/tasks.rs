//! Work that outlives its call, and has something to put back before the server closes.

use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::device::Failure;

/// How long a shutdown's Stops wait for them.
const WIND_UP: Duration = Duration::from_millis(500);

/// The alignments and the procedures that are under way.
pub(crate) struct Tasks {
    thread: Handle,
    tracker: TaskTracker,
    pub(super) winding_up: CancellationToken,
}

impl Tasks {
    pub fn new(thread: Handle) -> Self {
        Self { thread, tracker: TaskTracker::new(), winding_up: CancellationToken::new() }
    }

    /// Ends them, while their devices can still be written.
    pub async fn wind_up(&self) {
        self.winding_up.cancel();
        self.tracker.close();
        let _ = tokio::time::timeout(WIND_UP, self.tracker.wait()).await;
    }

    /// Waits for `begin`, which gives the rest of the work. Both run on if this future is dropped.
    pub(super) async fn begin<T: Send + 'static, Rest: Future<Output = T> + Send>(
        &self,
        begin: impl Future<Output = Result<Rest, Failure>> + Send + 'static,
    ) -> Result<oneshot::Receiver<T>, Failure> {
        let ((began, beginning), (ended, ending)) = (oneshot::channel(), oneshot::channel());
        let running = async move {
            match begin.await {
                Ok(rest) => {
                    let _ = began.send(Ok(()));
                    let _ = ended.send(rest.await);
                }
                Err(failure) => _ = began.send(Err(failure)),
            }
        };
        self.tracker.spawn_on(running, &self.thread);
        beginning.await.unwrap_or_else(|_| Err(Failure::shutting_down())).map(|()| ending)
    }
}
