//! Stop, from the call to its first byte on a busy wire.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use crtbench_client::{Bench, Device, ErrorReason};
use crtbench_server::limits::QUEUE_DEPTH;
use futures_util::future::try_join_all;
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::floor::Block;
use crate::process::{Place, Server, buses};
use crate::samples::{Samples, judge, show};
use crate::{single, streams};

const STOPS: usize = 1000;
/// The STV6888's address, and the register that its Stop writes first.
const FIRST_BYTES: &str = "46 17";

/// The moments at which Stops begin on one server's wire.
pub struct Wire(mpsc::UnboundedReceiver<Instant>);

impl Wire {
    /// Starts a server with one STV6888, initialized. `settings` go at the top of its file.
    pub async fn with_server(
        place: &Place,
        name: &str,
        settings: &str,
    ) -> anyhow::Result<(Self, Server)> {
        // The simulator writes each transaction to this pipe as it begins.
        let pipe = place.path(&format!("{name}.wire"));
        let is_made = Command::new("mkfifo").arg(&pipe).status()?.success();
        anyhow::ensure!(is_made, "cannot make a pipe");
        let (seen, mut times) = mpsc::unbounded_channel();
        thread::spawn(move || {
            let lines = BufReader::new(File::open(pipe).ok()?).lines().map_while(Result::ok);
            lines
                .filter(|line| line.starts_with(FIRST_BYTES))
                .try_for_each(|_| seen.send(Instant::now()).ok())
        });
        let bus = format!("sim = true\nwire_log = '{name}.wire'");
        let devices = buses(&["stv6888"], 100_000).replace("sim = true", &bus);
        let server = place.ready(name, &format!("{settings}\n{devices}")).await?;
        times.recv().await.context("Initialize did not reach the wire")?;
        Ok((Self(times), server))
    }

    /// Stops the device, and gives the time from the call to its first byte.
    pub async fn time_stop(&mut self, device: &Device) -> anyhow::Result<Duration> {
        let began = Instant::now();
        device.stop().await?;
        Ok(self.0.recv().await.context("the wire closed")? - began)
    }
}

pub async fn run(place: &Place) -> anyhow::Result<()> {
    let (mut wire, server) = Wire::with_server(place, "stop", "").await?;
    let (device, other) = (server.bench.device("d0"), Bench::connect(&server.url).await?);
    let (stopper, block) = (other.device("d0"), Block::new(&place.path("stop-block"))?);

    for (what, clients, is_streaming) in
        [("a full queue", QUEUE_DEPTH + 8, false), ("a stream", 1, true)]
    {
        let (mut waits, mut floor) = (Samples::default(), Samples::default());
        let stopping = async {
            for _ in 0..STOPS {
                sleep(Duration::from_millis(10)).await;
                floor.take(1, async || other.caller().await.map(|_| block.overwrite())?).await?;
                sleep(Duration::from_millis(10)).await;
                waits.push(wire.time_stop(&stopper).await?);
            }
            anyhow::Ok(())
        };
        let load = try_join_all((0..clients).map(|_| keep_busy(&device, is_streaming)));
        tokio::select! {
            done = stopping => done?,
            failed = load => drop(failed?),
        }
        show(&format!("Stop to its first byte, behind {what}"), &waits);
        judge("  p99 in ms", waits.percentile(99) * 1e3, ..=5.0);
        show("  an empty RPC and one sync, under that load", &floor);
    }
    Ok(())
}

async fn keep_busy(device: &Device, is_streaming: bool) -> anyhow::Result<()> {
    loop {
        let result = match is_streaming {
            true => streams::sweep(device, 500).await,
            false => single::set(device).await.map(drop),
        };
        let reason = result.as_ref().err().and_then(|error| error.downcast_ref());
        match reason.and_then(crtbench_client::Error::reason) {
            Some(ErrorReason::Busy) => sleep(Duration::from_millis(20)).await,
            Some(ErrorReason::Interrupted) => {}
            _ => result?,
        }
    }
}
