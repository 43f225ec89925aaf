//! The commands that only look.

use crtbench_client::{Bench, ErrorReason, Named, v1};
use serde_json::{Value, json};

use super::{eeprom, line};
use crate::output::{Output, table};
use crate::{json, words};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show whom the server takes you to be
    Whoami,
    /// List the station's devices
    Devices,
    /// Show a chip's fields; for a device, with its defaults and limits
    Describe {
        /// A chip or a device
        #[arg(value_name = "CHIP")]
        name: String,
    },
    /// Show the codes last sent to a device, with the datasheet's nominal values
    Get {
        /// The device's name
        device: String,
    },
    /// Read a device's status flags, or show how the whole station stands
    Status {
        /// The device's name
        device: Option<String>,
    },
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        match self {
            Self::Whoami => {
                let caller = bench.caller().await?;
                let (name, role) = (&caller.name, caller.role().name());
                out.show(json!({ "name": name, "role": role }), [format!("{name} ({role})")])
            }
            Self::Devices => {
                let v1::ListDevicesResponse { station, devices } = bench.devices().await?;
                let list = Value::from_iter(devices.iter().map(json::device));
                out.show(json!({ "station": station, "devices": list }), device_table(&devices))
            }
            Self::Describe { name } => {
                let chip = match bench.device(&name).describe().await {
                    Err(error) if error.reason() == Some(ErrorReason::NotFound) => {
                        bench.describe_chip(name).await
                    }
                    found => found,
                }?;
                out.show(json::description(&chip), description(&chip))
            }
            Self::Get { device } => {
                let handle = bench.device(device);
                let (device, chip) = tokio::try_join!(handle.get(), handle.describe())?;
                out.show(
                    json::device_with_nominal(&device, &chip),
                    [heading(&device), settings(&device, &chip)].concat(),
                )
            }
            Self::Status { device: None } => station(bench, out).await,
            Self::Status { device: Some(device) } => {
                let handle = bench.device(device);
                let (device, chip) = tokio::try_join!(handle.read_status(), handle.describe())?;
                out.show(json::device(&device), [heading(&device), status(&device, &chip)].concat())
            }
        }
    }
}

async fn station(bench: &Bench, out: Output) -> anyhow::Result<()> {
    let v1::ListDevicesResponse { station, devices } = bench.devices().await?;
    let line = match bench.line_status().await {
        Err(error) if error.reason() == Some(ErrorReason::Unsupported) => None,
        status => Some(status?),
    };
    // An older server has no such method, and denies it.
    let eeproms = match bench.eeproms().await {
        Err(error) if error.reason() == Some(ErrorReason::Denied) => Vec::new(),
        eeproms => eeproms?,
    };
    let value = json!({
        "station": station,
        "eeproms": Value::from_iter(eeproms.iter().map(eeprom::to_json)),
        "line": line.as_ref().map(line::status_json),
        "devices": Value::from_iter(devices.iter().map(json::device)),
    });
    let mut lines = vec![format!("Station {station}")];
    lines.extend(line.iter().flat_map(line::status_lines));
    let mut parts = vec![lines, device_table(&devices)];
    parts.extend((!eeproms.is_empty()).then(|| eeprom::list(&eeproms)));
    out.show(value, parts.join(&String::new()))
}

pub fn device_table(devices: &[v1::Device]) -> Vec<String> {
    let row = |device: &v1::Device| {
        let holder = device.lease.as_ref().map(words::holder).unwrap_or_default();
        [
            device.name.clone(),
            device.chip.clone(),
            words::bus(&device.bus, device.simulated),
            format!("{:#04x}", device.address),
            words::state(device),
            device.unit.clone(),
            holder,
        ]
    };
    table(["DEVICE", "CHIP", "BUS", "ADDRESS", "STATE", "UNIT", "HELD BY"], devices.iter().map(row))
}

fn description(chip: &v1::DescribeResponse) -> Vec<String> {
    let bus = chip.map.clone().unwrap_or_default();
    let title = format!(
        "{} at {:#04x}, up to {} kHz. {}",
        chip.chip,
        bus.address,
        bus.max_clock_hz / 1000,
        chip.help
    );
    let row = |field: &v1::Field| {
        let map = field.map.clone().unwrap_or_default();
        let class = match map.class() {
            v1::FieldClass::Unspecified => "status".to_owned(),
            class => class.name(),
        };
        let default = field.default_code.map(|code| match field.nominal.get(&code) {
            Some(nominal) => format!("{code} ({})", nominal.text),
            None => code.to_string(),
        });
        [
            field.name.clone(),
            map.bits,
            class,
            words::range(field),
            default.unwrap_or_default(),
            words::scale(field),
            field.label.clone(),
            field.help.clone(),
        ]
    };
    let rows = chip.controls.iter().chain(&chip.status).map(row);
    [
        vec![title, String::new()],
        table(["FIELD", "BITS", "CLASS", "CODES", "DEFAULT", "NOMINAL", "LABEL", "MEANING"], rows),
    ]
    .concat()
}

fn heading(device: &v1::Device) -> Vec<String> {
    let holder = device.lease.as_ref().map(|lease| format!("Held by {}", words::holder(lease)));
    let title = format!("{} ({}) is {}", device.name, device.chip, words::state(device));
    let labels = [("Unit", &device.unit), ("Mode", &device.mode)];
    let labels = labels.into_iter().filter(|(_, value)| !value.is_empty());
    let labels = labels.map(|(label, value)| format!("{label} {value}"));
    [title].into_iter().chain(labels).chain(holder).chain([String::new()]).collect()
}

fn settings(device: &v1::Device, chip: &v1::DescribeResponse) -> Vec<String> {
    if device.settings.is_empty() {
        return vec![format!(
            "Nothing is known of its registers; run `crtbench init {}`.",
            device.name
        )];
    }
    let row = |field: &v1::Field| {
        let code = *device.settings.get(&field.name)?;
        let note = match (device.held.get(&field.name), field.map.as_ref()?.class()) {
            (Some(held), _) => format!("{held} after Start"),
            (None, v1::FieldClass::Plain) => String::new(),
            (None, class) => class.name(),
        };
        let nominal = field.nominal.get(&code).map(|each| each.text.clone()).unwrap_or_default();
        Some([field.name.clone(), words::value(field, code), nominal, words::range(field), note])
    };
    table(["FIELD", "LAST SENT", "NOMINAL", "CODES", ""], chip.controls.iter().filter_map(row))
}

fn status(device: &v1::Device, chip: &v1::DescribeResponse) -> Vec<String> {
    let Some(reading) = &device.status else {
        return vec![format!("The {} has no status to read.", device.chip)];
    };
    let row = |field: &v1::Field| {
        let flag = reading.flags.get(&field.name).map(bool::to_string);
        let value = flag.or_else(|| Some(words::value(field, *reading.codes.get(&field.name)?)))?;
        Some([field.name.clone(), value, field.help.clone()])
    };
    let rows = table(["FIELD", "VALUE", "MEANING"], chip.status.iter().filter_map(row));
    [rows, vec![String::new(), format!("Raw: {}", words::bytes(&reading.raw))]].concat()
}
