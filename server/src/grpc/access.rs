//! The layer that decides who may call what, and `AccessService`.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};

use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use crtbench_proto::Named;
use crtbench_proto::v1::access_service_server::AccessService;
use crtbench_proto::v1::{self, ErrorReason, Role};
use http_body::Frame;
use prost_reflect::MethodDescriptor;
use tokio_util::sync::WaitForCancellationFutureOwned;
use tonic::Status;
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};

use super::call::Call;
use super::{Api, Reply, encoded};
use crate::access::{Caller, Evidence, Gate};
use crate::chip::descriptors;
use crate::station::{Failure, Station};
use crate::text;

pub(super) type Guard = (Arc<Gate>, Arc<Station>);

/// These have .proto files that are not ours to mark.
const STANDARD_METHODS: [&str; 4] = [
    "/grpc.health.v1.Health/Check",
    "/grpc.health.v1.Health/Watch",
    "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
];

/// By path. A method that is not here is denied to everyone.
static RULES: LazyLock<HashMap<String, Rule>> = LazyLock::new(|| {
    let own = descriptors().services().flat_map(|service| service.methods().collect::<Vec<_>>());
    let own = own.filter_map(|method| {
        let path = format!("/{}/{}", method.parent_service().full_name(), method.name());
        Some((path, Rule::of(&method)?))
    });
    let standard = Rule { role: Role::Viewer, streams: true };
    own.chain(STANDARD_METHODS.map(|path| (path.to_owned(), standard))).collect()
});

#[derive(Clone, Copy)]
struct Rule {
    role: Role,
    streams: bool,
}

impl Rule {
    fn of(method: &MethodDescriptor) -> Option<Self> {
        let option = descriptors().get_extension_by_name("crtbench.v1.role")?;
        let role = method.options().get_extension(&option).as_enum_number()?.try_into().ok()?;
        (role != Role::Unspecified).then(|| Self { role, streams: method.is_server_streaming() })
    }
}

/// Lets a call through only with a `Caller` whose role is enough for its method.
pub(super) async fn check(
    State((gate, station)): State<Guard>,
    mut request: Request,
    next: Next,
) -> Response {
    let caller = match identify(&gate, &request) {
        Ok(caller) => caller,
        Err(cause) => return Status::from(unidentified(cause)).into_http(),
    };
    let method = request.uri().path();
    let rule = RULES.get(method).copied();
    let Some(Rule { streams, .. }) = rule.filter(|rule| rule.role <= caller.role) else {
        let method = text::clip(method.trim_start_matches('/'), 100);
        let failure = denial(&caller, &method, rule);
        return Status::from(station.deny(caller.name, method, failure).await).into_http();
    };
    let withdrawn = streams.then(|| Box::pin(caller.withdrawn.clone().cancelled_owned()));
    request.extensions_mut().insert(caller);
    let response = next.run(request).await;
    match withdrawn {
        Some(withdrawn) => {
            response.map(|body| Body::new(Revocable { body: Some(body), withdrawn }))
        }
        None => response,
    }
}

/// The name of the method at this path, if there is one.
pub(super) fn known_method(path: &str) -> Option<&'static str> {
    RULES.get_key_value(path).map(|(path, _)| path.trim_start_matches('/'))
}

pub(super) fn identify(gate: &Gate, request: &Request) -> Result<Caller, &'static str> {
    let tls = request.extensions().get::<TlsConnectInfo<TcpConnectInfo>>();
    let tcp = request.extensions().get().or(tls.map(TlsConnectInfo::get_ref));
    let chain = tls.and_then(TlsConnectInfo::peer_certs);
    let header = request.headers().get(http::header::AUTHORIZATION);
    gate.identify(&Evidence {
        token: header.map(|header| bearer(header.as_bytes())),
        certificate: chain.as_ref().and_then(|chain| chain.first()).map(|own| &own[..]),
        peer: tcp.and_then(TcpConnectInfo::remote_addr).map(|peer| peer.ip()),
    })
}

fn bearer(header: &[u8]) -> &[u8] {
    match header.split_at_checked("bearer ".len()) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"bearer ") => token.trim_ascii(),
        _ => header,
    }
}

fn unidentified(cause: &str) -> Failure {
    Failure::new(ErrorReason::Unidentified, cause)
}

fn denial(Caller { name, role, .. }: &Caller, method: &str, rule: Option<Rule>) -> Failure {
    let message = match rule {
        None => format!("nobody may call {method}: this server has no rule for such a method"),
        Some(_) if *role == Role::Identified => {
            "the server cannot read its file of credentials, so only Stop is allowed".to_owned()
        }
        Some(rule) => {
            format!(
                "{method} takes the role of {}, and {name} is {}",
                rule.role.name(),
                role.name()
            )
        }
    };
    Failure::new(ErrorReason::Denied, message)
}

/// A stream's body, which ends with an error once its caller's credentials are withdrawn.
struct Revocable {
    body: Option<Body>,
    withdrawn: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl http_body::Body for Revocable {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        if self.withdrawn.as_mut().poll(context).is_ready() && self.body.take().is_some() {
            let status = Status::from(unidentified("the credentials were revoked or changed"));
            return Poll::Ready(Some(Ok(Frame::trailers(encoded::trailers(status)))));
        }
        self.body.as_mut().map_or(Poll::Ready(None), |body| Pin::new(body).poll_frame(context))
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Body::is_end_stream)
    }
}

#[tonic::async_trait]
impl AccessService for Api {
    async fn get_caller(
        &self,
        request: tonic::Request<v1::GetCallerRequest>,
    ) -> Reply<v1::GetCallerResponse> {
        let context = Call::open(request).0.context(None);
        let (name, role) = (context.caller, context.role.into());
        Ok(tonic::Response::new(v1::GetCallerResponse { name, role }))
    }
}
