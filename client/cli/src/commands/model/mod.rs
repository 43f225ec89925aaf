//! `crtbench model`.

mod export;

use std::path::PathBuf;

use crtbench_client::{Bench, v1};
use serde_json::{Value, json};

use super::WriteOptions;
use crate::output::{Output, table};
use crate::{json, parse, words};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the models, or every version of one
    List {
        /// A model
        name: Option<String>,
    },
    /// Show what a run of a model does, and whether this station can run it
    Show(Chosen),
    /// Check a model and the files that it names, and store them as its next version
    Import {
        /// The model's TOML. The files that it names are found from its folder
        file: PathBuf,
        /// Only check it
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        options: WriteOptions,
    },
    /// Write a model and its files into a folder, as `import` reads them
    Export {
        #[command(flatten)]
        chosen: Chosen,
        /// A folder that is new or empty
        folder: PathBuf,
    },
    /// Take a mistaken model out of use for good: one version, or with no number, every version
    #[command(mut_arg("reason", |reason| reason.required(true)))]
    Retire {
        #[command(flatten)]
        chosen: Chosen,
        #[command(flatten)]
        options: WriteOptions,
    },
    /// Give a model to every station of the line, as line/NAME
    Release {
        #[command(flatten)]
        chosen: Chosen,
        #[command(flatten)]
        options: WriteOptions,
    },
}

#[derive(clap::Args)]
pub struct Chosen {
    /// A stored model
    #[arg(value_name = "NAME[@VERSION]", value_parser = parse::model)]
    model: v1::ModelRef,
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        match self {
            Self::List { name } => {
                list(&bench.model_versions(name.unwrap_or_default()).await?, out)
            }
            Self::Show(chosen) => show(bench.model(chosen.model).await?, out),
            Self::Import { file, dry_run: true, .. } => {
                imported("Would store", bench.check_model(file).await?, out)
            }
            Self::Import { file, dry_run: false, options } => {
                imported("Stored", bench.import_model(file, options.message()).await?, out)
            }
            Self::Export { chosen, folder } => {
                export::write(bench.model(chosen.model).await?, &folder, out)
            }
            Self::Retire { chosen, options } => {
                let reply = bench.retire_model(chosen.model, options.message()).await?;
                let value = json!({ "models": Value::from_iter(reply.models.iter().map(to_json)) });
                let lines = reply.models.iter().map(|model| format!("Retired {}", title(model)));
                out.show(value, lines.chain(notes(reply.receipt.map(|receipt| receipt.note))))
            }
            Self::Release { chosen, options } => {
                let reply = bench.release_model(chosen.model, options.message()).await?;
                let model = reply.model.unwrap_or_default();
                let notes = notes(reply.receipt.map(|receipt| receipt.note));
                let lines = [format!("Released {}", title(&model))].into_iter().chain(notes);
                out.show(to_json(&model), lines)
            }
        }
    }
}

fn title(model: &v1::Model) -> String {
    format!("{}@{}", model.name, model.version)
}

fn notes(texts: impl IntoIterator<Item = String>) -> impl Iterator<Item = String> {
    texts.into_iter().filter(|text| !text.is_empty()).map(|text| format!("  note: {text}"))
}

/// Such as "m17@2: 7 steps on deflection, video".
fn summary(model: &v1::Model) -> String {
    let count = model.steps.len();
    let steps = if count == 1 { "step" } else { "steps" };
    format!("{}: {count} {steps} on {}", title(model), model.devices.join(", "))
}

fn obstacle(model: &v1::Model) -> Option<String> {
    json::text_or_null(&model.obstacle).map(|why| format!("this station cannot run it: {why}"))
}

fn imported(verb: &str, reply: v1::ImportModelResponse, out: Output) -> anyhow::Result<()> {
    let model = reply.model.unwrap_or_default();
    let mut value = to_json(&model);
    value["is_new"] = json!(reply.is_new);
    value["notes"] = json!(reply.notes);
    let verb = if reply.is_new { verb } else { "No change from" };
    let notes = notes(reply.notes.into_iter().chain(obstacle(&model)));
    out.show(value, [format!("{verb} {}", summary(&model))].into_iter().chain(notes))
}

fn show(reply: v1::GetModelResponse, out: Output) -> anyhow::Result<()> {
    let model = reply.model.unwrap_or_default();
    let files: Vec<_> = reply.files.into_keys().collect();
    let mut value = to_json(&model);
    value["text"] = json!(model.text);
    value["files"] = json!(files);

    let facts = [
        ("modes", model.modes.join(", ")),
        ("files", files.join(", ")),
        ("retired", model.retirement.as_ref().map(words::retirement).unwrap_or_default()),
    ];
    let facts = facts.into_iter().filter(|(_, fact)| !fact.is_empty());
    let mut lines = vec![summary(&model)];
    lines.extend(facts.map(|(name, fact)| format!("  {name}: {fact}")));
    lines.extend(notes(obstacle(&model)).chain([String::new()]));
    let row = |step: v1::Step| {
        let optional = if step.is_optional { "yes" } else { "" };
        [step.number.to_string(), step.name, step.kind, step.mode, optional.into()]
    };
    let header = ["STEP", "NAME", "DOES", "MODE", "OPTIONAL"];
    lines.extend(table(header, model.steps.into_iter().map(row)));
    out.show(value, lines)
}

fn list(models: &[v1::Model], out: Output) -> anyhow::Result<()> {
    let row = |model: &v1::Model| {
        let v1::Model { name, version, devices, caller, time, reason, obstacle, .. } =
            model.clone();
        let retired = model.retirement.as_ref().map(words::retirement).unwrap_or_default();
        // A built-in model has no time.
        let time = time.filter(|time| time.seconds != 0).map(Some).map(words::short_time);
        let (version, time) = (version.to_string(), time.unwrap_or_default());
        [name, version, devices.join(", "), caller, time, reason, retired, obstacle]
    };
    let header =
        ["NAME", "VERSION", "DEVICES", "BY", "TIME (UTC)", "REASON", "RETIRED", "CANNOT RUN HERE"];
    out.show(Value::from_iter(models.iter().map(to_json)), table(header, models.iter().map(row)))
}

fn to_json(model: &v1::Model) -> Value {
    json!({
        "name": model.name,
        "version": model.version,
        "modes": model.modes,
        "devices": model.devices,
        "steps": Value::from_iter(model.steps.iter().map(json::step)),
        "caller": model.caller,
        "time": words::time(model.time),
        "reason": json::text_or_null(&model.reason),
        "retired": model.retirement.as_ref().map(json::retirement),
        "obstacle": json::text_or_null(&model.obstacle),
    })
}
