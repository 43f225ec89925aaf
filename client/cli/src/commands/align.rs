//! `crtbench align`.

use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, bail, ensure};
use crtbench_client::{Bench, Error, Named, Reading, v1};
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;

use super::{Target, upload};
use crate::output::{Output, Shortfall, harmless};
use crate::{json, shell, words};

/// Bytes that a meter may print.
const MOST_OUTPUT: u64 = 64 * 1024;

#[derive(clap::Args)]
pub struct Command {
    #[command(flatten)]
    target: Target,
    /// What to turn and what to reach, in TOML; the chip's built-in recipe by default
    #[arg(long, value_name = "FILE")]
    recipe: Option<PathBuf>,
    /// A command for sh, or for cmd on Windows, that prints one reading as a JSON object; a simulated device has its own
    #[arg(long, value_name = "COMMAND")]
    meter: Option<String>,
}

impl Command {
    pub async fn run(self, bench: &Bench, server: &str, out: Output) -> anyhow::Result<()> {
        let device = self.target.on(bench);
        let recipe = self.recipe.as_deref().map(upload).transpose()?;
        ensure!(recipe.as_ref().is_none_or(|file| !file.is_empty()), "the recipe is empty");
        if self.meter.is_none() && !device.get().await?.simulated {
            bail!("{} is a real device; name its meter with --meter", device.name());
        }
        let meter = async |ask: &v1::MeterAsk| {
            let reading = match &self.meter {
                Some(command) => read(command, server, device.name(), ask).await?,
                None => device.simulated_meter().await?,
            };
            eprintln!("{}", harmless(&progress(ask, &reading)));
            anyhow::Ok(reading)
        };
        match device.align(recipe.unwrap_or_default(), meter).await {
            Ok(result) => out.show(result_json(&result), [summary(&result)]),
            Err(error) => match &error {
                Error::Misaligned(result) => {
                    Err(Shortfall { message: error.to_string(), value: result_json(result) }.into())
                }
                _ => Err(error.into()),
            },
        }
    }
}

async fn read(
    command: &str,
    server: &str,
    device: &str,
    ask: &v1::MeterAsk,
) -> anyhow::Result<Reading> {
    let mut shell = shell::command(command);
    shell.stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    shell.env("CRTBENCH_SERVER", server).env("CRTBENCH_DEVICE", device);
    shell.env("CRTBENCH_SETTINGS", json!(ask.settings).to_string());
    let mut child = shell
        .spawn()
        .with_context(|| format!("cannot run {}", shell.as_std().get_program().display()))?;
    let (stdout, mut stderr) = child.stdout.take().zip(child.stderr.take()).context("no pipe")?;
    // Relayed, so that a meter which outlives this command does not hold its caller's pipe open.
    tokio::spawn(async move { tokio::io::copy(&mut stderr, &mut tokio::io::stderr()).await });
    let mut output = Vec::new();
    stdout.take(MOST_OUTPUT).read_to_end(&mut output).await?;
    let status = child.wait().await?;
    ensure!(status.success(), "the command ended with {status}");
    parse(&String::from_utf8_lossy(&output))
}

/// A value that is not a number is left out, and the server then names it if it is a target.
fn parse(output: &str) -> anyhow::Result<Reading> {
    let output = output.trim_start_matches('\u{feff}').trim();
    let object: serde_json::Map<_, _> = serde_json::from_str(output).with_context(|| {
        let shown: String = output.chars().take(120).collect();
        format!("it printed `{shown}`, which is not one JSON object of finite numbers")
    })?;
    Ok(object.into_iter().filter_map(|(name, value)| Some((name, value.as_f64()?))).collect())
}

fn value(target: &v1::Measurement, value: f64) -> String {
    let taken = v1::Measurement { value, ..target.clone() };
    let mark = if taken.passes() == Some(false) { "*" } else { "" };
    format!("{} {}{mark}", taken.name, taken.rounded())
}

fn codes(settings: &std::collections::BTreeMap<String, u32>) -> String {
    words::join(settings.iter().map(|(field, code)| format!("{field}={code}")), " ")
}

fn progress(ask: &v1::MeterAsk, reading: &Reading) -> String {
    let values = ask.targets.iter().filter_map(|each| Some(value(each, *reading.get(&each.name)?)));
    format!("{:2}  {}  ->  {}", ask.number, codes(&ask.settings), words::join(values, "  "))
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
    })
}

#[test]
fn only_numbers_are_taken_from_one_object() {
    let reading = parse("\u{feff} {\"x\": 3e-1, \"y\": null, \"z\": \"1\"}\r\n").unwrap();
    assert_eq!(reading, [("x".into(), 0.3)].into());
    for bad in ["", "[1]", "{\"x\": NaN}", "{\"x\": 1e999}", "{\"x\": 1}\n{\"x\": 2}"] {
        assert!(parse(bad).unwrap_err().to_string().contains("not one JSON object"));
    }
}
