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
use rusqlite::{Connection, OpenFlags, ffi};

use super::chain::Kind;
use super::file::{self, FileFault, FileIdentity, OpenError};
use super::tail::{Batch, End, Tail};
use super::wal::{self, Extent};
use super::{LogError, Progress, Slowness, index};
use crate::file_lock::FileLock;

pub(super) struct Store {
    path: PathBuf,
    open: Option<Open>,
    end: End,
    pub sync_times: Histogram,
    pub slowness: Slowness,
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
    tail: Tail,
    /// What the connection's commits are set to survive.
    survives: Option<Survives>,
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
            slowness: Slowness::default(),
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

    /// Commits a batch. It is synced if it holds an intent.
    pub fn append(&mut self, batch: Batch) -> Result<(), LogError> {
        let has_intent = batch.entries.iter().any(|(_, entry)| entry.kind == Kind::Intent);
        let (end, began) = (self.end.clone(), Instant::now());
        let survives = if has_intent { Survives::PowerCut } else { Survives::Crash };
        let open = self.usable()?;
        let end =
            open.transact(survives, |connection, tail| tail.write(connection, batch, &end))?;
        open.tail.remember(batch);
        self.end = end;
        self.announce(survives);
        if has_intent {
            let time = began.elapsed();
            self.sync_times.observe(time.as_secs_f64());
            self.slowness.observe(time);
        }
        Ok(())
    }

    /// Indexes the records that are new since the last time.
    pub fn index(&mut self, survives: Survives) -> Result<(), LogError> {
        let open = self.usable()?;
        open.transact(survives, |connection, _| Ok(index::catch_up(connection)?))?;
        open.tail = Tail::default();
        self.announce(survives);
        Ok(())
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
        self.usable()?.transact(Survives::Crash, |_, _| Ok(()))
    }

    pub fn has_request_id(&mut self, id: &str) -> Result<bool, LogError> {
        let open = self.usable()?;
        Ok(open.tail.has_request_id(&open.connection, id)?)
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
        connection.set_prepared_statement_cache_capacity(32);
        // A spill would sync the WAL's header from inside a statement, where no failure is noted.
        connection.pragma_update(None, "cache_spill", false)?;
        // The writer checkpoints after its replies, where SQLite would do it before them.
        connection.pragma_update(None, "wal_autocheckpoint", 0)?;
        connection.pragma_update(None, "journal_size_limit", 16 << 20)?;
        connection.pragma_update(None, "journal_mode", "WAL")?;
        let (end, tail) = (End::read(&connection)?, Tail::read(&connection)?);
        let identity =
            FileIdentity::new(path).map_err(|error| LogError::Unavailable(error.to_string()))?;
        Ok((Self { connection, identity, needs_repair: false, tail, survives: None }, end))
    }

    /// Leaves the connection outside any transaction, whatever happens in this one.
    fn transact<T>(
        &mut self,
        survives: Survives,
        work: impl FnOnce(&Connection, &Tail) -> Result<T, LogError>,
    ) -> Result<T, LogError> {
        let connection = &self.connection;
        if self.survives != Some(survives) {
            // Never cached: a pragma acts when it is compiled.
            connection.execute_batch(match survives {
                Survives::Crash => "PRAGMA synchronous = NORMAL",
                Survives::PowerCut => "PRAGMA synchronous = FULL",
            })?;
            self.survives = Some(survives);
        }
        let run = |sql| connection.prepare_cached(sql)?.execute([]).map(drop);
        run("BEGIN IMMEDIATE")?;
        let done = work(connection, &self.tail);
        let committed = if done.is_ok() { run("COMMIT") } else { Ok(()) };
        let rolled_back = if connection.is_autocommit() { Ok(()) } else { run("ROLLBACK") };
        self.note(committed.and(rolled_back))?;
        done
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
    use crate::audit::submission::Entry;

    fn append(store: &mut Store, seq: u64, kind: Kind) {
        let entry = Entry { kind, request_id: None, body: "{}".into() };
        store.append(Batch { entries: &[(seq, &entry)], documents: &[] }).unwrap();
    }

    #[tokio::test]
    async fn every_intent_is_committed_with_a_full_sync() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = Store::open(&folder.path().join("log.db")).await.unwrap();
        for seq in 1..=3 {
            for (kind, level) in [(Kind::Intent, 2), (Kind::Outcome, 1)] {
                append(&mut store, seq, kind);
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
        // Two frames, so that the last place below is in the second.
        append(&mut store, 1, Kind::Intent);
        append(&mut store, 1, Kind::Outcome);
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
        append(&mut store, 2, Kind::Intent);
    }
}
