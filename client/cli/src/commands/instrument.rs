//! `crtbench meter` and `crtbench generator`.

use crtbench_client::{Bench, v1};
use serde_json::{Value, json};

use crate::json::text_or_null;
use crate::output::{Output, table};
use crate::prompts::attend;

#[derive(clap::Subcommand)]
pub enum MeterCommand {
    /// List the station's meters
    List,
    /// Take one reading, which is not recorded
    Read {
        /// The meter's name
        name: String,
        /// A command is told this device's unit and mode, and a simulated meter looks at its tube
        #[arg(long)]
        device: Option<String>,
    },
    /// Zero a colour analyser. Cover its probe first
    Zero {
        /// The meter's name
        name: String,
    },
}

#[derive(clap::Subcommand)]
pub enum GeneratorCommand {
    /// List the station's pattern generators
    List,
    /// Show a pattern, and wait until the generator confirms it
    Show {
        /// The generator's name
        name: String,
        /// Such as grey20, white, crosshatch or dots
        pattern: String,
        /// The video mode to show it in
        #[arg(long)]
        mode: Option<String>,
    },
}

impl MeterCommand {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        match self {
            Self::List => list(bench, "METER", |each| !each.is_generator, out).await,
            Self::Read { name, device } => {
                let reading = bench.read_meter(&name, device.as_deref());
                show_reading(&name, &attend(bench, &[&name], reading).await??, out)
            }
            Self::Zero { name } => {
                bench.zero_meter(&name).await?;
                out.show(json!({ "meter": name }), [format!("{name} is zeroed")])
            }
        }
    }
}

impl GeneratorCommand {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        match self {
            Self::List => list(bench, "GENERATOR", |each| each.is_generator, out).await,
            Self::Show { name, pattern, mode } => {
                let showing = bench.show_pattern(&name, &pattern, mode.as_deref());
                attend(bench, &[&name], showing).await??;
                let value = json!({ "generator": name, "pattern": pattern, "mode": mode });
                out.show(value, [format!("{name} shows {pattern}")])
            }
        }
    }
}

async fn list(
    bench: &Bench,
    heading: &str,
    is_wanted: fn(&v1::Instrument) -> bool,
    out: Output,
) -> anyhow::Result<()> {
    let mut instruments = bench.instruments().await?;
    instruments.retain(is_wanted);
    let value = Value::from_iter(instruments.iter().map(
        |each| json!({ "name": each.name, "kind": each.kind, "user": text_or_null(&each.user) }),
    ));
    let rows = instruments.into_iter().map(|each| [each.name, each.kind, each.user]);
    out.show(value, table([heading, "KIND", "IN USE BY"], rows))
}

fn show_reading(
    name: &str,
    reading: &v1::ReadInstrumentResponse,
    out: Output,
) -> anyhow::Result<()> {
    let v1::ReadInstrumentResponse { values, units, identity, warnings } = reading;
    let rows = values.iter().map(|(quantity, &value)| {
        let rounded = v1::Measurement { value, ..Default::default() }.rounded();
        [quantity.clone(), rounded, units.get(quantity).cloned().unwrap_or_default()]
    });
    let lines = [format!("{name}: {identity}")]
        .into_iter()
        .chain(table(["QUANTITY", "VALUE", "UNIT"], rows))
        .chain(warnings.iter().map(|warning| format!("warning: {warning}")));
    let value = json!({
        "meter": name,
        "identity": identity,
        "values": values,
        "units": units,
        "warnings": warnings,
    });
    out.show(value, lines)
}
