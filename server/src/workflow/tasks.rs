//! Work that outlives its call, and has something to put back before the server closes.

use std::time::Duration;

use crtbench_proto::v1::ErrorReason;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::device::{Failure, Receipt};
use crate::runtime::{Context, Runtime};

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

/// Takes the receipt of a task's first request, and gives its record. The steps that follow must go
/// ahead even after the caller's deadline, and a repeated request id cannot resume the `task`.
pub(super) fn carry_on(context: &mut Context, first: &Receipt, task: &str) -> Result<u64, Failure> {
    (context.request_id, context.deadline) = Default::default();
    let seq = first.record.seq;
    if !first.repeated {
        return Ok(seq);
    }
    let message = format!("this request id began the {task} at record {seq}; use a new one");
    Err(Failure::new(ErrorReason::RequestIdReused, message))
}

/// Records a task that was refused before it asked anything of its device.
pub(super) async fn turn_away(
    runtime: &Runtime,
    device: &str,
    action: &str,
    context: &Context,
    failure: Failure,
) -> Failure {
    let spec = runtime.device(device).ok().map(|device| &*device.spec);
    runtime.recorder.turn_away(runtime.recorder.intent(spec, action, context), failure).await
}
