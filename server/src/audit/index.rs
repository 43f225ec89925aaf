//! The tables that make searches quick. They are filled in batches, so a search must also read the
//! *tail*: the entries after the link in `search_progress`.

use std::collections::BTreeMap;

use rusqlite::Connection;
use sqlx::SqliteConnection;

use super::record::time_text;
use super::{Intent, edits};

const BLOCK: u64 = 64;
const MINUTE: usize = "2000-01-01T00:00".len();

/// SQL for the seq of the newest record, or 0. It is the last intent's, unless that was tampered
/// with. No value comes from the index, or damage there would misnumber records for ever.
macro_rules! last_seq {
    () => {
        "max(coalesce((SELECT seq FROM entries WHERE kind = 'intent' ORDER BY link DESC), 0), \
             coalesce((SELECT entries.seq FROM search_seqs CROSS JOIN entries \
                       ON link = coalesce(intent, outcome) ORDER BY search_seqs.seq DESC), 0), \
             coalesce((SELECT max(seq) FROM entries \
                       WHERE link > (SELECT link FROM search_progress)), 0))"
    };
}
pub(super) use last_seq;

/// SQL for the link of the outcome that belongs to the entry called `intent`.
macro_rules! outcome_link {
    () => {
        "coalesce((SELECT link FROM entries WHERE seq = intent.seq AND kind = 'outcome' \
                 AND link = (SELECT outcome FROM search_seqs WHERE seq = intent.seq)), \
             (SELECT link FROM entries WHERE seq = intent.seq AND kind = 'outcome' \
                 AND link > max(intent.link, (SELECT link FROM search_progress))))"
    };
}
pub(super) use outcome_link;

/// The index's rows for some records.
#[derive(Default)]
pub(super) struct Postings {
    /// By key and block, a bit for each record.
    keys: BTreeMap<(String, u64), u64>,
    /// Each minute's first and last seq.
    minutes: BTreeMap<String, (u64, u64)>,
}

impl Postings {
    /// Takes records in the order of their seqs. A damaged one has no keys.
    pub fn add(&mut self, seq: u64, intent: &[u8]) {
        let Ok(intent) = serde_json::from_slice::<Intent>(intent) else { return };
        let fields = intent.changes.iter().map(|change| &change.field);
        let fields = fields.chain(intent.details.get("field")).map(|field| ("field", field));
        let own = [("device", &intent.device), ("caller", &intent.caller), ("unit", &intent.unit)];
        for (kind, value) in fields.chain(own).filter(|(_, value)| !value.is_empty()) {
            *self.keys.entry(([kind, value].join(":"), seq / BLOCK)).or_default() |=
                1 << (seq % BLOCK);
        }
        let mut minute = time_text(intent.time);
        minute.truncate(MINUTE);
        self.minutes.entry(minute).or_insert((seq, seq)).1 = seq;
    }

    /// The first of these records that a search would miss.
    pub async fn first_hidden(
        &self,
        connection: &mut SqliteConnection,
    ) -> sqlx::Result<Option<u64>> {
        let keys = self.keys.iter().map(|((key, block), bits)| (key, block, bits.cast_signed()));
        let minutes = self.minutes.iter().map(|(minute, (first, last))| (minute, first, last));
        let gaps: Vec<(i64, i64)> = sqlx::query_as(
            "SELECT (value ->> 1) * 64 AS base, (value ->> 2) & ~coalesce(bits, 0) AS missing
             FROM json_each(?) LEFT JOIN search_keys
             ON search_keys.key = value ->> 0 AND block = value ->> 1 WHERE missing != 0
             UNION ALL SELECT value ->> 1, 1 FROM json_each(?) WHERE NOT EXISTS (
                 SELECT 1 FROM search_minutes
                 WHERE minute = value ->> 0 AND first_seq <= value ->> 1 AND last_seq >= value ->> 2
             )",
        )
        .bind(super::json(&keys.collect::<Vec<_>>()))
        .bind(super::json(&minutes.collect::<Vec<_>>()))
        .fetch_all(connection)
        .await?;
        let seq = |(base, missing): (i64, i64)| {
            base.cast_unsigned() + u64::from(missing.trailing_zeros())
        };
        Ok(gaps.into_iter().map(seq).min())
    }
}

/// Takes the tail into the index, and its edits into the documents. It runs inside a transaction.
pub(super) fn catch_up(connection: &Connection) -> rusqlite::Result<()> {
    let sql = "SELECT link, (SELECT coalesce(max(link), 0) FROM entries) FROM search_progress";
    let (after, last): (i64, i64) =
        connection.prepare_cached(sql)?.query_row([], |row| Ok((row.get(0)?, row.get(1)?)))?;
    let run = |sql, link: i64| connection.prepare_cached(sql)?.execute([link]).map(drop);
    // Somebody has cut off the log's end, and its links will be used again.
    if after > last {
        run("DELETE FROM search_seqs WHERE intent > ?", last)?;
        run("UPDATE search_seqs SET outcome = NULL WHERE outcome > ?", last)?;
        run("DELETE FROM search_requests WHERE link > ?", last)?;
    }
    run(
        "INSERT INTO search_seqs \
         SELECT seq, iif(kind = 'intent', link, NULL), iif(kind = 'outcome', link, NULL) \
         FROM entries WHERE link > ? ON CONFLICT DO UPDATE SET \
         intent = coalesce(excluded.intent, intent), outcome = coalesce(excluded.outcome, outcome)",
        after,
    )?;
    run(
        "INSERT OR IGNORE INTO search_requests \
         SELECT request_id, link FROM entries WHERE link > ? AND request_id IS NOT NULL",
        after,
    )?;
    add_postings(connection, after)?;
    edits::write_in(connection, after)?;
    run("UPDATE search_progress SET link = ?, passes = passes + 1", last)
}

fn add_postings(connection: &Connection, after: i64) -> rusqlite::Result<()> {
    let mut postings = Postings::default();
    let mut fresh = connection.prepare_cached(
        "SELECT seq, body FROM entries WHERE link > ? AND kind = 'intent' ORDER BY link",
    )?;
    let mut rows = fresh.query([after])?;
    while let Some(row) = rows.next()? {
        let seq = row.get_ref(0)?.as_i64().unwrap_or_default().cast_unsigned();
        postings.add(seq, row.get_ref(1)?.as_bytes().unwrap_or_default());
    }

    let mut add_key = connection.prepare_cached(
        "INSERT INTO search_keys VALUES (?, ?, ?) \
         ON CONFLICT DO UPDATE SET bits = bits | excluded.bits",
    )?;
    for ((key, block), bits) in &postings.keys {
        add_key.execute((key, block.cast_signed(), bits.cast_signed()))?;
    }
    let mut add_minute = connection.prepare_cached(
        "INSERT INTO search_minutes VALUES (?, ?, ?) \
         ON CONFLICT DO UPDATE SET last_seq = excluded.last_seq",
    )?;
    for (minute, (first, last)) in &postings.minutes {
        add_minute.execute((minute, first.cast_signed(), last.cast_signed()))?;
    }
    Ok(())
}
