//! `crtbench audit`.

use std::io::{self, BufWriter, Write};

use crtbench_client::{Bench, Named, v1};
use futures_util::TryStreamExt;
use serde_json::Value;

use crate::output::{Output, json_line, table};
use crate::sheet::Sheet;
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
        /// One JSON object or one row for each record
        #[arg(long, value_enum, default_value_t = Format::Jsonl)]
        format: Format,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Jsonl,
    Csv,
}

#[derive(clap::Args)]
pub struct Filter {
    /// Only this device's records
    #[arg(long)]
    device: Option<String>,
    /// Only records that name this field
    #[arg(long)]
    field: Option<String>,
    /// From this time: 2026-03-01, 2026-03-01T14:30Z, or 15m for that long ago
    #[arg(long, value_name = "TIME", value_parser = parse::time)]
    since: Option<prost_types::Timestamp>,
    /// Up to this time
    #[arg(long, value_name = "TIME", value_parser = parse::time)]
    until: Option<prost_types::Timestamp>,
}

impl From<Filter> for v1::RecordFilter {
    fn from(Filter { device, field, since, until }: Filter) -> Self {
        Self { device: device.unwrap_or_default(), field: field.unwrap_or_default(), since, until }
    }
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        match self {
            Self::List { filter, limit } => {
                let (records, has_more) = newest(bench, filter.into(), limit).await?;
                show_records(out, &records)?;
                if has_more && !out.json {
                    writeln!(
                        io::stderr(),
                        "There are older records; raise --limit, or use `audit export`."
                    )?;
                }
                Ok(())
            }
            Self::Export { filter, format } => export(bench, filter.into(), format).await,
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

pub fn show_records(out: Output, records: &[v1::Record]) -> anyhow::Result<()> {
    let row = |record: &v1::Record| {
        [
            record.seq.to_string(),
            words::short_time(record.time),
            record.device.clone(),
            record.caller.clone(),
            record.action.clone(),
            record.result().name(),
            words::writes(record),
            words::story(record),
        ]
    };
    let header = ["SEQ", "TIME (UTC)", "DEVICE", "CALLER", "ACTION", "RESULT", "BYTES", "WHAT"];
    out.show(
        Value::from_iter(records.iter().map(json::record)),
        table(header, records.iter().map(row)),
    )
}

const COLUMNS: [&str; 17] = [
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
];

async fn export(bench: &Bench, filter: v1::RecordFilter, format: Format) -> anyhow::Result<()> {
    let mut records = bench.export(filter).await?;
    match format {
        Format::Jsonl => {
            let mut out = BufWriter::new(io::stdout());
            while let Some(record) = records.try_next().await? {
                writeln!(out, "{}", json_line(&json::record(&record)))?;
            }
            Ok(out.flush()?)
        }
        Format::Csv => {
            let mut sheet = Sheet::new(COLUMNS)?;
            while let Some(record) = records.try_next().await? {
                sheet.row(cells(record))?;
            }
            Ok(sheet.finish()?)
        }
    }
}

fn cells(record: v1::Record) -> [String; 17] {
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
    ]
}
