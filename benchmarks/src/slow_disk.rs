//! A disk whose every sync is 10 ms slower, as a model of an SD card.

use std::process::Command;

use anyhow::ensure;

use crate::process::{Place, buses};
use crate::samples::{Samples, judge, show};
use crate::{single, streams};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/support/slow_sync.c");
/// Enough for several checkpoints.
const SETS: usize = 3200;

pub async fn run(place: &Place) -> anyhow::Result<()> {
    let library = place.path("slow_sync.so");
    let mut compiler = Command::new("cc");
    compiler.args(["-shared", "-fPIC", SOURCE, "-o"]).arg(&library);
    ensure!(compiler.status()?.success(), "cannot compile {SOURCE}");
    let slow = place.under(["env".into(), format!("LD_PRELOAD={}", library.display())]);
    let server = slow.ready("slow", &buses(&["stv6888"], 100_000)).await?;

    let (device, mut sets) = (server.bench.device("d0"), Samples::default());
    sets.take(SETS, async || single::set(&device).await).await?;
    ensure!(sets.median() > 0.01, "the server's syncs were not slowed");
    show("one Set, with each sync 10 ms slower", &sets);
    judge("  p99 / median", sets.percentile(99) / sets.median(), ..=1.3);
    show("  the slowest", format!("{:.0} µs", sets.percentile(100) * 1e6));
    streams::against_wire(&server, 100_000, 30_000, 0.8).await
}
