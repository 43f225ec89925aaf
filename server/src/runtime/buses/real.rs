//! The checks that a real bus passes each time it is opened: at start-up, and after a replug.

use std::collections::BTreeMap;

use super::check_clock;
use crate::bus::{
    Adapter, LinuxBus, OpenError, Opened, Place, ReopeningBus, check_muxes, end_kernel_retries,
    number_at, open_node,
};
use crate::chip::Address;
use crate::config::{BusConfig, BusKind, Config};

/// Opens a bus for as long as the server runs.
pub(super) fn start(config: &Config, bus: &BusConfig) -> Result<ReopeningBus, String> {
    let (bench, bus) = (Bench::survey(config), bus.clone());
    let (first, name) = (bench.open(&bus, end_kernel_retries)?, bus.name.clone());
    let reopen = move || {
        if !bench.places.contains_key(&bus.name) {
            return Err("sysfs cannot tell it from other adapters, so restart the server".into());
        }
        bench.open(&bus, end_kernel_retries)
    };
    ReopeningBus::new(&name, first, reopen).map_err(|error| error.to_string())
}

/// Opens a bus and closes it again, leaving the adapter's settings as they were.
pub(super) fn check(config: &Config, bus: &BusConfig) -> Result<Adapter, String> {
    let opened = Bench::survey(config).open(bus, |number| open_node(number).map(drop))?;
    Ok(opened.adapter)
}

/// A configuration, and where its real buses were at start-up. Their numbers may change later.
struct Bench {
    config: Config,
    /// By the buses' names.
    places: BTreeMap<String, Place>,
}

impl Bench {
    fn survey(config: &Config) -> Self {
        let place = |bus: &BusConfig| {
            let adapter = Adapter::find(configured_number(bus).ok()?);
            Some((bus.name.clone(), Place::of(&adapter)?))
        };
        Self { config: config.clone(), places: config.buses.iter().filter_map(place).collect() }
    }

    fn number(&self, bus: &BusConfig) -> Result<u8, String> {
        self.places.get(&bus.name).map_or_else(|| configured_number(bus), Place::number)
    }

    fn open(
        &self,
        bus: &BusConfig,
        end_retries: fn(u8) -> Result<(), OpenError>,
    ) -> Result<Opened, String> {
        let number = self.number(bus)?;
        let others = self.config.buses.iter().filter(|other| other.name != bus.name);
        let others: Vec<_> =
            others.filter_map(|other| Some((other, self.number(other).ok()?))).collect();
        if let Some((twin, _)) = others.iter().find(|(_, other)| *other == number) {
            return Err(format!("/dev/i2c-{number} is also bus `{}`; name it once", twin.name));
        }

        // Only from here on does the kernel keep the number for this adapter.
        let opened = LinuxBus::open(number).map_err(|error| error.to_string())?;
        let (adapter, place) = (Adapter::find(number), self.places.get(&bus.name));
        place.map_or(Ok(()), |place| place.require_same(&adapter))?;

        let (clock_hz, remedy) = match adapter.clock_hz() {
            None => (bus.clock_hz, "slow the adapter down, and then lower `clock_hz`"),
            known => (known, "on a Pi, lower `dtparam=i2c_arm_baudrate` in config.txt and reboot"),
        };
        self.config.addresses_on(bus).try_for_each(|(_, address)| adapter.check_free(address))?;
        self.config.devices_on(bus).try_for_each(|device| check_clock(device, clock_hz, remedy))?;
        for own in self.config.addresses_on(bus) {
            check_muxes(&adapter)?;
            let above = others.iter().filter(|(_, number)| adapter.passes_through(*number));
            check_no_twin(own, above.flat_map(|(bus, _)| self.config.addresses_on(bus)))?;
        }

        // A mux channel passes each message to the bus above it, which has retries of its own.
        let retries = adapter.lineage().iter().filter_map(|&number| end_retries(number).err());
        let retries = retries.map(|error| {
            format!("the kernel may repeat a write, as its retries cannot be turned off: {error}")
        });
        let clock = clock_warning(&self.config, bus, &adapter);
        for warning in retries.chain(clock).chain(number_warning(bus, &adapter, place)) {
            tracing::warn!(bus = bus.name, "{warning}");
        }
        Ok(Opened { bus: opened, adapter })
    }
}

fn configured_number(bus: &BusConfig) -> Result<u8, String> {
    match (bus.place(), &bus.kind) {
        (Some(place), _) => number_at(place),
        (None, BusKind::I2c(number)) => Ok(*number),
        (None, BusKind::Sim { .. }) => Err("a simulated bus has no number".into()),
    }
}

/// A chip above a mux hears everything that is sent to a channel.
fn check_no_twin<'a>(
    (name, address): (&str, Address),
    mut above: impl Iterator<Item = (&'a str, Address)>,
) -> Result<(), String> {
    match above.find(|(_, other)| *other == address) {
        Some((twin, _)) => Err(format!(
            "`{twin}`, above the mux, would receive the bytes for `{name}`, as both are at \
             {address}; put each on a channel of its own"
        )),
        None => Ok(()),
    }
}

/// A likely clock is no ground for a refusal: the real one may be slower.
fn clock_warning(config: &Config, bus: &BusConfig, adapter: &Adapter) -> Option<String> {
    if adapter.clock_hz().is_some() {
        return None;
    }
    let too_fast = adapter.likely_clock().and_then(|likely| {
        let check = |device| check_clock(device, Some(likely.hz), likely.remedy);
        config.devices_on(bus).try_for_each(check).err()
    });
    let unknown = "the clock is unknown, so unchecked, and some adapters default to 400 kHz; \
                   measure it, and state it with `clock_hz`";
    let too_fast = too_fast.map(|fault| format!("to judge by its driver, {fault}"));
    too_fast.or_else(|| bus.clock_hz.is_none().then(|| unknown.to_owned()))
}

fn number_warning(bus: &BusConfig, adapter: &Adapter, place: Option<&Place>) -> Option<String> {
    let is_relied_on = |number: &u8| match bus.place() {
        None => *number == adapter.number(),
        Some(path) => path
            .split('/')
            .any(|name| name == format!("i2c-{number}") || name.starts_with(&format!("{number}-"))),
    };
    let number = adapter.movable_numbers().find(is_relied_on)?;
    let remedy = match place {
        Some(place) => format!("name the bus by its place: i2c = \"{place}\""),
        None => "compare it with `i2cdetect -l` after each boot".to_owned(),
    };
    Some(format!(
        "the number of /dev/i2c-{number} can move between boots, which would send these bytes to \
         another bus's chips; {remedy}"
    ))
}
