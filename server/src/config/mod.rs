//! A station's configuration, checked. `docs/configuration.md` describes the file.

mod check;
mod file;
mod instrument;
mod pattern;

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

pub(crate) use instrument::{
    AnalyserConfig, AnalyserModel, GeneratorConfig, GeneratorKind, MeterConfig, MeterKind, Port,
    ScpiConfig, ShellCommand, SyncMode,
};
pub(crate) use pattern::Pattern;
use serde::Deserialize;

use crate::chip::{Address, Chassis};
pub use crate::device::{Action, OnFindings, Policy};
use crate::eeprom::Geometry;
use crate::{encoding, line, text, toml_file};

/// What is wrong with a configuration file, and where.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct ConfigError {
    place: String,
    cause: String,
}

/// Everything that a server needs to start.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The name in every record.
    pub station: String,
    /// Where to serve.
    pub listen: SocketAddr,
    /// The audit log.
    pub database: PathBuf,
    /// Whether to serve beyond loopback with no protection.
    pub insecure: bool,
    /// Without it, calls travel in the clear.
    pub tls: Option<Tls>,
    /// The list of callers. Without it, anyone may do anything.
    pub credentials: Option<PathBuf>,
    /// The database that the line shares, if there is one.
    pub line: Option<line::Settings>,
    /// Further names by which the console may be reached.
    pub console_hosts: Vec<String>,
    /// What the server does by itself.
    pub policy: Policy,
    /// What the serial of every unit that is begun must match.
    pub(crate) serial_pattern: Option<Pattern>,
    /// In the order of the file.
    pub buses: Vec<BusConfig>,
    /// In the order of the file.
    pub devices: Vec<DeviceConfig>,
    /// In the order of the file.
    pub(crate) eeproms: Vec<EepromConfig>,
    /// In the order of the file.
    pub(crate) meters: Vec<MeterConfig>,
    /// In the order of the file.
    pub(crate) generators: Vec<GeneratorConfig>,
}

/// The server's PEM files.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    /// Its certificate, followed by any intermediate ones.
    pub certificate: PathBuf,
    /// Its private key.
    pub key: PathBuf,
    /// Who issues client certificates. Without it, callers can only show tokens.
    pub client_ca: Option<PathBuf>,
}

/// One bus.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BusConfig {
    /// What devices call it.
    pub name: String,
    /// What is behind it.
    pub kind: BusKind,
    /// The clock to simulate, or to assume where the kernel does not say.
    pub clock_hz: Option<u32>,
    place: Option<String>,
}

impl BusConfig {
    /// The place in sysfs that names it, if a number does not.
    pub(crate) fn place(&self) -> Option<&str> {
        self.place.as_deref().filter(|_| self.kind == BY_PLACE)
    }
}

/// A place has no number until the bus is opened, and `BusKind` is released, so cannot grow.
const BY_PLACE: BusKind = BusKind::I2c(u8::MAX);

/// What is behind a bus.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum BusKind {
    /// `/dev/i2c-N`. A bus that the file names by its place in sysfs has 255 here, and its real
    /// number is looked up when it is opened.
    I2c(u8),
    /// The simulator.
    Sim {
        /// A file that gets a line for each write.
        wire_log: Option<PathBuf>,
    },
}

/// One chip on one bus.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DeviceConfig {
    /// What callers call it.
    pub name: String,
    /// Its bus's name.
    pub bus: String,
    /// Its chip, defaults and limits.
    pub chassis: Chassis,
}

/// One EEPROM on one bus.
#[derive(Clone, Debug)]
pub(crate) struct EepromConfig {
    pub name: String,
    pub bus: String,
    pub geometry: Geometry,
}

impl Config {
    /// Reads and checks a file.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let text = encoding::read(path);
        let place = path.display().to_string();
        Self::parse(&text.map_err(|cause| ConfigError { place, cause })?, path)
    }

    /// Checks the text of the file at `path`. Paths in it are relative to that.
    pub fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let folder = path.parent().unwrap_or(Path::new(""));
        toml_file::parse(text).and_then(|file| check::config(file, folder)).map_err(|fault| {
            let before = text.get(..fault.offset).unwrap_or_default();
            let line = text::line_at(text, fault.offset);
            let column = before.chars().rev().take_while(|&letter| letter != '\n').count() + 1;
            ConfigError { place: format!("{}:{line}:{column}", path.display()), cause: fault.cause }
        })
    }

    /// The built-in bench: one simulated device for each chip, named after it, an EEPROM, a meter
    /// and a generator.
    pub fn simulated() -> Self {
        Self::parse(include_str!("sim.toml"), Path::new("sim.toml")).expect("a test loads it")
    }

    /// The same devices and instruments, simulated, and cut off from all that the real station uses.
    pub fn into_simulated(self) -> Self {
        let simulate = |bus| BusConfig { kind: BusKind::Sim { wire_log: None }, ..bus };
        let buses = self.buses.iter().cloned().map(simulate).collect();
        let Self { policy, serial_pattern, devices, eeproms, meters, generators, .. } = self;
        let meters = meters.into_iter().map(MeterConfig::into_simulated).collect();
        let generators = generators.into_iter().map(GeneratorConfig::into_simulated).collect();
        Self {
            policy,
            serial_pattern,
            buses,
            devices,
            eeproms,
            meters,
            generators,
            ..Self::simulated()
        }
    }

    /// Whether it listens beyond loopback without both TLS and credentials.
    pub fn is_exposed(&self) -> bool {
        let is_protected = self.tls.is_some() && self.credentials.is_some();
        !is_protected && !self.listen.ip().to_canonical().is_loopback()
    }

    /// The URL of the server once it is bound to this address.
    pub fn url(&self, address: SocketAddr) -> String {
        format!("{}://{address}", if self.tls.is_some() { "https" } else { "http" })
    }

    /// The devices on a bus.
    pub fn devices_on<'a>(&'a self, bus: &'a BusConfig) -> impl Iterator<Item = &'a DeviceConfig> {
        self.devices.iter().filter(|device| device.bus == bus.name)
    }

    pub(crate) fn eeproms_on<'a>(
        &'a self,
        bus: &'a BusConfig,
    ) -> impl Iterator<Item = &'a EepromConfig> {
        self.eeproms.iter().filter(|eeprom| eeprom.bus == bus.name)
    }

    /// Each address in use on a bus, with the name of what answers there.
    pub(crate) fn addresses_on<'a>(
        &'a self,
        bus: &'a BusConfig,
    ) -> impl Iterator<Item = (&'a str, Address)> {
        let chips = self.devices_on(bus).map(|own| (&*own.name, own.chassis.chip.map.address()));
        chips.chain(
            self.eeproms_on(bus).flat_map(|own| {
                own.geometry.addresses().map(|address| (&*own.name, Address(address)))
            }),
        )
    }
}

/// An address to listen on, such as `127.0.0.1:50051` or `localhost:50051`.
pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let addresses = text.to_socket_addrs().into_iter().flatten();
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| {
        format!("`{text}` is not an address to listen on; give a host and a port, such as 127.0.0.1:50051")
    })
}

#[cfg(test)]
mod tests;
