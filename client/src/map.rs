//! Maps, which say where a chassis keeps each value in its EEPROM.

use crtbench_proto::v1::map_choice::Source;
use crtbench_proto::v1::map_service_client::MapServiceClient;

use crate::device::write;
use crate::link::rpc;
use crate::{Bench, Result, v1};

/// Picks a stored map. Version 0 is the latest.
pub fn stored_map(name: impl Into<String>, version: u32) -> v1::MapChoice {
    v1::MapChoice { source: Some(Source::Stored(v1::MapRef { name: name.into(), version })) }
}

/// Picks a map by its file. Unless a stored map has the same text, using it takes an engineer.
pub fn map_file(content: impl Into<Vec<u8>>) -> v1::MapChoice {
    v1::MapChoice { source: Some(Source::File(content.into())) }
}

impl Bench {
    /// The latest version of each map.
    pub async fn maps(&self) -> Result<Vec<v1::Map>> {
        self.map_versions("").await
    }

    /// Every version of one map, oldest first.
    pub async fn map_versions(&self, name: impl Into<String>) -> Result<Vec<v1::Map>> {
        let message = v1::ListMapsRequest { name: name.into() };
        Ok(self.link.call(rpc!(MapServiceClient::list_maps), message).await?.maps)
    }

    /// One version of a map, with its text and its golden image.
    pub async fn map(&self, map: v1::MapRef) -> Result<v1::GetMapResponse> {
        self.link.call(rpc!(MapServiceClient::get_map), v1::GetMapRequest { map: Some(map) }).await
    }

    /// Stores a file as a map's next version. A request id is made up if the request has none.
    pub async fn import_map(
        &self,
        mut request: v1::ImportMapRequest,
    ) -> Result<v1::ImportMapResponse> {
        let options = request.options.take().unwrap_or_default();
        let message = |options| v1::ImportMapRequest { options, ..request };
        write(&self.link, options, rpc!(MapServiceClient::import_map), message).await
    }

    /// Takes one version of a map out of use for good, or with version 0, every version. The
    /// options must have a reason.
    pub async fn retire_map(
        &self,
        map: v1::MapRef,
        options: v1::WriteOptions,
    ) -> Result<v1::RetireMapResponse> {
        let message = |options| v1::RetireMapRequest { map: Some(map), options };
        write(&self.link, options, rpc!(MapServiceClient::retire_map), message).await
    }

    /// Gives a map to every station of the line, as `line/NAME`.
    pub async fn release_map(
        &self,
        map: v1::MapRef,
        options: v1::WriteOptions,
    ) -> Result<v1::ReleaseMapResponse> {
        let message = |options| v1::ReleaseMapRequest { map: Some(map), options };
        write(&self.link, options, rpc!(MapServiceClient::release_map), message).await
    }
}
