//! `EepromService`.

use crtbench_proto::v1::eeprom_service_server::EepromService;
use crtbench_proto::v1::image::Source;
use crtbench_proto::v1::{self, ImageFormat};
use tonic::{Request, Response};

use super::call::Call;
use super::error::bad_request;
use super::maps::{choice, image_file, image_format};
use super::parts::fitting;
use super::{Api, Reply, convert};
use crate::eeprom::{entry, image};
use crate::runtime::{Eeprom, Member};
use crate::station::Failure;
use crate::workflow::eeprom::images::Image;
use crate::workflow::eeprom::{Load, Programming};

#[tonic::async_trait]
impl EepromService for Api {
    async fn list_eeproms(
        &self,
        _: Request<v1::ListEepromsRequest>,
    ) -> Reply<v1::ListEepromsResponse> {
        let eeproms = self.station.eeproms().iter().map(eeprom).collect();
        Ok(Response::new(v1::ListEepromsResponse { eeproms }))
    }

    async fn read_eeprom(
        &self,
        request: Request<v1::ReadEepromRequest>,
    ) -> Reply<v1::ReadEepromResponse> {
        let (call, v1::ReadEepromRequest { eeprom, format, options }) = Call::open(request);
        let format = image_format(format)?;
        let receipt = self.station.read_eeprom(&eeprom, call.context(options)).await?;
        let file = Some(as_file(entry::after(&receipt.record).unwrap_or_default(), format));
        Ok(Response::new(v1::ReadEepromResponse { receipt: Some(convert::receipt(receipt)), file }))
    }

    async fn write_eeprom(
        &self,
        request: Request<v1::WriteEepromRequest>,
    ) -> Reply<v1::WriteEepromResponse> {
        let (call, v1::WriteEepromRequest { eeprom, file, options }) = Call::open(request);
        let file = image_file(file.unwrap_or_default())?;
        let receipt = self.station.write_eeprom(&eeprom, file, call.context(options)).await?;
        Ok(Response::new(v1::WriteEepromResponse { receipt: Some(convert::receipt(receipt)) }))
    }

    async fn restore_eeprom(
        &self,
        request: Request<v1::RestoreEepromRequest>,
    ) -> Reply<v1::RestoreEepromResponse> {
        let (call, v1::RestoreEepromRequest { eeprom, seq, allow_other_unit, options }) =
            Call::open(request);
        let (seq, context) = (Some(seq).filter(|&seq| seq != 0), call.context(options));
        let receipt = self.station.restore_eeprom(&eeprom, seq, allow_other_unit, context).await?;
        Ok(Response::new(v1::RestoreEepromResponse { receipt: Some(convert::receipt(receipt)) }))
    }

    async fn program_unit(
        &self,
        request: Request<v1::ProgramUnitRequest>,
    ) -> Reply<v1::ProgramUnitResponse> {
        let (call, message) = Call::open(request);
        let v1::ProgramUnitRequest {
            serial,
            eeprom,
            map,
            golden,
            force,
            allow_incomplete,
            options,
            lease_ids,
        } = message;
        let (map, golden) = (choice(map).ok_or_else(no_map)?, golden.map(image_file).transpose()?);
        let wanted =
            Programming { serial, eeprom, map, golden, force, allow_incomplete, leases: lease_ids };
        let receipt = self.station.program_unit(wanted, call.context(options)).await?;
        Ok(Response::new(v1::ProgramUnitResponse { receipt: Some(convert::receipt(receipt)) }))
    }

    async fn load_unit(
        &self,
        request: Request<v1::LoadUnitRequest>,
    ) -> Reply<v1::LoadUnitResponse> {
        let (
            call,
            v1::LoadUnitRequest { serial, eeprom, map, device, mode, force, options, lease_ids },
        ) = Call::open(request);
        let wanted = Load {
            serial,
            eeprom,
            map: choice(map).ok_or_else(no_map)?,
            device,
            mode,
            force,
            leases: lease_ids,
        };
        let receipt = self.station.load_unit(wanted, call.context(options)).await?;
        Ok(Response::new(v1::LoadUnitResponse { receipt: Some(convert::receipt(receipt)) }))
    }

    async fn export_image(
        &self,
        request: Request<v1::ExportImageRequest>,
    ) -> Reply<v1::ExportImageResponse> {
        let v1::ExportImageRequest { image, format } = request.into_inner();
        let file = as_file(&self.station.image(source(image)?).await?, image_format(format)?);
        Ok(Response::new(v1::ExportImageResponse { file: Some(file) }))
    }

    async fn describe_image(
        &self,
        request: Request<v1::DescribeImageRequest>,
    ) -> Reply<v1::DescribeImageResponse> {
        let v1::DescribeImageRequest { image, map } = request.into_inner();
        let reply = self.station.describe_image(source(image)?, choice(map)).await?;
        fitting(reply, "use a map with fewer copies, or none")
    }

    async fn diff_images(
        &self,
        request: Request<v1::DiffImagesRequest>,
    ) -> Reply<v1::DiffImagesResponse> {
        let v1::DiffImagesRequest { a, b, map } = request.into_inner();
        Ok(Response::new(self.station.diff_images([source(a)?, source(b)?], choice(map)).await?))
    }

    async fn propose_entry(
        &self,
        request: Request<v1::ProposeEntryRequest>,
    ) -> Reply<v1::ProposeEntryResponse> {
        let v1::ProposeEntryRequest { chip, field, mode, dumps } = request.into_inner();
        let dumps = dumps.into_iter().map(|dump| Ok((source(dump.image)?, dump.code)));
        let dumps = dumps.collect::<Result<_, Failure>>()?;
        Ok(Response::new(self.station.propose_entry([chip, field, mode], dumps).await?))
    }
}

fn eeprom(eeprom: &std::sync::Arc<Eeprom>) -> v1::Eeprom {
    let (spec, view) = (eeprom.spec(), eeprom.view());
    v1::Eeprom {
        name: spec.name.clone(),
        part: spec.geometry.part.name.into(),
        bus: spec.bus.clone(),
        address: spec.geometry.address.0.into(),
        size: spec.geometry.part.size as u32,
        page: spec.geometry.page as u32,
        simulated: spec.simulated,
        half_written: view.is_half_written(),
        unit: view.unit().into(),
        lease: Member::Eeprom(eeprom).lease().as_ref().map(convert::lease),
        backup_seq: view.backup_seq().unwrap_or_default(),
    }
}

fn source(image: Option<v1::Image>) -> Result<Image, Failure> {
    match image.and_then(|image| image.source) {
        Some(Source::File(file)) => image_file(file).map(Image::File),
        Some(Source::BeforeSeq(seq)) => Ok(Image::Before(seq)),
        Some(Source::AfterSeq(seq)) => Ok(Image::After(seq)),
        None => Err(bad_request("give each image as a file, or as a record's seq")),
    }
}

fn as_file(contents: &[u8], format: ImageFormat) -> v1::ImageFile {
    let format = if format == ImageFormat::Unspecified { ImageFormat::Binary } else { format };
    v1::ImageFile { content: image::write(contents, format), format: format.into() }
}

fn no_map() -> Failure {
    bad_request("name a stored map, or give a map's file")
}
