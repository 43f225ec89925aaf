//! `PartsService`, and the bound on a reply's size.

use crtbench_proto::v1::parts_service_server::PartsService;
use crtbench_proto::v1::{self, ErrorReason};
use futures_util::{StreamExt, stream};
use prost::Message;
use tonic::{Request, Response};

use super::{Api, Replies, Reply};
use crate::limits::REPLY_SIZE;
use crate::station::Failure;

/// For a reply that `PartsService` can give in parts.
pub(super) fn bounded<T: Message>(reply: T) -> Reply<T> {
    fitting(reply, "ask crtbench.v1.PartsService for it")
}

/// Refuses a reply that its client would only drop.
pub(super) fn fitting<T: Message>(reply: T, remedy: &str) -> Reply<T> {
    if reply.encoded_len() > REPLY_SIZE {
        let message = format!("the answer is too large for one reply; {remedy}");
        return Err(Failure::new(ErrorReason::TooLarge, message).into());
    }
    Ok(Response::new(reply))
}

#[tonic::async_trait]
impl PartsService for Api {
    type ReportStream = Replies<v1::PartsServiceReportResponse>;

    async fn report(
        &self,
        request: Request<v1::PartsServiceReportRequest>,
    ) -> Reply<Self::ReportStream> {
        let (head, measurements) = self.whole_report(&request.get_ref().serial).await?;
        let v1::ReportResponse {
            serial,
            visits,
            values,
            caveats,
            verdict,
            findings,
            stored,
            runs,
            ..
        } = head;
        let empty = v1::ReportResponse::default;
        let parts = [v1::ReportResponse { serial, caveats, verdict, findings, stored, ..empty() }]
            .into_iter()
            .chain(
                visits
                    .into_iter()
                    .map(move |each| v1::ReportResponse { visits: vec![each], ..empty() }),
            )
            .chain(
                values
                    .into_iter()
                    .map(move |each| v1::ReportResponse { values: vec![each], ..empty() }),
            )
            .chain(
                runs.into_iter()
                    .map(move |each| v1::ReportResponse { runs: vec![each], ..empty() }),
            )
            .chain(measurements.into_parts());
        Ok(self.stream_of(parts.map(|part| v1::PartsServiceReportResponse { part: Some(part) })))
    }

    type ListProfilesStream = Replies<v1::PartsServiceListProfilesResponse>;

    async fn list_profiles(
        &self,
        request: Request<v1::PartsServiceListProfilesRequest>,
    ) -> Reply<Self::ListProfilesStream> {
        let reply = |each| v1::PartsServiceListProfilesResponse {
            part: Some(v1::ListProfilesResponse { profiles: vec![each] }),
        };
        Ok(self.stream_of(self.all_profiles(&request.get_ref().name)?.map(reply)))
    }

    type ListStationsStream = Replies<v1::PartsServiceListStationsResponse>;

    async fn list_stations(
        &self,
        _: Request<v1::PartsServiceListStationsRequest>,
    ) -> Reply<Self::ListStationsStream> {
        let reply = |each| v1::PartsServiceListStationsResponse {
            part: Some(v1::ListStationsResponse { stations: vec![each] }),
        };
        Ok(self.stream_of(self.all_stations().await?.into_iter().map(reply)))
    }
}

impl Api {
    pub(super) fn stream_of<T: Send + 'static>(
        &self,
        replies: impl Iterator<Item = T> + Send + 'static,
    ) -> Response<Replies<T>> {
        Response::new(self.until_closing(stream::iter(replies).map(Ok)))
    }
}
