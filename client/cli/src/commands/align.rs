//! `crtbench align`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{bail, ensure};
use crtbench_client::{Bench, Device, Error, Named, Reading, v1};
use serde_json::{Value, json};

use super::{Target, recipe, upload};
use crate::output::{self, Output, Shortfall};
use crate::{json, meter_command, prompts, words};

#[derive(clap::Args)]
pub struct Command {
    #[command(flatten)]
    target: Target,
    /// What to turn and what to reach, in TOML; the chip's first built-in recipe by default
    #[arg(long, value_name = "FILE")]
    recipe: Option<PathBuf>,
    /// One of the recipes that `crtbench recipe list` shows
    #[arg(long, value_name = "NAME", conflicts_with = "recipe")]
    built_in: Option<String>,
    /// A command for sh, or for cmd on Windows, that prints one reading as a JSON object; a simulated device has its own
    #[arg(long, value_name = "COMMAND", conflicts_with_all = ["instrument", "generator"])]
    meter: Option<String>,
    /// One of the station's meters, which `crtbench meter list` shows
    #[arg(long, value_name = "NAME")]
    instrument: Option<String>,
    /// One of the station's generators, to show the recipe's patterns
    #[arg(long, value_name = "NAME", requires = "instrument")]
    generator: Option<String>,
}

impl Command {
    pub async fn run(self, bench: &Bench, server: &str, out: Output) -> anyhow::Result<()> {
        let device = self.target.on(bench);
        let recipe = self.recipe(&device).await?;
        let outcome = if let Some(instrument) = self.instrument.as_deref() {
            let generator = self.generator.as_deref();
            let aligning = device.align_with_instruments(recipe, instrument, generator, |step| {
                show_progress(step.number, &step.settings, step.measurements.iter().cloned());
            });
            let used: Vec<_> = [instrument].into_iter().chain(generator).collect();
            prompts::attend(bench, &used, aligning).await?
        } else {
            if self.meter.is_none() && !device.get().await?.simulated {
                bail!(
                    "{} is a real device; name its meter with --meter, or one of the station's \
                     with --instrument",
                    device.name()
                );
            }
            device.align(recipe, async |ask| self.read(&device, server, ask).await).await
        };
        show_outcome(outcome, out)
    }

    /// Empty for the server's default.
    async fn recipe(&self, device: &Device) -> anyhow::Result<Vec<u8>> {
        if let Some(name) = &self.built_in {
            return Ok(recipe::built_in(device, name).await?.file.into());
        }
        let file = self.recipe.as_deref().map(upload).transpose()?;
        ensure!(file.as_ref().is_none_or(|file| !file.is_empty()), "the recipe is empty");
        Ok(file.unwrap_or_default())
    }

    async fn read(
        &self,
        device: &Device,
        server: &str,
        ask: &v1::MeterAsk,
    ) -> anyhow::Result<Reading> {
        let reading = match &self.meter {
            Some(command) => meter_command::read(command, server, device.name(), ask).await?,
            None => device.simulated_meter().await?,
        };
        let taken = ask.targets.iter().filter_map(|target| {
            Some(v1::Measurement { value: *reading.get(&target.name)?, ..target.clone() })
        });
        show_progress(ask.number, &ask.settings, taken);
        Ok(reading)
    }
}

fn show_progress(
    number: u32,
    settings: &BTreeMap<String, u32>,
    taken: impl Iterator<Item = v1::Measurement>,
) {
    let values = taken.map(|each| {
        let mark = if each.passes() == Some(false) { "*" } else { "" };
        format!("{} {}{mark}", each.name, each.rounded())
    });
    output::progress(&format!(
        "{number:2}  {}  ->  {}",
        codes(settings),
        words::join(values, "  ")
    ));
}

fn show_outcome(outcome: Result<v1::AlignResult, Error>, out: Output) -> anyhow::Result<()> {
    let error = match outcome {
        Ok(result) => {
            let notes = result.notes.iter().map(|note| format!("  note: {note}"));
            return out.show(result_json(&result), [summary(&result)].into_iter().chain(notes));
        }
        Err(error) => error,
    };
    let Error::Misaligned(result) = &error else { return Err(error.into()) };
    result.notes.iter().for_each(|note| output::progress(&format!("note: {note}")));
    Err(Shortfall { message: error.to_string(), value: result_json(result) }.into())
}

fn codes(settings: &BTreeMap<String, u32>) -> String {
    words::join(settings.iter().map(|(field, code)| format!("{field}={code}")), " ")
}

fn summary(result: &v1::AlignResult) -> String {
    let v1::AlignResult { recipe, readings, seq, .. } = result;
    let how = if result.used_stored { ", from stored sensitivities" } else { "" };
    format!("{recipe} passed on reading {readings}{how}: {}; record {seq}", codes(&result.settings))
}

fn result_json(result: &v1::AlignResult) -> Value {
    json!({
        "recipe": result.recipe,
        "passed": result.ending() == v1::AlignEnding::Passed,
        "ending": result.ending().name(),
        "cause": json::text_or_null(&result.cause),
        "readings": result.readings,
        "measurements": Value::from_iter(result.measurements.iter().map(json::measurement)),
        "settings": result.settings,
        "restored": result.restored,
        "used_stored": result.used_stored,
        "seq": result.seq,
        "notes": result.notes,
    })
}
