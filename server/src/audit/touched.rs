//! Which units a stretch of the chain has news of.

use super::{LogError, Reader, json};

impl Reader {
    /// The units of the records that have one of these actions, and either half after the link
    /// `after` and up to `last`.
    pub(crate) async fn units_touched(
        &mut self,
        actions: &[&str],
        after: u64,
        last: u64,
    ) -> Result<Vec<String>, LogError> {
        // A body is canonical JSON, which begins with its action, so few need be parsed.
        let query = sqlx::query_scalar(
            "SELECT DISTINCT CAST(CASE WHEN json_valid(intent.body) THEN intent.body ->> 'unit' END \
                 AS BLOB) AS unit \
             FROM entries AS half CROSS JOIN entries AS intent \
             ON intent.link = iif(half.kind = 'intent', half.link, coalesce( \
                 (SELECT intent FROM search_seqs WHERE seq = half.seq), \
                 (SELECT link FROM entries WHERE seq = half.seq AND kind = 'intent' \
                  AND link < half.link AND link > (SELECT link FROM search_progress) \
                  ORDER BY link DESC))) \
             WHERE half.link > ? AND half.link <= ? \
             AND substr(intent.body, 12, instr(substr(intent.body, 12, 40), '\"') - 1) \
                 IN (SELECT value FROM json_each(?))",
        );
        let query = query.bind(after.cast_signed()).bind(last.cast_signed()).bind(json(&actions));
        let units: Vec<Option<Vec<u8>>> = query.fetch_all(self.connection().await?).await?;
        Ok(units.into_iter().filter_map(|unit| String::from_utf8(unit?).ok()).collect())
    }
}
