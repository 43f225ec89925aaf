//! The one connection that writes the log.
//!
//! It is rusqlite's, and runs on the writer's own thread. sqlx, which migrates and reads the log,
//! would cross to another thread and back for each statement.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use prometheus_client::metrics::histogram::Histogram;
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, OptionalExtension, ffi};

use super::chain::{Head, Kind};
use super::file::{self, FileFault, FileIdentity, OpenError};
use super::wal::{self, Extent};
use super::writer::Entry;
use super::{Document, LogError, Progress, index};
use crate::file_lock::FileLock;

pub(super) struct Store {
    path: PathBuf,
    open: Option<Open>,
    end: End,
    pub sync_times: Histogram,
    pub progress: Arc<Mutex<Progress>>,
    /// How often the files have been opened anew, which tells the readers to do the same.
    pub reopenings: Arc<AtomicU64>,
    /// Last, so that the connection has closed before another server can get in.
    _lock: FileLock,
}

/// The fields are dropped in this order, as `FileIdentity` needs.
struct Open {
    connection: Connection,
    identity: FileIdentity,
    /// A sync has failed, and no later one means anything until the files are written again.
    needs_repair: bool,
}

/// Where the log ends.
#[derive(Clone, Debug, Default, PartialEq)]
struct End {
    head: Head,
    seq: u64,
}

/// What a commit must survive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Survives {
    Crash,
    /// This covers every commit before it, too.
    PowerCut,
}

impl Store {
    pub async fn open(path: &Path) -> Result<Self, OpenError> {
        let failed = |cause| OpenError { path: path.to_owned(), cause };
        let (path, lock) = file::claim(path).map_err(failed)?;
        wal::rewrite(&file::beside(&path, "-wal"))
            .map_err(|error| failed(format!("cannot sync it: {error}; check the disk")))?;
        let migrated = file::migrate(&path).await.map_err(failed)?;
        let opened = Open::new(&path);
        // Closed second: the last connection to close would delete the WAL, only to have it made again.
        let _ = sqlx::Connection::close(migrated).await;
        let (open, end) = opened.map_err(|error| failed(error.to_string()))?;
        let progress =
            Arc::new(Mutex::new(Progress { link: end.head.link, seq: end.seq, synced: 0 }));
        let mut store = Self {
            path,
            open: Some(open),
            end,
            progress,
            sync_times: crate::metrics::times(),
            reopenings: Arc::default(),
            _lock: lock,
        };
        // Otherwise a run of crashes would grow the WAL, which every start-up has to read.
        store.checkpoint().map_err(|error| failed(error.to_string()))?;
        Ok(store)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn last_seq(&self) -> u64 {
        self.end.seq
    }

    /// Commits entries, each with its seq, and documents. It is synced if it holds an intent.
    pub fn append(
        &mut self,
        entries: &[(u64, &Entry)],
        documents: &[&Document],
    ) -> Result<(), LogError> {
        let has_intent = entries.iter().any(|(_, entry)| entry.kind == Kind::Intent);
        let (mut end, began) = (self.end.clone(), Instant::now());
        let survives = if has_intent { Survives::PowerCut } else { Survives::Crash };
        self.transact(survives, |connection| {
            let mut insert = connection.prepare_cached(
                "INSERT INTO entries (link, seq, kind, request_id, body, hash) VALUES (?, ?, ?, ?, ?, ?)",
            )?;
            for &(seq, Entry { kind, request_id, body }) in entries {
                end = End { head: end.head.extend(kind.name(), seq, body.as_bytes()), seq: end.seq.max(seq) };
                let (link, seq) = (end.head.link.cast_signed(), seq.cast_signed());
                insert.execute((link, seq, kind.name(), request_id, body, end.head.hash))?;
            }
            documents.iter().try_for_each(|Document { key, body }| {
                let sql = "INSERT INTO documents VALUES (?, ?) ON CONFLICT DO UPDATE SET body = excluded.body";
                connection.prepare_cached(sql)?.execute((key, body)).map(drop)
            })
        })?;
        self.end = end;
        self.announce(survives);
        if has_intent {
            self.sync_times.observe(began.elapsed().as_secs_f64());
        }
        Ok(())
    }

    /// Indexes the records that are new since the last time.
    pub fn index(&mut self, survives: Survives) -> Result<(), LogError> {
        self.transact(survives, index::catch_up).inspect(|()| self.announce(survives))
    }

    fn announce(&self, survives: Survives) {
        let (mut progress, link) = (self.progress.lock(), self.end.head.link);
        let synced = if survives == Survives::PowerCut { link } else { progress.synced };
        *progress = Progress { link, seq: self.end.seq, synced };
    }

    /// Folds the WAL into the file, so that the next commit reuses it from its start.
    pub fn checkpoint(&mut self) -> Result<(), LogError> {
        let open = self.usable()?;
        match open.checkpoint("PASSIVE") {
            Err(error) if open.needs_repair => return Err(error),
            // If the disk is full, the WAL takes the commits for as long as it has room.
            Err(error) => tracing::warn!(%error, "cannot checkpoint the audit log"),
            Ok(_) => {}
        }
        Ok(())
    }

    /// Finds out whether a write could begin, without wearing the disk.
    pub fn probe(&mut self) -> Result<(), LogError> {
        self.transact(Survives::Crash, |_| Ok(()))
    }

    pub fn has_request_id(&mut self, id: &str) -> Result<bool, LogError> {
        let mut query = self
            .usable()?
            .connection
            .prepare_cached("SELECT 1 FROM entries WHERE request_id = ?")?;
        Ok(query.exists([id])?)
    }

    /// Leaves the connection outside any transaction, whatever happens in this one.
    fn transact(
        &mut self,
        survives: Survives,
        work: impl FnOnce(&Connection) -> rusqlite::Result<()>,
    ) -> Result<(), LogError> {
        let open = self.usable()?;
        let connection = &open.connection;
        // Never cached: a pragma acts when it is compiled.
        connection.execute_batch(match survives {
            Survives::Crash => "PRAGMA synchronous = NORMAL",
            Survives::PowerCut => "PRAGMA synchronous = FULL",
        })?;
        let run = |sql| connection.prepare_cached(sql)?.execute([]).map(drop);
        let result =
            run("BEGIN IMMEDIATE").and_then(|()| work(connection)).and_then(|()| run("COMMIT"));
        let rolled_back = if connection.is_autocommit() { Ok(()) } else { run("ROLLBACK") };
        open.note(result.and(rolled_back))
    }

    /// The connection, once its files are the ones at the log's path, and are sound on the disk.
    fn usable(&mut self) -> Result<&mut Open, LogError> {
        if let Some(open) = &mut self.open {
            match open.identity.check() {
                Err(FileFault::Damaged(cause)) => return Err(LogError::Unavailable(cause.into())),
                Err(FileFault::Replaced) => self.open = None,
                Err(FileFault::WalGone) => {
                    open.empty_wal()?;
                    self.open = None;
                }
                Ok(()) if open.needs_repair => open.repair()?,
                Ok(()) => {}
            }
        }
        if self.open.is_none() {
            self.open = Some(self.reopen()?);
            self.reopenings.fetch_add(1, Ordering::Release);
        }
        Ok(self.open.as_mut().expect("it was just opened"))
    }

    fn reopen(&self) -> Result<Open, LogError> {
        let (open, end) = Open::new(&self.path)?;
        if end != self.end {
            return Err(LogError::Unavailable(format!(
                "the file was replaced by one that does not end with record {}; put the right one \
                 back, or restart the server to carry on from this one",
                self.end.seq
            )));
        }
        Ok(open)
    }
}

impl Open {
    fn new(path: &Path) -> Result<(Self, End), LogError> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(path, flags)?;
        connection.busy_timeout(file::LOCK_WAIT)?;
        // The writer checkpoints after its replies, where SQLite would do it before them.
        connection.pragma_update(None, "wal_autocheckpoint", 0)?;
        connection.pragma_update(None, "journal_size_limit", 16 << 20)?;
        connection.pragma_update(None, "journal_mode", "WAL")?;
        let last = connection.query_row(
            "SELECT link, CAST(hash AS BLOB), (SELECT max(seq) FROM entries) FROM entries \
             ORDER BY link DESC LIMIT 1",
            [],
            |row| {
                let head = Head::stored(row.get(0)?, &row.get::<_, Vec<u8>>(1)?);
                Ok(End { head, seq: i64::cast_unsigned(row.get(2)?) })
            },
        );
        let end = last.optional()?.unwrap_or_default();
        let identity =
            FileIdentity::new(path).map_err(|error| LogError::Unavailable(error.to_string()))?;
        Ok((Self { connection, identity, needs_repair: false }, end))
    }

    /// Every call that can sync passes its result through here.
    fn note<T>(&mut self, result: rusqlite::Result<T>) -> Result<T, LogError> {
        let error = result.as_ref().err().and_then(rusqlite::Error::sqlite_error);
        if error.is_some_and(|error| error.extended_code == ffi::SQLITE_IOERR_FSYNC) {
            self.set_needs_repair(true)?;
        }
        Ok(result?)
    }

    /// Closing would otherwise make a checkpoint, and delete the only whole copy of some pages.
    fn set_needs_repair(&mut self, needs_repair: bool) -> Result<(), LogError> {
        self.needs_repair = needs_repair;
        self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, needs_repair)?;
        Ok(())
    }

    /// Gives nothing if a reader or another writer kept it from doing all that its mode asks.
    fn checkpoint(&mut self, mode: &str) -> Result<Option<Extent>, LogError> {
        let result =
            self.connection.query_row(&format!("PRAGMA wal_checkpoint({mode})"), [], |row| {
                let is_busy: bool = row.get(0)?;
                let extent = || Ok(Extent { committed: row.get(1)?, copied: row.get(2)? });
                (!is_busy).then(extent).transpose()
            });
        self.note(result)
    }

    fn repair(&mut self) -> Result<(), LogError> {
        let extent = self.checkpoint("NOOP")?.ok_or_else(in_use)?;
        self.connection.execute_batch("BEGIN IMMEDIATE")?;
        let repaired = wal::repair(&self.identity.wal, &self.identity.database, extent);
        self.connection.execute_batch("ROLLBACK")?;
        repaired.map_err(|error| {
            LogError::Unavailable(match error.kind() {
                ErrorKind::InvalidData => format!("a sync failed, and {error}"),
                _ => format!("a sync failed ({error}); check the disk and its free space"),
            })
        })?;
        self.set_needs_repair(false)
    }

    /// Saves the commits of a WAL that only this connection can still reach. Closing does that
    /// only for the last connection, and a line's forwarder always has another.
    fn empty_wal(&mut self) -> Result<(), LogError> {
        if self.needs_repair {
            self.repair()?;
        }
        self.checkpoint("TRUNCATE")?.map(drop).ok_or_else(in_use)
    }
}

fn in_use() -> LogError {
    LogError::Unavailable(
        "a query is in the way of its repair; close any program that has it open".into(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn every_intent_is_committed_with_a_full_sync() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = Store::open(&folder.path().join("log.db")).await.unwrap();
        for seq in 1..=3 {
            for (kind, level) in [(Kind::Intent, 2), (Kind::Outcome, 1)] {
                let entry = Entry { kind, request_id: None, body: "{}".into() };
                store.append(&[(seq, &entry)], &[]).unwrap();
                let connection = &store.usable().unwrap().connection;
                let found: i64 =
                    connection.query_row("PRAGMA synchronous", [], |row| row.get(0)).unwrap();
                assert_eq!(found, level);
            }
        }
    }

    #[tokio::test]
    async fn a_repair_fails_for_as_long_as_the_kernel_gives_other_bytes_than_were_committed() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = Store::open(&folder.path().join("log.db")).await.unwrap();
        let entry = Entry { kind: Kind::Intent, request_id: None, body: "{}".into() };
        store.append(&[(1, &entry)], &[]).unwrap();
        let wal = folder.path().join("log.db-wal");
        let whole = std::fs::read(&wal).unwrap();
        store.usable().unwrap().set_needs_repair(true).unwrap();
        for place in [20, 35, 1500] {
            let mut other = whole.clone();
            other[place] ^= 1;
            for bytes in [&other[..], &whole[..place]] {
                std::fs::write(&wal, bytes).unwrap();
                let error = store.probe().unwrap_err().to_string();
                assert!(error.contains("restart the server"), "{error}");
            }
        }
        std::fs::write(&wal, whole).unwrap();
        store.append(&[(2, &entry)], &[]).unwrap();
    }
}
