//! Twenty stations and their PostgreSQL, all on this machine.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use crtbench_client::v1::{self, LineState};
use crtbench_client::{Bench, code};
use futures_util::future::try_join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use crate::postgres::Postgres;
use crate::process::{Place, buses};
use crate::samples::{Samples, judge, show};
use crate::{big_log, single};

const STATIONS: usize = 20;
const SPELL: Duration = Duration::from_secs(60);

/// For each station, the seq and time of each answer whose record has not been seen on the line.
type Awaited = RefCell<HashMap<String, VecDeque<(u64, Instant)>>>;

pub async fn run(place: &Place, backlog: u64) -> anyhow::Result<()> {
    let database = Postgres::new().await.context("this part needs PostgreSQL")?;
    let alone = buses(&["stv6888"], 100_000);
    let config = format!("line = {{ url = '{}' }}\n{alone}", database.url("admin"));
    delay(place, &database, &config).await?;

    let (with, without) =
        (place.ready("with", &config).await?, place.ready("without", &alone).await?);
    let (mut on, mut off) = (Samples::default(), Samples::default());
    for _ in 0..20 {
        on.take(500, async || single::set(&with.bench.device("d0")).await).await?;
        until_sent(&with.bench, || Ok(())).await?;
        off.take(500, async || single::set(&without.bench.device("d0")).await).await?;
        sleep(Duration::from_millis(600)).await;
    }
    show("Set, with forwarding on", &on);
    judge("  that / Set with no line", on.median() / off.median(), ..1.1);
    drop((with, without));
    drain(place, &database, &config, backlog).await
}

async fn delay(place: &Place, database: &Postgres, config: &str) -> anyhow::Result<()> {
    let mut stations = Vec::new();
    for name in (0..STATIONS).map(|index| format!("st{index}")) {
        stations.push((place.ready(&name, config).await?, name));
    }
    try_join_all(stations.iter().map(|(server, _)| until_sent(&server.bench, || Ok(())))).await?;
    let (awaited, began) = (Awaited::default(), Instant::now());
    let working = stations.iter().enumerate().map(|(seed, (server, name))| {
        let answered = |receipt: v1::Receipt| {
            let answer = (receipt.record.unwrap_or_default().seq, Instant::now());
            awaited.borrow_mut().entry(name.clone()).or_default().push_back(answer);
        };
        work(&server.bench, seed as u64, answered)
    });
    let (mut delays, mut count) = (Samples::default(), 0.0);
    let looking = async {
        let mut connection = database.connect().await;
        while began.elapsed() < SPELL {
            sleep(Duration::from_millis(20)).await;
            let heads = sqlx::query_as("SELECT station, link FROM logs").fetch_all(&mut connection);
            for (station, link) in heads.await? as Vec<(String, i64)> {
                let mut awaited = awaited.borrow_mut();
                let answers = awaited.entry(station).or_default();
                // With one request at a time, a record's outcome is link 2 × seq.
                while let Some((_, time)) = answers.pop_front_if(|(seq, _)| 2 * *seq <= link as u64)
                {
                    delays.push(time.elapsed());
                    count += 1.0;
                }
            }
        }
        anyhow::Ok(())
    };
    tokio::select! {
        done = looking => done?,
        failed = try_join_all(working) => drop(failed?),
    }
    // Those that have not arrived have taken at least this long.
    awaited.take().into_values().flatten().for_each(|(_, time)| delays.push(time.elapsed()));
    show("the load of 20 stations", format!("{:.0} records/s", count / SPELL.as_secs_f64()));
    show("from a reply to its whole record on the line", &delays);
    judge("  p99 in s", delays.percentile(99), ..=1.0);
    Ok(())
}

/// Unit after unit, each with ten bursts of ten Sets and a pause of up to a second after each.
async fn work(bench: &Bench, seed: u64, answered: impl Fn(v1::Receipt)) -> anyhow::Result<()> {
    let (device, mut random) = (bench.device("d0"), StdRng::seed_from_u64(seed));
    loop {
        let unit = bench.unit(format!("SN-{}", random.random::<u64>()));
        unit.begin(["d0"]).await?.into_iter().for_each(&answered);
        answered(device.initialize([]).await?);
        for index in 1..=100 {
            answered(device.set([code("v_size", index)]).await?);
            let pause = if index % 10 == 0 { random.random_range(0..1000) } else { 10 };
            sleep(Duration::from_millis(pause)).await;
        }
        unit.end(v1::Verdict::Pass).await?.into_iter().for_each(&answered);
    }
}

async fn drain(
    place: &Place,
    database: &Postgres,
    config: &str,
    records: u64,
) -> anyhow::Result<()> {
    let size = async || {
        let sql = "SELECT pg_database_size(current_database())::text";
        anyhow::Ok(database.query(sql).await[0].parse::<u64>()?)
    };
    big_log::fill(&place.path("backlog.db"), "backlog", records).await?;
    let (before, began) = (size().await?, Instant::now());
    let (server, mut peak) = (place.start("backlog", config).await?, 0.0);
    until_sent(&server.bench, || server.resident().map(|now| peak = now.max(peak))).await?;
    let rate = records as f64 / began.elapsed().as_secs_f64();
    let sql = "SELECT count(*)::text FROM entries JOIN logs ON id = log WHERE station = 'backlog'";
    ensure!(database.query(sql).await == [(2 * records).to_string()], "the copy is not whole");
    judge(&format!("a backlog of {records}, in records/s"), rate, 10_000.0..);
    show("  the station's memory meanwhile", format!("at most {peak:.1} MB"));
    show("  bytes in PostgreSQL for each record", (size().await? - before) / records);
    Ok(())
}

pub async fn until_sent(
    bench: &Bench,
    mut meanwhile: impl FnMut() -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    loop {
        let status = bench.line_status().await?;
        ensure!(status.state() != LineState::Conflict, "{}", status.problem);
        if (status.state(), status.backlog) == (LineState::Online, 0) {
            return Ok(());
        }
        meanwhile()?;
        sleep(Duration::from_millis(50)).await;
    }
}
