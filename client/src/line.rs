//! The database that a line's stations share.

use crtbench_proto::v1::line_service_client::LineServiceClient;
use crtbench_proto::v1::parts_service_client::PartsServiceClient;
use futures_util::TryStreamExt;

use crate::device::write;
use crate::link::rpc;
use crate::parts::is_too_large;
use crate::{Bench, Error, Result, v1};

impl Bench {
    /// How far this station has forwarded.
    pub async fn line_status(&self) -> Result<v1::LineStatus> {
        let message = v1::GetLineStatusRequest {};
        let reply = self.link.call(rpc!(LineServiceClient::get_line_status), message).await?;
        Ok(reply.status.unwrap_or_default())
    }

    /// Every station of the line.
    pub async fn stations(&self) -> Result<Vec<v1::LineStation>> {
        let message = v1::ListStationsRequest {};
        let mut list = self.link.call(rpc!(LineServiceClient::list_stations), message).await;
        if is_too_large(&list) {
            let (rpc, message) =
                (rpc!(PartsServiceClient::list_stations), v1::PartsServiceListStationsRequest {});
            list = self.link.gather(rpc, message, |each| each.part).await;
        }
        Ok(list?.stations)
    }

    /// The spread and drift of the final values, by station and day.
    pub async fn spread(&self, request: v1::ListSpreadRequest) -> Result<Vec<v1::Spread>> {
        let replies = self.link.open(rpc!(LineServiceClient::list_spread), request).await?;
        let rows = replies.map_ok(|reply| reply.spread.unwrap_or_default());
        rows.map_err(Error::from_status).try_collect().await
    }

    /// Gives every station a profile's values, as the next version of `line/NAME`.
    pub async fn release_profile(
        &self,
        profile: v1::ProfileRef,
        options: v1::WriteOptions,
    ) -> Result<v1::ReleaseProfileResponse> {
        let message = |options| v1::ReleaseProfileRequest { profile: Some(profile), options };
        write(&self.link, options, rpc!(LineServiceClient::release_profile), message).await
    }

    /// Ends a conflict with the line's copy of this station's log. It needs a reason.
    pub async fn rejoin_line(&self, options: v1::WriteOptions) -> Result<v1::Receipt> {
        let message = |options| v1::RejoinRequest { options };
        let reply = write(&self.link, options, rpc!(LineServiceClient::rejoin), message).await?;
        Ok(reply.receipt.unwrap_or_default())
    }
}
