//! Stations behind a stock PgBouncer.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use tempfile::TempDir;

use super::roles::{as_documented, work};
use super::*;
use crate::support::postgres::{drop_root, hand_over, skip};

struct PgBouncer {
    _process: Process,
    _folder: TempDir,
    port: u16,
}

impl PgBouncer {
    async fn before(line: &Postgres, mode: &str) -> Option<Self> {
        let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin";
        let mut programs = std::env::split_paths(&path).map(|folder| folder.join("pgbouncer"));
        let Some(program) = programs.find(|program| program.exists()) else {
            skip("PgBouncer");
            return None;
        };
        let folder = tempfile::tempdir().unwrap();
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = scram-sha-256\nauth_file = users\n\
             pool_mode = {mode}\n",
            line.port()
        );
        fs::write(folder.path().join("ini"), settings).unwrap();
        fs::write(folder.path().join("users"), "\"st3\" \"secret\"\n").unwrap();
        hand_over(folder.path());
        let mut command = Command::new(program);
        drop_root(command.current_dir(&folder).args(["--quiet", "ini"]));
        let process = Process::spawn(&mut command);
        until("PgBouncer", async || TcpStream::connect(("127.0.0.1", port)).is_ok()).await;
        Some(Self { _process: process, _folder: folder, port })
    }

    fn station(&self) -> Folder {
        folder_at(&format!("postgres://st3:secret@127.0.0.1:{}/line1", self.port), "st3")
    }
}

#[tokio::test]
async fn a_station_works_through_session_pooling() {
    let line = postgres!();
    let Some(pooler) = PgBouncer::before(&line, "session").await else { return };
    let _ = as_documented(&line).await;
    let folder = pooler.station();
    assert_has(&check(&folder), "is ready");
    // It now gets sessions that the check has used, and PgBouncer has reset.
    let rig = Rig::on(folder).await;
    work(&rig, 10).await;
    let rig = rig.restart().await;
    work(&rig, 20).await;
    line.query("DROP ROLE st3").await;
}

#[tokio::test]
async fn the_check_names_the_remedy_for_transaction_pooling() {
    let line = postgres!();
    let Some(pooler) = PgBouncer::before(&line, "transaction").await else { return };
    let _ = as_documented(&line).await;
    assert_has(&check(&pooler.station()), "`pool_mode = session`");
}
