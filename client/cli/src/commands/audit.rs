//! `crtbench audit`.

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use crtbench_client::{Bench, Named, v1};
use futures_util::TryStreamExt;
use serde_json::{Value, json};

use crate::output::{self, Output, Shortfall, json_line, table};
use crate::sheet::Sheet;
use crate::vcd::Trace;
use crate::{json, parse, words};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the newest records
    List {
        #[command(flatten)]
        filter: Filter,
        /// How many
        #[arg(long, short = 'n', value_name = "N", default_value_t = 50)]
        limit: u32,
    },
    /// Write every record to standard output, oldest first
    Export {
        #[command(flatten)]
        filter: Filter,
        /// One JSON object or one row for each record, or the bus as a trace for PulseView
        #[arg(long, value_enum, default_value_t = Format::Jsonl)]
        format: Format,
    },
    /// Check that no record was edited, removed or moved, and print the head of the chain
    Verify {
        /// A head printed earlier. Only this can show that the end was cut off
        #[arg(long, value_name = "LINK:HASH", value_parser = parse::link)]
        head: Option<v1::ChainLink>,
    },
    /// Copy the whole database, profiles included, while the server runs
    Backup {
        /// A new file, on this computer
        file: PathBuf,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Jsonl,
    Csv,
    Vcd,
}

#[derive(clap::Args)]
pub struct Filter {
    /// Only this device's records
    #[arg(long)]
    device: Option<String>,
    /// Only records that name this field
    #[arg(long)]
    field: Option<String>,
    /// Only the records of the unit with this serial number
    #[arg(long, value_name = "SERIAL")]
    unit: Option<String>,
    /// Only this caller's records
    #[arg(long, value_name = "NAME")]
    caller: Option<String>,
    /// From this time: 2026-03-01, 2026-03-01T14:30Z, or 15m for that long ago
    #[arg(long, value_name = "TIME", value_parser = parse::time)]
    since: Option<prost_types::Timestamp>,
    /// Up to this time
    #[arg(long, value_name = "TIME", value_parser = parse::time)]
    until: Option<prost_types::Timestamp>,
}

impl From<Filter> for v1::RecordFilter {
    fn from(Filter { device, field, unit, caller, since, until }: Filter) -> Self {
        let [device, field, unit, caller] =
            [device, field, unit, caller].map(Option::unwrap_or_default);
        Self { device, field, unit, caller, since, until }
    }
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        match self {
            Self::List { filter, limit } => {
                let (records, has_more) = newest(bench, filter.into(), limit).await?;
                show_records(out, &records)?;
                if has_more && !out.json {
                    output::progress(
                        "There are older records; raise --limit, or use `audit export`.",
                    );
                }
                Ok(())
            }
            Self::Export { filter, format } => export(bench, filter.into(), format).await,
            Self::Verify { head } => verify(bench, head, out).await,
            Self::Backup { file } => {
                let head = words::link(&back_up(bench, &file).await?);
                let line = format!("Saved {}. Its head is {head}", file.display());
                out.show(json!({ "file": file.to_string_lossy(), "head": head }), [line])
            }
        }
    }
}

async fn verify(bench: &Bench, known: Option<v1::ChainLink>, out: Output) -> anyhow::Result<()> {
    let v1::VerifyLogResponse { head, records, fault, fault_seq, .. } =
        bench.verify_log(known).await?;
    let head = words::link(&head.unwrap_or_default());
    if !fault.is_empty() {
        let value = json!({ "ok": false, "records": records, "head": head, "seq": fault_seq });
        return Err(
            Shortfall { message: format!("the log fails its check: {fault}"), value }.into()
        );
    }
    let lines = [format!("The chain of {records} records is sound."), format!("Head: {head}")];
    out.show(json!({ "ok": true, "records": records, "head": head }), lines)
}

/// The file appears only once it is whole and on the disk.
async fn back_up(bench: &Bench, path: &Path) -> anyhow::Result<v1::ChainLink> {
    ensure!(!path.exists(), "{} exists already; name a new file", path.display());
    let cannot = || format!("cannot write {}", path.display());
    let mut file = tempfile::NamedTempFile::new_in(super::folder_of(path)).with_context(cannot)?;
    let mut parts = bench.backup().await?;
    loop {
        let part = parts.try_next().await?.context("the server ended the copy early")?;
        file.write_all(&part.data).with_context(cannot)?;
        if let Some(head) = part.head {
            file.as_file().sync_all().with_context(cannot)?;
            file.persist_noclobber(path).with_context(cannot)?;
            return Ok(head);
        }
    }
}

async fn newest(
    bench: &Bench,
    filter: v1::RecordFilter,
    limit: u32,
) -> anyhow::Result<(Vec<v1::Record>, bool)> {
    let mut request = v1::ListRecordsRequest {
        filter: Some(filter),
        newest_first: true,
        page_size: limit,
        page_token: String::new(),
    };
    let mut records = Vec::new();
    while request.page_size > 0 {
        let page = bench.records(request.clone()).await?;
        request.page_size = request.page_size.saturating_sub(page.records.len() as u32);
        request.page_token = page.next_page_token;
        records.extend(page.records);
        if request.page_token.is_empty() {
            break;
        }
    }
    records.reverse();
    Ok((records, !request.page_token.is_empty()))
}

fn show_records(out: Output, records: &[v1::Record]) -> anyhow::Result<()> {
    let row = |record: &v1::Record| {
        [
            record.seq.to_string(),
            words::short_time(record.time),
            record.device.clone(),
            record.unit.clone(),
            record.caller.clone(),
            record.action.clone(),
            record.result().name(),
            words::writes(record),
            words::story(record),
        ]
    };
    let header =
        ["SEQ", "TIME (UTC)", "DEVICE", "UNIT", "CALLER", "ACTION", "RESULT", "BYTES", "WHAT"];
    out.show(
        Value::from_iter(records.iter().map(json::record)),
        table(header, records.iter().map(row)),
    )
}

const COLUMNS: [&str; 19] = [
    "seq",
    "time",
    "station",
    "device",
    "chip",
    "simulated",
    "caller",
    "unit",
    "action",
    "reason",
    "request_id",
    "changes",
    "writes",
    "result",
    "error",
    "state",
    "details",
    "mode",
    "measurements",
];

async fn export(bench: &Bench, filter: v1::RecordFilter, format: Format) -> anyhow::Result<()> {
    let mut records = bench.export_chain(filter).await?;
    match format {
        Format::Jsonl => {
            let mut out = BufWriter::new(io::stdout());
            while let Some(reply) = records.try_next().await? {
                let mut line = json::record(&reply.record.unwrap_or_default());
                let links = [reply.intent, reply.outcome];
                line["chain"] = links.iter().flatten().map(words::link).collect();
                writeln!(out, "{}", json_line(&line))?;
            }
            Ok(out.flush()?)
        }
        Format::Csv => {
            let mut sheet = Sheet::new(COLUMNS)?;
            while let Some(reply) = records.try_next().await? {
                sheet.row(cells(reply.record.unwrap_or_default()))?;
            }
            Ok(sheet.finish()?)
        }
        Format::Vcd => {
            let (mut trace, mut addresses) =
                (Trace::new(BufWriter::new(io::stdout()))?, HashMap::new());
            while let Some(reply) = records.try_next().await? {
                let record = reply.record.unwrap_or_default();
                if words::is_eeprom_transfer(&record) {
                    trace.add_eeprom(&record)?;
                } else if !record.writes.is_empty() {
                    if !addresses.contains_key(&record.chip) {
                        let map = bench.describe_chip(&record.chip).await?.map.unwrap_or_default();
                        addresses.insert(record.chip.clone(), map.address as u8);
                    }
                    trace.add_chip(&record, addresses[&record.chip])?;
                }
            }
            Ok(trace.finish()?)
        }
    }
}

fn cells(record: v1::Record) -> [String; 19] {
    let change = |change: &v1::FieldChange| {
        let old = change.old.map_or("?".into(), |old| old.to_string());
        format!("{}:{old}->{}", change.field, change.new)
    };
    let write =
        |write: &v1::BusWrite| format!("{}:{}", hex::encode(&write.bytes), write.outcome().name());
    let (result, state) = (record.result().name(), words::state_after(&record));
    [
        record.seq.to_string(),
        words::time(record.time),
        record.station,
        record.device,
        record.chip,
        record.simulated.to_string(),
        record.caller,
        record.unit,
        record.action,
        record.reason,
        record.request_id,
        words::join(record.changes.iter().map(change), " "),
        words::join(record.writes.iter().map(write), " "),
        result,
        record.error,
        state,
        words::join(record.details.iter().map(|(key, value)| format!("{key}={value}")), "; "),
        record.mode,
        words::join(record.measurements.iter().map(words::measurement), "; "),
    ]
}
