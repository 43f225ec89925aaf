//! The layer that keeps every other call off the thread that serves Stop.
//!
//! The handler, its conversions and its encoding all run on the workflows' thread. The serving
//! thread only passes the finished frames on. A call that reads the whole log has a thread of low
//! priority instead.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use http_body::{Body as _, Frame};
use http_body_util::BodyExt;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use crate::station::Failure;
use crate::workflow::WorkThread;

type Frames = mpsc::Receiver<Result<Frame<Bytes>, axum::Error>>;

/// Where the calls go.
#[derive(Clone)]
pub(super) struct Threads {
    workflows: Handle,
    exports: Arc<WorkThread>,
}

impl Threads {
    pub fn new(workflows: &WorkThread) -> Self {
        Self { workflows: workflows.handle(), exports: Arc::new(WorkThread::yielding("exports")) }
    }
}

/// Whether a call can keep a core busy for minutes, and drives no device.
fn reads_whole_log(path: &str) -> bool {
    let method = path.rsplit_once("/crtbench.v1.AuditService/").map(|(_, method)| method);
    matches!(method, Some("ExportRecords" | "VerifyLog" | "Backup"))
}

/// Whether a call is brief and bounded, and must keep its order with a Stop on its connection.
/// A new service is moved aside unless it is added here.
fn stays(path: &str) -> bool {
    let path = path.strip_prefix("/api").unwrap_or(path);
    let Some((service, method)) = path.trim_start_matches('/').split_once('/') else { return true };
    match service.strip_prefix("crtbench.v1.") {
        Some("DeviceService") => method != "Undo",
        Some("SimulatorService") => matches!(method, "Inject" | "Inspect"),
        Some(other) => matches!(other, "LeaseService" | "AccessService"),
        // The chips' own services, health and reflection.
        None => true,
    }
}

pub(super) async fn divert(
    State(threads): State<Threads>,
    request: Request,
    next: Next,
) -> Response {
    let thread = match request.uri().path() {
        path if stays(path) => return next.run(request).await,
        path if reads_whole_log(path) => threads.exports.handle(),
        _ => threads.workflows,
    };
    // Dropping the task is how a handler learns that its caller has hung up.
    match AbortOnDropHandle::new(thread.spawn(next.run(request))).await {
        // A failure that is all in the headers must stay so.
        Ok(response) if response.body().is_end_stream() => response,
        Ok(response) => response.map(|body| Body::new(Relay::new(body, &thread))),
        Err(_) => Status::from(Failure::shutting_down()).into_http(),
    }
}

/// A body that is produced on another thread, one frame ahead of its reader.
struct Relay {
    frames: Frames,
    _producer: AbortOnDropHandle<()>,
}

impl Relay {
    fn new(mut body: Body, thread: &Handle) -> Self {
        let (sender, frames) = mpsc::channel(1);
        let producer = thread.spawn(async move {
            while let Some(frame) = body.frame().await
                && sender.send(frame).await.is_ok()
            {}
        });
        Self { frames, _producer: AbortOnDropHandle::new(producer) }
    }
}

impl http_body::Body for Relay {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        self.frames.poll_recv(context)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use axum::Router;
    use axum::middleware::from_fn_with_state;
    use axum::routing::get;
    use futures_util::stream;
    use tower::ServiceExt;

    use super::*;

    /// The test has one thread, so it would hang if the report ran on it.
    #[tokio::test]
    async fn a_stop_is_served_while_a_reports_handler_or_its_body_keeps_its_thread() {
        let (thread, both) = (WorkThread::start(), Arc::new(Barrier::new(2)));
        let meet = move || _ = both.wait();
        let (in_report, in_stop) = (meet.clone(), meet);
        let report = async move || {
            in_report();
            Body::from_stream(stream::once(async move {
                in_report();
                Ok::<_, axum::Error>("the report")
            }))
        };
        let router = Router::new()
            .route("/crtbench.v1.UnitService/Report", get(report))
            .route("/crtbench.v1.DeviceService/Stop", get(async move || in_stop()))
            .layer(from_fn_with_state(Threads::new(&thread), divert));
        let call = async |method| {
            let request = Request::get(format!("/crtbench.v1.{method}")).body(Body::empty());
            router.clone().oneshot(request.unwrap()).await.unwrap().into_body()
        };

        let stop = || call("DeviceService/Stop");
        let (body, _) = tokio::join!(biased; call("UnitService/Report"), stop());
        let (bytes, _) = tokio::join!(biased; axum::body::to_bytes(body, 100), stop());
        assert_eq!(bytes.unwrap(), "the report");
    }

    #[test]
    fn stop_stays_and_long_work_goes_aside_from_grpc_and_from_the_console() {
        for prefix in ["/crtbench.", "/api/crtbench."] {
            let stays = |method| stays(&format!("{prefix}{method}"));
            let brief =
                ["v1.DeviceService/Stop", "v1.DeviceService/StopAll", "v1.LeaseService/Renew"];
            assert_eq!(brief.map(stays), [true; 3]);
            assert!(stays("stv6888.v1.Stv6888Service/Set"));
            let long = [
                "v1.UnitService/Report",
                "v1.DeviceService/Undo",
                "v1.AuditService/ExportRecords",
                "v1.ProfileService/ImportProfile",
                "v1.AlignmentService/Align",
                "v1.NewService/Anything",
            ];
            assert_eq!(long.map(stays), [false; 6]);
            let yields = long.map(|method| reads_whole_log(&format!("{prefix}{method}")));
            assert_eq!(yields, [false, false, true, false, false, false]);
        }
    }
}
