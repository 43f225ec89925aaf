//! The connection, with a proxy's error pages turned into gRPC errors.

use std::task::{Context, Poll};

use tonic::body::Body;
use tonic::codegen::http::{Request, Response, StatusCode};
use tonic::codegen::{BoxFuture, Service, StdError};
use tonic::transport::Channel;
use tonic::{Code, Status};

/// How the cause of such an error starts.
pub(crate) const FROM_PROXY: &str = "a proxy or another web server answered";

/// Left to itself, tonic reads the HTML of "502 Bad Gateway" as a corrupt reply from the server.
/// That is no outage, so a call would not be repeated and a lease would not be renewed again.
#[derive(Clone)]
pub(crate) struct Transport(pub Channel);

impl Service<Request<Body>> for Transport {
    type Response = Response<Body>;
    type Error = StdError;
    type Future = BoxFuture<Self::Response, Self::Error>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.0.poll_ready(context).map_err(Into::into)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let response = self.0.call(request);
        Box::pin(async move {
            let response = response.await?;
            let status = response.status();
            if status == StatusCode::OK || response.headers().contains_key(Status::GRPC_STATUS) {
                return Ok(response);
            }
            Err(from_http(status).into())
        })
    }
}

fn from_http(status: StatusCode) -> Status {
    let answered = format!("{FROM_PROXY} {status}");
    let code = match status.as_u16() {
        408 | 429 | 500.. => return Status::unavailable(answered),
        401 => Code::Unauthenticated,
        403 => Code::PermissionDenied,
        404 => Code::Unimplemented,
        _ => Code::Internal,
    };
    Status::new(code, format!("{answered}; check the address, and that the proxy passes gRPC on"))
}
