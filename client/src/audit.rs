//! Reading the audit log.

use crtbench_proto::v1::audit_service_client::AuditServiceClient;
use futures_util::{Stream, TryStreamExt};

use crate::link::rpc;
use crate::{Bench, Error, Result, v1};

impl Bench {
    /// One page of the log.
    pub async fn records(
        &self,
        request: v1::ListRecordsRequest,
    ) -> Result<v1::ListRecordsResponse> {
        self.link.call(rpc!(AuditServiceClient::list_records), request).await
    }

    /// Every record that matches, oldest first. A stream that is cut short ends with an error.
    pub async fn export(
        &self,
        filter: v1::RecordFilter,
    ) -> Result<impl Stream<Item = Result<v1::Record>> + Unpin + use<>> {
        Ok(self.export_chain(filter).await?.map_ok(|reply| reply.record.unwrap_or_default()))
    }

    /// As `export`, with each record's places in the hash chain.
    pub async fn export_chain(
        &self,
        filter: v1::RecordFilter,
    ) -> Result<impl Stream<Item = Result<v1::ExportRecordsResponse>> + Unpin + use<>> {
        let request = v1::ExportRecordsRequest { filter: Some(filter), after_seq: 0 };
        let replies = self.link.open(rpc!(AuditServiceClient::export_records), request).await?;
        Ok(replies.map_err(Error::from_status))
    }

    /// Checks the hash chain, and that it passes through a head noted earlier. The log is sound
    /// only if the reply's `fault` is empty.
    pub async fn verify_log(
        &self,
        known_head: Option<v1::ChainLink>,
    ) -> Result<v1::VerifyLogResponse> {
        let request = v1::VerifyLogRequest { known_head };
        let mut replies = self.link.open(rpc!(AuditServiceClient::verify_log), request).await?;
        while let Some(reply) = replies.message().await.map_err(Error::from_status)? {
            if reply.finished {
                return Ok(reply);
            }
        }
        Err(Error::no_answer("it ended the stream"))
    }

    /// A copy of the database, in parts. It is whole once a part has a `head`.
    pub async fn backup(
        &self,
    ) -> Result<impl Stream<Item = Result<v1::BackupResponse>> + Unpin + use<>> {
        let replies =
            self.link.open(rpc!(AuditServiceClient::backup), v1::BackupRequest {}).await?;
        Ok(replies.map_err(Error::from_status))
    }
}
