//! An EEPROM's write: its time, its memory, and what it costs a chip on the same bus.

use std::cell::Cell;
use std::fmt::Write;
use std::time::Duration;

use anyhow::ensure;
use crtbench_client::{Bench, image_file, v1};
use crtbench_server::audit::{Bytes, Intent};
use futures_util::TryStreamExt;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use crate::big_log;
use crate::process::{Place, buses};
use crate::samples::{Samples, judge, show};
use crate::stop::Wire;

const CLOCK_HZ: u32 = 100_000;
/// The simulated part's, in seconds.
pub const WRITE_CYCLE: f64 = 0.005;
const WRITES: u8 = 10;
const LARGEST: usize = 65_536;
const LARGE_RECORDS: u64 = 200;
/// A device for each chip, as in `memory`.
const CHIPS: [&str; 5] = ["stv6888", "stv2162", "an5163k", "cxa1870s", "stv2216"];

pub async fn run(place: &Place) -> anyhow::Result<()> {
    whole_part(place).await?;
    largest_image(place).await?;
    large_records(place).await?;
    neighbour(place).await
}

/// An EEPROM named `nvm`, on the bus of `d0`.
fn fitted(part: &str) -> String {
    format!("[[eeprom]]\nname = 'nvm'\nbus = 'b0'\npart = '{part}'\n")
}

/// No byte of it is a blank part's, or the same as in another turn's image.
fn image(size: usize, turn: u8) -> Vec<u8> {
    (0..size).map(|at| ((at + usize::from(turn)) % 255) as u8).collect()
}

/// Seconds on the wire: a bit for each start and stop, and nine for each byte.
pub fn wire_time(starts_and_stops: usize, bytes: usize) -> f64 {
    (starts_and_stops + 9 * bytes) as f64 / f64::from(CLOCK_HZ)
}

async fn whole_part(place: &Place) -> anyhow::Result<()> {
    let (size, page) = (2048, 16);
    // The address and a location; then for a read, a repeated start and the address again.
    let read = wire_time(3, 3 + size);
    let pages = (size / page) as f64 * (wire_time(2, 2 + page) + WRITE_CYCLE);
    let floor = 3.0 * read + pages;

    let server = place.ready("24c16", &(fitted("24c16") + &buses(&CHIPS[..1], CLOCK_HZ))).await?;
    let (eeprom, mut times) = (server.bench.eeprom("nvm"), Samples::default());
    for turn in 0..WRITES {
        let write = async || {
            let receipt = eeprom.write(image_file(image(size, turn))).await?;
            ensure!(receipt.record.unwrap_or_default().writes.len() == size / page);
            Ok(())
        };
        times.take(1, write).await?;
    }
    show("the floor: three reads and every page of a 24C16", format!("{:.0} µs", floor * 1e6));
    show("writing all of it", &times);
    judge("  that / the floor", times.median() / floor, ..=1.2);
    Ok(())
}

async fn largest_image(place: &Place) -> anyhow::Result<()> {
    let server = place.ready("24c512", &(fitted("24c512") + &buses(&CHIPS, CLOCK_HZ))).await?;
    let (eeprom, image, idle) =
        (server.bench.eeprom("nvm"), image(LARGEST, 0), server.peak_resident()?);
    let mut time = Samples::default();
    time.take(1, async || Ok(eeprom.write(image_file(intel_hex(&image))).await?)).await?;
    ensure!(eeprom.read().await? == image, "the part does not hold the image");
    export(&server.bench).await?;
    show("64 KiB of Intel HEX into a 24C512", format!("{:.1} s", time.median()));
    judge("  peak resident MB, with a read and an export", server.peak_resident()?, ..40.0);
    show("    the same, before the write", format!("{idle:.2}"));
    Ok(())
}

/// Sixteen bytes to a line, as most tools write it.
fn intel_hex(image: &[u8]) -> String {
    let mut text = String::new();
    for (line, data) in image.chunks(16).enumerate() {
        let [high, low] = (16 * line as u16).to_be_bytes();
        let record = [&[data.len() as u8, high, low, 0], data].concat();
        let check = record.iter().fold(0_u8, |sum, byte| sum.wrapping_sub(*byte));
        let _ = write!(text, ":{}{check:02X}\r\n", hex::encode_upper(record));
    }
    text + ":00000001FF\r\n"
}

/// Gives how many records there were.
async fn export(bench: &Bench) -> anyhow::Result<u64> {
    let all = bench.export(Default::default()).await?;
    Ok(all.try_fold(0, async |count, _| Ok(count + 1)).await?)
}

async fn large_records(place: &Place) -> anyhow::Result<()> {
    let enlarge = |intent: &mut Intent, _| {
        intent.details.insert("before".into(), hex::encode(image(2 * LARGEST, 0)));
        intent.writes = vec![Bytes(image(45, 0)); 2048];
    };
    let records = LARGE_RECORDS + 2;
    big_log::fill_with(&place.path("images.db"), "images", records, records, enlarge).await?;
    let server = place.ready("images", &buses(&CHIPS, CLOCK_HZ)).await?;
    let bench = &server.bench;
    ensure!(export(bench).await? >= records);
    let verdict = bench.verify_log(None).await?;
    ensure!(verdict.fault.is_empty(), "{}", verdict.fault);
    bench.unit("SN-0").report().await?;
    println!("a log with {LARGE_RECORDS} records of 450 KB");
    show(
        "  peak resident MB: export, verify and report",
        format!("{:.2}", server.peak_resident()?),
    );
    let mut request = v1::ListRecordsRequest::default();
    loop {
        request.page_token = bench.records(request.clone()).await?.next_page_token;
        if request.page_token.is_empty() {
            break;
        }
    }
    show("  and after listing it", format!("{:.2}", server.peak_resident()?));
    Ok(())
}

/// Two servers take turns, so that a slow spell of the machine falls on both.
async fn neighbour(place: &Place) -> anyhow::Result<()> {
    let mut stations = Vec::new();
    for name in ["writing", "resting"] {
        stations.push(Wire::with_server(place, name, &fitted("24c512")).await?);
    }
    let eeprom = Bench::connect(&stations[0].1.url).await?.eeprom("nvm");
    let [mut stops, mut reads]: [[Samples; 2]; 2] = Default::default();
    let mut random = StdRng::seed_from_u64(1);
    // Uneven, so that the calls fall at every point of a transaction.
    let mut pause = || sleep(Duration::from_micros(random.random_range(3000..10_000)));
    let is_written = Cell::new(false);
    let asking = async {
        while !is_written.get() {
            for (index, (wire, server)) in stations.iter_mut().enumerate() {
                let device = server.bench.device("d0");
                pause().await;
                stops[index].push(wire.time_stop(&device).await?);
                pause().await;
                reads[index].take(1, async || Ok(device.read_status().await?)).await?;
            }
        }
        Ok(())
    };
    let writing = async {
        eeprom.write(image_file(image(LARGEST, 0))).await?;
        is_written.set(true);
        anyhow::Ok(())
    };
    tokio::try_join!(writing, asking)?;
    let slowest = stops[0].percentile(99);
    for (what, [during, idle]) in [("Stop to its first byte", stops), ("a status read", reads)] {
        show(&format!("{what}, during a 24C512's write"), &during);
        show("  the same, on an idle bus", &idle);
        let added = during.percentile(99) - idle.percentile(99);
        judge("  ms added to the p99", added * 1e3, ..=3.3);
    }
    judge("Stop's own p99 in ms, during the write", slowest * 1e3, ..=5.0);
    Ok(())
}
