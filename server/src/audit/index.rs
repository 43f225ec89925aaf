//! The tables that make searches quick.

use sqlx::SqliteConnection;

/// Brings them up to date. It is synced, so it also makes every outcome before it safe from a
/// power cut.
pub(super) const CATCH_UP: &str = concat!(
    "PRAGMA synchronous = FULL;
    BEGIN IMMEDIATE;

    WITH chosen AS MATERIALIZED (
        SELECT seq, jsonb(body) AS body FROM entries
        WHERE seq > (SELECT seq FROM search_progress) AND kind = 'intent' AND json_valid(body)
    )
    INSERT OR IGNORE INTO search_keys ",
    include_str!("keys.sql"),
    ";
    INSERT INTO search_minutes
    SELECT substr(body ->> 'time', 1, 16) AS minute, min(seq), max(seq) FROM entries
    WHERE seq > (SELECT seq FROM search_progress) AND kind = 'intent' AND json_valid(body)
    GROUP BY minute HAVING minute IS NOT NULL
    ON CONFLICT DO UPDATE SET last_seq = excluded.last_seq;

    UPDATE search_progress
    SET seq = (SELECT coalesce(max(seq), 0) FROM entries), passes = passes + 1;
    COMMIT"
);

/// The first record, among these links, that a search would miss.
pub(super) async fn first_hidden(
    connection: &mut SqliteConnection,
    first_link: u64,
    last_link: u64,
) -> sqlx::Result<Option<u64>> {
    let sql = concat!(
        "WITH chosen AS MATERIALIZED (
            SELECT seq, jsonb(body) AS body FROM entries NOT INDEXED
            WHERE link BETWEEN ?1 AND ?2 AND kind = 'intent'
            AND seq <= (SELECT seq FROM search_progress)
        )
        SELECT min(seq) FROM (
            SELECT seq FROM (",
        include_str!("keys.sql"),
        "   ) AS wanted WHERE key IS NOT NULL
            AND NOT EXISTS (SELECT 1 FROM search_keys WHERE key = wanted.key AND seq = wanted.seq)
            UNION ALL
            SELECT seq FROM chosen WHERE NOT EXISTS (
                SELECT 1 FROM search_minutes WHERE minute = substr(body ->> 'time', 1, 16)
                AND seq BETWEEN first_seq AND last_seq
            )
            UNION ALL
            SELECT seq FROM entries AS entry WHERE link BETWEEN ?1 AND ?2
            AND link IS NOT (SELECT link FROM entries WHERE seq = entry.seq AND kind = entry.kind)
        )"
    );
    let query =
        sqlx::query_scalar(sql).bind(first_link.cast_signed()).bind(last_link.cast_signed());
    let seq: Option<i64> = query.fetch_one(connection).await?;
    Ok(seq.map(i64::cast_unsigned))
}
