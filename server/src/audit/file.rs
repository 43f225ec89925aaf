//! The log's file: opening it, owning it, and noticing when it is no longer what it was.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};
use sqlx::migrate::{MigrateError, Migrator};
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, SqliteConnection};

use crate::file_lock::FileLock;

static MIGRATOR: Migrator = sqlx::migrate!("./migrations");

/// Short, because a Stop may be waiting behind the write.
pub(super) const LOCK_WAIT: Duration = Duration::from_millis(100);
const MAGIC: &[u8; 16] = b"SQLite format 3\0";

/// Why the server cannot use a database.
#[derive(Debug, thiserror::Error)]
#[error("cannot use the audit log {}: {cause}", path.display())]
pub struct OpenError {
    pub(super) path: PathBuf,
    pub(super) cause: String,
}

/// Keeps other servers out, and gives the path without its symbolic links.
pub(super) fn claim(path: &Path) -> Result<(PathBuf, FileLock), String> {
    let describe = |error: io::Error| match error.kind() {
        io::ErrorKind::NotFound => "its folder does not exist; create it".to_owned(),
        _ => error.to_string(),
    };
    // An existing file is not opened: closing it would release any SQLite locks on it.
    if !path.exists() {
        File::options().create(true).append(true).open(path).map_err(describe)?;
    }
    let path = fs::canonicalize(path).map_err(describe)?;
    if path.is_dir() {
        return Err("it is a folder; name a file in it".into());
    }
    let lock = File::create(beside(&path, "-lock")).map_err(describe)?;
    match FileLock::take(lock) {
        Ok(lock) => Ok((path, lock)),
        Err(TryLockError::WouldBlock) => {
            Err("another crtbench-server is using it; stop that one, \
            or give this one its own file with --database"
                .into())
        }
        Err(TryLockError::Error(error)) => Err(describe(error)),
    }
}

/// Refuses a file that is neither a database nor empty, and changes nothing. Never call it on a log
/// that this process has open: closing the file would release SQLite's locks.
pub fn check_header(path: &Path) -> Result<(), &'static str> {
    let mut header = [0; MAGIC.len()];
    match File::open(path).and_then(|file| file.read_at(&mut header, 0)) {
        Ok(1..) if header != *MAGIC => {
            Err("it is not a database; name another file, or restore a backup")
        }
        _ => Ok(()),
    }
}

pub(super) fn options(path: &Path) -> SqliteConnectOptions {
    SqliteConnectOptions::new().filename(path).busy_timeout(LOCK_WAIT).disable_statement_logging()
}

/// Brings the schema up to date.
pub(super) async fn migrate(path: &Path) -> Result<SqliteConnection, String> {
    let mut connection = options(path).connect().await.map_err(|error| explain(&error))?;
    let foreign: bool = sqlx::query_scalar(
        "SELECT count(*) > 0 AND NOT sum(name = '_sqlx_migrations') FROM sqlite_schema",
    )
    .fetch_one(&mut connection)
    .await
    .map_err(|error| explain(&error))?;
    if foreign {
        return Err("it is some other program's database; name another file".into());
    }
    // Each commit writes whole pages, for rows far smaller than the usual 4 KiB.
    let wal = sqlx::query("PRAGMA page_size = 1024; PRAGMA journal_mode = WAL")
        .execute(&mut connection)
        .await;
    wal.map_err(|error| explain(&error))?;
    // `run` would make this future impossible to spawn; `run_direct` is the same without that.
    MIGRATOR.run_direct(None, &mut connection, false).await.map_err(|error| match error {
        MigrateError::VersionMissing(version) => format!(
            "it was written by a newer crtbench (schema version {version}); upgrade this server"
        ),
        MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => explain(&error),
        other => format!("its schema is not one that this server knows: {other}"),
    })?;
    Ok(connection)
}

/// An SQLite error as a cause and a remedy.
pub(super) fn explain(error: &sqlx::Error) -> String {
    let Some(error) = error.as_database_error() else { return error.to_string() };
    with_remedy(
        error.code().and_then(|code| code.parse().ok()).unwrap_or_default(),
        error.message(),
    )
}

pub(super) fn with_remedy(code: i32, message: &str) -> String {
    let remedy = match code & 0xff {
        5 | 6 => "close the program that is holding it",
        8 | 14 => "check the file's and its folder's permissions",
        10 | 13 => "check the disk and its free space",
        11 | 26 => "the file is damaged; restore it from a backup",
        _ => return message.to_owned(),
    };
    format!("{message}; {remedy}")
}

/// What has happened to the files under an open connection.
pub(super) enum FileFault {
    /// The connection will be good again if the damage is undone.
    Damaged(&'static str),
    /// The path leads to another database now.
    Replaced,
    /// The database is the same, but its WAL has been deleted or replaced.
    WalGone,
}

/// The files that a connection opened. SQLite would go on committing to a deleted or
/// overwritten file, and those records would be lost.
///
/// Drop this after the connection: closing any descriptor releases SQLite's locks on the file.
pub(super) struct FileIdentity {
    pub database: File,
    pub wal: File,
    identities: [(PathBuf, (u64, u64)); 2],
}

impl FileIdentity {
    pub fn new(path: &Path) -> io::Result<Self> {
        let identify = |path: PathBuf| identity(&path).map(|identity| (path, identity));
        let wal = beside(path, "-wal");
        let identities = [identify(path.to_owned())?, identify(wal.clone())?];
        Ok(Self { wal: open_to_write(&wal)?, database: open_to_write(path)?, identities })
    }

    pub fn check(&self) -> Result<(), FileFault> {
        let [database, wal] =
            self.identities.each_ref().map(|(path, was)| Ok(identity(path)? == *was));
        let mut magic = [0; MAGIC.len()];
        match (database, wal) {
            (io::Result::Err(_), _) => Err(FileFault::Damaged("the file is gone; put it back")),
            (Ok(false), _) => Err(FileFault::Replaced),
            (_, Ok(false) | Err(_)) => Err(FileFault::WalGone),
            _ if self.database.read_exact_at(&mut magic, 0).is_err() || magic != *MAGIC => {
                Err(FileFault::Damaged("the file is damaged; restore it from a backup"))
            }
            _ => Ok(()),
        }
    }
}

/// It asks for no times: once they are looked at, Linux keeps them finer, and each sync costs more.
fn identity(path: &Path) -> io::Result<(u64, u64)> {
    let file = statx(CWD, path, AtFlags::empty(), StatxFlags::INO)?;
    Ok((makedev(file.stx_dev_major, file.stx_dev_minor), file.stx_ino))
}

pub(super) fn open_to_write(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path)
}

pub(super) fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
