//! Stations that share a real PostgreSQL.

mod certificates;
mod conflicts;
mod eeproms;
mod failover;
mod forwarding;
mod long_units;
mod models;
mod pgbouncer;
mod results;
mod roles;
mod sharing;
mod units;
mod verdicts;

use crtbench_client::v1::LineState;
use sqlx::Connection;

use crate::audit::open_database;
use crate::support::postgres::Postgres;
use crate::support::*;

/// A database, or else the end of the test.
macro_rules! postgres {
    () => {
        match Postgres::new().await {
            Some(postgres) => postgres,
            None => return,
        }
    };
}
use postgres;

/// A station that logs in under its own name, so that it can be cut off alone.
async fn folder(line: &Postgres, name: &str) -> Folder {
    let role = format!("CREATE ROLE {name} SUPERUSER LOGIN");
    line.query(&format!("DO $$ BEGIN {role}; EXCEPTION WHEN duplicate_object THEN END $$")).await;
    folder_at(&line.url(name), name)
}

fn folder_at(url: &str, name: &str) -> Folder {
    let folder = Folder::new(&format!("line = {{ url = '{url}' }}"), "");
    folder.edit_config("station = 'test'", &format!("station = '{name}'"));
    folder
}

async fn station(line: &Postgres, name: &str) -> Rig {
    let rig = Rig::on(folder(line, name).await).await;
    until_sent(&rig).await;
    rig
}

async fn cut_off(line: &Postgres, name: &str) {
    line.query(&format!("ALTER ROLE {name} NOLOGIN")).await;
    let sessions = format!("FROM pg_stat_activity WHERE usename = '{name}'");
    line.query(&format!("SELECT pg_terminate_backend(pid, 5000)::text {sessions}")).await;
}

async fn let_in(line: &Postgres, name: &str) {
    line.query(&format!("ALTER ROLE {name} LOGIN")).await;
}

async fn until_sent(bench: &Bench) {
    until("an empty backlog", async || {
        let status = bench.line_status().await.unwrap();
        (status.state(), status.backlog) == (LineState::Online, 0)
    })
    .await;
}

async fn until_problem(bench: &Bench, state: LineState, part: &str) {
    until(part, async || {
        let status = bench.line_status().await.unwrap();
        status.state() == state && status.problem.contains(part)
    })
    .await;
}

/// All that `--check` prints.
fn check(folder: &Folder) -> String {
    printed(Process::command(folder).arg("--check"))
}

fn printed(command: &mut std::process::Command) -> String {
    let output = command.output().unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
}

/// The command in a message that begins with these words.
#[track_caller]
fn remedy<'a>(message: &'a str, start: &str) -> &'a str {
    let found = message.split('`').find(|part| part.starts_with(start));
    found.unwrap_or_else(|| panic!("no `{start}` in: {message}"))
}

/// Releases a height as `line/p`, and gives its version.
async fn release(bench: &Bench, v_size: u32) -> Result<u32, Error> {
    import(bench, "p", "stv6888", &format!("v_size = {v_size}")).await?;
    Ok(bench.release_profile(latest("p"), Default::default()).await?.profile.unwrap().version)
}

/// Begins a unit on the STV6888 and sets its height.
async fn adjust(bench: &Bench, serial: &str, v_size: u32) {
    bench.unit(serial).begin(["stv6888"]).await.unwrap();
    bench.device("stv6888").initialize([code("v_size", v_size)]).await.unwrap();
}

async fn visit(bench: &Bench, serial: &str, v_size: u32) {
    adjust(bench, serial, v_size).await;
    bench.unit(serial).end(v1::Verdict::Pass).await.unwrap();
    // Visits less than a round trip apart have no certain order, and no real set moves that fast.
    tokio::time::sleep(std::time::Duration::from_millis(50)).await;
}

const FINAL_SIZE: &str =
    "SELECT value::text FROM final_values WHERE field = 'v_size' ORDER BY chip";
const ENTRY: &str = "link || ' ' || seq || ' ' || kind || ' ' || body || ' '";

async fn own_entries(folder: &Folder) -> Vec<String> {
    let sql = format!("SELECT {ENTRY} || lower(hex(hash)) FROM entries ORDER BY link");
    let mut file = open_database(folder).await;
    let entries = sqlx::query_scalar(sqlx::AssertSqlSafe(sql)).fetch_all(&mut file).await.unwrap();
    file.close().await.unwrap();
    entries
}

async fn copied_entries(line: &Postgres, station: &str) -> Vec<String> {
    line.query(&format!(
        "SELECT {ENTRY} || encode(hash, 'hex') FROM entries \
         WHERE log IN (SELECT id FROM logs WHERE station = '{station}') ORDER BY log, link"
    ))
    .await
}
