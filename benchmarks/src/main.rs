//! The benchmarks. `docs/performance.md` has their method and their figures.

mod alignment;
mod big_log;
mod counts;
mod eeprom;
mod floor;
mod line;
mod memory;
// It panics if it cannot start, and has more than is used here.
#[allow(clippy::unwrap_used, dead_code)]
#[path = "../../tests/support/postgres.rs"]
mod postgres;
mod process;
mod python;
mod report;
mod results;
mod runs;
mod samples;
mod single;
mod slow_disk;
mod stop;
mod strangers;
mod streams;
mod trial;
mod watchers;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};
use process::Place;

/// A part is run again if other virtual machines took more of the processors than this, in per cent.
const MOST_STOLEN: f64 = 3.0;
const TRIES: usize = 3;

/// Measures a real server, on loopback and the simulated bus.
#[derive(Parser)]
struct Arguments {
    /// What to measure; everything by default
    parts: Vec<Part>,
    /// Where to put the logs: a real disk, with 10 GB free for `big-log`
    #[arg(long, default_value = "target")]
    folder: PathBuf,
    /// The records in the larger log. The smaller has a tenth as many, as do `memory` and `line`,
    /// the unit of `report` has a hundredth, and `results` has a hundredth as many units
    #[arg(long, default_value_t = 10_000_000)]
    records: u64,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    Single,
    Counts,
    Python,
    Streams,
    SlowDisk,
    Stop,
    Report,
    Results,
    Watchers,
    Memory,
    BigLog,
    Line,
    Eeprom,
    Alignment,
    Runs,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let Arguments { parts, folder, records } = Arguments::parse();
    anyhow::ensure!(!cfg!(debug_assertions), "build it with --release");
    for &part in if parts.is_empty() { Part::value_variants() } else { &parts } {
        for tries_left in (0..TRIES).rev() {
            println!();
            let (place, (stolen, all)) = (Place::new(&folder)?, ticks()?);
            measure(part, &place, records).await?;
            let share = ticks().map(|now| 100.0 * (now.0 - stolen) / (now.1 - all))?;
            samples::show("processor time that a hypervisor took", format!("{share:.1} %"));
            match tries_left {
                _ if share <= MOST_STOLEN => break,
                0 => println!("That is too much at every try. Do not rely on these figures."),
                _ => println!("That is too much, so this part is run again."),
            }
        }
    }
    Ok(())
}

async fn measure(part: Part, place: &Place, records: u64) -> anyhow::Result<()> {
    match part {
        Part::Single => single::run(place).await,
        Part::Counts => counts::run(place).await,
        Part::Python => python::run(place).await,
        Part::Streams => streams::run(place).await,
        Part::SlowDisk => slow_disk::run(place).await,
        Part::Stop => stop::run(place).await,
        Part::Report => report::run(place, records / 100).await,
        Part::Results => results::run(place, records / 100).await,
        Part::Watchers => watchers::run(place).await,
        Part::Memory => memory::run(place, records / 10).await,
        Part::BigLog => big_log::run(place, records).await,
        Part::Line => line::run(place, records / 10).await,
        Part::Eeprom => eeprom::run(place).await,
        Part::Alignment => alignment::run(1000),
        Part::Runs => runs::run(place).await,
    }
}

/// The processors' time so far: that which other guests had, and all of it.
fn ticks() -> anyhow::Result<(f64, f64)> {
    let text = std::fs::read_to_string("/proc/stat")?;
    let ticks = text.split_whitespace().skip(1).take(8).map(str::parse);
    let ticks: Vec<f64> = ticks.collect::<Result<_, _>>()?;
    Ok((ticks[7], ticks.iter().sum()))
}
