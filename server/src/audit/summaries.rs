//! The file beside the log that has a summary of each unit.
//!
//! It is a database of its own, so that filling it never takes the log's lock or lengthens a sync
//! of the log. All of it can be made again from the log, so one that is damaged is simply deleted.

use std::path::{Path, PathBuf};
use std::time::Duration;

use prost::Message;
use rusqlite::{Connection, ErrorCode, OptionalExtension, Row};

use super::{Head, Log, file};
use crate::results::{ControlSpread, Controls, Layouts, Question, Scan, Summary};

/// Raise it when a summary would come out otherwise, and each station makes its file again.
const VERSION: i32 = 1;
const LOCK_WAIT: Duration = Duration::from_secs(5);

const SCHEMA: &str = "
CREATE TABLE units (
    unit    TEXT NOT NULL UNIQUE,
    time    INTEGER NOT NULL,  -- of its verdict
    first   INTEGER NOT NULL,  -- the times of its visits lie between these two
    last    INTEGER NOT NULL,
    summary BLOB NOT NULL
) STRICT;
CREATE INDEX units_by_time ON units (time, unit);
CREATE INDEX units_by_last ON units (last, first);
CREATE TABLE controls (unit TEXT NOT NULL UNIQUE, controls BLOB NOT NULL) STRICT;
CREATE TABLE layouts (id INTEGER PRIMARY KEY, layout BLOB NOT NULL) STRICT;
-- The summaries cover the log's chain up to here.
CREATE TABLE progress (link INTEGER NOT NULL, hash BLOB NOT NULL) STRICT;
INSERT INTO progress VALUES (0, zeroblob(32));";

#[derive(Debug, thiserror::Error)]
pub(crate) enum SummariesError {
    /// Making the file again will mend it.
    #[error("{0}")]
    Damaged(String),
    #[error("{0}")]
    Unavailable(String),
}

impl From<rusqlite::Error> for SummariesError {
    fn from(error: rusqlite::Error) -> Self {
        let (code, message) = (error.sqlite_error(), error.to_string());
        match code.map(|own| own.code) {
            // The last two are for a table or a value that is not as it was made.
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown)
            | None => Self::Damaged(message),
            Some(_) => {
                let code = code.map_or(0, |own| own.extended_code);
                Self::Unavailable(file::with_remedy(code, &message))
            }
        }
    }
}

type Result<T> = std::result::Result<T, SummariesError>;

impl Log {
    pub(crate) fn summaries_path(&self) -> PathBuf {
        file::beside(&self.path, "-results")
    }
}

/// Every call blocks.
pub(crate) struct Summaries(Connection);

impl Summaries {
    pub fn open(path: &Path) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.busy_timeout(LOCK_WAIT)?;
        // A power cut may take back the last commits, each together with its progress.
        connection.execute_batch("PRAGMA synchronous = NORMAL; PRAGMA cache_size = -512")?;
        Ok(Self(connection))
    }

    /// Makes the tables of a new file, and says how far the summaries go.
    pub fn prepare(&mut self) -> Result<Head> {
        match self.0.pragma_query_value(None, "user_version", |row| row.get(0))? {
            VERSION => {}
            0 => self.0.execute_batch(&format!(
                "PRAGMA journal_mode = WAL; BEGIN; {SCHEMA} PRAGMA user_version = {VERSION}; COMMIT"
            ))?,
            _ => return Err(SummariesError::Damaged("another release made it".into())),
        }
        let head = |row: &Row| Ok(Head::stored(row.get(0)?, &row.get::<_, Vec<u8>>(1)?));
        Ok(self.0.query_row("SELECT link, hash FROM progress", [], head)?)
    }

    pub fn delete(path: &Path) -> Result<()> {
        for suffix in ["-wal", "-shm", ""] {
            match std::fs::remove_file(file::beside(path, suffix)) {
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                    return Err(SummariesError::Unavailable(error.to_string()));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Stores these units in place of what it had of them, and that it now goes up to `head`.
    pub fn save(
        &mut self,
        units: &[(Summary, Controls)],
        layouts: &Layouts,
        head: &Head,
    ) -> Result<()> {
        let all = self.0.transaction()?;
        for (summary, controls) in units {
            let (serial, [time, first, last]) = (&summary.serial, summary.times());
            all.prepare_cached("INSERT OR REPLACE INTO units VALUES (?, ?, ?, ?, ?)")?
                .execute((serial, time, first, last, summary.encode_to_vec()))?;
            all.prepare_cached("INSERT OR REPLACE INTO controls VALUES (?, ?)")?
                .execute((serial, controls.encode_to_vec()))?;
        }
        for (id, layout) in layouts.iter() {
            all.prepare_cached("INSERT OR IGNORE INTO layouts VALUES (?, ?)")?
                .execute((id, layout.encode_to_vec()))?;
        }
        all.execute(
            "UPDATE progress SET link = ?, hash = ?",
            (head.link.cast_signed(), head.hash),
        )?;
        Ok(all.commit()?)
    }

    /// One statement, so that it sees every unit once whatever is saved meanwhile.
    pub fn answer(&self, question: &mut impl Question) -> Result<()> {
        let (scan, mut layouts) = (question.scan(), Layouts::default());
        let mut query = self.0.prepare(match scan {
            Scan::Period { since: i64::MIN, .. } => {
                "SELECT summary FROM units NOT INDEXED WHERE last >= ? AND first < ?"
            }
            Scan::Period { .. } => "SELECT summary FROM units WHERE last >= ? AND first < ?",
            Scan::Newest { .. } => {
                "SELECT summary FROM units WHERE time >= ? AND (time, unit) < (?, ?) \
                 ORDER BY time DESC, unit DESC"
            }
        })?;
        let mut rows = match &scan {
            Scan::Period { since, until } => query.query((since, until))?,
            Scan::Newest { since, after: (time, serial) } => query.query((since, time, serial))?,
        };
        while let Some(row) = rows.next()? {
            let summary: Summary = decode(row)?;
            if matches!(scan, Scan::Period { .. }) {
                self.load(summary.layouts(), &mut layouts)?;
            }
            if !question.take(&summary, &layouts) {
                break;
            }
        }
        Ok(())
    }

    pub fn spread(&self, spread: &mut ControlSpread) -> Result<()> {
        // The newest first, so that old days are passed over.
        let mut query = self.0.prepare("SELECT controls FROM controls ORDER BY rowid DESC")?;
        let (mut rows, mut layouts) = (query.query([])?, Layouts::default());
        while let Some(row) = rows.next()? {
            let controls: Controls = decode(row)?;
            self.load(controls.layouts(), &mut layouts)?;
            spread.take(controls, &layouts);
        }
        Ok(())
    }

    fn load(&self, ids: impl Iterator<Item = i64>, layouts: &mut Layouts) -> Result<()> {
        for id in layouts.missing(ids) {
            let mut query = self.0.prepare_cached("SELECT layout FROM layouts WHERE id = ?")?;
            let layout = query.query_row([id], |row| Ok(decode(row))).optional()?;
            let lost = || Err(SummariesError::Damaged("it has lost a row".into()));
            layouts.insert(id, layout.unwrap_or_else(lost)?);
        }
        Ok(())
    }
}

fn decode<T: Message + Default>(row: &Row) -> Result<T> {
    let damaged = |error: &dyn std::error::Error| SummariesError::Damaged(error.to_string());
    let bytes = row.get_ref(0)?.as_blob().map_err(|error| damaged(&error))?;
    T::decode(bytes).map_err(|error| damaged(&error))
}
