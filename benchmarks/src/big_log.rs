//! A large log beside one a tenth its size.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::ensure;
use crtbench_client::{Bench, Device, v1};
use crtbench_server::audit::{
    self, Attempt, Bytes, Delivery, FieldChange, IfUnwritable, Intent, Log, Outcome,
};
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::process::{Place, Server, buses};
use crate::samples::{Samples, judge, show};
use crate::single;

const RECORDS_PER_UNIT: u64 = 100;
const BATCH: u64 = 500;
const FIELDS: [&str; 4] = ["v_size", "h_pos", "pcc", "keyst"];

/// Unit after unit, each with one visit of Sets.
pub async fn fill(path: &Path, station: &str, records: u64) -> anyhow::Result<()> {
    fill_with(path, station, records, RECORDS_PER_UNIT, |_, _| {}).await
}

/// Through the server's own writer, in process, which is several times quicker than Sets. `alter`
/// is given each Set, and its place in the log.
pub async fn fill_with(
    path: &Path,
    station: &str,
    records: u64,
    per_unit: u64,
    alter: impl Fn(&mut Intent, u64),
) -> anyhow::Result<()> {
    let log = Log::open(path).await?;
    let attempt = Attempt { outcome: Delivery::Acked, retries: 0 };
    let outcome = Outcome {
        registers: vec![0x40; 24],
        state: "running".into(),
        writes: vec![attempt],
        ..Outcome::default()
    };
    let note = |index: u64| {
        let field = FIELDS[index as usize % FIELDS.len()].into();
        let action = match index % per_unit {
            0 => "unit_begin",
            place if place == per_unit - 1 => "unit_end",
            _ => "set",
        };
        let mut intent = Intent {
            action: action.into(),
            caller: "rack".into(),
            changes: vec![FieldChange { field, old: Some(64), new: 70 }],
            chip: "stv6888".into(),
            device: "d0".into(),
            digest: format!("{index:016x}"),
            request_id: uuid::Uuid::now_v7().to_string(),
            station: station.into(),
            time: audit::now(),
            unit: format!("SN-{}", index / per_unit),
            writes: vec![Bytes(vec![0x07, 0x46])],
            ..Intent::default()
        };
        if action == "set" {
            alter(&mut intent, index);
        }
        log.note(&intent, &outcome, None, IfUnwritable::Drop)
    };
    for first in (0..records).step_by(BATCH as usize) {
        try_join_all((first..records.min(first + BATCH)).map(note)).await?;
    }
    log.close().await;
    Ok(())
}

pub async fn run(place: &Place, records: u64) -> anyhow::Result<()> {
    let (logs, config) =
        ([("small", records / 10), ("large", records)], buses(&["stv6888"], 100_000));
    for (name, records) in logs {
        fill(&place.path(&format!("{name}.db")), name, records).await?;
    }
    let size = place.path("large.db").metadata()?.len();
    show("bytes in the file for each record", size / records);

    let mut random = StdRng::seed_from_u64(1);
    let mut samples: [[Samples; 4]; 2] = Default::default();
    for _ in 0..20 {
        for ((name, records), [start, set, history, page]) in logs.into_iter().zip(&mut samples) {
            let began = Instant::now();
            let server = place.start(name, &config).await?;
            start.push(began.elapsed());
            let (bench, device) = (&server.bench, server.bench.device("d0"));
            device.initialize([]).await?;
            set.take(250, async || single::set(&device).await).await?;
            let read_history = async || {
                let unit = bench
                    .unit(format!("SN-{}", random.random_range(0..records / RECORDS_PER_UNIT)));
                let found: Vec<_> = unit.history().await?.try_collect().await?;
                ensure!(found.len() as u64 == RECORDS_PER_UNIT);
                Ok(())
            };
            history.take(20, read_history).await?;
            let read_page = async || {
                let filter = Some(v1::RecordFilter { field: "pcc".into(), ..Default::default() });
                let page_token = random.random_range(0..records / 2).to_string();
                let page = bench.records(v1::ListRecordsRequest {
                    filter,
                    page_token,
                    ..Default::default()
                });
                ensure!(page.await?.records.len() == 100);
                Ok(())
            };
            page.take(20, read_page).await?;
        }
    }
    let [small, large] = &samples;
    for (index, what) in
        ["start-up", "Set", "a unit's history", "a page of a query"].into_iter().enumerate()
    {
        show(&format!("{what}, {records} records"), &large[index]);
        judge(
            "  that / with a tenth as many",
            large[index].median() / small[index].median(),
            ..=1.2,
        );
    }

    let server = place.ready("large", &config).await?;
    let (device, mut alone) = (server.bench.device("d0"), Samples::default());
    for _ in 0..500 {
        paced_set(&device, &mut alone).await?;
    }
    show("a Set each 10 ms, alone", &alone);
    let export = async |bench: Bench| {
        let all = bench.export(Default::default()).await?;
        Ok(all.try_fold(0, async |count, _| Ok(count + 1)).await?)
    };
    beside_writes("export", &server, &alone, export).await?;
    let verify = async |bench: Bench| {
        let verdict = bench.verify_log(None).await?;
        ensure!(verdict.fault.is_empty(), "{}", verdict.fault);
        Ok(verdict.records)
    };
    beside_writes("verify", &server, &alone, verify).await
}

async fn paced_set(device: &Device, times: &mut Samples) -> anyhow::Result<()> {
    tokio::time::sleep(Duration::from_millis(10)).await;
    times.take(1, async || single::set(device).await).await
}

/// The reader has a thread of its own, or a Set's reply would wait behind its decoding.
async fn beside_writes(
    what: &str,
    server: &Server,
    alone: &Samples,
    read: impl AsyncFnOnce(Bench) -> anyhow::Result<u64> + Send + 'static,
) -> anyhow::Result<()> {
    let (url, device) = (server.url.clone(), server.bench.device("d0"));
    let (began, mut peak, mut sets) = (Instant::now(), 0.0, Samples::default());
    let reading = tokio::task::spawn_blocking(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(async { read(Bench::connect(&url).await?).await })
    });
    while !reading.is_finished() {
        paced_set(&device, &mut sets).await?;
        peak = server.resident()?.max(peak);
    }
    let rate = reading.await?? as f64 / began.elapsed().as_secs_f64();
    show(what, format!("{rate:.0} records/s, at most {peak:.1} MB resident"));
    show("  a Set each 10 ms meanwhile", &sets);
    judge("  that / alone", sets.median() / alone.median(), ..=1.5);
    Ok(())
}
