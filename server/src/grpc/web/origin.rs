//! Keeps other sites' pages out.
//!
//! A page elsewhere shows in `Origin`. One that has pointed its own name at this address looks like
//! the console there, and shows only in `Host`.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::uri::Authority;
use http::{StatusCode, header};

use crate::Config;

/// The names by which the console may be reached.
pub struct Hosts {
    scheme: &'static str,
    names: Vec<String>,
    is_loopback: bool,
    /// The certificate vouches for the name, and a browser keeps credentials apart by name.
    takes_any: bool,
}

impl Hosts {
    pub fn new(config: &Config) -> Self {
        Self {
            scheme: if config.tls.is_some() { "https" } else { "http" },
            names: config.console_hosts.iter().cloned().chain(["localhost".into()]).collect(),
            is_loopback: config.listen.ip().to_canonical().is_loopback(),
            takes_any: config.tls.is_some() && config.credentials.is_some(),
        }
    }

    fn include(&self, host: &str) -> bool {
        let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
        self.takes_any
            || address.is_ok_and(|address| address.is_loopback() || !self.is_loopback)
            || self.names.iter().any(|name| name.eq_ignore_ascii_case(host))
    }
}

pub(super) async fn check(
    State(hosts): State<Arc<Hosts>>,
    request: Request,
    next: Next,
) -> Response {
    match objection(&hosts, &request) {
        Some(cause) => (StatusCode::FORBIDDEN, cause).into_response(),
        None => next.run(request).await,
    }
}

fn objection(hosts: &Hosts, request: &Request) -> Option<&'static str> {
    let text = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
    let stated = text(header::HOST).and_then(|host| host.parse::<Authority>().ok());
    let host = request.uri().authority().cloned().or(stated);
    let Some(host) = host.filter(|host| hosts.include(host.host())) else {
        return Some(
            "the console is not served under this name; use the station's IP address, or add the \
             name to `console.hosts` in its configuration",
        );
    };
    let own = format!("{}://{host}", hosts.scheme);
    let is_foreign = text(header::ORIGIN).is_some_and(|origin| !origin.eq_ignore_ascii_case(&own));
    is_foreign.then_some("another site's page may not use this bench")
}
