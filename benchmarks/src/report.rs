//! Stop, and the server's memory, while a very long unit's report is made again and again.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use crtbench_client::{Connector, Device};
use crtbench_server::audit::{Intent, Measurement, Number};
use prost::Message;
use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::postgres::Postgres;
use crate::process::Place;
use crate::samples::{Samples, judge, show};
use crate::stop::Wire;
use crate::{big_log, line};

const STOPS: usize = 1000;
/// The first unit that `big_log` makes.
const SERIAL: &str = "SN-0";

pub async fn run(place: &Place, records: u64) -> anyhow::Result<()> {
    ensure!(records > 2, "the unit needs more records than its beginning and end");
    let fill = async |name: &str, alter: fn(&mut Intent, u64)| {
        big_log::fill_with(&place.path(&format!("{name}.db")), name, records, records, alter).await
    };
    fill("sets", |_, _| {}).await?;
    measure(place, "sets", "", &format!("{records} Sets")).await?;

    fill("names", into_measurement).await?;
    measure(place, "names", "", &format!("{records} measurement names")).await?;

    let database = Postgres::new().await.context("this part needs PostgreSQL")?;
    let settings = format!("line = {{ url = '{}' }}", database.url("admin"));
    fill("shared", |_, _| {}).await?;
    measure(place, "shared", &settings, &format!("{records} Sets, with a line")).await
}

fn into_measurement(intent: &mut Intent, index: u64) {
    let (name, unit) = (format!("point_{index}"), "mm".into());
    let (low, value, high) = (Some(Number(228.0)), Number(231.5), Some(Number(232.0)));
    intent.measurements = vec![Measurement { high, low, name, unit, value }];
    (intent.action, intent.changes, intent.writes) = ("measure".into(), Vec::new(), Vec::new());
}

async fn measure(place: &Place, name: &str, settings: &str, what: &str) -> anyhow::Result<()> {
    let (mut wire, server) = Wire::with_server(place, name, settings).await?;
    if !settings.is_empty() {
        line::until_sent(&server.bench, || Ok(())).await?;
    }
    let device = server.bench.device("d0");
    let control = time_stops(&mut wire, &device).await?;
    let peak_before = server.peak_resident()?;

    // A thread of its own, because decoding a large report would delay the call to Stop.
    let ((go_on, is_over), url) = (oneshot::channel(), server.url.clone());
    let reporter = thread::spawn(move || keep_reporting(url, is_over));
    let waits = time_stops(&mut wire, &device).await?;
    drop(go_on);
    let (times, bytes) = reporter.join().ok().context("the reporting thread panicked")??;

    show(&format!("a report of {what}"), format!("{times}, {bytes} bytes"));
    show("  Stop to its first byte meanwhile", &waits);
    judge("    p99 in ms", waits.percentile(99) * 1e3, ..=5.0);
    show("    the same, with no report running", &control);
    judge("  the server's peak resident MB", server.peak_resident()?, ..40.0);
    show("    the same, before the first report", format!("{peak_before:.2}"));
    Ok(())
}

async fn time_stops(wire: &mut Wire, device: &Device) -> anyhow::Result<Samples> {
    let mut waits = Samples::default();
    for _ in 0..STOPS {
        sleep(Duration::from_millis(10)).await;
        waits.push(wire.time_stop(device).await?);
    }
    Ok(waits)
}

/// Goes on until the other end of `is_over` is dropped. Gives each report's time, and its size.
#[tokio::main(flavor = "current_thread")]
async fn keep_reporting(
    url: String,
    mut is_over: oneshot::Receiver<()>,
) -> anyhow::Result<(Samples, usize)> {
    let bench = Connector::new(url).timeout(Duration::from_secs(60)).connect().await?;
    let mut times = Samples::default();
    loop {
        let began = Instant::now();
        let report = bench.unit(SERIAL).report().await?;
        times.push(began.elapsed());
        ensure!(report.caveats.is_empty(), "{}", report.caveats.join("; "));
        if is_over.try_recv() != Err(oneshot::error::TryRecvError::Empty) {
            return Ok((times, report.encoded_len()));
        }
    }
}
