//! `crtbench lease`.

use std::time::Duration;

use crtbench_client::Bench;

use super::Target;
use crate::output::Output;
use crate::{json, parse, words};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Take a device. Unless the lease is renewed or released in time, the device is stopped
    Acquire {
        #[command(flatten)]
        target: Target,
        /// How long the lease lasts from each renewal
        #[arg(long, value_name = "TIME", default_value = "5m", value_parser = parse::duration)]
        duration: Duration,
        /// Shown to those who are refused
        #[arg(long, value_name = "TEXT")]
        label: Option<String>,
    },
    /// Start a lease's time again
    #[command(mut_arg("lease", |lease| lease.required(true)))]
    Renew(Target),
    /// Give a device up, and leave it as it is
    #[command(mut_arg("lease", |lease| lease.required(true)))]
    Release(Target),
    /// End somebody else's lease, and leave the device as it is
    #[command(mut_arg("reason", |reason| reason.required(true)))]
    Break(Target),
}

impl Command {
    pub async fn run(self, bench: &Bench, out: Output) -> anyhow::Result<()> {
        let lease = match self {
            Self::Acquire { target, duration, label } => {
                target.on(bench).acquire_lease(duration, label.unwrap_or_default()).await?
            }
            Self::Renew(target) => target.on(bench).renew_lease().await?,
            Self::Release(target) => return out.receipt(&target.on(bench).release_lease().await?),
            Self::Break(target) => {
                return out.receipt(&target.on(bench).break_lease(target.options.reason()).await?);
            }
        };
        let line = format!("Held by {}. Write with --lease {}", words::holder(&lease), lease.id);
        out.show(json::lease(&lease), [line])
    }
}
