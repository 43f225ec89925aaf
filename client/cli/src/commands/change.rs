//! The commands that write to a chip.

use crtbench_client::{Bench, v1};
use serde_json::{Value, json};

use super::{Target, WriteOptions};
use crate::output::{Output, table};
use crate::{json, parse, words};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Send fields to a device
    Set {
        #[command(flatten)]
        target: Target,
        /// FIELD=VALUE, FIELD+=N or FIELD-=N. A value is a code, decimal or 0x, or a name such as `on`
        #[arg(required = true, value_name = "FIELD=VALUE", value_parser = parse::assignment)]
        assignments: Vec<v1::Assignment>,
    },
    /// Go back to the values that a device had after an earlier record
    Undo {
        #[command(flatten)]
        target: Target,
        /// The record's sequence number, as `audit list` shows it
        #[arg(long, value_name = "SEQ")]
        to: u64,
    },
    /// Say which video mode a device's values belong to from now on
    Mode {
        #[command(flatten)]
        target: Target,
        /// Such as 800x600@75, or '' for none
        mode: String,
        /// Also send the unit's last values in that mode, and leave the outputs as they are
        #[arg(long)]
        load: bool,
        /// Load them even if another station may have newer ones
        #[arg(long, requires = "load")]
        allow_incomplete: bool,
    },
    /// Write every register, outputs off
    Init {
        #[command(flatten)]
        target: Target,
        /// Values to write in place of the defaults
        #[arg(value_name = "FIELD=VALUE", value_parser = parse::assignment)]
        assignments: Vec<v1::Assignment>,
    },
    /// Write the values last sent again, outputs off
    Resync(Target),
    /// Switch a device's outputs on
    Start {
        #[command(flatten)]
        target: Target,
        /// Only bring the drives up, blanked, and wait for neither lock nor warm-up
        #[arg(long)]
        service: bool,
    },
    /// Switch a device's outputs off
    Stop {
        /// The device's name
        #[arg(required_unless_present = "all")]
        device: Option<String>,
        /// Stop every device
        #[arg(long, conflicts_with = "device")]
        all: bool,
        #[command(flatten)]
        options: WriteOptions,
    },
    /// Clear an X-ray or overload trip, outputs off
    #[command(mut_arg("reason", |reason| reason.required(true)))]
    Reset(Target),
    /// Find out which sync signals an STV6888 has now
    DetectSync(Target),
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        let receipt = match self {
            Self::Set { target, assignments } => target.on(bench).set(assignments).await,
            Self::Init { target, assignments } => target.on(bench).initialize(assignments).await,
            Self::Undo { target, to } => target.on(bench).undo(to).await,
            Self::Mode { target, mode, load, allow_incomplete } => match (load, allow_incomplete) {
                (false, _) => target.on(bench).select_mode(mode).await,
                (true, false) => target.on(bench).load_mode(mode).await,
                (true, true) => target.on(bench).load_mode_incomplete(mode).await,
            },
            Self::Resync(target) => target.on(bench).resync().await,
            Self::Start { target, service: false } => target.on(bench).start().await,
            Self::Start { target, service: true } => target.on(bench).service_start().await,
            Self::Reset(target) => target.on(bench).reset_protection(target.options.reason()).await,
            Self::Stop { device: Some(device), options, .. } => {
                Target { device, options }.on(bench).stop().await
            }
            Self::Stop { device: None, options, .. } => {
                return receipts(out, &bench.stop_all(options.message()).await?);
            }
            Self::DetectSync(target) => return detect_sync(bench, &target, out).await,
        };
        out.receipt(&receipt?)
    }
}

pub fn receipts(out: Output, receipts: &[v1::Receipt]) -> anyhow::Result<()> {
    out.show(
        Value::from_iter(receipts.iter().map(json::receipt)),
        receipts.iter().flat_map(words::receipt),
    )
}

async fn detect_sync(bench: &Bench, target: &Target, out: Output) -> anyhow::Result<()> {
    let status = target.options.apply(&bench.stv6888(&target.device)).detect_sync().await?;
    let flags = [
        ("hv_det", status.hv_det, "line or composite sync"),
        ("v_det", status.v_det, "field sync on its own pin"),
        ("v_extr_det", status.v_extr_det, "field sync within the composite sync"),
    ];
    let value = Value::from_iter(flags.map(|(name, present, _)| (name, present)));
    let rows = flags
        .map(|(name, present, signal)| [name.to_owned(), present.to_string(), signal.to_owned()]);
    out.show(json!({ "status": value }), table(["FIELD", "PRESENT", "SIGNAL"], rows))
}
