//! Many clients at once, with random bus faults, chips that lose power, trips and hang-ups.
//! `CRTBENCH_REQUESTS` and `CRTBENCH_SEED` change the run.

use std::sync::Mutex;
use std::time::Duration;

use crtbench_server::Server;
use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::timeout;

use crate::support::evidence::{Answers, Examiner, Life};
use crate::support::traffic::{self, Callers};
use crate::support::*;

const CLIENTS: u64 = 12;

#[tokio::test(flavor = "multi_thread")]
async fn the_log_stays_true_and_nothing_switches_on_unasked() {
    let (requests, seed) = (knob("CRTBENCH_REQUESTS", 4000), knob("CRTBENCH_SEED", 1));
    let folder = traffic::folder("");
    let server = Server::start(&folder.config()).await.unwrap();
    let url = format!("http://{}", server.address());
    let callers = Callers::connect(&url, &folder).await;
    let devices = CHIPS.map(|chip| callers.engineer().device(chip));
    for device in &devices {
        device.inject(warm_up(0)).await.unwrap();
    }
    let answers = Mutex::default();
    let clients = (0..CLIENTS).map(async |index| {
        let callers = Callers::connect(&url, &folder).await;
        client(callers, seed * CLIENTS + index, requests.div_ceil(CLIENTS), &answers).await
    });
    let made: u64 = join_all(clients).await.into_iter().sum();

    for device in &devices {
        device.inject(nack(0, 0)).await.unwrap();
        device.stop().await.unwrap();
        assert!(!outputs_on(device).await, "{}", device.name());
    }
    server.shut_down().await;
    let life = Life::end(&folder, answers.into_inner().unwrap());
    let server = Server::start(&folder.config()).await.unwrap();
    let mut examiner = Examiner::new();
    examiner.examine(&format!("http://{}", server.address()), &folder, life).await;

    println!("{made} requests: {:#?}", examiner.tally);
    assert_eq!(examiner.tally.get("records in_doubt"), None);
    assert!(examiner.tally.keys().any(|what| what.starts_with("runs ")), "no unit had a run");
    for seen in [
        "answers matched",
        "records failed",
        "records refused",
        "done: trip",
        "writes to the EEPROM",
    ] {
        assert!(examiner.tally.contains_key(seen), "the run had no {seen}");
    }
}

async fn client(callers: Callers, seed: u64, requests: u64, answers: &Mutex<Answers>) -> u64 {
    let mut random = StdRng::seed_from_u64(seed);
    let mut made = 0;
    while made < requests {
        if random.random_ratio(1, 30) {
            traffic::mishap(callers.engineer(), &mut random).await.unwrap();
        }
        let hangs_up = random.random_ratio(1, 20);
        let patience = if hangs_up {
            Duration::from_micros(random.random_range(0..3000))
        } else {
            2 * PATIENCE
        };
        let finished = timeout(patience, callers.request(&mut random, answers)).await;
        assert!(hangs_up || finished.is_ok(), "a request was never answered");
        made += finished.unwrap_or(1);
    }
    made
}
