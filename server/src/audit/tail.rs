//! Adding entries, and what the writer remembers of those that are not indexed yet.

use std::collections::{HashMap, HashSet};

use rusqlite::{Connection, OptionalExtension};

use super::chain::Head;
use super::edits::Edit;
use super::submission::Entry;
use super::{Document, LogError, index, json};

/// Where the log ends.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct End {
    pub head: Head,
    pub seq: u64,
}

impl End {
    pub fn read(connection: &Connection) -> rusqlite::Result<Self> {
        let sql = concat!(
            "SELECT link, CAST(hash AS BLOB), ",
            index::last_seq!(),
            " FROM entries ORDER BY link DESC LIMIT 1"
        );
        let last = connection.query_row(sql, [], |row| {
            let head = Head::stored(row.get(0)?, &row.get::<_, Vec<u8>>(1)?);
            Ok(Self { head, seq: i64::cast_unsigned(row.get(2)?) })
        });
        Ok(last.optional()?.unwrap_or_default())
    }
}

/// What is to be committed together.
#[derive(Clone, Copy)]
pub(super) struct Batch<'a> {
    /// Each with its seq.
    pub entries: &'a [(u64, &'a Entry)],
    /// No two have the same key.
    pub documents: &'a [&'a Document],
}

impl Batch<'_> {
    fn request_ids(&self) -> impl Iterator<Item = &String> {
        self.entries.iter().filter_map(|(_, entry)| entry.request_id.as_ref())
    }
}

/// A pass of the index empties it, so it stays small.
#[derive(Default)]
pub(super) struct Tail {
    request_ids: HashSet<String>,
    /// The bodies of the documents that have been saved, by key.
    documents: HashMap<String, String>,
}

impl Tail {
    pub fn read(connection: &Connection) -> rusqlite::Result<Self> {
        let mut ids = connection.prepare(
            "SELECT CAST(request_id AS BLOB) FROM entries \
             WHERE link > (SELECT link FROM search_progress) AND request_id IS NOT NULL",
        )?;
        let ids = ids.query_map([], |row| {
            Ok(String::from_utf8_lossy(&row.get::<_, Vec<u8>>(0)?).into_owned())
        })?;
        Ok(Self { request_ids: ids.collect::<Result<_, _>>()?, ..Self::default() })
    }

    /// Whether the log has it, in the tail or before.
    pub fn has_request_id(&self, connection: &Connection, id: &str) -> rusqlite::Result<bool> {
        let sql = "SELECT 1 FROM search_requests WHERE request_id = ?";
        Ok(self.request_ids.contains(id) || connection.prepare_cached(sql)?.exists([id])?)
    }

    /// Writes a batch after `end`, and gives the new end. It runs inside a transaction.
    pub fn write(&self, connection: &Connection, batch: Batch, end: &End) -> Result<End, LogError> {
        let mut seen = HashSet::new();
        for id in batch.request_ids() {
            if !seen.insert(id) || self.has_request_id(connection, id)? {
                return Err(LogError::RepeatedId);
            }
        }
        let last = end.head.link + batch.entries.len() as u64;
        let edits = self.save_documents(connection, batch, last)?;

        let mut insert = connection.prepare_cached(
            "INSERT INTO entries (link, seq, kind, request_id, body, hash, edits) \
             VALUES (?, ?, ?, ?, ?, ?, ?)",
        )?;
        let mut end = end.clone();
        for &(seq, Entry { kind, request_id, body }) in batch.entries {
            let head = end.head.extend(kind.name(), seq, body.as_bytes());
            let edits = (head.link == last && !edits.is_empty()).then(|| json(&edits));
            let (link, own_seq) = (head.link.cast_signed(), seq.cast_signed());
            insert.execute((link, own_seq, kind.name(), request_id, body, head.hash, edits))?;
            end = End { head, seq: end.seq.max(seq) };
        }
        Ok(end)
    }

    /// Writes the documents that must be written whole, and gives the others' edits.
    fn save_documents(
        &self,
        connection: &Connection,
        batch: Batch,
        link: u64,
    ) -> rusqlite::Result<Vec<Edit>> {
        let mut edits = Vec::new();
        for Document { key, body } in batch.documents {
            let old = self.documents.get(key).filter(|_| !batch.entries.is_empty());
            if old == Some(body) {
                continue;
            }
            match old.and_then(|old| Edit::between(key, old, body)) {
                Some(edit) => edits.push(edit),
                None => {
                    let mut save = connection.prepare_cached(
                        "INSERT INTO documents VALUES (?, ?, ?) \
                         ON CONFLICT DO UPDATE SET body = excluded.body, link = excluded.link",
                    )?;
                    save.execute((key, body, link.cast_signed()))?;
                }
            }
        }
        Ok(edits)
    }

    /// Only for a batch that has been committed: the next edits start from its documents.
    pub fn remember(&mut self, batch: Batch) {
        self.request_ids.extend(batch.request_ids().cloned());
        let documents = batch.documents.iter().map(|each| (each.key.clone(), each.body.clone()));
        self.documents.extend(documents);
    }
}
