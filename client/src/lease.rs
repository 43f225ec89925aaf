//! Holding a device.

use std::ops::Deref;
use std::time::Duration;

use crtbench_proto::v1::lease_service_client::LeaseServiceClient;
use tokio::task::JoinHandle;

use crate::device::command;
use crate::link::rpc;
use crate::{Device, Result, v1};

/// A device under a lease, which is renewed for as long as this lives.
///
/// Dropping it without [`release`](Self::release), as a panic or an early `?` would, lets the
/// lease expire. The server then takes the client to have vanished, and by default stops the device.
#[must_use]
pub struct LeaseGuard<C = crate::AnyChip> {
    device: Device<C>,
    renewing: JoinHandle<()>,
}

impl<C> Device<C> {
    /// Takes the device. `duration` is how long the server waits if this process vanishes, and
    /// `label` is shown to those who are refused.
    pub async fn lease(
        &self,
        duration: Duration,
        label: impl Into<String>,
    ) -> Result<LeaseGuard<C>> {
        let id = self.acquire_lease(duration, label).await?.id;
        let device = self.with_request_id("").with_lease(id);
        let renewing = tokio::spawn(keep_renewing(device.untyped(), duration / 3));
        Ok(LeaseGuard { device, renewing })
    }

    /// Takes the device, and leaves renewing to the caller.
    pub async fn acquire_lease(
        &self,
        duration: Duration,
        label: impl Into<String>,
    ) -> Result<v1::Lease> {
        let longest = prost_types::Duration { seconds: i64::MAX, nanos: 0 };
        let (duration, label) = (Some(duration.try_into().unwrap_or(longest)), label.into());
        let reply =
            command!(self, LeaseServiceClient::acquire, v1::AcquireRequest { duration, label })?;
        Ok(reply.lease.unwrap_or_default())
    }

    /// Starts the time of this handle's lease again.
    pub async fn renew_lease(&self) -> Result<v1::Lease> {
        let message =
            v1::RenewRequest { device: self.name().to_owned(), lease_id: self.options.lease_id };
        Ok(self
            .link
            .call(rpc!(LeaseServiceClient::renew), message)
            .await?
            .lease
            .unwrap_or_default())
    }

    /// Gives up this handle's lease, and leaves the device as it is.
    pub async fn release_lease(&self) -> Result<v1::Receipt> {
        Ok(command!(self, LeaseServiceClient::release, v1::ReleaseRequest {})?
            .receipt
            .unwrap_or_default())
    }

    /// Ends somebody else's lease, and leaves the device as it is.
    pub async fn break_lease(&self, reason: impl Into<String>) -> Result<v1::Receipt> {
        let device = self.with_reason(reason);
        Ok(command!(device, LeaseServiceClient::r#break, v1::BreakRequest {})?
            .receipt
            .unwrap_or_default())
    }
}

/// It goes on through an outage, because a lease outlives a restart of the server.
async fn keep_renewing(device: Device, period: Duration) {
    loop {
        tokio::time::sleep(period).await;
        if device.renew_lease().await.is_err_and(|error| !error.is_outage()) {
            return;
        }
    }
}

impl<C> LeaseGuard<C> {
    /// The lease's id.
    pub fn id(&self) -> u64 {
        self.device.options.lease_id
    }

    /// Gives the device up, and leaves it as it is.
    pub async fn release(self) -> Result<v1::Receipt> {
        self.device.release_lease().await
    }
}

impl<C> Deref for LeaseGuard<C> {
    type Target = Device<C>;

    fn deref(&self) -> &Device<C> {
        &self.device
    }
}

impl<C> Drop for LeaseGuard<C> {
    fn drop(&mut self) {
        self.renewing.abort();
    }
}
