//! kill -9 on the real binary. `CRTBENCH_KILLS` and `CRTBENCH_SEED` change the run.

use std::sync::Mutex;
use std::time::Duration;

use crtbench_server::audit::{IfUnwritable, Intent, Log, Outcome};
use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use crate::support::evidence::{Answers, Examiner, Life};
use crate::support::traffic::{self, Callers};
use crate::support::*;

#[tokio::test]
async fn every_byte_has_an_intent_and_every_answer_an_outcome_after_a_kill() {
    let kills = knob("CRTBENCH_KILLS", 12);
    let mut random = StdRng::seed_from_u64(knob("CRTBENCH_SEED", 1));
    let folder = traffic::folder("clock_hz = 100_000");
    let mut examiner = Examiner::new();
    let mut life = Life::default();
    for round in 0..=kills {
        let server = Process::server(&folder);
        let callers = Callers::connect(&server.url, &folder).await;
        examiner.examine(&server.url, &folder, life).await;
        for device in callers.engineer().devices().await.unwrap().devices {
            check_recalled(callers.engineer(), &device, &examiner).await;
        }
        if round == kills {
            break;
        }
        let answers = run_until_killed(server, &callers, &mut random).await;
        life = Life::end(&folder, answers);
    }
    println!("{kills} kills: {:#?}", examiner.tally);
    assert!(examiner.tally["answers matched"] >= kills);
}

async fn run_until_killed(server: Process, callers: &Callers, random: &mut StdRng) -> Answers {
    let answers = Mutex::new(Answers::new());
    let client = async |mut random: StdRng| loop {
        if random.random_ratio(1, 30) {
            let _killed_meanwhile = traffic::mishap(callers.engineer(), &mut random).await;
        }
        callers.request(&mut random, &answers).await;
    };
    let clients = join_all((0..10).map(|_| client(StdRng::from_rng(random))).collect::<Vec<_>>());
    let killer = async {
        until("an answer", async || !answers.lock().unwrap().is_empty()).await;
        sleep(Duration::from_micros(random.random_range(0..150_000))).await;
        drop(server);
        // Replies that were already on their way count too.
        sleep(Duration::from_millis(10)).await;
    };
    tokio::select! {
        _ = clients => unreachable!(),
        () = killer => answers.into_inner().unwrap(),
    }
}

async fn check_recalled(bench: &Bench, device: &v1::Device, examiner: &Examiner) {
    let account = &examiner.devices[&device.name];
    assert!(!matches!(device.state(), DeviceState::Stopped | DeviceState::Running));
    if account.is_stop_owed {
        let chip = bench.device(&device.name);
        let is_sent = async || chip.inspect().await.unwrap().write_count > 0;
        until("the Stop that the last server owed", is_sent).await;
    }
    let Some(registers) = &account.registers else { return };
    // A Stop's bytes count as sent from its intent on, so the outputs may differ.
    let controls = bench.describe_chip(&device.chip).await.unwrap().controls.into_iter();
    for field in controls.filter(|field| field.map.as_ref().unwrap().off.is_none()) {
        let recorded = crate::properties::decode(&field, registers);
        assert_eq!(device.settings[&field.name], recorded, "{}", field.name);
    }
}

#[tokio::test]
async fn a_write_that_was_on_the_wire_reads_as_in_doubt_and_is_not_sent_again() {
    let folder = Folder::new("", "");
    let server = Process::server(&folder);
    let device = server.connect().await.device("stv2216");
    device.initialize([code("hue", 1)]).await.unwrap();
    device.inject(stall(5000)).await.unwrap();
    folder.forget_sent();
    let repeatable = device.with_request_id("cut short");
    tokio::select! {
        _ = repeatable.set([step("hue", 1)]) => unreachable!(),
        () = until("the write", async || folder.sent("stv2216") == "0902") => drop(server),
    }

    let server = Process::server(&folder);
    let bench = server.connect().await;
    let record = whole_log(&bench).await.pop().unwrap();
    assert_eq!(
        (record.result(), record.writes[0].outcome()),
        (RequestResult::InDoubt, WriteOutcome::InDoubt)
    );
    let device = bench.device("stv2216");
    assert_eq!(device.get().await.unwrap().settings["hue"], 1);
    refused(device.with_request_id("cut short").set([step("hue", 1)]).await, ErrorReason::InDoubt);
    assert_eq!(folder.sent("stv2216"), "");
}

#[tokio::test]
async fn start_up_reads_no_more_of_a_long_log_than_of_a_short_one() {
    let mut bytes_read = Vec::new();
    for records in [100, 20_000] {
        let folder = Folder::new("", "");
        let log = Log::open(&folder.path("audit.db")).await.unwrap();
        for _ in 0..records {
            log.note(&Intent::default(), &Outcome::default(), None, IfUnwritable::Drop);
        }
        log.close().await;
        let server = Process::server(&folder);
        let io =
            std::fs::read_to_string(format!("/proc/{}/io", server.pid().as_raw_nonzero())).unwrap();
        bytes_read.push(io.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap());
    }
    // The long log takes 5 MB. Its trees are a few pages deeper.
    assert!(bytes_read[1] < bytes_read[0] + 100_000, "{bytes_read:?}");
}

#[tokio::test]
async fn a_run_of_crashes_leaves_start_up_no_more_to_recover_than_one() {
    let folder = Folder::new("", "");
    let mut sizes = Vec::new();
    for _ in 0..8 {
        let server = Process::server(&folder);
        let device = server.connect().await.device("stv2216");
        for _ in 0..20 {
            device.initialize([]).await.unwrap();
        }
        drop(server);
        sizes.push(std::fs::metadata(folder.path("audit.db-wal")).unwrap().len());
    }
    assert!(sizes[7] < 2 * sizes[0], "{sizes:?}");
}
