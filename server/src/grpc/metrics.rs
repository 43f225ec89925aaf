//! The layer that counts calls, and the page that Prometheus reads.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use crtbench_proto::v1::Role;
use http::{StatusCode, header};
use tonic::Code;

use super::access::{self, Guard};
use super::trace::code_of;
use crate::station::Station;

/// A stream counts as it opens.
pub(super) async fn count(
    State(station): State<Arc<Station>>,
    request: Request,
    next: Next,
) -> Response {
    // A caller's own path would let anyone add series without end.
    let method = access::known_method(request.uri().path()).unwrap_or("unknown");
    let mut call = Counted { station, method, code: Code::Cancelled, began: Instant::now() };
    let response = next.run(request).await;
    call.code = code_of(&response);
    response
}

/// Counts a call as it is dropped, so that one whose caller gave up is not missed.
struct Counted {
    station: Arc<Station>,
    method: &'static str,
    code: Code,
    began: Instant,
}

impl Drop for Counted {
    fn drop(&mut self) {
        let code = format!("{:?}", self.code);
        self.station.metrics().answered(self.method, code, self.began.elapsed());
    }
}

pub(super) async fn page(State((gate, station)): State<Guard>, request: Request) -> Response {
    match access::identify(&gate, &request) {
        Ok(caller) if caller.role >= Role::Viewer => {
            let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
            ([(header::CONTENT_TYPE, kind)], station.scrape()).into_response()
        }
        Ok(_) => (StatusCode::FORBIDDEN, "the metrics take the role of viewer").into_response(),
        Err(cause) => (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], cause)
            .into_response(),
    }
}
