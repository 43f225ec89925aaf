//! Getting each record to the line, once. `CRTBENCH_LINE_KILLS` and `CRTBENCH_SEED` change the run.

use std::fs;
use std::sync::Mutex;
use std::time::Duration;

use crtbench_server::access::pki::Pki;
use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

#[tokio::test]
async fn the_copy_equals_each_log_after_stations_and_the_database_are_killed() {
    let mut line = postgres!();
    let names = ["one", "two", "three"];
    let folders = join_all(names.map(|name| folder(&line, name))).await;
    let mut random = StdRng::seed_from_u64(knob("CRTBENCH_SEED", 1));
    let mut servers: Vec<_> = folders.iter().map(Process::server).collect();
    for round in 0..knob("CRTBENCH_LINE_KILLS", 4) {
        let (benches, answers) =
            (join_all(servers.iter().map(Process::connect)).await, Mutex::default());
        let client = async |(bench, mut random): (&Bench, StdRng)| loop {
            traffic::Callers::anonymous(bench).request(&mut random, &answers).await;
        };
        let clients: Vec<_> =
            benches.iter().map(|bench| (bench, StdRng::from_rng(&mut random))).collect();
        let (victim, pause) = (random.random_range(0..names.len()), random.random_range(0..400));
        let mishap = async {
            let is_online =
                async || benches[victim].line_status().await.unwrap().state() == LineState::Online;
            until("forwarding", is_online).await;
            tokio::time::sleep(Duration::from_millis(200 + pause)).await;
            if round % 2 == 0 {
                line.kill();
                line.start().await;
            } else {
                drop(servers.remove(victim));
                servers.insert(victim, Process::server(&folders[victim]));
            }
        };
        tokio::select! {
            _ = join_all(clients.into_iter().map(client)) => unreachable!(),
            () = mishap => {}
        }
    }
    for ((name, server), folder) in names.into_iter().zip(servers).zip(&folders) {
        until_sent(&server.connect().await).await;
        assert!(server.terminate().success());
        let own = own_entries(folder).await;
        println!("{name}: {} entries", own.len());
        assert!(own.len() > 20 && own == copied_entries(&line, name).await, "{name}");
    }
    assert_eq!(line.query("SELECT DISTINCT state FROM stations").await, ["stopped"]);
    assert_eq!(line.query("SELECT cause FROM conflicts").await, [""; 0]);
}

#[tokio::test]
async fn stations_that_start_together_make_one_schema() {
    let line = postgres!();
    let names: Vec<_> = (0..6).map(|index| format!("st{index}")).collect();
    let folders = join_all(names.iter().map(|name| folder(&line, name))).await;
    let rigs = join_all(folders.into_iter().map(Rig::on)).await;
    join_all(rigs.iter().map(|rig| until_sent(rig))).await;
    let stations = rigs[0].stations().await.unwrap();
    assert_eq!(stations.iter().map(|each| each.name.clone()).collect::<Vec<_>>(), names);
    assert_eq!((&stations[3].address, &*stations[3].state), (&rigs[3].url(), "online"));
    assert_eq!(stations[3].devices[1].state(), DeviceState::Uninitialized);
}

#[tokio::test]
async fn a_station_works_while_the_line_is_stuck_or_down_and_shows_its_backlog() {
    let mut line = postgres!();
    let rig = station(&line, "one").await.initialized().await;
    until_sent(&rig).await;
    let mut jam = line.connect().await;
    sqlx::raw_sql("BEGIN; LOCK entries").execute(&mut jam).await.unwrap();
    for size in 0..7 {
        rig.device("stv6888").with_reason("a\0b\\u0000").set([code("v_size", size)]).await.unwrap();
    }
    until_problem(&rig, LineState::Away, "waiting").await;
    assert_has(&rig.server.station().scrape(), "crtbench_line_backlog 7\n");

    line.kill();
    let rig = rig.restart().await;
    // The eighth is the Stop of the AN5163K, which is always running.
    assert_eq!(rig.line_status().await.unwrap().backlog, 8);
    assert_has(&refused(rig.stations().await, ErrorReason::LineUnavailable), "away");
    line.start().await;
    until_sent(&rig).await;
    assert_eq!(copied_entries(&line, "one").await, own_entries(&rig.folder).await);
    let sql =
        "SELECT count(*)::text FROM records WHERE action = 'set' AND outcome ->> 'result' = 'ok'";
    assert_eq!(line.query(sql).await, ["7"]);
}

#[tokio::test]
async fn a_database_that_has_lost_everything_is_filled_again() {
    let line = postgres!();
    let rig = station(&line, "one").await;
    visit(&rig, "SN-1", 70).await;
    until_sent(&rig).await;
    cut_off(&line, "one").await;
    line.query("DROP SCHEMA public CASCADE; CREATE SCHEMA public").await;
    until_problem(&rig, LineState::Away, "").await;
    let_in(&line, "one").await;
    until_sent(&rig).await;
    assert_eq!(copied_entries(&line, "one").await, own_entries(&rig.folder).await);
    assert_eq!(line.query(FINAL_SIZE).await, ["70"]);
}

#[tokio::test]
async fn tls_is_checked_and_the_password_is_never_shown() {
    let mut line = postgres!();
    let folder = folder(&line, "one").await;
    for name in ["pki", "other"] {
        Pki::at(folder.path(name)).create(&[], &[]).unwrap();
    }
    line.query("ALTER ROLE one PASSWORD 'right-secret'").await;
    line.write("server.crt", &fs::read(folder.path("pki/server.pem")).unwrap());
    line.write("server.key", &fs::read(folder.path("pki/server.key")).unwrap());
    line.write("postgresql.auto.conf", b"ssl = on");
    line.write("pg_hba.conf", b"host all admin all trust\nhostssl all one all scram-sha-256");
    line.kill();
    line.start().await;
    let check = |password: &str| {
        let mut command = Process::command(&folder);
        command.env("RUST_LOG", "trace").env("CRTBENCH_LINE_PASSWORD", password);
        let output = command.arg("--check").output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(!text.contains("-secret"), "{text}");
        text
    };

    folder.edit_config("/postgres' }", "/postgres', ca = 'other/ca.pem' }");
    assert_has(&check("right-secret"), "certificate");
    folder.edit_config("other/", "pki/");
    assert_has(&check("wrong-secret"), "password authentication failed");
    assert_has(&check("right-secret"), "is ready");
    folder.edit_config("/postgres'", "/postgres?pasword=url-secret'");
    assert_has(&check(""), "only these parameters");

    folder.edit_config("?pasword=url-secret'", "', password_file = 'password'");
    let rig = Rig::on(folder).await;
    until_problem(&rig, LineState::Away, "password").await;
    fs::write(rig.folder.path("password"), "right-secret\r\n").unwrap();
    until_sent(&rig).await;
}

#[tokio::test]
async fn with_no_line_its_calls_say_so() {
    let rig = Rig::new().await;
    assert_has(&refused(rig.line_status().await, ErrorReason::Unsupported), "[line]");
    assert!(!rig.server.station().scrape().contains("crtbench_line"));
}

#[tokio::test]
async fn a_deleted_wal_loses_nothing_here_or_on_the_line() {
    let line = postgres!();
    let folder = folder(&line, "one").await;
    let server = Process::server(&folder);
    let bench = server.connect().await;
    let (device, tripped) = (bench.device("stv2216"), bench.device("stv6888"));
    device.initialize([]).await.unwrap();
    tripped.inject(TRIP).await.unwrap();
    until_state(&tripped, DeviceState::Tripped).await;
    let mut last = 0;
    for round in 0..3 {
        until_sent(&bench).await;
        if round > 0 {
            std::fs::remove_file(folder.path("audit.db-wal")).unwrap();
        }
        for hue in 0..20 {
            let set = async || device.set([code("hue", hue)]).await.ok();
            until("a Set", async || {
                set().await.map(|own| last = own.record.unwrap().seq).is_some()
            })
            .await;
        }
    }
    until_sent(&bench).await;
    assert_eq!(line.query("SELECT count(*)::text FROM records").await, [last.to_string()]);

    drop(server);
    let server = Process::server(&folder);
    let bench = server.connect().await;
    let verified = bench.verify_log(None).await.unwrap();
    assert_eq!((verified.records, &*verified.fault), (last, ""));
    assert_eq!(state(&bench.device("stv6888")).await, DeviceState::Tripped);
}
