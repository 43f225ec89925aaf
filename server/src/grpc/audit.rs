//! `AuditService`.

use crtbench_proto::v1;
use crtbench_proto::v1::audit_service_server::AuditService;
use futures_util::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tokio_util::io::ReaderStream;
use tonic::{Request, Response, Status};

use super::error::bad_request;
use super::{Api, Replies, Reply, convert};
use crate::audit::{Filter, Head, Linked, LogError, Order, Verification};
use crate::limits;
use crate::station::Failure;

const DEFAULT_PAGE: usize = 100;
/// At most this many bytes go to a record's tag and length.
const FIELD_OVERHEAD: usize = 5;
const BACKUP_PART: usize = 64 * 1024;

#[tonic::async_trait]
impl AuditService for Api {
    async fn list_records(
        &self,
        request: Request<v1::ListRecordsRequest>,
    ) -> Reply<v1::ListRecordsResponse> {
        let message = request.into_inner();
        let filter = self.filter(message.filter).await?;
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
        let (mut page, mut bytes, mut rest) = (v1::ListRecordsResponse::default(), 0, Some(seqs));
        while let Some(seqs) = rest {
            let wanted = size + 1 - page.records.len();
            let found = reader.short_page(&filter, seqs, order, wanted).await;
            let (found, more) = found.map_err(Failure::from)?;
            for record in found.into_iter().map(|each| convert::record(each.record)) {
                bytes += record.encoded_len() + FIELD_OVERHEAD;
                if page.records.len() == size
                    || (bytes > limits::REPLY_SIZE && !page.records.is_empty())
                {
                    page.next_page_token = record.seq.to_string();
                    return Ok(Response::new(page));
                }
                page.records.push(record);
            }
            rest = more;
        }
        Ok(Response::new(page))
    }

    type ExportRecordsStream = Replies<v1::ExportRecordsResponse>;

    async fn export_records(
        &self,
        request: Request<v1::ExportRecordsRequest>,
    ) -> Reply<Self::ExportRecordsStream> {
        let message = request.into_inner();
        let filter = self.filter(message.filter).await?;
        let records = self.station.records(filter, message.after_seq).await?;
        let reply = |Linked { record, intent, outcome }| v1::ExportRecordsResponse {
            record: Some(convert::record(record)),
            intent: Some(link(&intent)),
            outcome: outcome.as_ref().map(link),
        };
        Ok(Response::new(self.until_closing(records.map_ok(reply).err_into())))
    }

    type VerifyLogStream = Replies<v1::VerifyLogResponse>;

    async fn verify_log(
        &self,
        request: Request<v1::VerifyLogRequest>,
    ) -> Reply<Self::VerifyLogStream> {
        let walk = Verification::new(request.into_inner().known_head.map(head).transpose()?);
        let start = (walk, self.station.read_log().await?);
        let progress = stream::unfold(start, |(mut walk, (mut reader, slot))| async {
            if walk.finished {
                return None;
            }
            walk.advance(&mut reader).await;
            let (fault_seq, fault) =
                walk.flaw.take().map(|flaw| (flaw.seq, flaw.message)).unwrap_or_default();
            let (head, records, finished) = (Some(link(&walk.head)), walk.records, walk.finished);
            let reply = v1::VerifyLogResponse { head, records, finished, fault, fault_seq };
            Some((Ok(reply), (walk, (reader, slot))))
        });
        Ok(Response::new(self.until_closing(progress)))
    }

    type BackupStream = Replies<v1::BackupResponse>;

    async fn backup(&self, _: Request<v1::BackupRequest>) -> Reply<Self::BackupStream> {
        // Inside the stream, since copying a large log can outlast the time allowed for opening one.
        let station = self.station.clone();
        let parts = stream::once(async move {
            let (file, head, slot) = station.back_up().await?;
            let data = ReaderStream::with_capacity(tokio::fs::File::from_std(file), BACKUP_PART)
                .map_ok(|data| v1::BackupResponse { data: data.into(), head: None })
                .map_err(|error| Failure::from(LogError::Unavailable(error.to_string())).into());
            let last = stream::once(async move {
                drop(slot);
                Ok(v1::BackupResponse { data: Vec::new(), head: Some(link(&head)) })
            });
            Ok::<_, Status>(data.chain(last))
        });
        Ok(Response::new(self.until_closing(parts.try_flatten())))
    }
}

fn link(head: &Head) -> v1::ChainLink {
    v1::ChainLink { link: head.link, hash: head.hash.into() }
}

fn head(v1::ChainLink { link, hash }: v1::ChainLink) -> Result<Head, Failure> {
    let head = hash.try_into().ok().map(|hash| Head { link, hash });
    head.filter(|head| link > 0 || *head == Head::default())
        .ok_or_else(|| bad_request("a head is a link, from 1, and a hash of 32 bytes"))
}

impl Api {
    async fn filter(&self, message: Option<v1::RecordFilter>) -> Result<Filter, Failure> {
        let v1::RecordFilter { device, field, since, until, unit, caller } =
            message.unwrap_or_default();
        let [since, until] = [since, until].map(|time| time.map(convert::parse_time).transpose());
        let unit = match unit.trim() {
            "" => String::new(),
            given => self.station.stored_serial(given).await?,
        };
        Ok(Filter { device, field, unit, caller, since: since?, until: until? })
    }
}
