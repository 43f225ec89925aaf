//! Finding the serials that the line has.

use super::{Line, LineError};

/// Steps through the index from one serial to the next. Gives the last that it came to, and those
/// that may have a scanner's framing or a hidden letter.
const UNUSUAL: &str = "
WITH RECURSIVE units (unit, place) AS (
    SELECT min(unit), 1 FROM entries WHERE unit > $1
    UNION ALL
    SELECT (SELECT min(unit) FROM entries WHERE unit > units.unit), place + 1
    FROM units WHERE unit IS NOT NULL AND place < 10000
)
SELECT max(unit), coalesce(array_agg(unit) FILTER (WHERE unit ~ '[^ -~]|^[]*]'), '{}') FROM units";

impl Line {
    /// Every serial that may have a scanner's framing or a hidden letter.
    pub(crate) async fn unusual_serials(&self) -> Result<Vec<String>, LineError> {
        let (mut queries, mut after, mut all) = (self.queries(), Some(String::new()), Vec::new());
        while let Some(last) = after {
            let query = sqlx::query_as(UNUSUAL).bind(last);
            let page: (Option<String>, Vec<String>) =
                queries.run(async |connection| Ok(query.fetch_one(connection).await?)).await?;
            after = page.0;
            all.extend(page.1);
        }
        queries.release().await;
        Ok(all)
    }

    /// Those of these serials that it has.
    pub(crate) async fn serials_among(
        &self,
        wanted: Vec<String>,
    ) -> Result<Vec<String>, LineError> {
        let query = sqlx::query_scalar(
            "SELECT wanted FROM unnest($1::text[]) AS wanted \
             WHERE (SELECT unit FROM entries WHERE unit >= wanted ORDER BY unit LIMIT 1) = wanted",
        );
        let query = query.bind(wanted);
        self.query(async |connection| Ok(query.fetch_all(connection).await?)).await
    }
}
