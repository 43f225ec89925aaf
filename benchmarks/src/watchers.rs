//! Many watchers, one of them stalled.

use std::time::{Duration, Instant};

use anyhow::Context;
use crtbench_client::v1::inject_request::Event as Inject;
use crtbench_client::{Bench, Event, v1};
use crtbench_proto::v1::device_service_client::DeviceServiceClient;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tonic::transport::Channel;

use crate::process::{Place, buses};
use crate::samples::{Samples, judge, show};
use crate::single;

const WATCHERS: usize = 199;
const POLL: Duration = Duration::from_millis(100);
const CHANGES: usize = 200;

pub async fn run(place: &Place) -> anyhow::Result<()> {
    let config = buses(&["stv6888", "stv6888"], 100_000);
    let (server, alone) =
        (place.ready("watched", &config).await?, place.ready("alone", &config).await?);
    let watched = server.bench.device("d1");

    // It never reads, and its window holds less than one change.
    let channel =
        Channel::from_shared(server.url.clone())?.initial_stream_window_size(256).connect().await?;
    let request = v1::WatchRequest { devices: vec!["d1".into()] };
    let _stalled = DeviceServiceClient::new(channel).watch(request).await?;
    let (heard, mut times) = mpsc::unbounded_channel();
    let mut watchers = JoinSet::new();
    for _ in 0..WATCHERS {
        let (mut watch, heard) =
            (Bench::connect(&server.url).await?.watch(&["d1"]).await?, heard.clone());
        watchers.spawn(async move {
            // New sync also unlocks and locks the loops, which are other changes.
            let mut was_negative = false;
            while let Ok(event) = watch.event().await {
                let Event::Change(change) = event else { continue };
                let status = change.device.unwrap_or_default().status.unwrap_or_default();
                let is_negative = status.flags.get("hv_negative") == Some(&true);
                if std::mem::replace(&mut was_negative, is_negative) != is_negative
                    || change.record.is_some()
                {
                    let _ = heard.send(Instant::now());
                }
            }
        });
    }
    sleep(3 * POLL).await;

    let mut random = StdRng::seed_from_u64(1);
    let (mut flags, mut settings) = (Samples::default(), Samples::default());
    for change in 0..2 * CHANGES {
        let is_flag = change < CHANGES;
        sleep(if is_flag { POLL.mul_f64(random.random()) } else { POLL / 10 }).await;
        let began = Instant::now();
        if is_flag {
            let horizontal_negative = change % 2 == 0;
            let signal = v1::SyncSignal {
                horizontal: true,
                vertical: true,
                horizontal_negative,
                ..Default::default()
            };
            watched.inject(Inject::Sync(signal)).await?;
        } else {
            single::set(&watched).await?;
        }
        for _ in 0..WATCHERS {
            let time = tokio::time::timeout(10 * POLL, times.recv())
                .await?
                .context("no watcher is left")?;
            if is_flag { &mut flags } else { &mut settings }.push(time - began);
        }
    }
    show("a flag's change to 199 watchers, 100 ms poll", &flags);
    judge("  p99 - poll period, in ms", (flags.percentile(99) - POLL.as_secs_f64()) * 1e3, ..=5.0);
    show("a Set's change to 199 watchers", &settings);
    judge("  the median, in ms", settings.median() * 1e3, ..=3.0);

    let (mut with, mut without) = (Samples::default(), Samples::default());
    for _ in 0..20 {
        with.take(250, async || single::set(&server.bench.device("d0")).await).await?;
        without.take(250, async || single::set(&alone.bench.device("d0")).await).await?;
    }
    show("Set, with 200 watchers on another device", &with);
    judge("  that / Set with none", with.median() / without.median(), ..1.1);
    Ok(())
}
