//! A set's EEPROM, and its images.

use std::time::Duration;

use crtbench_proto::v1::eeprom_service_client::EepromServiceClient;

use crate::device::write;
use crate::link::{Link, rpc};
use crate::{Bench, Result, v1};

/// Added to the deadline of each call that uses an EEPROM. All of a 24C512 takes 36 s at 100 kHz.
const BUS_TIME: Duration = Duration::from_secs(60);

/// A handle on one EEPROM. To lease it, give its name to [`Bench::device`].
#[derive(Clone)]
pub struct Eeprom {
    link: Link,
    name: String,
    options: v1::WriteOptions,
}

/// An image's file, whose format the server works out from its content.
pub fn image_file(content: impl Into<Vec<u8>>) -> v1::ImageFile {
    v1::ImageFile { content: content.into(), ..Default::default() }
}

impl Link {
    fn with_bus_time(&self) -> Self {
        Self { timeout: self.timeout.saturating_add(BUS_TIME), ..self.clone() }
    }

    pub(crate) async fn program(&self, mut request: v1::ProgramUnitRequest) -> Result<v1::Receipt> {
        let (link, options) = (self.with_bus_time(), request.options.take().unwrap_or_default());
        let message = |options| v1::ProgramUnitRequest { options, ..request };
        let reply = write(&link, options, rpc!(EepromServiceClient::program_unit), message).await?;
        Ok(reply.receipt.unwrap_or_default())
    }

    pub(crate) async fn load(&self, mut request: v1::LoadUnitRequest) -> Result<v1::Receipt> {
        let (link, options) = (self.with_bus_time(), request.options.take().unwrap_or_default());
        let message = |options| v1::LoadUnitRequest { options, ..request };
        let reply = write(&link, options, rpc!(EepromServiceClient::load_unit), message).await?;
        Ok(reply.receipt.unwrap_or_default())
    }
}

impl Bench {
    /// A handle on the EEPROM with this name. Nothing is asked yet.
    pub fn eeprom(&self, name: impl Into<String>) -> Eeprom {
        Eeprom { link: self.link.with_bus_time(), name: name.into(), options: Default::default() }
    }

    /// The station's EEPROMs, and how each stands.
    pub async fn eeproms(&self) -> Result<Vec<v1::Eeprom>> {
        let message = v1::ListEepromsRequest {};
        Ok(self.link.call(rpc!(EepromServiceClient::list_eeproms), message).await?.eeproms)
    }

    /// As [`Unit::program`](crate::Unit::program), with every choice that the request has.
    pub async fn program_unit(&self, request: v1::ProgramUnitRequest) -> Result<v1::Receipt> {
        self.link.program(request).await
    }

    /// As [`Unit::load`](crate::Unit::load), with every choice that the request has.
    pub async fn load_unit(&self, request: v1::LoadUnitRequest) -> Result<v1::Receipt> {
        self.link.load(request).await
    }

    /// A file, or a backup in the log, as a file of this format.
    pub async fn export_image(&self, image: v1::Image, format: v1::ImageFormat) -> Result<Vec<u8>> {
        let message = v1::ExportImageRequest { image: Some(image), format: format.into() };
        let reply = self.link.call(rpc!(EepromServiceClient::export_image), message).await?;
        Ok(reply.file.unwrap_or_default().content)
    }

    /// An image's raw bytes, and what a map says that they hold.
    pub async fn describe_image(
        &self,
        image: v1::Image,
        map: Option<v1::MapChoice>,
    ) -> Result<v1::DescribeImageResponse> {
        let message = v1::DescribeImageRequest { image: Some(image), map };
        self.link.call(rpc!(EepromServiceClient::describe_image), message).await
    }

    /// Where two images differ. A map gives the differences their names.
    pub async fn diff_images(
        &self,
        a: v1::Image,
        b: v1::Image,
        map: Option<v1::MapChoice>,
    ) -> Result<v1::DiffImagesResponse> {
        let message = v1::DiffImagesRequest { a: Some(a), b: Some(b), map };
        self.link.call(rpc!(EepromServiceClient::diff_images), message).await
    }

    /// Works out a map's entry from dumps in which one field has known codes.
    pub async fn propose_entry(
        &self,
        request: v1::ProposeEntryRequest,
    ) -> Result<v1::ProposeEntryResponse> {
        self.link.call(rpc!(EepromServiceClient::propose_entry), request).await
    }
}

impl Eeprom {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// A handle whose calls have this reason, request id and lease.
    #[must_use]
    pub fn with_options(&self, options: v1::WriteOptions) -> Self {
        Self { options, ..self.clone() }
    }

    /// Every byte of it.
    pub async fn read(&self) -> Result<Vec<u8>> {
        Ok(self.read_as(v1::ImageFormat::Binary).await?.file.unwrap_or_default().content)
    }

    /// Every byte of it as a file, with the read's receipt.
    pub async fn read_as(&self, format: v1::ImageFormat) -> Result<v1::ReadEepromResponse> {
        let (eeprom, format) = (self.name.clone(), format.into());
        let message = |options| v1::ReadEepromRequest { eeprom, format, options };
        write(&self.link, self.options.clone(), rpc!(EepromServiceClient::read_eeprom), message)
            .await
    }

    /// Makes it hold an image, which [`image_file`] can give. The old contents go to the log first.
    pub async fn write(&self, file: v1::ImageFile) -> Result<v1::Receipt> {
        let (eeprom, file) = (self.name.clone(), Some(file));
        let message = |options| v1::WriteEepromRequest { eeprom, file, options };
        let reply = write(
            &self.link,
            self.options.clone(),
            rpc!(EepromServiceClient::write_eeprom),
            message,
        );
        Ok(reply.await?.receipt.unwrap_or_default())
    }

    /// Puts back what it held before the record `seq`, or with `None`, before its last write.
    pub async fn restore(&self, seq: Option<u64>) -> Result<v1::Receipt> {
        self.put_back(seq, false).await
    }

    /// As `restore`, even if the backup is not known to be of the unit that is there now.
    pub async fn restore_other_unit(&self, seq: Option<u64>) -> Result<v1::Receipt> {
        self.put_back(seq, true).await
    }

    async fn put_back(&self, seq: Option<u64>, allow_other_unit: bool) -> Result<v1::Receipt> {
        let (eeprom, seq) = (self.name.clone(), seq.unwrap_or_default());
        let message = |options| v1::RestoreEepromRequest { eeprom, seq, allow_other_unit, options };
        let reply = write(
            &self.link,
            self.options.clone(),
            rpc!(EepromServiceClient::restore_eeprom),
            message,
        );
        Ok(reply.await?.receipt.unwrap_or_default())
    }
}
