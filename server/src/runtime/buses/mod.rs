//! Opens the configured buses, and refuses a bench that cannot be driven safely.

mod real;

use std::collections::BTreeMap;
use std::fs::File;

use prometheus_client::metrics::counter::Counter;

use super::wire::Wire;
use crate::bus::Bus;
use crate::bus::sim::{SimBus, SimChip};
use crate::config::{BusConfig, BusKind, Config, DeviceConfig};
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
pub(crate) type Attachments = BTreeMap<String, Attachment>;

/// Opens the buses. Nothing is sent.
pub(crate) fn attach(config: &Config, metrics: &Metrics) -> Result<Attachments, BusSetupError> {
    let mut attachments = BTreeMap::new();
    for bus in &config.buses {
        let failed = |cause| BusSetupError { bus: bus.name.clone(), cause };
        let (opened, sims) = open(config, bus).map_err(failed)?;
        let wire = Wire::spawn(&bus.name, opened, metrics.bus(&bus.name))
            .map_err(|error| failed(error.to_string()))?;
        let mut sims = sims.into_iter();
        for device in config.devices_on(bus) {
            let attachment = Attachment {
                wire: wire.clone(),
                sim: sims.next(),
                trips: metrics.trips(&device.name),
            };
            attachments.insert(device.name.clone(), attachment);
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
    Ok(format!("{path}{clock}, for {}", text::list(devices)))
}

fn open(config: &Config, bus: &BusConfig) -> Result<(Box<dyn Bus>, Vec<SimChip>), String> {
    match &bus.kind {
        BusKind::Sim { wire_log } => {
            let chips = simulated_chips(config, bus)?;
            let wire_log = wire_log.as_ref().map(|path| {
                let opened = File::options().create(true).append(true).open(path);
                opened.map_err(|error| format!("cannot open {}: {error}", path.display()))
            });
            Ok((Box::new(SimBus::new(chips.clone(), bus.clock_hz, wire_log.transpose()?)), chips))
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
