//! The one connection that writes the log.

use std::fs::File;
use std::path::{Path, PathBuf};

use sqlx::{Connection, QueryBuilder, Sqlite, SqliteConnection};

use super::chain::{Head, Kind};
use super::file::{self, Harm, OpenError, Witness};
use super::writer::Entry;
use super::{Document, LogError, index};

/// Keeps a statement well under SQLite's limit on parameters.
const ROWS_PER_INSERT: usize = 500;
/// Larger batches vary too much in size for their statements to be worth keeping.
const CACHED_ROWS: usize = 8;

pub(super) struct Store {
    path: PathBuf,
    open: Option<Open>,
    end: End,
    _claim: File,
}

struct Open {
    connection: SqliteConnection,
    witness: Witness,
}

/// Where the log ends.
#[derive(Clone, Debug, Default, PartialEq)]
struct End {
    head: Head,
    seq: u64,
}

impl Store {
    pub async fn open(path: &Path) -> Result<Self, OpenError> {
        let failed = |cause| OpenError { path: path.to_owned(), cause };
        let (path, claim) = file::claim(path).map_err(failed)?;
        let (open, end) = Open::new(&path).await.map_err(failed)?;
        Ok(Self { path, open: Some(open), end, _claim: claim })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn last_seq(&self) -> u64 {
        self.end.seq
    }

    /// Commits entries, each with its seq, and documents in one transaction and one trip to
    /// SQLite's thread. It is synced if it holds an intent.
    pub async fn append(
        &mut self,
        entries: &[(u64, &Entry)],
        documents: &[&Document],
    ) -> Result<(), LogError> {
        let synced = entries.iter().any(|(_, entry)| entry.kind == Kind::Intent);
        let mut end = self.end.clone();
        let mut sql = QueryBuilder::<Sqlite>::new("PRAGMA synchronous = ");
        sql.push(if synced { "FULL" } else { "NORMAL" }).push("; BEGIN IMMEDIATE;");
        for chunk in entries.chunks(ROWS_PER_INSERT) {
            sql.push("INSERT INTO entries (link, seq, kind, request_id, body, hash) ");
            sql.push_values(chunk, |mut row, &(seq, entry)| {
                end.head = end.head.extend(entry.kind.name(), seq, entry.body.as_bytes());
                end.seq = end.seq.max(seq);
                row.push_bind(end.head.link.cast_signed()).push_bind(seq.cast_signed());
                row.push_bind(entry.kind.name()).push_bind(&entry.request_id);
                row.push_bind(&entry.body).push_bind(&end.head.hash[..]);
            });
            sql.push(";");
        }
        for chunk in documents.chunks(ROWS_PER_INSERT) {
            sql.push("INSERT INTO documents (key, body) ");
            sql.push_values(chunk, |mut row, document| {
                row.push_bind(&document.key).push_bind(&document.body);
            });
            sql.push(" ON CONFLICT DO UPDATE SET body = excluded.body;");
        }
        let query = sql.push("COMMIT").build().persistent(entries.len() <= CACHED_ROWS);
        let connection = self.connection().await?;
        let result = query.execute(&mut *connection).await;
        settle(connection, result).await?;
        self.end = end;
        Ok(())
    }

    /// Indexes the records that are new since the last time, and syncs.
    pub async fn index(&mut self) -> Result<(), LogError> {
        self.execute(index::CATCH_UP).await
    }

    /// Finds out whether a write could begin, without wearing the disk.
    pub async fn probe(&mut self) -> Result<(), LogError> {
        self.execute("BEGIN IMMEDIATE; ROLLBACK").await
    }

    pub async fn has_request_id(&mut self, id: &str) -> Result<bool, LogError> {
        let query =
            sqlx::query_scalar("SELECT count(*) FROM entries WHERE request_id = ?").bind(id);
        Ok(query.fetch_one(self.connection().await?).await?)
    }

    pub async fn close(&mut self) {
        if let Some(Open { connection, witness }) = self.open.take() {
            // It only fails to fold the WAL into the file, and the next opening does that.
            let _ = connection.close().await;
            drop(witness);
        }
    }

    async fn execute(&mut self, sql: &'static str) -> Result<(), LogError> {
        let connection = self.connection().await?;
        let result = sqlx::query(sql).execute(&mut *connection).await;
        settle(connection, result).await
    }

    /// The connection, once its files are known to be the ones at the log's path.
    async fn connection(&mut self) -> Result<&mut SqliteConnection, LogError> {
        match self.open.as_ref().map(|open| open.witness.check()) {
            Some(Err(Harm::Damaged(cause))) => return Err(LogError::Unavailable(cause.into())),
            Some(Err(Harm::Replaced)) => self.close().await,
            Some(Ok(())) | None => {}
        }
        let open = match self.open.take() {
            Some(open) => open,
            None => self.reopen().await.map_err(LogError::Unavailable)?,
        };
        Ok(&mut self.open.insert(open).connection)
    }

    async fn reopen(&mut self) -> Result<Open, String> {
        let (open, end) = Open::new(&self.path).await?;
        if end != self.end {
            return Err(format!(
                "the file was replaced by one that does not end with record {}; put the right one \
                 back, or restart the server to carry on from this one",
                self.end.seq
            ));
        }
        Ok(open)
    }
}

impl Open {
    async fn new(path: &Path) -> Result<(Self, End), String> {
        let mut connection = file::connect(path).await?;
        let last: Option<(i64, Vec<u8>, i64)> = sqlx::query_as(
            "SELECT link, hash, (SELECT max(seq) FROM entries) FROM entries \
             ORDER BY link DESC LIMIT 1",
        )
        .fetch_optional(&mut connection)
        .await
        .map_err(|error| file::explain(&error))?;
        let end = last.map_or_else(End::default, |(link, hash, seq)| End {
            head: Head::stored(link, &hash),
            seq: seq.cast_unsigned(),
        });
        let witness = Witness::new(path).map_err(|error| error.to_string())?;
        Ok((Self { connection, witness }, end))
    }
}

/// Leaves the connection outside any transaction, whatever happened in it.
async fn settle<T>(
    connection: &mut SqliteConnection,
    result: sqlx::Result<T>,
) -> Result<(), LogError> {
    let Err(error) = result else { return Ok(()) };
    // It fails if SQLite has already rolled back.
    let _ = sqlx::query("ROLLBACK").execute(connection).await;
    Err(match error.as_database_error() {
        Some(clash) if clash.is_unique_violation() && clash.message().contains("request_id") => {
            LogError::RepeatedId
        }
        _ => error.into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pragma acts when its statement is compiled, so a cached one could quietly do nothing.
    #[tokio::test]
    async fn every_intent_is_committed_with_a_full_sync() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = Store::open(&folder.path().join("log.db")).await.unwrap();
        for seq in 1..=3 {
            for (kind, level) in [(Kind::Intent, 2), (Kind::Outcome, 1)] {
                let entry = Entry { kind, request_id: None, body: "{}".into() };
                store.append(&[(seq, &entry)], &[]).await.unwrap();
                let query = sqlx::query_scalar::<_, i64>("PRAGMA synchronous").persistent(false);
                assert_eq!(
                    query.fetch_one(store.connection().await.unwrap()).await.unwrap(),
                    level
                );
            }
        }
    }
}
