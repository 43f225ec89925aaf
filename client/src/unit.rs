//! A set on the bench, by its serial number.

use crtbench_proto::v1::parts_service_client::PartsServiceClient;
use crtbench_proto::v1::result_service_client::ResultServiceClient;
use crtbench_proto::v1::unit_service_client::UnitServiceClient;
use futures_util::{Stream, TryStreamExt};

use crate::device::{command, write};
use crate::link::{Link, rpc};
use crate::parts::is_too_large;
use crate::{Bench, Device, Error, Result, v1};

/// A handle on one unit.
#[derive(Clone)]
pub struct Unit {
    link: Link,
    serial: String,
    options: v1::WriteOptions,
    leases: Vec<u64>,
}

impl Bench {
    /// A handle on the unit with this serial number. Nothing is asked yet.
    pub fn unit(&self, serial: impl Into<String>) -> Unit {
        let (options, leases) = Default::default();
        Unit { link: self.link.clone(), serial: serial.into(), options, leases }
    }
}

impl Unit {
    /// Its serial number.
    pub fn serial(&self) -> &str {
        &self.serial
    }

    /// A handle whose writes have this reason, request id and lease.
    #[must_use]
    pub fn with_options(&self, options: v1::WriteOptions) -> Self {
        Self { options, ..self.clone() }
    }

    /// A handle that also holds this lease. Each leased device needs its own.
    #[must_use]
    pub fn with_lease(&self, id: u64) -> Self {
        Self { leases: [&self.leases[..], &[id]].concat(), ..self.clone() }
    }

    /// Puts it on these devices, which go back to uninitialized.
    pub async fn begin(
        &self,
        devices: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Vec<v1::Receipt>> {
        let (serial, lease_ids) = (self.serial.clone(), self.leases.clone());
        let devices = devices.into_iter().map(Into::into).collect();
        let message = |options| v1::BeginRequest { serial, devices, options, lease_ids };
        let reply =
            write(&self.link, self.options.clone(), rpc!(UnitServiceClient::begin), message);
        Ok(reply.await?.receipts)
    }

    /// Takes it off its devices, and leaves them as they are. Each record has the unit's
    /// [findings](v1::Record::findings).
    pub async fn end(&self, verdict: v1::Verdict) -> Result<Vec<v1::Receipt>> {
        let (serial, verdict, lease_ids) =
            (self.serial.clone(), verdict.into(), self.leases.clone());
        let message = |options| v1::EndRequest { serial, verdict, options, lease_ids };
        let reply = write(&self.link, self.options.clone(), rpc!(UnitServiceClient::end), message);
        Ok(reply.await?.receipts)
    }

    /// Adds measurements to its record.
    pub async fn measure(
        &self,
        measurements: impl IntoIterator<Item = v1::Measurement>,
    ) -> Result<v1::Receipt> {
        let (serial, measurements) = (self.serial.clone(), measurements.into_iter().collect());
        let message = |options| v1::MeasureRequest { serial, measurements, options };
        let reply =
            write(&self.link, self.options.clone(), rpc!(UnitServiceClient::measure), message);
        Ok(reply.await?.receipt.unwrap_or_default())
    }

    /// Stores its final values in its EEPROM, and reads them back.
    pub async fn program(
        &self,
        eeprom: impl Into<String>,
        map: v1::MapChoice,
    ) -> Result<v1::Receipt> {
        let (serial, eeprom, map, options) =
            (self.serial.clone(), eeprom.into(), Some(map), Some(self.options.clone()));
        self.link
            .program(v1::ProgramUnitRequest {
                serial,
                eeprom,
                map,
                options,
                lease_ids: self.leases.clone(),
                ..Default::default()
            })
            .await
    }

    /// Writes the values in its EEPROM to a device, outputs off. With no mode, it is the device's
    /// own.
    pub async fn load(
        &self,
        eeprom: impl Into<String>,
        map: v1::MapChoice,
        device: impl Into<String>,
        mode: Option<&str>,
    ) -> Result<v1::Receipt> {
        let (serial, eeprom, device) = (self.serial.clone(), eeprom.into(), device.into());
        let (map, mode, options) = (Some(map), mode.map(Into::into), Some(self.options.clone()));
        self.link
            .load(v1::LoadUnitRequest {
                serial,
                eeprom,
                map,
                device,
                mode,
                force: false,
                options,
                lease_ids: self.leases.clone(),
            })
            .await
    }

    /// Its records, oldest first. The first reply says if they may be incomplete.
    pub async fn history(
        &self,
    ) -> Result<impl Stream<Item = Result<v1::HistoryResponse>> + Unpin + use<>> {
        let message = v1::HistoryRequest { serial: self.serial.clone() };
        Ok(self
            .link
            .open(rpc!(UnitServiceClient::history), message)
            .await?
            .map_err(Error::from_status))
    }

    /// Its final values for each video mode, its visits and its measurements.
    pub async fn report(&self) -> Result<v1::ReportResponse> {
        let message = v1::ReportRequest { serial: self.serial.clone() };
        let first = self.link.call(rpc!(UnitServiceClient::report), message).await;
        if is_too_large(&first) || first.as_ref().is_ok_and(|own| own.measurements_left_out > 0) {
            let message = v1::PartsServiceReportRequest { serial: self.serial.clone() };
            return self
                .link
                .gather(rpc!(PartsServiceClient::report), message, |each| each.part)
                .await;
        }
        first
    }

    /// Its report as a page to print, or as JUnit XML.
    pub async fn render(&self, format: v1::ReportFormat) -> Result<v1::RenderReportResponse> {
        let message =
            v1::RenderReportRequest { serial: self.serial.clone(), format: format.into() };
        self.link.call(rpc!(ResultServiceClient::render_report), message).await
    }
}

impl<C> Device<C> {
    /// Says which video mode its values belong to from now on.
    pub async fn select_mode(&self, mode: impl Into<String>) -> Result<v1::Receipt> {
        let mode = mode.into();
        let reply = command!(self, UnitServiceClient::select_mode, v1::SelectModeRequest { mode })?;
        Ok(reply.receipt.unwrap_or_default())
    }

    /// Selects a mode, and sends its unit's last values in it. The outputs stay as they are.
    pub async fn load_mode(&self, mode: impl Into<String>) -> Result<v1::Receipt> {
        self.load(mode.into(), false).await
    }

    /// As `load_mode`, even if the line may have newer values. The receipt's note says why it may.
    pub async fn load_mode_incomplete(&self, mode: impl Into<String>) -> Result<v1::Receipt> {
        self.load(mode.into(), true).await
    }

    async fn load(&self, mode: String, allow_incomplete: bool) -> Result<v1::Receipt> {
        let reply = command!(
            self,
            UnitServiceClient::load_mode,
            v1::LoadModeRequest { mode, allow_incomplete }
        )?;
        Ok(reply.receipt.unwrap_or_default())
    }

    /// Writes a unit's last values, outputs off. With no mode, it is the one adjusted last.
    pub async fn restore(
        &self,
        serial: impl Into<String>,
        mode: Option<&str>,
    ) -> Result<v1::Receipt> {
        self.recall(serial.into(), mode, false).await
    }

    /// As `restore`, even if the line may have newer values. The receipt's note says why it may.
    pub async fn restore_incomplete(
        &self,
        serial: impl Into<String>,
        mode: Option<&str>,
    ) -> Result<v1::Receipt> {
        self.recall(serial.into(), mode, true).await
    }

    async fn recall(
        &self,
        serial: String,
        mode: Option<&str>,
        allow_incomplete: bool,
    ) -> Result<v1::Receipt> {
        let mode = mode.map(Into::into);
        let reply = command!(
            self,
            UnitServiceClient::restore,
            v1::RestoreRequest { serial, mode, allow_incomplete }
        )?;
        Ok(reply.receipt.unwrap_or_default())
    }
}
