//! One request at a time, against the floor and a plain logger.

use std::time::Duration;

use crtbench_client::{Device, code, latest, v1};

use crate::floor::{Block, PlainLog, Wire};
use crate::process::{Place, buses};
use crate::samples::{Samples, judge, show};

/// The measures take turns, so that a slow spell of the machine falls on all of them.
pub const ROUNDS: usize = 20;
pub const EACH: usize = 250;
const LOADS: usize = 10;

pub async fn set(device: &Device) -> anyhow::Result<v1::Receipt> {
    Ok(device.set([code("v_size", 70)]).await?)
}

pub async fn run(place: &Place) -> anyhow::Result<()> {
    let server = place.ready("single", &buses(&["stv6888", "stv2216"], 100_000)).await?;
    let (bench, device) = (&server.bench, server.bench.device("d0"));
    let (mut wire, block) = (Wire::new("stv6888", 100_000)?, Block::new(&place.path("block"))?);
    let mut log = PlainLog::new(&place.path("plain.db")).await?;
    let [mut call, mut sync, mut write, mut plain, mut own]: [Samples; 5] = Default::default();
    for _ in 0..ROUNDS {
        call.take(EACH, async || Ok(bench.caller().await?)).await?;
        sync.take(EACH, async || block.overwrite()).await?;
        write.take(EACH, async || wire.write(&[0x07, 0x46])).await?;
        let logged_write = async || {
            bench.caller().await?;
            log.add("d0 v_size=70 0746").await?;
            wire.write(&[0x07, 0x46])?;
            log.add("acked").await
        };
        plain.take(EACH, logged_write).await?;
        own.take(EACH, async || set(&device).await).await?;
    }
    let floor = call.median() + sync.median() + write.median();
    show("an empty RPC", &call);
    show("a 4 KiB overwrite with fdatasync", &sync);
    show("one write on the wire at 100 kHz", &write);
    show("the floor, their sum", format!("{:.0} µs", floor * 1e6));
    show("baseline, with two synced commits", &plain);
    show("one Set", &own);
    judge("Set / floor", own.median() / floor, ..=1.35);
    judge("Set / baseline", own.median() / plain.median(), ..=0.8);

    let before = server.written()?;
    Samples::default().take(ROUNDS * EACH, async || set(&device).await).await?;
    tokio::time::sleep(Duration::from_secs(1)).await;
    let bytes = (server.written()? - before) / (ROUNDS * EACH) as f64;
    judge("KB to the disk for each Set", bytes / 1e3, ..=9.0);

    for (name, chip) in [("d0", "stv6888"), ("d1", "stv2216")] {
        let device = bench.device(name);
        device.save_profile(chip, None).await?;
        load(&format!("Initialize, {chip}"), chip, floor, async || device.initialize([]).await)
            .await?;
        let apply = async || device.apply_profile(latest(chip)).await;
        load(&format!("a full profile, {chip}"), chip, floor, apply).await?;
    }
    Ok(())
}

async fn load(
    what: &str,
    chip: &str,
    floor: f64,
    request: impl AsyncFn() -> crtbench_client::Result<v1::Receipt>,
) -> anyhow::Result<()> {
    let writes = request().await?.record.unwrap_or_default().writes;
    let (mut wire, mut direct, mut own) =
        (Wire::new(chip, 100_000)?, Samples::default(), Samples::default());
    for _ in 0..ROUNDS {
        direct
            .take(LOADS, async || writes.iter().try_for_each(|each| wire.write(&each.bytes)))
            .await?;
        own.take(LOADS, async || Ok(request().await?)).await?;
    }
    show(what, format!("{own}; its wire time is {:.0} µs", direct.median() * 1e6));
    judge("  (that - floor) / wire time", (own.median() - floor) / direct.median(), ..=1.15);
    Ok(())
}
