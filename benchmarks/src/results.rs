//! `unit list` and `yield` over many monitors, beside a tenth as many.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::ensure;
use crtbench_client::{Bench, v1};
use crtbench_server::audit::{self, IfUnwritable, Intent, Log, Measurement, Number, Outcome};
use futures_util::future::try_join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::process::{Place, Server};
use crate::samples::{Samples, judge, show};
use crate::stop::Wire;

const MODES: [&str; 3] = ["640x480", "800x600", "1024x768"];
/// With those in each mode, a unit has 40 measurements.
const COMMON: usize = 4;
const PER_MODE: usize = 12;
/// One unit in so many fails, and passes its second run.
const RETESTED: u64 = 10;
const UNITS_TOGETHER: u64 = 30;
const ROUNDS: usize = 11;
const QUESTIONS: [&str; 3] = ["unit list", "unit list, with a model that no unit has", "yield"];

pub async fn run(place: &Place, units: u64) -> anyhow::Result<()> {
    let (mut servers, mut wires) = (Vec::new(), Vec::new());
    for (name, units) in [("few", units / 10), ("many", units)] {
        fill(&place.path(&format!("{name}.db")), name, units).await?;
        let began = Instant::now();
        let (mut wire, server) = Wire::with_server(place, name, "").await?;
        show(
            &format!("start-up with {units} units and no summaries"),
            format!("{:.1?}", began.elapsed()),
        );
        sum_up(&mut wire, &server).await?;
        // A bus whose wire nobody reads would fail.
        wires.push(wire);
        let size = place.path(&format!("{name}.db-results")).metadata()?.len();
        show("  bytes of summaries for each unit", size / units);
        servers.push((server, units, <[Samples; 3]>::default()));
    }
    for _ in 0..ROUNDS {
        for (server, units, samples) in &mut servers {
            ask(&server.bench, *units, samples).await?;
        }
    }
    let [(_, _, few), (server, _, many)] = &servers[..] else { anyhow::bail!("two were started") };
    for ((what, few), many) in QUESTIONS.into_iter().zip(few).zip(many) {
        show(&format!("{what}, {units} units"), many);
        judge("  the median in s", many.median(), ..1.0);
        judge("  that / with a tenth as many", many.median() / few.median(), ..=12.0);
    }
    judge("the server's peak resident MB", server.peak_resident()?, ..40.0);
    Ok(())
}

/// Waits until the server has read its whole log, and times Stops meanwhile.
async fn sum_up(wire: &mut Wire, server: &Server) -> anyhow::Result<()> {
    let (began, device, mut stops) =
        (Instant::now(), server.bench.device("d0"), Samples::default());
    let summing = async {
        while !server.bench.units(Default::default()).await?.caveats.is_empty() {}
        anyhow::Ok(())
    };
    let stopping = async {
        loop {
            tokio::time::sleep(Duration::from_millis(20)).await;
            stops.push(wire.time_stop(&device).await?);
        }
    };
    tokio::select! { done = summing => done, failed = stopping => failed }?;
    show("  making the summaries", format!("{:.1?}", began.elapsed()));
    show("  Stop to its first byte meanwhile", &stops);
    Ok(())
}

async fn ask(bench: &Bench, units: u64, samples: &mut [Samples; 3]) -> anyhow::Result<()> {
    let list = async |model: &str, expected: usize| {
        let filter = Some(v1::ResultFilter { model: model.into(), ..Default::default() });
        let page = bench.units(v1::ListUnitsRequest { filter, ..Default::default() }).await?;
        ensure!(page.units.len() == expected && page.caveats.is_empty());
        Ok(())
    };
    let count = async || {
        let reply = bench.yields(Default::default()).await?;
        let total = reply.total.unwrap_or_default();
        ensure!(
            (total.passed, total.passed_first_time) == (units, units - units.div_ceil(RETESTED))
        );
        ensure!(reply.measurements.len() == COMMON + PER_MODE * MODES.len());
        ensure!(reply.measurements.iter().all(|each| each.count == units && each.cpk.is_some()));
        Ok(())
    };
    samples[0].take(1, async || list("m17", 50).await).await?;
    samples[1].take(1, async || list("m19", 0).await).await?;
    samples[2].take(1, count).await
}

/// Through the server's own writer, in process.
async fn fill(path: &Path, station: &str, units: u64) -> anyhow::Result<()> {
    let log = Log::open(path).await?;
    let (mut random, mut seq) = (StdRng::seed_from_u64(1), 0);
    for first in (0..units).step_by(UNITS_TOGETHER as usize) {
        let mut commits = Vec::new();
        for unit in first..units.min(first + UNITS_TOGETHER) {
            let attempts: &[bool] = if unit % RETESTED == 0 { &[false, true] } else { &[true] };
            for &passes in attempts {
                for mut intent in run_of_monitor(seq + 1, passes, &mut random) {
                    (intent.station, intent.unit) = (station.into(), format!("SN-{unit:07}"));
                    let registers = vec![0x40; if intent.action == "initialize" { 24 } else { 0 }];
                    let outcome = Outcome { registers, ..Outcome::default() };
                    commits.push(log.note(&intent, &outcome, None, IfUnwritable::Drop));
                    seq += 1;
                }
            }
        }
        try_join_all(commits).await?;
    }
    log.close().await;
    Ok(())
}

/// A run's records, without the trials of its alignments, which no summary keeps.
fn run_of_monitor(id: u64, passes: bool, random: &mut StdRng) -> Vec<Intent> {
    let record = |action: &str, mode: &str, details: &[(&str, &str)]| {
        let (device, chip) = if action.starts_with("run_") { ("", "") } else { ("d0", "stv6888") };
        let [action, mode, device, chip, caller] =
            [action, mode, device, chip, "rack"].map(String::from);
        let mut intent =
            Intent { action, mode, device, chip, caller, time: audit::now(), ..Intent::default() };
        intent.add_details(details.iter().map(|&(key, value)| (key, value.to_owned())));
        intent
    };
    let mut measure = |mode: &str, count: usize| {
        let measurement = |index: usize| Measurement {
            name: format!("{}_{index}", if mode.is_empty() { "supply" } else { "geometry" }),
            value: Number(random.random_range(229.0..231.0)),
            unit: "mm".into(),
            low: Some(Number(228.0)),
            high: Some(Number(232.0)),
        };
        Intent {
            measurements: (0..count).map(measurement).collect(),
            ..record("measure", mode, &[])
        }
    };
    let (id, model) = (id.to_string(), [("model", "m17"), ("version", "3")]);
    let mut records = vec![record("run_begin", "", &model), record("unit_begin", "", &[])];
    records.push(measure("", COMMON));
    for mode in MODES {
        records
            .extend([record("initialize", mode, &[("asked", "v_size")]), measure(mode, PER_MODE)]);
    }
    let [verdict, ending, step] =
        if passes { ["pass", "passed", ""] } else { ["fail", "failed", "focus"] };
    let end = [("run", id.as_str()), ("ending", ending), ("step", step), ("seconds", "41.500")];
    records.push(record("unit_end", "", &[("verdict", verdict), ("findings", "")]));
    records.push(record("run_end", "", &[&model[..], &end].concat()));
    records
}
