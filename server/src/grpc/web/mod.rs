//! What the server's address offers besides gRPC: the console, its calls, and the metrics.

mod gateway;
mod origin;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state, map_response};
use axum::response::Response;
use axum::routing::{get, post};
use http::{HeaderValue, Version, header};
pub(super) use origin::Hosts;
use tower::ServiceExt;

use super::access::Guard;
use super::metrics;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! files {
    ($($kind:literal: $($name:literal)+;)+) => {
        [$($((concat!("/", $name), $kind, include_str!(concat!("../../../console/", $name))),)+)+]
    };
}

/// The console holds nothing of the bench, so anyone may fetch it.
fn console() -> Router {
    let files = files! {
        "text/html; charset=utf-8": "index.html" "pattern.html";
        "image/svg+xml": "icon.svg";
        "text/css; charset=utf-8": "frame.css" "panels.css" "pattern.css";
        "text/javascript; charset=utf-8": "actions.js" "alignment.js" "api.js" "bench.js"
            "controls.js" "device.js" "dom.js" "entry.js" "keys.js" "log.js" "main.js" "pattern.js"
            "pattern-screen.js" "profiles.js" "slider.js" "test-patterns.js" "tube.js" "unit.js"
            "words.js";
    };
    files.into_iter().fold(Router::new(), |router, (path, kind, content)| {
        let path = path.trim_end_matches("index.html").trim_end_matches(".html");
        router.route(path, get(move || async move { ([(header::CONTENT_TYPE, kind)], content) }))
    })
}

/// Everything that the address serves. The console's calls end in `grpc`, like any other.
pub(super) fn around(grpc: Router, guard: Guard, hosts: Hosts) -> Router {
    let web = console()
        .route("/api/{service}/{method}", post(gateway::call).with_state(grpc.clone()))
        .layer(from_fn_with_state(Arc::new(hosts), origin::check))
        .route("/metrics", get(metrics::page).with_state(guard))
        .layer(map_response(secure));
    grpc.layer(from_fn_with_state(web, divert))
}

/// tonic would take a gRPC frame from any POST, and any web page can make one of those. No page
/// can make one that passes these tests.
async fn divert(State(web): State<Router>, request: Request, grpc: Next) -> Response {
    let kind = request.headers().get(header::CONTENT_TYPE);
    let is_grpc = request.version() == Version::HTTP_2
        && kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
        && !request.headers().contains_key(header::ORIGIN);
    if is_grpc {
        return grpc.run(request).await;
    }
    let Ok(response) = web.oneshot(request).await;
    response
}

async fn secure(mut response: Response) -> Response {
    let headers = [
        ("content-security-policy", POLICY),
        ("cache-control", "no-store"),
        ("cross-origin-opener-policy", "same-origin"),
        ("cross-origin-resource-policy", "same-origin"),
        ("referrer-policy", "same-origin"),
        ("x-content-type-options", "nosniff"),
    ];
    for (name, value) in headers {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
