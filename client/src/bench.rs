//! A connection to one station.

use crtbench_proto::v1::access_service_client::AccessServiceClient;
use crtbench_proto::v1::describe_request::Subject;
use crtbench_proto::v1::device_service_client::DeviceServiceClient;

use crate::device::write;
use crate::link::{Link, rpc};
use crate::{Connector, Device, Result, v1};

/// A connection to one station. Clones share it.
#[derive(Clone)]
pub struct Bench {
    pub(crate) link: Link,
}

impl Bench {
    /// Connects with the default settings. [`Connector`] has the others.
    pub async fn connect(url: impl Into<String>) -> Result<Self> {
        Connector::new(url).connect().await
    }

    /// A handle on a device of any chip, whose fields go by name. Nothing is asked yet.
    pub fn device(&self, name: impl Into<String>) -> Device {
        Device::new(self, name.into())
    }

    /// Whom the server takes this caller to be.
    pub async fn caller(&self) -> Result<v1::GetCallerResponse> {
        self.link.call(rpc!(AccessServiceClient::get_caller), v1::GetCallerRequest {}).await
    }

    /// The station's name and its devices.
    pub async fn devices(&self) -> Result<v1::ListDevicesResponse> {
        self.link.call(rpc!(DeviceServiceClient::list_devices), v1::ListDevicesRequest {}).await
    }

    /// A chip's register map, whether or not the bench has that chip.
    pub async fn describe_chip(&self, chip: impl Into<String>) -> Result<v1::DescribeResponse> {
        let message = v1::DescribeRequest { subject: Some(Subject::Chip(chip.into())) };
        self.link.call(rpc!(DeviceServiceClient::describe), message).await
    }

    /// Stops every device. A request id is made up if the options have none.
    pub async fn stop_all(&self, options: v1::WriteOptions) -> Result<Vec<v1::Receipt>> {
        let message = |options| v1::StopAllRequest { options };
        Ok(write(&self.link, options, rpc!(DeviceServiceClient::stop_all), message).await?.receipts)
    }
}
