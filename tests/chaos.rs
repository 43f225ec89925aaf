//! Many clients at once, with random bus faults, power cuts, trips and hang-ups.
//! `CRTBENCH_REQUESTS` and `CRTBENCH_SEED` change the run.

use std::sync::Mutex;
use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::timeout;

use crate::support::evidence::{Answers, Examiner};
use crate::support::*;

const CLIENTS: u64 = 12;

#[tokio::test(flavor = "multi_thread")]
async fn the_log_stays_true_and_nothing_switches_on_unasked() {
    let (requests, seed) = (knob("CRTBENCH_REQUESTS", 4000), knob("CRTBENCH_SEED", 1));
    let rig = Rig::on(Folder::new("", "")).await;
    for chip in CHIPS {
        rig.device(chip).inject(warm_up(0)).await.unwrap();
    }
    let answers = Mutex::default();
    let clients = (0..CLIENTS).map(|index| {
        client(rig.url(), seed * CLIENTS + index, requests.div_ceil(CLIENTS), &answers)
    });
    let made: u64 = join_all(clients).await.into_iter().sum();

    for device in CHIPS.map(|chip| rig.device(chip)) {
        device.inject(nack(0, 0)).await.unwrap();
        device.stop().await.unwrap();
        assert!(!outputs_on(&device).await, "{}", device.name());
    }
    let rig = rig.restart().await;
    let mut examiner = Examiner::new();
    examiner.examine(&rig.url(), &rig.folder, answers.into_inner().unwrap()).await;

    println!("{made} requests: {:#?}", examiner.tally);
    assert_eq!(examiner.tally.get("records in_doubt"), None);
    for seen in ["answers matched", "records failed", "records refused", "trips"] {
        assert!(examiner.tally.contains_key(seen), "the run had no {seen}");
    }
}

async fn client(url: String, seed: u64, requests: u64, answers: &Mutex<Answers>) -> u64 {
    let bench = Bench::connect(url).await.unwrap();
    let mut random = StdRng::seed_from_u64(seed);
    let mut made = 0;
    while made < requests {
        if random.random_ratio(1, 30) {
            mishap(&bench, &mut random).await;
        }
        let hangs_up = random.random_ratio(1, 20);
        let patience = if hangs_up {
            Duration::from_micros(random.random_range(0..3000))
        } else {
            2 * PATIENCE
        };
        let finished = timeout(patience, traffic::request(&bench, &mut random, answers)).await;
        assert!(hangs_up || finished.is_ok(), "a request was never answered");
        made += finished.unwrap_or(1);
    }
    made
}

async fn mishap(bench: &Bench, random: &mut StdRng) {
    let device = bench.device(CHIPS[random.random_range(0..CHIPS.len())]);
    let fault = v1::BusFault {
        count: random.random_range(1..=6),
        after: random.random_range(0..20),
        reads: random.random_ratio(1, 4),
        delay: Duration::from_micros(500).try_into().ok(),
    };
    let events = match random.random_range(0..10) {
        0..4 => vec![Inject::Nack(fault)],
        4..7 => vec![Inject::Timeout(fault)],
        7 if !matches!(device.name(), "an5163k" | "stv2216") => vec![TRIP],
        _ => vec![Inject::Power(false), Inject::Power(true)],
    };
    for event in events {
        device.inject(event).await.unwrap();
    }
}
