//! `LeaseService`.

use std::time::Duration;

use crtbench_proto::v1;
use crtbench_proto::v1::lease_service_server::LeaseService;
use tonic::{Request, Response};

use super::call::Call;
use super::{Api, Reply, convert};
use crate::station::Command;

const DEFAULT_DURATION: Duration = Duration::from_secs(30);

#[tonic::async_trait]
impl LeaseService for Api {
    async fn acquire(&self, request: Request<v1::AcquireRequest>) -> Reply<v1::AcquireResponse> {
        let (call, v1::AcquireRequest { device, duration, label, options }) = Call::open(request);
        let duration = duration.map_or(Ok(DEFAULT_DURATION), convert::parse_duration)?;
        let receipt = self
            .run(call.clone(), &device, Command::AcquireLease { duration, label }, options)
            .await?;
        let id = receipt.and_then(|receipt| receipt.record).map_or(0, |record| record.seq);
        // A repeated request may be answered from the log after its lease has ended.
        let active = self.station.renew_lease(&device, id, call.context(None).caller)?;
        Ok(Response::new(v1::AcquireResponse { lease: Some(convert::lease(&active)) }))
    }

    async fn renew(&self, request: Request<v1::RenewRequest>) -> Reply<v1::RenewResponse> {
        let (call, v1::RenewRequest { device, lease_id }) = Call::open(request);
        let active = self.station.renew_lease(&device, lease_id, call.context(None).caller)?;
        Ok(Response::new(v1::RenewResponse { lease: Some(convert::lease(&active)) }))
    }

    async fn release(&self, request: Request<v1::ReleaseRequest>) -> Reply<v1::ReleaseResponse> {
        let (call, message) = Call::open(request);
        let receipt =
            self.run(call, &message.device, Command::ReleaseLease, message.options).await?;
        Ok(Response::new(v1::ReleaseResponse { receipt }))
    }

    async fn r#break(&self, request: Request<v1::BreakRequest>) -> Reply<v1::BreakResponse> {
        let (call, message) = Call::open(request);
        let receipt = self.run(call, &message.device, Command::BreakLease, message.options).await?;
        Ok(Response::new(v1::BreakResponse { receipt }))
    }
}
