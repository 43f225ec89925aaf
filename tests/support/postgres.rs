//! A temporary PostgreSQL on loopback. The benchmarks use this file too.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use rustix::process::{Pid, Signal, geteuid, kill_process};
use sqlx::{Connection, PgConnection};
use tempfile::TempDir;

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Postgres {
    server: Option<Child>,
    programs: PathBuf,
    folder: TempDir,
    port: u16,
}

/// On the path, or where Debian keeps them.
fn programs() -> Option<PathBuf> {
    let debian = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut folders =
        std::env::split_paths(&path).chain(debian.map(|each| each.path().join("bin")));
    let needed = ["initdb", "postgres", "pg_basebackup"];
    folders.find(|folder| needed.iter().all(|program| folder.join(program).exists()))
}

/// Says that a test lacks a program, or fails it if `CRTBENCH_NEED_POSTGRES` is set.
pub fn skip(program: &str) {
    assert!(std::env::var_os("CRTBENCH_NEED_POSTGRES").is_none(), "{program} is not installed");
    let name = std::thread::current().name().unwrap_or_default().to_owned();
    // Not `eprintln`, which the test harness would hide.
    let _ = writeln!(io::stderr(), "SKIPPED {name}: {program} is not installed");
}

impl Postgres {
    /// Gives nothing if it is not installed.
    pub async fn new() -> Option<Self> {
        let Some(programs) = programs() else {
            skip("PostgreSQL");
            return None;
        };
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut own = Self { server: None, programs, folder: tempfile::tempdir().unwrap(), port };
        hand_over(own.folder.path());
        let settings =
            ["--no-sync", "--auth=trust", "--username=admin", "--encoding=UTF8", "--no-locale"];
        assert!(own.command("initdb").args(settings).status().unwrap().success());
        own.start().await;
        Some(own)
    }

    pub async fn start(&mut self) {
        let mut command = self.command("postgres");
        command.args(["-h", "127.0.0.1", "-k", "", "-p", &self.port.to_string()]);
        self.server = Some(command.spawn().unwrap());
        while PgConnection::connect(&self.url("admin")).await.is_err() {
            let has_ended = self.server.as_mut().unwrap().try_wait().unwrap().is_some();
            assert!(!has_ended, "{}", fs::read_to_string(self.folder.path().join("log")).unwrap());
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Ends every one of its processes at once, so that it has to recover as from a crash.
    pub fn kill(&mut self) {
        if let Some(mut server) = self.server.take() {
            let _ = kill_process(Pid::from_child(&server), Signal::QUIT);
            let _ = server.wait();
        }
    }

    /// Shuts it down cleanly.
    pub fn stop(&mut self) {
        let mut server = self.server.take().unwrap();
        kill_process(Pid::from_child(&server), Signal::INT).unwrap();
        assert!(server.wait().unwrap().success());
    }

    /// Makes a standby that gets nothing of what happens from now on.
    pub fn make_standby(&self) {
        let mut backup = self.command("pg_basebackup");
        backup.args(["-D", "standby", "--no-sync", "--checkpoint=fast", "-d", &self.url("admin")]);
        assert!(backup.status().unwrap().success());
        File::create(self.folder.path().join("standby/standby.signal")).unwrap();
    }

    /// Kills it, and starts the standby at its address, not yet promoted.
    pub async fn switch_to_standby(&mut self) {
        self.kill();
        let [data, lost, standby] =
            ["data", "lost", "standby"].map(|name| self.folder.path().join(name));
        fs::rename(&data, lost).unwrap();
        fs::rename(standby, data).unwrap();
        self.start().await;
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn url(&self, user: &str) -> String {
        format!("postgres://{user}@127.0.0.1:{}/postgres", self.port)
    }

    pub async fn connect(&self) -> PgConnection {
        PgConnection::connect(&self.url("admin")).await.unwrap()
    }

    /// The first column of each row, which must be text.
    pub async fn query(&self, sql: &str) -> Vec<String> {
        let rows = sqlx::raw_sql(sqlx::AssertSqlSafe(sql.to_owned()));
        let rows = rows.fetch_all(&mut self.connect().await).await.unwrap();
        rows.iter().map(|row| sqlx::Row::get(row, 0)).collect()
    }

    /// Puts a private file in its data folder.
    pub fn write(&self, name: &str, content: &[u8]) {
        let path = self.folder.path().join("data").join(name);
        fs::write(&path, content).unwrap();
        fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
        hand_over(&path);
    }

    fn command(&self, program: &str) -> Command {
        let log = File::create(self.folder.path().join("log")).unwrap();
        let mut command = Command::new(self.programs.join(program));
        command.current_dir(&self.folder).args(["-D", "data"]);
        command.stdout(log.try_clone().unwrap()).stderr(log);
        drop_root(&mut command);
        command
    }
}

pub fn drop_root(command: &mut Command) {
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
}

pub fn hand_over(path: &Path) {
    if geteuid().is_root() {
        std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.kill();
    }
}
