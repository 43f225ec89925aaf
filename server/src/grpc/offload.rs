//! The layer that keeps every other call off the thread that serves Stop.
//!
//! The handler, its conversions and its encoding all run on the workflows' thread. The serving
//! thread only passes the finished frames on.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use http_body::{Body as _, Frame};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use crate::station::Failure;

type Frames = mpsc::Receiver<Result<Frame<Bytes>, axum::Error>>;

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

pub(super) async fn divert(State(thread): State<Handle>, request: Request, next: Next) -> Response {
    if stays(request.uri().path()) {
        return next.run(request).await;
    }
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
            while let Some(frame) = poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await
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
    use super::*;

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
        }
    }
}
