//! Opens the configured buses, and refuses a bench that cannot be driven safely.

mod real;

use std::collections::BTreeMap;
use std::fs::File;

use prometheus_client::metrics::counter::Counter;

use super::wire::Wire;
use crate::bus::Bus;
use crate::bus::sim::{Nvm, SimBus, SimChip, SimEeprom};
use crate::config::{BusConfig, BusKind, Config, DeviceConfig, EepromConfig};
use crate::metrics::Metrics;
use crate::text;

/// Why a bus cannot be used, and what to do about it.
#[derive(Debug, thiserror::Error)]
#[error("bus `{bus}`: {cause}")]
pub struct BusSetupError {
    bus: String,
    cause: String,
}

/// A device's way to its chip.
pub(crate) struct Attachment {
    pub(super) wire: Wire,
    pub sim: Option<SimChip>,
    pub trips: Counter,
}

/// By the devices' names.
#[derive(Default)]
pub(crate) struct Attachments {
    pub(super) devices: BTreeMap<String, Attachment>,
    pub(super) eeproms: BTreeMap<String, (Wire, Option<SimEeprom>)>,
}

/// Opens the buses. Nothing is sent.
pub(crate) fn attach(config: &Config, metrics: &Metrics) -> Result<Attachments, BusSetupError> {
    let mut attachments = Attachments::default();
    for bus in &config.buses {
        let failed = |cause| BusSetupError { bus: bus.name.clone(), cause };
        let parts = simulated_eeproms(config, bus).map_err(failed)?;
        let (opened, sims) = open(config, bus, &parts).map_err(failed)?;
        let wire = Wire::spawn(&bus.name, opened, metrics.bus(&bus.name))
            .map_err(|error| failed(error.to_string()))?;
        let mut sims = sims.into_iter();
        for device in config.devices_on(bus) {
            let attachment = Attachment {
                wire: wire.clone(),
                sim: sims.next(),
                trips: metrics.trips(&device.name),
            };
            attachments.devices.insert(device.name.clone(), attachment);
        }
        let mut parts = parts.into_iter();
        for eeprom in config.eeproms_on(bus) {
            attachments.eeproms.insert(eeprom.name.clone(), (wire.clone(), parts.next()));
        }
    }
    Ok(attachments)
}

/// Opens a bus as a start would, and describes it. Nothing is sent: even a read can clear a flag.
pub fn check_bus(config: &Config, bus: &BusConfig) -> Result<String, String> {
    let (path, clock_hz) = match bus.kind {
        BusKind::Sim { .. } => {
            simulated_chips(config, bus)?;
            ("simulated".to_owned(), bus.clock_hz)
        }
        BusKind::I2c(_) => {
            let adapter = real::check(config, bus)?;
            (format!("/dev/i2c-{}", adapter.number()), adapter.clock_hz().or(bus.clock_hz))
        }
    };
    let clock = clock_hz.map(|clock_hz| format!(" at {clock_hz} Hz")).unwrap_or_default();
    let devices = config.devices_on(bus).map(|DeviceConfig { name, chassis, .. }| {
        format!("{name} ({} at {})", chassis.chip.name, chassis.chip.map.address())
    });
    let eeproms = config.eeproms_on(bus).map(|EepromConfig { name, geometry, .. }| {
        format!("{name} ({} at {})", geometry.part.name, geometry.address)
    });
    Ok(format!("{path}{clock}, for {}", text::list(devices.chain(eeproms))))
}

fn open(
    config: &Config,
    bus: &BusConfig,
    eeproms: &[SimEeprom],
) -> Result<(Box<dyn Bus>, Vec<SimChip>), String> {
    match &bus.kind {
        BusKind::Sim { wire_log } => {
            let chips = simulated_chips(config, bus)?;
            let wire_log = wire_log.as_ref().map(|path| {
                let opened = File::options().create(true).append(true).open(path);
                opened.map_err(|error| format!("cannot open {}: {error}", path.display()))
            });
            let opened = SimBus::new(chips.clone(), bus.clock_hz, wire_log.transpose()?);
            Ok((Box::new(opened.with_eeproms(eeproms.to_vec())), chips))
        }
        BusKind::I2c(_) => Ok((Box::new(real::start(config, bus)?), Vec::new())),
    }
}

fn simulated_chips(config: &Config, bus: &BusConfig) -> Result<Vec<SimChip>, String> {
    let simulate = |device: &DeviceConfig| {
        check_clock(device, bus.clock_hz, "lower `clock_hz`")?;
        let chip = device.chassis.chip.name;
        SimChip::new(chip).ok_or_else(|| format!("the simulator has no {chip}"))
    };
    config.devices_on(bus).map(simulate).collect()
}

/// Each keeps its contents in a file beside the log. A real bus has none.
fn simulated_eeproms(config: &Config, bus: &BusConfig) -> Result<Vec<SimEeprom>, String> {
    let simulate = |EepromConfig { name, geometry, .. }: &EepromConfig| {
        let name: String = url::form_urlencoded::byte_serialize(name.as_bytes()).collect();
        let path = config.database.with_extension(format!("{name}.bin"));
        let nvm = Nvm::new(geometry.part.size, geometry.page, geometry.address);
        SimEeprom::open(nvm, path.clone())
            .map_err(|it| format!("cannot read {}: {it}", path.display()))
    };
    let is_simulated = matches!(bus.kind, BusKind::Sim { .. });
    config.eeproms_on(bus).filter(|_| is_simulated).map(simulate).collect()
}

fn check_clock(device: &DeviceConfig, clock_hz: Option<u32>, remedy: &str) -> Result<(), String> {
    let (name, chip) = (&device.name, device.chassis.chip);
    let most = chip.map.bus.max_clock_hz;
    match clock_hz {
        Some(clock_hz) if clock_hz > most => Err(format!(
            "its clock is {clock_hz} Hz, but `{name}` ({}) takes at most {most} Hz; {remedy}",
            chip.name
        )),
        _ => Ok(()),
    }
}
