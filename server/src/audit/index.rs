//! The tables that make searches quick.

use std::collections::BTreeMap;

use rusqlite::Connection;
use sqlx::SqliteConnection;

use super::Intent;
use super::record::time_text;

const BLOCK: u64 = 64;
const MINUTE: usize = "2000-01-01T00:00".len();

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

/// Indexes the records that are new since the last time. It runs inside a transaction.
pub(super) fn catch_up(connection: &Connection) -> rusqlite::Result<()> {
    let mut postings = Postings::default();
    let mut fresh = connection.prepare_cached(
        "SELECT seq, body FROM entries \
         WHERE seq > (SELECT seq FROM search_progress) AND kind = 'intent' ORDER BY seq",
    )?;
    let mut rows = fresh.query([])?;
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
    let mut progress = connection.prepare_cached(
        "UPDATE search_progress \
         SET seq = (SELECT coalesce(max(seq), 0) FROM entries), passes = passes + 1",
    )?;
    progress.execute([]).map(drop)
}
