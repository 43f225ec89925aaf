//! `crtbench unit`.

use std::io::{self, Write};
use std::path::PathBuf;

use crtbench_client::{Bench, Named, Unit, v1};
use futures_util::TryStreamExt;
use serde_json::{Value, json};

use super::WriteOptions;
use super::change::receipts;
use crate::output::{self, Output, table};
use crate::{image, json, parse, report, words};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Put a unit on devices, which go back to uninitialized
    Begin {
        #[command(flatten)]
        target: Target,
        /// One or more devices, and any EEPROM that shares a bus with none of them
        #[arg(
            long = "device",
            value_name = "DEVICE",
            required = true,
            num_args = 1,
            value_delimiter = ','
        )]
        devices: Vec<String>,
    },
    /// Take a unit off its devices, leave them as they are, and show what speaks against a pass
    End {
        #[command(flatten)]
        target: Target,
        /// How it went
        #[arg(value_enum)]
        verdict: Option<Verdict>,
    },
    /// Add a measurement to a unit's record
    Measure {
        #[command(flatten)]
        target: Target,
        /// What was measured, such as b_plus
        name: String,
        /// The reading, such as 231.5 or -1.5E-03
        #[arg(allow_hyphen_values = true, value_parser = parse::reading)]
        value: f64,
        /// Such as V
        #[arg(default_value = "", hide_default_value = true)]
        unit: String,
        /// The least value that passes
        #[arg(long, value_name = "VALUE", allow_hyphen_values = true, value_parser = parse::reading)]
        low: Option<f64>,
        /// The greatest value that passes
        #[arg(long, value_name = "VALUE", allow_hyphen_values = true, value_parser = parse::reading)]
        high: Option<f64>,
    },
    /// Write a unit's last values to a device, outputs off
    Restore {
        #[command(flatten)]
        target: Target,
        /// The device
        #[arg(long)]
        device: String,
        /// The video mode; the one adjusted last by default
        #[arg(long)]
        mode: Option<String>,
        /// Go ahead even if another station may have newer values
        #[arg(long)]
        allow_incomplete: bool,
    },
    /// Store a unit's final values in its EEPROM, and read them back
    Program {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        place: Place,
        /// The image from which a blank part starts, in place of the stored map's
        #[arg(long, value_name = "FILE")]
        golden: Option<PathBuf>,
        /// Go ahead even if the old checksums are wrong, the serial is another, or it is half-written
        #[arg(long)]
        force: bool,
        /// Go ahead even if another station may have newer values
        #[arg(long)]
        allow_incomplete: bool,
    },
    /// Write the values in a unit's EEPROM to a device, outputs off
    Load {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        place: Place,
        /// The device
        #[arg(long)]
        device: String,
        /// The video mode; the device's own by default
        #[arg(long)]
        mode: Option<String>,
        /// Go ahead even if a checksum is wrong, copies disagree or the serial is another
        #[arg(long)]
        force: bool,
    },
    /// List units and their verdicts, newest first
    List(super::results::List),
    /// Show everything that was done to a unit
    History {
        /// The unit's serial number
        serial: String,
    },
    /// Show a unit's final values for each video mode
    Report {
        /// The unit's serial number
        serial: String,
        /// CSV has one row for each value, HTML is a page to print, and JUnit is XML for racks
        #[arg(long, value_enum, default_value_t = Format::Text)]
        format: Format,
    },
}

#[derive(clap::Args)]
pub struct Target {
    /// The unit's serial number
    serial: String,
    #[command(flatten)]
    options: WriteOptions,
}

/// Where a unit keeps its values.
#[derive(clap::Args)]
pub struct Place {
    /// The EEPROM's name
    #[arg(long, value_name = "NAME")]
    eeprom: String,
    /// A map's file, or a stored NAME[@VERSION]
    #[arg(long)]
    map: PathBuf,
}

impl Target {
    fn on(&self, bench: &Bench) -> Unit {
        let unit = bench.unit(&self.serial).with_options(self.options.message());
        self.options.lease.iter().fold(unit, |unit, &id| unit.with_lease(id))
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Verdict {
    Pass,
    Fail,
    Abort,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
    Csv,
    Html,
    Junit,
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        match self {
            Self::Begin { target, devices } => {
                receipts(out, &target.on(bench).begin(devices).await?)
            }
            Self::End { target, verdict } => {
                let verdict = match verdict {
                    None => v1::Verdict::Unspecified,
                    Some(Verdict::Pass) => v1::Verdict::Pass,
                    Some(Verdict::Fail) => v1::Verdict::Fail,
                    Some(Verdict::Abort) => v1::Verdict::Abort,
                };
                ended(out, &target.on(bench).end(verdict).await?)
            }
            Self::Measure { target, name, value, unit, low, high } => {
                let measurement = v1::Measurement { name, value, unit, low, high };
                out.receipt(&target.on(bench).measure([measurement]).await?)
            }
            Self::Restore { target, device, mode, allow_incomplete } => {
                let device = target.options.apply(&bench.device(device));
                out.receipt(&match allow_incomplete {
                    true => device.restore_incomplete(target.serial, mode.as_deref()).await?,
                    false => device.restore(target.serial, mode.as_deref()).await?,
                })
            }
            Self::Program { target, place, golden, force, allow_incomplete } => {
                let request = v1::ProgramUnitRequest {
                    serial: target.serial,
                    eeprom: place.eeprom,
                    map: Some(image::map(&place.map)?),
                    golden: golden.map(|path| image::file(&path, None)).transpose()?,
                    force,
                    allow_incomplete,
                    options: Some(target.options.message()),
                    lease_ids: target.options.lease,
                };
                out.receipt(&bench.program_unit(request).await?)
            }
            Self::Load { target, place, device, mode, force } => {
                let (serial, options) = (target.serial, Some(target.options.message()));
                let (eeprom, map) = (place.eeprom, Some(image::map(&place.map)?));
                let request = v1::LoadUnitRequest {
                    serial,
                    eeprom,
                    map,
                    device,
                    mode,
                    force,
                    options,
                    lease_ids: target.options.lease,
                };
                out.receipt(&bench.load_unit(request).await?)
            }
            Self::History { serial } => history(&bench.unit(serial), out).await,
            Self::List(list) => list.run(bench, out).await,
            Self::Report { serial, format } => show_report(&bench.unit(serial), format, out).await,
        }
    }
}

async fn show_report(unit: &Unit, format: Format, out: Output) -> anyhow::Result<()> {
    let fetch = async || unit.report().await.inspect(|report| warn_if_incomplete(&report.caveats));
    let out = match format {
        Format::Html => return write_document(unit, v1::ReportFormat::Html).await,
        Format::Junit => return write_document(unit, v1::ReportFormat::Junit).await,
        Format::Csv => return Ok(report::write_csv(&fetch().await?)?),
        Format::Json => Output { json: true },
        Format::Text => out,
    };
    let report = fetch().await?;
    out.show(report::json(&report), report::lines(&report))
}

async fn write_document(unit: &Unit, format: v1::ReportFormat) -> anyhow::Result<()> {
    let reply = unit.render(format).await?;
    warn_if_incomplete(&reply.caveats);
    Ok(io::stdout().write_all(reply.document.as_bytes())?)
}

fn ended(out: Output, ends: &[v1::Receipt]) -> anyhow::Result<()> {
    let mut findings = Vec::new();
    for finding in ends.iter().flat_map(|each| &each.record).flat_map(v1::Record::findings) {
        findings.extend((!findings.contains(&finding)).then_some(finding));
    }
    let lines = findings.into_iter().map(|finding| format!("finding: {finding}"));
    out.show(
        Value::from_iter(ends.iter().map(json::receipt)),
        ends.iter().flat_map(words::receipt).chain(lines),
    )
}

async fn history(unit: &Unit, out: Output) -> anyhow::Result<()> {
    let replies: Vec<_> = unit.history().await?.try_collect().await?;
    let caveats: Vec<_> = replies.iter().flat_map(|reply| reply.caveats.clone()).collect();
    let records = || replies.iter().filter_map(|reply| reply.record.as_ref());
    let row = |record: &v1::Record| {
        let (time, result) = (words::short_time(record.time), record.result().name());
        let v1::Record { station, seq, device, mode, caller, action, .. } = record.clone();
        [station, seq.to_string(), time, device, mode, caller, action, result, words::story(record)]
    };
    let header =
        ["STATION", "SEQ", "TIME (UTC)", "DEVICE", "MODE", "CALLER", "ACTION", "RESULT", "WHAT"];
    let value = json!({
        "serial": unit.serial(),
        "caveats": caveats,
        "records": Value::from_iter(records().map(json::record)),
    });
    out.show(value, table(header, records().map(row))).inspect(|()| warn_if_incomplete(&caveats))
}

/// On standard error, so that it is seen even when the answer goes to a file.
pub fn warn_if_incomplete(caveats: &[String]) {
    for caveat in caveats {
        output::progress(&format!("warning: this may be incomplete: {caveat}"));
    }
}
