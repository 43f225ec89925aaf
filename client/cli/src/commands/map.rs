//! `crtbench map`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::ensure;
use crtbench_client::v1::image::Source;
use crtbench_client::v1::propose_entry_request::Dump;
use crtbench_client::{Bench, v1};
use serde_json::{Value, json};

use super::WriteOptions;
use crate::image::{self, Destination};
use crate::output::{Output, table};
use crate::{json, parse, words};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the maps, or every version of one
    List {
        /// A map
        name: Option<String>,
    },
    /// Check a map's file whole, and store it as the map's next version
    Import {
        /// The map
        name: String,
        /// TOML, or - for standard input
        file: PathBuf,
        /// The image from which a blank part starts
        #[arg(long, value_name = "FILE")]
        golden: Option<PathBuf>,
        #[command(flatten)]
        options: WriteOptions,
    },
    /// Write a map to standard output, as `import` reads it
    Export {
        #[command(flatten)]
        chosen: Chosen,
        /// Also save its golden image, as this new file
        #[arg(long, value_name = "FILE")]
        golden: Option<PathBuf>,
    },
    /// Take a mistaken map out of use for good: one version, or with no number, every version
    #[command(mut_arg("reason", |reason| reason.required(true)))]
    Retire {
        #[command(flatten)]
        chosen: Chosen,
        #[command(flatten)]
        options: WriteOptions,
    },
    /// Give a map to every station of the line, as line/NAME
    Release {
        #[command(flatten)]
        chosen: Chosen,
        #[command(flatten)]
        options: WriteOptions,
    },
    /// Work out a map's entry from dumps taken before and after a known change
    Propose {
        /// The chip, such as stv6888
        chip: String,
        /// The field that was changed
        field: String,
        /// Two or more dumps, each with the code that the field had: old.bin=64 new.bin=70
        #[arg(value_name = "IMAGE=CODE", required = true, num_args = 2.., value_parser = parse::dump)]
        dumps: Vec<(PathBuf, u32)>,
        /// The video mode in which it was changed
        #[arg(long)]
        mode: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct Chosen {
    /// A stored map
    #[arg(value_name = "NAME[@VERSION]", value_parser = parse::map)]
    map: v1::MapRef,
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        match self {
            Self::List { name } => list(&bench.map_versions(name.unwrap_or_default()).await?, out),
            Self::Import { name, file, golden, options } => {
                let golden = golden.map(|path| image::file(&path, None)).transpose()?;
                let (content, options) = (image::upload(&file)?, Some(options.message()));
                let reply =
                    bench.import_map(v1::ImportMapRequest { name, content, golden, options });
                let v1::ImportMapResponse { map, receipt } = reply.await?;
                let map = map.unwrap_or_default();
                out.show(to_json(&map), lines("Stored", &[map], receipt))
            }
            Self::Export { chosen, golden } => export(bench, chosen.map, golden).await,
            Self::Retire { chosen, options } => {
                let reply = bench.retire_map(chosen.map, options.message()).await?;
                let value = json!({ "maps": Value::from_iter(reply.maps.iter().map(to_json)) });
                out.show(value, lines("Retired", &reply.maps, reply.receipt))
            }
            Self::Release { chosen, options } => {
                let reply = bench.release_map(chosen.map, options.message()).await?;
                let map = reply.map.unwrap_or_default();
                out.show(to_json(&map), lines("Released", &[map], reply.receipt))
            }
            Self::Propose { chip, field, dumps, mode } => {
                let dump = |(path, code): (PathBuf, _)| {
                    Ok(Dump { image: Some(image::source(&path)?), code })
                };
                let dumps = dumps.into_iter().map(dump).collect::<anyhow::Result<_>>()?;
                let request =
                    v1::ProposeEntryRequest { chip, field, mode: mode.unwrap_or_default(), dumps };
                let v1::ProposeEntryResponse { text, notes } = bench.propose_entry(request).await?;
                // As comments, so that the output can be added to a map's file.
                let comments = notes.iter().map(|note| format!("# note: {note}"));
                let lines =
                    [String::new()].into_iter().chain(comments).chain(text.lines().map(Into::into));
                out.show(json!({ "text": text, "notes": notes }), lines)
            }
        }
    }
}

async fn export(bench: &Bench, which: v1::MapRef, golden: Option<PathBuf>) -> anyhow::Result<()> {
    let reply = bench.map(which).await?;
    let map = reply.map.unwrap_or_default();
    if let Some(to) = golden.map(Destination::new) {
        ensure!(map.has_golden, "{}@{} has no golden image", map.name, map.version);
        to.check_free()?;
        let raw = v1::ImageFile { content: reply.golden, format: v1::ImageFormat::Binary.into() };
        to.save(
            &bench.export_image(v1::Image { source: Some(Source::File(raw)) }, to.format()).await?,
        )?;
    }
    Ok(io::stdout().write_all(map.text.as_bytes())?)
}

fn lines(verb: &str, maps: &[v1::Map], receipt: Option<v1::Receipt>) -> Vec<String> {
    let title = |v1::Map { name, version, part, has_golden, .. }: &v1::Map| {
        let with = if *has_golden { "with a" } else { "with no" };
        format!("{verb} {name}@{version}, for the {part}, {with} golden image")
    };
    let note = receipt.map(|receipt| receipt.note).filter(|note| !note.is_empty());
    maps.iter().map(title).chain(note.map(|note| format!("  note: {note}"))).collect()
}

fn to_json(map: &v1::Map) -> Value {
    json!({
        "name": map.name,
        "version": map.version,
        "part": map.part,
        "has_golden": map.has_golden,
        "caller": map.caller,
        "time": words::time(map.time),
        "reason": json::text_or_null(&map.reason),
        "retired": map.retirement.as_ref().map(json::retirement),
    })
}

fn list(maps: &[v1::Map], out: Output) -> anyhow::Result<()> {
    let row = |map: &v1::Map| {
        let v1::Map { name, version, part, has_golden, caller, time, reason, retirement, .. } =
            map.clone();
        let golden = if has_golden { "yes" } else { "no" }.into();
        let retired = retirement.as_ref().map(words::retirement).unwrap_or_default();
        // A built-in map has no time.
        let time = time.filter(|time| time.seconds != 0).map(Some).map(words::short_time);
        [name, version.to_string(), part, golden, caller, time.unwrap_or_default(), reason, retired]
    };
    let header = ["NAME", "VERSION", "PART", "GOLDEN", "BY", "TIME (UTC)", "REASON", "RETIRED"];
    out.show(Value::from_iter(maps.iter().map(to_json)), table(header, maps.iter().map(row)))
}
