//! Files that a release wrote, opened by today's server. `fixtures/README.md` describes them.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;

use crate::cli::json_of;
use crate::support::postgres::Postgres;
use crate::support::*;

/// Keys of an answer whose values are prose, or belong to the moment of asking.
const UNPINNED: [&str; 6] = ["cause", "expires", "message", "note", "status_raw", "status_time"];

fn fixture(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "fixtures/0.1.0", name].iter().collect()
}

fn parse_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn released(name: &str) -> Vec<Value> {
    let lines = parse_lines(&fs::read_to_string(fixture(name)).unwrap());
    assert!(!lines.is_empty());
    lines
}

/// A copy of the killed station's files.
fn killed_station() -> Folder {
    let folder = Folder::new("", "");
    fs::copy(fixture("../bench.toml"), folder.path("bench.toml")).unwrap();
    for name in ["audit.db", "audit.db-wal"] {
        fs::copy(fixture(name), folder.path(name)).unwrap();
    }
    folder
}

/// Today's JSON may have more keys than the release's, and must otherwise be the same.
fn assert_keeps(today: &Value, released: &Value, unpinned: &[&str], place: &str) {
    match (today, released) {
        (Value::Object(today), Value::Object(released)) => {
            for (key, value) in released.iter().filter(|(key, _)| !unpinned.contains(&key.as_str()))
            {
                let found = today.get(key).unwrap_or_else(|| panic!("{place} has lost `{key}`"));
                assert_keeps(found, value, unpinned, &format!("{place}.{key}"));
            }
        }
        (Value::Array(today), Value::Array(released)) if today.len() == released.len() => {
            for (index, (found, value)) in today.iter().zip(released).enumerate() {
                assert_keeps(found, value, unpinned, &format!("{place}[{index}]"));
            }
        }
        _ => assert_eq!(today, released, "{place}"),
    }
}

/// Asks again each question in a file, refused ones included.
fn assert_answers(server: &Process, name: &str) {
    for line in released(name) {
        let command = match line["command"].as_str().unwrap() {
            // By default it covers the last week, and the release's records grow older.
            "line spread" => "line spread --days 36500",
            other => other,
        };
        let mut cli = binary("crtbench");
        let output =
            cli.args(["--json", "--server", &server.url]).args(command.split(' ')).output();
        let answer = serde_json::from_slice(&output.unwrap().stdout).unwrap();
        assert_keeps(&answer, &line["answer"], &UNPINNED, command);
    }
}

fn export(server: &Process) -> Vec<Value> {
    parse_lines(&server.run("audit export --format jsonl").unwrap())
}

/// The chain verifies, and still passes through the release's last entry.
fn assert_verifies(server: &Process) {
    let last = released("export.jsonl").pop().unwrap();
    server.run(&format!("audit verify --head {}", last["chain"][0].as_str().unwrap())).unwrap();
}

#[test]
fn every_record_reads_as_the_release_exported_it() {
    let folder = killed_station();
    let server = Process::server(&folder);
    assert_keeps(&export(&server).into(), &released("export.jsonl").into(), &[], "export");
    assert_verifies(&server);
}

#[tokio::test]
async fn a_log_with_a_damaged_row_or_a_lost_index_is_migrated_too() {
    let folder = killed_station();
    let damage = "DROP TRIGGER entries_are_never_changed; DROP INDEX entries_by_seq; \
        PRAGMA ignore_check_constraints = ON; UPDATE entries SET kind = 'outcomd' WHERE link = 2";
    let mut file = crate::audit::open_database(&folder).await;
    sqlx::raw_sql(damage).execute(&mut file).await.unwrap();
    sqlx::Connection::close(file).await.unwrap();
    let server = Process::server(&folder);
    assert_eq!(export(&server).len(), released("export.jsonl").len());
    assert_has(&server.run("audit verify").unwrap_err(), "record 1 ");
}

#[test]
fn the_fixtures_later_records_are_only_in_its_wal() {
    let folder = killed_station();
    fs::remove_file(folder.path("audit.db-wal")).unwrap();
    let records = export(&Process::server(&folder)).len();
    assert!((1..released("export.jsonl").len()).contains(&records), "{records}");
}

#[tokio::test]
async fn devices_profiles_reports_and_repeated_requests_get_the_releases_answers() {
    let folder = killed_station();
    let server = Process::server(&folder);
    // A simulated chip takes a moment to lock to its sync, and the release's had.
    for (chip, flag) in [
        ("stv2162", "sync_vid"),
        ("stv6888", "h_locked"),
        ("cxa1870s", "h_locked"),
        ("stv2216", "video_present"),
    ] {
        let status = || json_of(&server, &format!("status {chip}"));
        until("a lock", async || status()["status"][flag] == true).await;
    }
    assert_answers(&server, "alone.jsonl");
    assert_eq!(CHIPS.map(|chip| folder.sent(chip)), [""; 5]);
}

#[tokio::test]
async fn the_releases_units_are_listed_as_their_reports_have_them() {
    let folder = killed_station();
    let server = Process::server(&folder);
    let listed = crate::results::agreeing_list(&server.connect().await).await;
    assert_eq!(listed, ["SN-2 unspecified 0", "SN-1 fail 1"]);
}

#[tokio::test]
async fn work_carries_on_from_where_the_release_was_killed() {
    let folder = killed_station();
    let server = Process::server(&folder);
    let bench = server.connect().await;

    let leased = bench.device("stv6888");
    refused(leased.resync().await, ErrorReason::LeaseHeld);
    let lease = leased.get().await.unwrap().lease.unwrap().id;
    server.run(&format!("resync stv6888 --lease {lease}")).unwrap();
    folder.forget_sent();
    server.run(&format!("set stv6888 v_size+=1 --lease {lease}")).unwrap();
    assert_eq!(folder.sent("stv6888"), "0747");
    let record = whole_log(&bench).await.pop().unwrap();
    assert_eq!([record.unit, record.mode], ["SN-2", "640x480"]);

    let held = bench.device("an5163k");
    held.resync().await.unwrap();
    assert_eq!(held.inspect().await.unwrap().settings["contrast"], 0);
    held.start().await.unwrap();
    assert_eq!(held.inspect().await.unwrap().settings["contrast"], 41);

    refused(bench.device("cxa1870s").start().await, ErrorReason::Tripped);
    assert_eq!(import(&bench, "svga", "stv6888", "v_size = 90").await.unwrap().version, 3);
    assert_verifies(&server);
}

#[tokio::test]
async fn a_device_that_the_release_left_running_is_stopped_at_shutdown() {
    let folder = killed_station();
    assert!(Process::server(&folder).terminate().success());
    assert_ne!(folder.sent("stv6888"), "");
    let log = Rig::on(folder).await.log().await;
    let stop = log.iter().rfind(|record| record.device == "stv6888").unwrap();
    assert_eq!((stop.action.as_str(), stop.result()), ("stop", RequestResult::Ok));
}

async fn released_line() -> Option<Postgres> {
    let line = Postgres::new().await?;
    let dump = sqlx::AssertSqlSafe(fs::read_to_string(fixture("line.sql")).unwrap());
    sqlx::raw_sql(dump).execute(&mut line.connect().await).await.unwrap();
    Some(line)
}

async fn join(line: &Postgres, folder: &Folder) -> Process {
    let setting = format!("line = {{ url = '{}' }}\nlisten =", line.url("admin"));
    folder.edit_config("listen =", &setting);
    let server = Process::server(folder);
    until_forwarded(&server).await;
    server
}

async fn until_forwarded(server: &Process) {
    let bench = server.connect().await;
    until("an empty backlog", async || {
        let status = bench.line_status().await.unwrap();
        (status.state(), status.backlog) == (v1::LineState::Online, 0)
    })
    .await;
}

#[tokio::test]
async fn a_new_station_lists_the_units_that_the_release_sent_to_the_line() {
    let Some(line) = released_line().await else { return };
    let folder = Folder::new("", "");
    let server = join(&line, &folder).await;
    let listed = crate::results::agreeing_list(&server.connect().await).await;
    assert_eq!(listed, ["SN-2 unspecified 0", "SN-1 fail 1"]);
}

#[tokio::test]
async fn the_lines_views_keep_their_rows_when_a_new_station_joins() {
    let Some(line) = released_line().await else { return };
    let folder = Folder::new("", "");
    let server = join(&line, &folder).await;

    let rows = released("views.jsonl");
    for view in ["final_values", "control_spread", "measurements", "records", "stations"] {
        let sql = format!(
            "SET timezone = UTC; SELECT to_jsonb(each)::text FROM {view} AS each WHERE station <> 'test'"
        );
        let today = parse_lines(&line.query(&sql).await.join("\n"));
        let expected: Vec<_> = rows.iter().filter(|row| row["view"] == view).collect();
        assert_eq!(today.len(), expected.len(), "{view}");
        for row in expected.into_iter().map(|each| each["row"].as_object().unwrap()) {
            let is_kept =
                |found: &Value| row.iter().all(|(key, value)| found.get(key) == Some(value));
            assert!(today.iter().any(is_kept), "{view} has lost {row:?}");
        }
    }

    server.run("unit restore SN-1 --device stv6888 --mode 640x480").unwrap();
    assert_eq!(setting(&server.connect().await.device("stv6888"), "v_size").await, 72);
    until("the released profile", async || server.run("profile show line/vga").is_ok()).await;
}

#[tokio::test]
async fn the_killed_station_catches_up_with_the_line_and_carries_on() {
    let Some(line) = released_line().await else { return };
    let forwarded = async || -> usize {
        let count = "SELECT count(*)::text FROM records WHERE station = 'second'";
        line.query(count).await[0].parse().unwrap()
    };
    assert!(forwarded().await < released("export.jsonl").len());
    let folder = killed_station();
    let server = join(&line, &folder).await;
    assert_answers(&server, "on-line.jsonl");

    server.run("lease break stv6888 --reason over").unwrap();
    server.run("unit end SN-2 pass").unwrap();
    until_forwarded(&server).await;
    assert_eq!(forwarded().await, export(&server).len());
    let position = "SELECT value::text FROM final_values \
        WHERE unit = 'SN-2' AND mode = '640x480' AND field = 'h_pos'";
    assert_eq!(line.query(position).await, ["36"]);
}
