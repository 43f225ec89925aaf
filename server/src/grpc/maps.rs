//! `MapService`.

use crtbench_proto::v1::map_choice::Source;
use crtbench_proto::v1::map_service_server::MapService;
use crtbench_proto::v1::{self, ImageFormat};
use tonic::{Request, Response};

use super::call::Call;
use super::error::bad_request;
use super::profiles::{self, retirement};
use super::{Api, Reply, convert};
use crate::eeprom::MapVersion;
use crate::profile::Reference;
use crate::station::Failure;
use crate::workflow::eeprom::ImageFile;
use crate::workflow::eeprom::maps::MapChoice;

#[tonic::async_trait]
impl MapService for Api {
    async fn list_maps(
        &self,
        request: Request<v1::ListMapsRequest>,
    ) -> Reply<v1::ListMapsResponse> {
        let found = match &*request.get_ref().name {
            "" => self.station.maps().latest(),
            name => self.station.maps().versions(name)?,
        };
        Ok(Response::new(v1::ListMapsResponse {
            maps: found.iter().map(|it| self.outline(it)).collect(),
        }))
    }

    async fn get_map(&self, request: Request<v1::GetMapRequest>) -> Reply<v1::GetMapResponse> {
        let found = self.station.maps().get(&reference(request.into_inner().map))?;
        let map = Some(v1::Map { text: found.content.text.clone(), ..self.outline(&found) });
        Ok(Response::new(v1::GetMapResponse { map, golden: found.content.golden.clone() }))
    }

    async fn import_map(
        &self,
        request: Request<v1::ImportMapRequest>,
    ) -> Reply<v1::ImportMapResponse> {
        let (call, v1::ImportMapRequest { name, content, golden, options }) = Call::open(request);
        let (golden, context) = (golden.map(image_file).transpose()?, call.context(options));
        let (stored, receipt) = self.station.import_map(name, &content, golden, context).await?;
        let (map, receipt) = (Some(self.outline(&stored)), Some(convert::receipt(receipt)));
        Ok(Response::new(v1::ImportMapResponse { map, receipt }))
    }

    async fn retire_map(
        &self,
        request: Request<v1::RetireMapRequest>,
    ) -> Reply<v1::RetireMapResponse> {
        let (call, v1::RetireMapRequest { map, options }) = Call::open(request);
        let (retired, receipt) =
            self.station.maps().retire(reference(map), call.context(options)).await?;
        let maps = retired.iter().map(|each| self.outline(each)).collect();
        Ok(Response::new(v1::RetireMapResponse { maps, receipt: Some(convert::receipt(receipt)) }))
    }

    async fn release_map(
        &self,
        request: Request<v1::ReleaseMapRequest>,
    ) -> Reply<v1::ReleaseMapResponse> {
        let (call, v1::ReleaseMapRequest { map, options }) = Call::open(request);
        let (released, receipt) =
            self.station.release_map(reference(map), call.context(options)).await?;
        let (map, receipt) = (Some(self.outline(&released)), Some(convert::receipt(receipt)));
        Ok(Response::new(v1::ReleaseMapResponse { map, receipt }))
    }
}

impl Api {
    /// All but its text.
    fn outline(&self, stored: &MapVersion) -> v1::Map {
        v1::Map {
            name: stored.name.clone(),
            version: stored.version,
            part: stored.content.part.clone(),
            text: String::new(),
            has_golden: !stored.content.golden.is_empty(),
            caller: stored.caller.clone(),
            time: Some(convert::timestamp(stored.time)),
            reason: stored.reason.clone(),
            retirement: retirement(stored, self.station.maps()),
        }
    }
}

fn reference(message: Option<v1::MapRef>) -> Reference {
    profiles::reference(
        message.map(|v1::MapRef { name, version }| v1::ProfileRef { name, version }),
    )
}

pub(super) fn choice(message: Option<v1::MapChoice>) -> Option<MapChoice> {
    Some(match message?.source? {
        Source::Stored(which) => MapChoice::Stored(reference(Some(which))),
        Source::File(file) => MapChoice::File(file),
    })
}

pub(super) fn image_format(number: i32) -> Result<ImageFormat, Failure> {
    number.try_into().map_err(|_| bad_request("there is no such format of image"))
}

pub(super) fn image_file(
    v1::ImageFile { content, format }: v1::ImageFile,
) -> Result<ImageFile, Failure> {
    Ok(ImageFile { content, format: image_format(format)? })
}
