//! What the units add up to, on a station or along its line.

use crtbench_proto::v1::result_service_client::ResultServiceClient;

use crate::link::rpc;
use crate::{Bench, Result, v1};

impl Bench {
    /// A page of units, newest first. Check its `caveats`.
    pub async fn units(&self, request: v1::ListUnitsRequest) -> Result<v1::ListUnitsResponse> {
        self.link.call(rpc!(ResultServiceClient::list_units), request).await
    }

    /// Yield, failures by step, cycle time, and each measurement's spread. Check its `caveats`.
    pub async fn yields(&self, filter: v1::ResultFilter) -> Result<v1::GetYieldResponse> {
        let message = v1::GetYieldRequest { filter: Some(filter) };
        self.link.call(rpc!(ResultServiceClient::get_yield), message).await
    }

    /// The newest of the values behind one measurement's spread. Check its `caveats`.
    pub async fn readings(
        &self,
        request: v1::ListReadingsRequest,
    ) -> Result<v1::ListReadingsResponse> {
        self.link.call(rpc!(ResultServiceClient::list_readings), request).await
    }
}
