//! `crtbench sim`.

use crtbench_client::v1::inject_request::Event;
use crtbench_client::{Bench, v1};
use serde_json::{Value, json};

use crate::output::Output;
use crate::{parse, words};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show what a simulated chip or EEPROM really holds
    Inspect {
        /// The device's name
        device: String,
    },
    /// Print one reading of a simulated device's tube, as JSON for `align --meter`
    Meter {
        /// The device's name
        device: String,
    },
    /// Make something happen to a simulated chip or EEPROM
    Inject {
        /// The device's name
        device: String,
        #[command(subcommand)]
        event: Injection,
    },
}

#[derive(clap::Subcommand)]
pub enum Injection {
    /// Fail transactions with no acknowledge
    Nack(Run),
    /// Fail transactions after holding the bus
    Timeout {
        #[command(flatten)]
        run: Run,
        /// How long each holds the bus
        #[arg(long, value_name = "TIME", value_parser = parse::duration_message)]
        delay: Option<prost_types::Duration>,
    },
    /// Remove the chip's supply
    PowerOff,
    /// Restore the chip's supply
    PowerOn,
    /// Fire its X-ray or overload protection
    Trip,
    /// Change the sync at its inputs
    Sync {
        /// What is present
        signal: Signal,
        /// Make both polarities negative
        #[arg(long)]
        negative: bool,
        /// Make the field rate 50 Hz, not 60 Hz
        #[arg(long = "50hz")]
        field_50hz: bool,
    },
    /// Change how long its tube takes to warm up
    WarmUp {
        /// Such as 5s
        #[arg(value_parser = parse::duration_message)]
        time: prost_types::Duration,
    },
    /// Turn the screen grid of an STV2162's or a CXA1870S's set
    G2 {
        /// From -100, far too low, to 100, far too high; 0 is right
        #[arg(allow_negative_numbers = true)]
        level: i32,
    },
    /// Change the codes of h_vco at which an STV2162 can lock
    LockRange {
        /// The lowest
        min: u32,
        /// The highest
        max: u32,
    },
    /// Make an STV2216 answer as a sibling part
    CircuitId {
        /// From 1 to 3, or 0 for the STV2216 itself
        id: u32,
    },
    /// Change what an EEPROM does with a write
    WriteProtect {
        /// How it is protected
        kind: Protection,
    },
    /// Change how long an EEPROM is busy after each write
    WriteCycle {
        /// Such as 10ms
        #[arg(value_parser = parse::duration_message)]
        time: prost_types::Duration,
    },
    /// Swap an EEPROM for a blank one
    Erase,
    /// Remove an EEPROM's supply in the middle of a write, which tears that page
    PowerLoss {
        /// How many writes it stores whole first
        #[arg(long, value_name = "N", default_value_t = 0)]
        after: u32,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Protection {
    /// It stores the data
    Off,
    /// It does not acknowledge the data, as ST's parts do
    Refuses,
    /// It acknowledges everything and stores nothing, as Atmel's parts do
    Ignores,
}

#[derive(clap::Args)]
pub struct Run {
    /// How many fail; 0 ends the fault
    #[arg(long, value_name = "N", default_value_t = 1)]
    count: u32,
    /// How many succeed first
    #[arg(long, value_name = "N", default_value_t = 0)]
    after: u32,
    /// Fail status reads instead of writes
    #[arg(long)]
    reads: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Signal {
    Separate,
    Composite,
    Horizontal,
    Vertical,
    None,
}

impl From<Injection> for Event {
    fn from(injection: Injection) -> Self {
        let fault =
            |Run { count, after, reads }, delay| v1::BusFault { count, after, reads, delay };
        match injection {
            Injection::Nack(run) => Self::Nack(fault(run, None)),
            Injection::Timeout { run, delay } => Self::Timeout(fault(run, delay)),
            Injection::PowerOff => Self::Power(false),
            Injection::PowerOn => Self::Power(true),
            Injection::Trip => Self::Trip(v1::Trip {}),
            Injection::WarmUp { time } => Self::WarmUp(time),
            Injection::G2 { level } => Self::ScreenGrid(level),
            Injection::LockRange { min, max } => Self::LockRange(v1::LockRange { min, max }),
            Injection::CircuitId { id } => Self::CircuitId(id),
            Injection::WriteProtect { kind } => Self::WriteProtection(match kind {
                Protection::Off => v1::WriteProtection::Unspecified.into(),
                Protection::Refuses => v1::WriteProtection::Refuses.into(),
                Protection::Ignores => v1::WriteProtection::Ignores.into(),
            }),
            Injection::WriteCycle { time } => Self::WriteCycle(time),
            Injection::Erase => Self::Erase(v1::Erase {}),
            Injection::PowerLoss { after } => Self::PowerLossAfter(after),
            Injection::Sync { signal, negative, field_50hz } => Self::Sync(v1::SyncSignal {
                horizontal: !matches!(signal, Signal::Vertical | Signal::None),
                vertical: !matches!(signal, Signal::Horizontal | Signal::None),
                composite: signal == Signal::Composite,
                horizontal_negative: negative,
                vertical_negative: negative,
                field_50hz,
            }),
        }
    }
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        match self {
            Self::Inject { device, event } => {
                bench.device(device).inject(event.into()).await?;
                out.show(json!({}), [])
            }
            Self::Meter { device } => {
                Output { json: true }.show(json!(bench.device(device).simulated_meter().await?), [])
            }
            Self::Inspect { device } => inspection(out, &bench.device(device).inspect().await?),
        }
    }
}

fn inspection(out: Output, chip: &v1::InspectResponse) -> anyhow::Result<()> {
    let value = json!({
        "powered": chip.powered,
        "outputs_on": chip.outputs_on,
        "tripped": chip.tripped,
        "registers": hex::encode(&chip.registers),
        "settings": chip.settings,
        "recent_writes": Value::from_iter(chip.recent_writes.iter().map(hex::encode)),
        "write_count": chip.write_count,
        "read_count": chip.read_count,
    });
    let last = chip.recent_writes.rchunks(8).next().unwrap_or_default();
    let lines = [
        format!("powered      {}", chip.powered),
        format!("outputs on   {}", chip.outputs_on),
        format!("tripped      {}", chip.tripped),
        format!("registers    {}", words::bytes(&chip.registers)),
        format!("last writes  {}", words::join(last.iter().map(|write| words::bytes(write)), ", ")),
        format!("traffic      {} writes, {} reads", chip.write_count, chip.read_count),
    ];
    out.show(value, lines)
}
