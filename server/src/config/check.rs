//! Turns a parsed file into a configuration, or finds its first mistake.

use std::path::Path;
use std::time::Duration;

use crtbench_proto::v1::FieldClass;
use toml::Spanned;

use super::file::{self, File};
use super::{
    BY_PLACE, BusConfig, BusKind, Config, DeviceConfig, EepromConfig, Pattern, Policy, Tls,
    instrument, listen_address,
};
use crate::chip::{Address, Chassis, Chip, Value};
use crate::eeprom::{Geometry, Part};
use crate::toml_file::{Fault, within};
use crate::{line, text};

const NAME_LENGTH: usize = 64;

pub(super) fn config(file: File, folder: &Path) -> Result<Config, Fault> {
    let listen = file
        .listen
        .map(|text| listen_address(text.get_ref()).map_err(|cause| Fault::at(&text, cause)));
    let poll_ms = within("poll_ms", &file.poll_ms, 1..=10_000)?;
    let has_name = file.station.is_some();
    let mut config = Config {
        station: file.station.as_ref().map(name).transpose()?.unwrap_or_else(|| "bench".into()),
        listen: listen.transpose()?.unwrap_or(([127, 0, 0, 1], 50051).into()),
        database: folder.join(file.database.unwrap_or_else(|| "audit.db".into())),
        insecure: file.insecure,
        tls: file.tls.map(|given| tls(given, file.credentials.is_some(), folder)).transpose()?,
        credentials: file.credentials.map(|path| folder.join(path)),
        line: file.line.map(|given| line(given, has_name, folder)).transpose()?,
        serial_pattern: file.unit.serial_pattern.as_ref().map(pattern).transpose()?,
        console_hosts: file.console.hosts,
        policy: Policy {
            poll: Duration::from_millis(poll_ms.unwrap_or(100).into()),
            on_shutdown: file.on_shutdown,
            on_lease_expiry: file.lease.on_expiry,
            lease_required: file.lease.required,
            unit_required: file.unit.required,
            on_findings: file.unit.on_findings,
        },
        buses: Vec::new(),
        devices: Vec::new(),
        eeproms: Vec::new(),
        meters: Vec::new(),
        generators: Vec::new(),
    };
    for entry in &file.bus {
        config.buses.push(bus(entry, &config.buses, folder)?);
    }
    for entry in &file.device {
        config.devices.push(device(entry, &config)?);
    }
    for entry in &file.eeprom {
        config.eeproms.push(eeprom(entry, &config)?);
    }
    for entry in &file.meter {
        config.meters.push(instrument::meter(entry, &config, folder)?);
    }
    for entry in &file.generator {
        config.generators.push(instrument::generator(entry, &config, folder)?);
    }
    if config.devices.is_empty() && config.eeproms.is_empty() {
        let cause = "there is no device; add a [[bus]] and a [[device]] on it".into();
        return Err(Fault { offset: 0, cause });
    }
    Ok(config)
}

fn pattern(given: &Spanned<String>) -> Result<Pattern, Fault> {
    Pattern::new(given.get_ref()).map_err(|cause| Fault::at(given, cause))
}

fn tls(given: Spanned<Tls>, has_credentials: bool, folder: &Path) -> Result<Tls, Fault> {
    if given.get_ref().client_ca.is_some() && !has_credentials {
        let cause = "`client_ca` alone keeps nobody out; name the callers with `credentials`";
        return Err(Fault::at(&given, cause));
    }
    let Tls { certificate, key, client_ca } = given.into_inner();
    let client_ca = client_ca.map(|path| folder.join(path));
    Ok(Tls { certificate: folder.join(certificate), key: folder.join(key), client_ca })
}

fn line(given: file::Line, has_name: bool, folder: &Path) -> Result<line::Settings, Fault> {
    let file::Line { url, ca, password_file, address } = given;
    if !has_name {
        return Err(Fault::at(&url, "a station on a line needs a name of its own; set `station`"));
    }
    let (ca, address) = (ca.map(|path| folder.join(path)), address.as_ref().map(name).transpose()?);
    let password = password_file.map(|path| folder.join(path));
    line::Settings::new(url.get_ref(), ca, password, address)
        .map_err(|cause| Fault::at(&url, cause))
}

fn bus(entry: &file::Bus, earlier: &[BusConfig], folder: &Path) -> Result<BusConfig, Fault> {
    let name = unique_name("bus", &entry.name, earlier.iter().map(|bus| &bus.name))?;
    let (kind, place) = match (&entry.i2c, entry.sim, &entry.wire_log) {
        (None, true, log) => {
            (BusKind::Sim { wire_log: log.as_ref().map(|log| folder.join(log.get_ref())) }, None)
        }
        (Some(_), false, Some(log)) => {
            return Err(Fault::at(log, "only a simulated bus has a wire log"));
        }
        (Some(given), false, None) => {
            let (kind, place) =
                real_bus(given.get_ref()).map_err(|cause| Fault::at(given, cause))?;
            if let Some(twin) = earlier.iter().find(|bus| bus.kind == kind && bus.place == place) {
                let path = place.unwrap_or_else(|| format!("/dev/i2c-{given}"));
                return Err(Fault::at(given, format!("{path} is already bus `{}`", twin.name)));
            }
            (kind, place)
        }
        _ => {
            let cause =
                format!("bus `{name}` needs either `i2c = N` or `sim = true`, and not both");
            return Err(Fault::at(&entry.name, cause));
        }
    };
    let clock_hz = within("clock_hz", &entry.clock_hz, 100..=5_000_000)?;
    Ok(BusConfig { name, kind, clock_hz, place })
}

/// A place is not looked up here, so that the file can be simulated on another machine.
fn real_bus(given: &toml::Value) -> Result<(BusKind, Option<String>), &'static str> {
    if let Some(place) = given.as_str().filter(|text| text.starts_with("/sys/")) {
        // sysfs has loops of links, in which `**` would be lost.
        if place.contains("**") || glob::Pattern::new(place).is_err() {
            return Err("a place is a path in which a single `*` stands for a part of one name");
        }
        return Ok((BY_PLACE, Some(place.to_owned())));
    }
    let number = given.as_integer().and_then(|number| u8::try_from(number).ok());
    number.map(|number| (BusKind::I2c(number), None)).ok_or(
        "i2c takes the N of /dev/i2c-N, from 0 to 255, or the bus's place: a path that begins with \
         /sys/",
    )
}

fn device(entry: &file::Device, config: &Config) -> Result<DeviceConfig, Fault> {
    let name =
        unique_name("device", &entry.name, config.devices.iter().map(|device| &device.name))?;
    let chip = Chip::named(entry.chip.get_ref()).map_err(|cause| Fault::at(&entry.chip, cause))?;
    let bus = bus_with_room(config, &entry.bus, &name, [chip.map.address()])?;
    let chassis = chassis(entry, chip)?;
    if matches!(bus.kind, BusKind::I2c(_)) {
        require_guarded_defaults(entry, chip)?;
    }
    Ok(DeviceConfig { name, bus: bus.name.clone(), chassis })
}

fn eeprom(entry: &file::Eeprom, config: &Config) -> Result<EepromConfig, Fault> {
    // Leases and units name either by the same word.
    let devices = config.devices.iter().map(|device| &device.name);
    let name = unique_name(
        "device",
        &entry.name,
        devices.chain(config.eeproms.iter().map(|it| &it.name)),
    )?;
    let part = Part::named(entry.part.get_ref()).map_err(|cause| Fault::at(&entry.part, cause))?;
    let mut geometry = Geometry::new(part);
    if let Some(address) = &entry.address {
        geometry =
            geometry.with_address(*address.get_ref()).map_err(|it| Fault::at(address, it))?;
    }
    if let Some(page) = &entry.page {
        geometry = geometry.with_page(*page.get_ref()).map_err(|cause| Fault::at(page, cause))?;
    }
    let bus = bus_with_room(config, &entry.bus, &name, geometry.addresses().map(Address))?;
    Ok(EepromConfig { name, bus: bus.name.clone(), geometry })
}

/// The bus with the given name, if nothing on it has any of the addresses that `name` needs.
fn bus_with_room<'a>(
    config: &'a Config,
    given: &Spanned<String>,
    name: &str,
    addresses: impl IntoIterator<Item = Address>,
) -> Result<&'a BusConfig, Fault> {
    let Some(bus) = config.buses.iter().find(|bus| bus.name == *given.get_ref()) else {
        let known = config.buses.iter().map(|bus| bus.name.as_str());
        return Err(Fault::at(given, text::unknown("bus", given.get_ref(), known)));
    };
    let taken = |address| config.addresses_on(bus).find(|(_, other)| *other == address);
    let Some((twin, address)) = addresses.into_iter().find_map(taken) else { return Ok(bus) };
    let cause = format!(
        "`{name}` and `{twin}` are both at address {address} on bus `{}`; give one a bus or a mux \
         channel of its own",
        bus.name
    );
    Err(Fault::at(given, cause))
}

fn chassis(entry: &file::Device, chip: &'static Chip) -> Result<Chassis, Fault> {
    let mut chassis = Chassis::new(chip);
    for (field, bounds) in &entry.limits {
        let &[min, max] = bounds.get_ref().as_slice() else {
            return Err(Fault::at(
                bounds,
                format!("the limits of {field} must be [lowest, highest]"),
            ));
        };
        chassis.limit(field, min, max).map_err(|error| Fault::at(bounds, error))?;
    }
    for (field, given) in &entry.defaults {
        let value = Value::from_toml(field, given.get_ref()).map_err(|it| Fault::at(given, it))?;
        chassis.default_to(field, &value).map_err(|error| Fault::at(given, error))?;
    }
    for (key, time) in &entry.timing {
        chassis.set_time(key, *time.get_ref()).map_err(|cause| Fault::at(time, cause))?;
    }
    Ok(chassis)
}

fn require_guarded_defaults(entry: &file::Device, chip: &Chip) -> Result<(), Fault> {
    let guarded = chip.map.controls.iter().filter(|field| field.class() == FieldClass::Guarded);
    let missing = text::list(
        guarded.map(|field| &field.name).filter(|name| !entry.defaults.contains_key(*name)),
    );
    if missing.is_empty() {
        return Ok(());
    }
    let cause = format!(
        "`{}` is on a real bus, so its `defaults` must give {missing}: a guarded field has no safe \
         default. Take the values from the chassis's service manual",
        entry.name
    );
    Err(Fault::at(&entry.name, cause))
}

pub(super) fn name(given: &Spanned<String>) -> Result<String, Fault> {
    let name = given.get_ref();
    if name.trim().is_empty()
        || name.chars().count() > NAME_LENGTH
        || name.contains(char::is_control)
    {
        return Err(Fault::at(
            given,
            format!("a name takes 1 to {NAME_LENGTH} printable characters"),
        ));
    }
    Ok(name.clone())
}

pub(super) fn unique_name<'a>(
    kind: &str,
    given: &Spanned<String>,
    mut taken: impl Iterator<Item = &'a String>,
) -> Result<String, Fault> {
    if taken.any(|name| name == given.get_ref()) {
        return Err(Fault::at(given, format!("there is already a {kind} named `{given}`")));
    }
    name(given)
}
