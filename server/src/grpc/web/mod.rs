//! What the server's address offers besides gRPC: the console, its calls, and the metrics.

mod gateway;
mod origin;

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state, map_response};
use axum::response::Response;
use axum::routing::{get, post};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderValue, Version, header};
pub(super) use origin::Hosts;
use sha2::{Digest, Sha256};
use tower::ServiceExt;

use super::access::Guard;
use super::metrics;
use crate::printout;

/// A unit's report is shown in a frame, which inherits this. So its one style sheet is let through.
static POLICY: LazyLock<HeaderValue> = LazyLock::new(|| {
    let report = BASE64_STANDARD.encode(Sha256::digest(printout::STYLE));
    let policy = format!(
        "default-src 'none'; script-src 'self'; style-src 'self' 'sha256-{report}'; \
         img-src 'self'; connect-src 'self'; frame-src blob:; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
    );
    policy.try_into().expect("it is ASCII")
});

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
        "text/css; charset=utf-8": "frame.css" "parts.css" "pattern.css" "bench/bench.css"
            "bench/controls.css" "results/results.css" "station/station.css";
        "text/javascript; charset=utf-8": "actions.js" "api.js" "bench.js" "dialog.js" "dom.js"
            "files.js" "keys.js" "main.js" "messages.js" "numbers.js" "pattern-screen.js"
            "pattern.js" "question.js" "report.js" "test-patterns.js" "views.js" "words.js"
            "bench/alignment-plot.js" "bench/alignment.js" "bench/bring-up.js" "bench/controls.js"
            "bench/device.js" "bench/eeprom-contents.js" "bench/eeprom.js" "bench/entry.js"
            "bench/fields.js" "bench/hex-view.js" "bench/history.js" "bench/log.js" "bench/mode.js"
            "bench/profile-import.js" "bench/profiles.js" "bench/records.js" "bench/slider.js"
            "bench/tube.js" "bench/undo.js" "bench/unit-record.js" "bench/unit.js" "bench/view.js"
            "results/chart.js" "results/controls.js" "results/measurements.js" "results/panel.js"
            "results/units.js" "results/view.js" "station/progress.js" "station/run.js"
            "station/shift.js" "station/view.js";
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
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, POLICY.clone());
    let headers = [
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
