//! The layer that traces every call.

use std::time::Instant;

use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;
use tonic::Code;
use tracing::Instrument;

/// Logs a call's method, code and time, and never its headers, which may hold a token.
pub(super) async fn log_call(request: Request, next: Next) -> Response {
    let span = tracing::debug_span!("call", method = request.uri().path());
    let began = Instant::now();
    let response = next.run(request).instrument(span.clone()).await;
    tracing::debug!(parent: &span, code = ?code_of(&response), time = ?began.elapsed(), "answered");
    response
}

/// A call that fails at once has its code among the headers; any other has it in the trailers.
pub(super) fn code_of(response: &Response) -> Code {
    response.headers().get("grpc-status").map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()))
}
