//! Opens the configured buses, and refuses a bench that cannot be driven safely.

use std::collections::BTreeMap;
use std::fs::File;

use prometheus_client::metrics::counter::Counter;

use super::wire::Wire;
use crate::bus::sim::{SimBus, SimChip};
use crate::bus::{Adapter, Bus, LinuxBus};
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
    let mut bus = bus.clone();
    let (place, clock_hz) = match &mut bus.kind {
        BusKind::Sim { wire_log } => {
            *wire_log = None;
            ("simulated".to_owned(), bus.clock_hz)
        }
        BusKind::I2c(number) => {
            (format!("/dev/i2c-{number}"), Adapter::find(*number).clock_hz().or(bus.clock_hz))
        }
    };
    open(config, &bus)?;
    let clock = clock_hz.map(|clock_hz| format!(" at {clock_hz} Hz")).unwrap_or_default();
    let devices = config.devices_on(&bus).map(|DeviceConfig { name, chassis, .. }| {
        format!("{name} ({} at {})", chassis.chip.name, chassis.chip.map.address())
    });
    Ok(format!("{place}{clock}, for {}", text::list(devices)))
}

fn open(config: &Config, bus: &BusConfig) -> Result<(Box<dyn Bus>, Vec<SimChip>), String> {
    let devices = || config.devices_on(bus);
    match &bus.kind {
        BusKind::Sim { wire_log } => {
            devices()
                .try_for_each(|device| check_clock(device, bus.clock_hz, "lower `clock_hz`"))?;
            let simulate = |device: &DeviceConfig| {
                let chip = device.chassis.chip.name;
                SimChip::new(chip).ok_or_else(|| format!("the simulator has no {chip}"))
            };
            let chips = devices().map(simulate).collect::<Result<Vec<_>, _>>()?;
            let wire_log = wire_log.as_ref().map(|path| {
                let opened = File::options().create(true).append(true).open(path);
                opened.map_err(|error| format!("cannot open {}: {error}", path.display()))
            });
            Ok((Box::new(SimBus::new(chips.clone(), bus.clock_hz, wire_log.transpose()?)), chips))
        }
        BusKind::I2c(number) => {
            let opened = LinuxBus::open(*number).map_err(|error| error.to_string())?;
            let adapter = Adapter::find(*number);
            let clock_hz = adapter.clock_hz().or(bus.clock_hz);
            if clock_hz.is_none() {
                tracing::warn!(
                    bus = bus.name,
                    "the clock is unknown, so unchecked; state it with `clock_hz`"
                );
            }
            for device in devices() {
                adapter.check_free(device.chassis.chip.map.address())?;
                let remedy = "on a Pi, lower `dtparam=i2c_arm_baudrate` in config.txt and reboot";
                check_clock(device, clock_hz, remedy)?;
                check_no_twin_upstream(config, device, &adapter)?;
            }
            Ok((Box::new(opened), Vec::new()))
        }
    }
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

/// A chip above a mux hears everything that is sent to a channel.
fn check_no_twin_upstream(
    config: &Config,
    device: &DeviceConfig,
    adapter: &Adapter,
) -> Result<(), String> {
    let address = device.chassis.chip.map.address();
    let hears = |bus: &&BusConfig| matches!(bus.kind, BusKind::I2c(number) if adapter.passes_through(number));
    let mut listeners = config.buses.iter().filter(hears).flat_map(|bus| config.devices_on(bus));
    match listeners
        .find(|other| other.name != device.name && other.chassis.chip.map.address() == address)
    {
        Some(twin) => Err(format!(
            "`{}`, above the mux, would receive the bytes for `{}`, as both are at {address}; \
             put each on a channel of its own",
            twin.name, device.name
        )),
        None => Ok(()),
    }
}
