//! The gRPC face of a station. Handlers only translate; what cuts across them is a layer.

mod access;
mod alignment;
mod audit;
mod call;
mod changes;
mod chips;
mod convert;
mod devices;
mod eeproms;
mod encoded;
mod error;
mod instruments;
mod leases;
mod line;
mod listener;
mod maps;
mod metrics;
mod models;
mod offload;
mod parts;
mod procedures;
mod profiles;
mod results;
mod runs;
mod simulator;
mod tls;
mod trace;
mod units;
mod web;

use std::sync::Arc;
use std::time::Duration;

use axum::middleware::{from_fn, from_fn_with_state, map_response};
use crtbench_proto::v1::access_service_server::AccessServiceServer;
use crtbench_proto::v1::alignment_service_server::AlignmentServiceServer;
use crtbench_proto::v1::audit_service_server::AuditServiceServer;
use crtbench_proto::v1::device_service_server::DeviceServiceServer;
use crtbench_proto::v1::eeprom_service_server::EepromServiceServer;
use crtbench_proto::v1::instrument_service_server::InstrumentServiceServer;
use crtbench_proto::v1::lease_service_server::LeaseServiceServer;
use crtbench_proto::v1::line_service_server::LineServiceServer;
use crtbench_proto::v1::map_service_server::MapServiceServer;
use crtbench_proto::v1::model_service_server::ModelServiceServer;
use crtbench_proto::v1::parts_service_server::PartsServiceServer;
use crtbench_proto::v1::profile_service_server::ProfileServiceServer;
use crtbench_proto::v1::result_service_server::ResultServiceServer;
use crtbench_proto::v1::run_service_server::RunServiceServer;
use crtbench_proto::v1::simulator_service_server::SimulatorServiceServer;
use crtbench_proto::v1::unit_service_server::UnitServiceServer;
use futures_util::stream::BoxStream;
pub(crate) use listener::Listener;
use tonic::service::{Routes, RoutesBuilder};
use tonic::{Response, Status};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::access::{AccessError, Gate};
use crate::chip::descriptors;
use crate::config::Config;
use crate::limits;
use crate::station::Station;

/// How long the stream of a revoked caller can stay open.
const CREDENTIALS_CHECK: Duration = Duration::from_millis(500);

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

/// Implements every service.
#[derive(Clone)]
struct Api {
    station: Arc<Station>,
    changes: changes::Changes,
}

/// Adds services to a `RoutesBuilder`, each with the limit on a message's size.
macro_rules! add_services {
    ($routes:expr, $api:expr, $($server:ty),+) => {$(
        $routes.add_service(
            <$server>::new($api.clone()).max_decoding_message_size($crate::limits::MESSAGE_SIZE),
        );
    )+};
}
use add_services;

/// The transport and the credentials, ready for a station.
pub struct Front {
    transport: tonic::transport::Server,
    gate: Arc<Gate>,
    hosts: web::Hosts,
}

impl Front {
    pub fn new(config: &Config) -> Result<Self, AccessError> {
        let mut transport = tonic::transport::Server::builder()
            .accept_http1(true)
            .initial_stream_window_size(limits::CALL_WINDOW)
            .initial_connection_window_size(limits::CONNECTION_WINDOW)
            .http2_keepalive_interval(Some(limits::KEEPALIVE))
            .http2_keepalive_timeout(Some(limits::KEEPALIVE))
            .max_concurrent_streams(limits::CALLS_PER_CONNECTION);
        if let Some(tls) = &config.tls {
            transport = tls::secure(transport, tls)?;
        }
        let gate = Arc::new(Gate::open(config.credentials.as_deref())?);
        Ok(Self { transport, gate, hosts: web::Hosts::new(config) })
    }

    /// Serves until the station closes and the last connection has gone.
    pub async fn serve(self, station: Arc<Station>, listener: Listener) {
        let Self { transport, gate, hosts } = self;
        let (health, health_service) = tonic_health::server::health_reporter();
        let mut routes = routes(&Api { station: station.clone(), changes: Default::default() });
        routes.add_service(health_service);
        let router = routes
            .routes()
            .into_axum_router()
            .layer(map_response(encoded::send))
            .layer(from_fn_with_state((gate.clone(), station.clone()), access::check))
            .layer(from_fn_with_state(station.clone(), metrics::count))
            .layer(from_fn(trace::log_call));
        let threads = offload::Threads::new(&station.work_thread);
        let router = web::around(router, (gate.clone(), station.clone()), hosts)
            .layer(from_fn_with_state(threads, offload::divert));

        let serving = transport.serve_with_incoming_shutdown(
            Routes::from(router),
            listener::connections(listener),
            station.closing().cancelled_owned(),
        );
        let checking = station.closing().run_until_cancelled_owned(async {
            loop {
                tokio::time::sleep(CREDENTIALS_CHECK).await;
                gate.refresh();
            }
        });
        // Health is polled first, so that it is set before the first call.
        let health = report_health(&station, health);
        if let ((), Err(error), _) = tokio::join!(biased; health, serving, checking) {
            tracing::error!(%error, "serving failed");
        }
    }
}

fn routes(api: &Api) -> RoutesBuilder {
    let mut routes = Routes::builder();
    add_services!(
        routes,
        api,
        AccessServiceServer<Api>,
        AlignmentServiceServer<Api>,
        AuditServiceServer<Api>,
        DeviceServiceServer<Api>,
        InstrumentServiceServer<Api>,
        LeaseServiceServer<Api>,
        LineServiceServer<Api>,
        PartsServiceServer<Api>,
        ProfileServiceServer<Api>,
        ResultServiceServer<Api>,
        RunServiceServer<Api>,
        SimulatorServiceServer<Api>,
        UnitServiceServer<Api>
    );
    chips::add_to(&mut routes, api);
    let most = limits::IMAGE_MESSAGE_SIZE;
    routes.add_service(EepromServiceServer::new(api.clone()).max_decoding_message_size(most));
    routes.add_service(MapServiceServer::new(api.clone()).max_decoding_message_size(most));
    routes.add_service(ModelServiceServer::new(api.clone()).max_decoding_message_size(most));

    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(crtbench_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_types::pb::FILE_DESCRIPTOR_SET)
    };
    routes.add_service(reflection().build_v1().expect("the descriptors are built in"));
    routes.add_service(reflection().build_v1alpha().expect("the descriptors are built in"));
    routes
}

/// The server is healthy for as long as it could record a write.
async fn report_health(station: &Station, mut health: HealthReporter) {
    let services = descriptors().services().map(|service| service.full_name().to_owned());
    let names: Vec<String> = services.chain([String::new()]).collect();
    let (mut fault, closing) = (station.log_fault(), station.closing());
    loop {
        let healthy = fault.borrow_and_update().is_none() && !closing.is_cancelled();
        let status = if healthy { ServingStatus::Serving } else { ServingStatus::NotServing };
        for name in &names {
            health.set_service_status(name, status).await;
        }
        if closing.is_cancelled() {
            break;
        }
        closing.run_until_cancelled(fault.changed()).await;
    }
    // This ends the health streams, which would otherwise hold up the exit.
    for name in &names {
        health.clear_service_status(name).await;
    }
}
