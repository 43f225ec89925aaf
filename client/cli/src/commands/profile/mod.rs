//! `crtbench profile`.

mod import;

use std::io::{self, Write};

use crtbench_client::v1::diff_profile_request::Against;
use crtbench_client::{Bench, v1};
use serde_json::{Value, json};

use super::{Target, WriteOptions};
use crate::output::{Output, table};
use crate::{json, parse, words};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the profiles, or every version of one
    List {
        /// A profile
        name: Option<String>,
    },
    /// Show a profile's values
    Show(Chosen),
    /// Show where a profile differs from another, or from a device
    Diff {
        #[command(flatten)]
        chosen: Chosen,
        /// The other profile
        #[arg(value_name = "OTHER[@VERSION]", value_parser = parse::profile, required_unless_present = "device")]
        other: Option<v1::ProfileRef>,
        /// Compare with this device's values instead
        #[arg(long, conflicts_with = "other")]
        device: Option<String>,
    },
    /// Send a profile's values to a device, as one Set
    Apply {
        #[command(flatten)]
        chosen: Chosen,
        #[command(flatten)]
        target: Target,
    },
    /// Store a device's values as a profile's next version
    Save {
        /// The profile
        name: String,
        #[command(flatten)]
        target: Target,
        /// The video mode that it is for; the device's own by default
        #[arg(long)]
        mode: Option<String>,
    },
    /// Store a table's values as a profile's next version, and show how they were read
    Import(import::Command),
    /// Take a mistaken profile out of use for good; nothing is deleted
    #[command(mut_arg("reason", |reason| reason.required(true)))]
    Retire {
        /// One version, or with no number, every version
        #[arg(value_name = "NAME[@VERSION]", value_parser = parse::profile)]
        profile: v1::ProfileRef,
        #[command(flatten)]
        options: WriteOptions,
    },
    /// Give a profile to every station of the line, as line/NAME
    Release {
        #[command(flatten)]
        chosen: Chosen,
        #[command(flatten)]
        options: WriteOptions,
    },
    /// Write a profile to standard output, as `import` reads it
    Export {
        #[command(flatten)]
        chosen: Chosen,
        /// The form of the file
        #[arg(long, value_enum, default_value_t = Format::Toml)]
        format: Format,
    },
}

#[derive(clap::Args)]
pub struct Chosen {
    /// A profile; its latest version by default
    #[arg(value_name = "NAME[@VERSION]", value_parser = parse::profile)]
    profile: v1::ProfileRef,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Toml,
    Csv,
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        match self {
            Self::List { name } => {
                list(&bench.profile_versions(name.unwrap_or_default()).await?, out)
            }
            Self::Show(Chosen { profile }) => {
                show(bench, &bench.profile(profile).await?, out).await
            }
            Self::Diff { chosen, other, device } => {
                let against =
                    other.map_or(Against::Device(device.unwrap_or_default()), Against::Other);
                diff(bench, chosen.profile, against, out).await
            }
            Self::Apply { chosen, target } => {
                out.receipt(&target.on(bench).apply_profile(chosen.profile).await?)
            }
            Self::Save { name, target, mode } => {
                let reply = target.on(bench).save_profile(name, mode.as_deref()).await?;
                stored(reply.profile, reply.receipt, out)
            }
            Self::Import(command) => command.run(bench, out).await,
            Self::Retire { profile, options } => {
                let version = Some(profile.version).filter(|&version| version != 0);
                retired(bench.retire_profile(profile.name, version, options.message()).await?, out)
            }
            Self::Release { chosen, options } => {
                let reply = bench.release_profile(chosen.profile, options.message()).await?;
                let profile = reply.profile.unwrap_or_default();
                out.show(to_json(&profile), [format!("Released {}", title(&profile))])
            }
            Self::Export { chosen, format } => {
                let format = match format {
                    Format::Toml => v1::ProfileFormat::Toml,
                    Format::Csv => v1::ProfileFormat::Csv,
                };
                let text = bench.export_profile(chosen.profile, format).await?;
                Ok(io::stdout().write_all(text.as_bytes())?)
            }
        }
    }
}

pub fn title(profile: &v1::Profile) -> String {
    let v1::Profile { name, version, chip, mode, settings, .. } = profile;
    let mode = if mode.is_empty() { String::new() } else { format!(" in mode {mode}") };
    let fields = if settings.len() == 1 { "field" } else { "fields" };
    format!("{name}@{version}: {} {fields} of the {chip}{mode}", settings.len())
}

fn to_json(profile: &v1::Profile) -> Value {
    let mut value = json::profile(profile);
    value["retired"] = json!(profile.retirement.as_ref().map(json::retirement));
    value
}

fn retirement(profile: &v1::Profile) -> Option<String> {
    profile.retirement.as_ref().map(words::retirement)
}

fn list(profiles: &[v1::Profile], out: Output) -> anyhow::Result<()> {
    let row = |profile: &v1::Profile| {
        let v1::Profile { name, version, chip, mode, settings, caller, time, reason, .. } =
            profile.clone();
        let fields = settings.len().to_string();
        let (time, retired) = (words::short_time(time), retirement(profile).unwrap_or_default());
        [name, version.to_string(), chip, mode, fields, caller, time, reason, retired]
    };
    let header =
        ["NAME", "VERSION", "CHIP", "MODE", "FIELDS", "BY", "TIME (UTC)", "REASON", "RETIRED"];
    out.show(
        Value::from_iter(profiles.iter().map(to_json)),
        table(header, profiles.iter().map(row)),
    )
}

async fn show(bench: &Bench, profile: &v1::Profile, out: Output) -> anyhow::Result<()> {
    let chip = bench.describe_chip(&profile.chip).await?;
    let row = |field: &v1::Field| {
        Some([field.name.clone(), words::value(field, *profile.settings.get(&field.name)?)])
    };
    let rows = table(["FIELD", "VALUE"], chip.controls.iter().filter_map(row));
    let retired = retirement(profile).map(|retirement| format!("Retired {retirement}"));
    let lines = [title(profile)].into_iter().chain(retired).chain([String::new()]);
    out.show(to_json(profile), lines.chain(rows))
}

async fn diff(
    bench: &Bench,
    profile: v1::ProfileRef,
    against: Against,
    out: Output,
) -> anyhow::Result<()> {
    let label = |v1::ProfileRef { name, version }: &v1::ProfileRef| match version {
        0 => name.clone(),
        _ => format!("{name}@{version}"),
    };
    let other = match &against {
        Against::Other(other) => label(other),
        Against::Device(device) => device.clone(),
    };
    let (own, differences) = (label(&profile), bench.diff_profile(profile, against).await?);
    let value = |each: &v1::Difference| json!({ "field": each.field, "profile": each.profile_code, "other": each.other_code });
    let cell = |code: Option<u32>| code.map_or("-".into(), |code| code.to_string());
    let row = |each: &v1::Difference| {
        [each.field.clone(), cell(each.profile_code), cell(each.other_code)]
    };
    let lines = if differences.is_empty() {
        vec!["There is no difference.".into()]
    } else {
        table(["FIELD", &own, &other], differences.iter().map(row))
    };
    out.show(Value::from_iter(differences.iter().map(value)), lines)
}

fn stored(
    profile: Option<v1::Profile>,
    receipt: Option<v1::Receipt>,
    out: Output,
) -> anyhow::Result<()> {
    let (profile, receipt) = (profile.unwrap_or_default(), receipt.unwrap_or_default());
    let note = (!receipt.note.is_empty()).then(|| format!("  note: {}", receipt.note));
    out.show(to_json(&profile), [format!("Stored {}", title(&profile))].into_iter().chain(note))
}

fn retired(reply: v1::RetireProfileResponse, out: Output) -> anyhow::Result<()> {
    let note = reply.receipt.unwrap_or_default().note;
    let lines = reply.profiles.iter().map(|profile| format!("Retired {}", title(profile)));
    out.show(
        json!({ "profiles": Value::from_iter(reply.profiles.iter().map(to_json)), "note": note }),
        lines.chain([format!("  note: {note}")]),
    )
}
