//! A log that cannot be written or opened.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crtbench_server::Server;
use rustix::process::{Resource, Rlimit, prlimit};

use crate::audit::open_database;
use crate::cli::simulated_bench;
use crate::service::is_healthy;
use crate::support::*;

/// `fault(true)` makes the log unwritable, and `fault(false)` undoes that.
async fn survives(server: &Process, cause: &str, mut fault: impl AsyncFnMut(bool)) {
    let bench = server.connect().await;
    let (device, other) = (bench.device("stv2216"), bench.device("stv6888"));
    device.start().await.unwrap();
    other.start().await.unwrap();
    let (writes, records) =
        (device.inspect().await.unwrap().write_count, whole_log(&bench).await.len());

    fault(true).await;
    assert_has(&refused(device.set([code("hue", 1)]).await, ErrorReason::LogUnavailable), cause);
    assert_eq!(device.inspect().await.unwrap().write_count, writes);
    until("ill health", async || !is_healthy(&server.url).await).await;

    let receipt = device.stop().await.unwrap();
    assert_has(&receipt.note, "it will be recorded when the log can be written");
    assert!(!outputs_on(&device).await);
    other.inject(TRIP).await.unwrap();
    until("the trip's Stop", async || !outputs_on(&other).await).await;

    fault(false).await;
    until("health", async || is_healthy(&server.url).await).await;
    device.set([code("hue", 1)]).await.unwrap();
    let log = whole_log(&bench).await;
    let late: Vec<_> =
        log[records..].iter().map(|record| (record.action.as_str(), record.result())).collect();
    assert_eq!(late, ["stop", "trip", "stop", "set"].map(|action| (action, RequestResult::Ok)));
    assert_eq!(log[records].writes, receipt.record.unwrap().writes);
}

#[tokio::test]
async fn with_the_disk_full_only_stop_runs_and_service_returns_by_itself() {
    let folder = Folder::new("", "");
    let server = simulated_bench(&folder);
    survives(&server, "free space", async |full| {
        prlimit(
            Some(server.pid()),
            Resource::Fsize,
            Rlimit { current: full.then_some(0), maximum: None },
        )
        .unwrap();
    })
    .await;
}

#[tokio::test]
async fn with_the_database_locked_only_stop_runs_and_service_returns_by_itself() {
    let folder = Folder::new("", "");
    let server = simulated_bench(&folder);
    let mut database = open_database(&folder).await;
    survives(&server, "locked", async |locked| {
        sqlx::query(if locked { "BEGIN EXCLUSIVE" } else { "ROLLBACK" })
            .execute(&mut database)
            .await
            .unwrap();
    })
    .await;
}

#[tokio::test]
async fn with_the_database_damaged_only_stop_runs_and_service_returns_by_itself() {
    let folder = Folder::new("", "");
    let server = simulated_bench(&folder);
    let file = File::options().write(true).open(folder.path("audit.db")).unwrap();
    survives(&server, "damaged", async |damaged| {
        file.write_all_at(if damaged { b"broken" } else { b"SQLite" }, 0).unwrap();
    })
    .await;
}

#[tokio::test]
async fn with_the_database_moved_away_only_stop_runs_and_service_returns_by_itself() {
    let folder = Folder::new("", "");
    let server = simulated_bench(&folder);
    let (home, away) = (folder.path("audit.db"), folder.path("away.db"));
    survives(&server, "gone", async |gone| {
        if gone { std::fs::rename(&home, &away) } else { std::fs::rename(&away, &home) }.unwrap();
    })
    .await;
}

#[tokio::test]
async fn a_database_that_is_in_use_newer_or_foreign_is_refused() {
    let complaint =
        async |folder: &Folder| Server::start(&folder.config()).await.err().unwrap().to_string();
    let rig = Rig::new().await;
    assert_has(&complaint(&rig.folder).await, "another crtbench-server is using it");

    let folder = rig.shut_down().await;
    let mut database = open_database(&folder).await;
    let upgrade =
        "INSERT INTO _sqlx_migrations VALUES (9999, 'later', CURRENT_TIMESTAMP, TRUE, x'00', 0)";
    sqlx::query(upgrade).execute(&mut database).await.unwrap();
    assert_has(&complaint(&folder).await, "written by a newer crtbench");
    sqlx::query("DROP TABLE _sqlx_migrations").execute(&mut database).await.unwrap();
    assert_has(&complaint(&folder).await, "some other program's database");

    let folder = Folder::new("", "");
    std::fs::write(folder.path("audit.db"), "These are somebody's notes, and no database.")
        .unwrap();
    assert_has(&complaint(&folder).await, "not a database");
}
