//! Reading the audit log.

use crtbench_proto::v1::audit_service_client::AuditServiceClient;
use futures_util::{Stream, StreamExt};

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
        let request = v1::ExportRecordsRequest { filter: Some(filter), after_seq: 0 };
        let replies = self.link.open(rpc!(AuditServiceClient::export_records), request).await?;
        Ok(replies.map(|reply| Ok(reply.map_err(Error::from_status)?.record.unwrap_or_default())))
    }
}
