//! Streams of Sets, and many buses at once.

use std::time::{Duration, Instant};

use crtbench_client::{Device, code};
use futures_util::future::try_join_all;
use futures_util::{TryStreamExt, stream};

use crate::floor::Wire;
use crate::process::{Place, Server, buses};
use crate::samples::{judge, show};
use crate::single;

const SPELL: Duration = Duration::from_secs(4);

pub async fn sweep(device: &Device, count: u64) -> anyhow::Result<()> {
    let sets = stream::iter((0..count).map(|index| vec![code("v_size", (index % 128) as u32)]));
    let mut receipts = device.set_stream(sets).await?;
    let mut answered = 0;
    while receipts.try_next().await?.is_some() {
        answered += 1;
    }
    anyhow::ensure!(answered == count, "only {answered} of {count} Sets were answered");
    Ok(())
}

/// Sets a second, with a stream to each device.
async fn streamed(devices: &[Device], each: u64) -> anyhow::Result<f64> {
    let began = Instant::now();
    try_join_all(devices.iter().map(|device| sweep(device, each))).await?;
    Ok((each * devices.len() as u64) as f64 / began.elapsed().as_secs_f64())
}

/// Sets a second, with a client for each device that waits for each reply.
async fn waiting(devices: &[Device]) -> anyhow::Result<f64> {
    let began = Instant::now();
    let client = async |device| {
        let mut count = 0.0;
        while began.elapsed() < SPELL {
            single::set(device).await?;
            count += 1.0;
        }
        anyhow::Ok(count)
    };
    let counts = try_join_all(devices.iter().map(client)).await?;
    Ok(counts.iter().sum::<f64>() / began.elapsed().as_secs_f64())
}

/// One stream, beside what its bus could carry.
pub async fn against_wire(
    server: &Server,
    clock_hz: u32,
    count: u64,
    target: f64,
) -> anyhow::Result<()> {
    let (mut wire, began) = (Wire::new("stv6888", clock_hz)?, Instant::now());
    (0..count / 4).try_for_each(|_| wire.write(&[0x07, 0x46]))?;
    let direct = (count / 4) as f64 / began.elapsed().as_secs_f64();

    let before = server.written()?;
    let rate = streamed(&[server.bench.device("d0")], count).await?;
    let bytes = (server.written()? - before) / count as f64;
    let figures = format!(
        "{rate:.0} Sets/s; the wire takes {direct:.0}; {bytes:.0} bytes to the disk for each"
    );
    show(&format!("a stream at {} kHz", clock_hz / 1000), figures);
    judge("  stream / wire", rate / direct, target..);
    Ok(())
}

pub async fn run(place: &Place) -> anyhow::Result<()> {
    for (clock_hz, count, target) in [(100_000, 15_000, 0.9), (400_000, 50_000, 0.8)] {
        let server =
            place.ready(&format!("stream{clock_hz}"), &buses(&["stv6888"], clock_hz)).await?;
        against_wire(&server, clock_hz, count, target).await?;
    }

    let server = place.ready("buses", &buses(&["stv6888"; 8], 100_000)).await?;
    let devices: Vec<_> = (0..8).map(|index| server.bench.device(format!("d{index}"))).collect();
    for (how, one, eight) in [
        ("waiting for each reply", waiting(&devices[..1]).await?, waiting(&devices).await?),
        ("streaming", streamed(&devices[..1], 12_000).await?, streamed(&devices, 12_000).await?),
    ] {
        show(&format!("8 buses, {how}"), format!("{eight:.0} Sets/s; one bus takes {one:.0}"));
        judge("  eight / one", eight / one, 6.0..);
    }
    Ok(())
}
