//! `AuditService`.

use crtbench_proto::v1;
use crtbench_proto::v1::audit_service_server::AuditService;
use futures_util::{TryStreamExt, stream};
use tonic::{Request, Response, Status};

use super::error::bad_request;
use super::{Api, Replies, Reply, convert};
use crate::audit::{Filter, Order};
use crate::limits;
use crate::station::Failure;

const DEFAULT_PAGE: usize = 100;

#[tonic::async_trait]
impl AuditService for Api {
    async fn list_records(
        &self,
        request: Request<v1::ListRecordsRequest>,
    ) -> Reply<v1::ListRecordsResponse> {
        let message = request.into_inner();
        let filter = filter(message.filter)?;
        let size = match message.page_size as usize {
            0 => DEFAULT_PAGE,
            size => size.min(limits::PAGE_SIZE),
        };
        // A token is the seq of the next page's first record.
        let first =
            Some(message.page_token).filter(|token| !token.is_empty()).map(|token| token.parse());
        let first = first
            .transpose()
            .map_err(|_| bad_request("the page token is not one that this server gave"))?;
        let (order, seqs) = match message.newest_first {
            true => (Order::NewestFirst, 0..=first.unwrap_or(u64::MAX)),
            false => (Order::OldestFirst, first.unwrap_or(0)..=u64::MAX),
        };

        let (mut reader, _slot) = self.station.read_log().await?;
        let mut records =
            reader.page(&filter, seqs, order, size + 1).await.map_err(Failure::from)?;
        let next = records.drain(size.min(records.len())..).next();
        Ok(Response::new(v1::ListRecordsResponse {
            records: records.into_iter().map(convert::record).collect(),
            next_page_token: next.map(|record| record.seq.to_string()).unwrap_or_default(),
        }))
    }

    type ExportRecordsStream = Replies<v1::ExportRecordsResponse>;

    async fn export_records(
        &self,
        request: Request<v1::ExportRecordsRequest>,
    ) -> Reply<Self::ExportRecordsStream> {
        let message = request.into_inner();
        let filter = filter(message.filter)?;
        let (mut reader, slot) = self.station.read_log().await?;
        let last = reader.last_seq().await.map_err(Failure::from)?;

        let start = (reader, slot, filter, message.after_seq);
        let pages =
            stream::try_unfold(start, move |(mut reader, slot, filter, after)| async move {
                let seqs = after.saturating_add(1)..=last;
                let page = reader
                    .page(&filter, seqs, Order::OldestFirst, limits::PAGE_SIZE)
                    .await
                    .map_err(Failure::from)?;
                let Some(after) = page.last().map(|record| record.seq) else {
                    return Ok::<_, Status>(None);
                };
                let reply = |record| {
                    Ok(v1::ExportRecordsResponse { record: Some(convert::record(record)) })
                };
                Ok(Some((stream::iter(page.into_iter().map(reply)), (reader, slot, filter, after))))
            });
        Ok(Response::new(self.until_closing(pages.try_flatten())))
    }
}

fn filter(message: Option<v1::RecordFilter>) -> Result<Filter, Failure> {
    let v1::RecordFilter { device, field, since, until } = message.unwrap_or_default();
    let [since, until] = [since, until].map(|time| time.map(convert::parse_time).transpose());
    Ok(Filter { device, field, since: since?, until: until? })
}
