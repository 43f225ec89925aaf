//! `crtbench eeprom`.

use std::path::PathBuf;

use crtbench_client::{Bench, Eeprom, v1};
use serde_json::{Value, json};

use super::WriteOptions;
use crate::image::{self, Destination, Format};
use crate::json::text_or_null;
use crate::output::{self, Output, table};
use crate::{json, words};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the station's EEPROMs, and show whether any is half-written
    List,
    /// Save what an EEPROM holds
    Read {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        to: Destination,
    },
    /// Make an EEPROM hold an image. Its old contents go to the log first
    Write {
        #[command(flatten)]
        target: Target,
        /// Raw bytes, Intel HEX or S-records, or - for standard input
        file: PathBuf,
        /// The file's format; by default its content decides
        #[arg(long, value_enum)]
        format: Option<Format>,
    },
    /// Put back what an EEPROM held before its last write. Asking twice does no harm
    Restore {
        #[command(flatten)]
        target: Target,
        /// Put back what it held before this record instead
        #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
        seq: Option<u64>,
        /// Go ahead even if the backup is not known to be of the unit that is there now
        #[arg(long)]
        allow_other_unit: bool,
    },
    /// Show where two images differ
    Diff {
        /// A file; or before:SEQ or after:SEQ, for the contents in a record of the log
        a: PathBuf,
        /// The other image
        b: PathBuf,
        /// Name the fields by this map: a file, or a stored NAME[@VERSION]
        #[arg(long)]
        map: Option<PathBuf>,
    },
    /// Save a backup from the log as a file, or change a file's format
    Export {
        /// A file, before:SEQ or after:SEQ
        image: PathBuf,
        #[command(flatten)]
        to: Destination,
    },
}

#[derive(clap::Args)]
pub struct Target {
    /// The EEPROM's name
    name: String,
    #[command(flatten)]
    options: WriteOptions,
}

impl Target {
    fn on(&self, bench: &Bench) -> Eeprom {
        bench.eeprom(&self.name).with_options(self.options.message())
    }
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        match self {
            Self::List => {
                let eeproms = bench.eeproms().await?;
                out.show(Value::from_iter(eeproms.iter().map(to_json)), list(&eeproms))
            }
            Self::Read { target, to } => {
                to.check_free()?;
                let reply = target.on(bench).read_as(to.format()).await?;
                let receipt = reply.receipt.unwrap_or_default();
                to.save(&reply.file.unwrap_or_default().content)?;
                if !to.is_stdout() {
                    return out.receipt(&receipt);
                }
                text_or_null(&receipt.note)
                    .inspect(|note| output::progress(&format!("note: {note}")));
                Ok(())
            }
            Self::Write { target, file, format } => {
                out.receipt(&target.on(bench).write(image::file(&file, format)?).await?)
            }
            Self::Restore { target, seq, allow_other_unit } => {
                out.receipt(&match allow_other_unit {
                    true => target.on(bench).restore_other_unit(seq).await?,
                    false => target.on(bench).restore(seq).await?,
                })
            }
            Self::Diff { a, b, map } => {
                let map = map.as_deref().map(image::map).transpose()?;
                let found = bench.diff_images(image::source(&a)?, image::source(&b)?, map).await?;
                diff(&found, [a, b].map(|name| name.display().to_string()), out)
            }
            Self::Export { image, to } => {
                to.check_free()?;
                to.save(&bench.export_image(image::source(&image)?, to.format()).await?)?;
                let (name, line) =
                    (to.file.to_string_lossy(), format!("Saved {}", to.file.display()));
                if to.is_stdout() { Ok(()) } else { out.show(json!({ "file": name }), [line]) }
            }
        }
    }
}

pub fn to_json(eeprom: &v1::Eeprom) -> Value {
    json!({
        "name": eeprom.name,
        "part": eeprom.part,
        "bus": eeprom.bus,
        "address": eeprom.address,
        "size": eeprom.size,
        "page": eeprom.page,
        "simulated": eeprom.simulated,
        "half_written": eeprom.half_written,
        "unit": text_or_null(&eeprom.unit),
        "lease": eeprom.lease.as_ref().map(json::lease),
        "backup_seq": Some(eeprom.backup_seq).filter(|&seq| seq != 0),
    })
}

pub fn list(eeproms: &[v1::Eeprom]) -> Vec<String> {
    let row = |eeprom: &v1::Eeprom| {
        let v1::Eeprom {
            name,
            part,
            bus,
            address,
            simulated,
            half_written,
            unit,
            lease,
            backup_seq,
            ..
        } = eeprom.clone();
        let state = if half_written { "half-written" } else { "ready" }.into();
        let backup = if backup_seq == 0 { String::new() } else { format!("record {backup_seq}") };
        let holder = lease.as_ref().map(words::holder).unwrap_or_default();
        [
            name,
            part,
            words::bus(&bus, simulated),
            format!("{address:#04x}"),
            state,
            unit,
            backup,
            holder,
        ]
    };
    let header = ["EEPROM", "PART", "BUS", "ADDRESS", "STATE", "UNIT", "BACKUP", "HELD BY"];
    table(header, eeproms.iter().map(row))
}

fn diff(found: &v1::DiffImagesResponse, [a, b]: [String; 2], out: Output) -> anyhow::Result<()> {
    let value = |each: &v1::ImageDifference| {
        let [name, mode] = [&each.name, &each.mode].map(|text| text_or_null(text));
        json!({ "at": each.at, "name": name, "mode": mode, "a": each.a, "b": each.b })
    };
    let row = |each: &v1::ImageDifference| {
        let v1::ImageDifference { at, name, mode, a, b } = each.clone();
        [format!("{at:#04X}"), name, mode, a, b]
    };
    let mut lines = table(["AT", "WHAT", "MODE", &a, &b], found.differences.iter().map(row));
    match found.bytes {
        0 => lines = vec!["There is no difference.".into()],
        1 => lines.push("1 byte differs.".into()),
        count => lines.push(format!("{count} bytes differ.")),
    }
    lines.extend(found.notes.iter().map(|note| format!("  note: {note}")));
    let differences = Value::from_iter(found.differences.iter().map(value));
    out.show(
        json!({ "bytes": found.bytes, "differences": differences, "notes": found.notes }),
        lines,
    )
}
