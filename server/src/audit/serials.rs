//! Finding the serials that the log has.

use super::{LogError, Reader, json};
use crate::unit::serial;

/// The serials of the records that are not indexed yet.
macro_rules! fresh {
    () => {
        "SELECT DISTINCT CASE WHEN json_valid(body) THEN body ->> 'unit' END AS unit FROM entries \
         WHERE link > (SELECT link FROM search_progress) AND kind = 'intent'"
    };
}

impl Reader {
    /// Every serial that may have a scanner's framing or a hidden letter. It reads the whole index.
    pub(crate) async fn unusual_serials(&mut self) -> Result<Vec<String>, LogError> {
        let query = sqlx::query_scalar(concat!(
            "SELECT DISTINCT CAST(unit AS BLOB) FROM (",
            fresh!(),
            " UNION ALL SELECT substr(key, 6) FROM search_keys WHERE key > 'unit:' AND key < 'unit;') \
             WHERE unit GLOB '*[^ -~]*' OR unit GLOB '[]*]*'"
        ));
        Ok(texts(query.fetch_all(self.connection().await?).await?).collect())
    }

    /// Every serial that differs from this one at most in case.
    pub(crate) async fn serials_like(&mut self, wanted: &str) -> Result<Vec<String>, LogError> {
        // These come first, since they may be moved to the index meanwhile.
        let query = sqlx::query_scalar(concat!("SELECT CAST(unit AS BLOB) FROM (", fresh!(), ")"));
        let fresh = texts(query.fetch_all(self.connection().await?).await?);
        let is_alike = |other: &String| other.to_lowercase() == wanted.to_lowercase();
        let mut found: Vec<_> = fresh.filter(is_alike).collect();

        // The index knows only one case, so it is followed letter by letter.
        let mut beginnings = vec![String::new()];
        for letter in wanted.chars() {
            beginnings = serial::extend_in_each_case(&beginnings, letter);
            if beginnings.len() > 8 {
                beginnings = self.indexed(&beginnings, "\u{10ffff}").await?;
            }
        }
        found.extend(self.indexed(&beginnings, "").await?);
        found.sort();
        found.dedup();
        Ok(found)
    }

    /// The texts for which the index has a serial from `text` to `text` and then `reach`.
    async fn indexed(&mut self, texts: &[String], reach: &str) -> Result<Vec<String>, LogError> {
        let query = sqlx::query_scalar(
            "SELECT value FROM json_each(?) WHERE EXISTS (SELECT 1 FROM search_keys \
             WHERE search_keys.key BETWEEN 'unit:' || value AND 'unit:' || value || ?)",
        );
        Ok(query.bind(json(&texts)).bind(reach).fetch_all(self.connection().await?).await?)
    }
}

/// A damaged record must not keep every other unit off the bench.
fn texts(rows: Vec<Option<Vec<u8>>>) -> impl Iterator<Item = String> {
    rows.into_iter().flatten().filter_map(|bytes| String::from_utf8(bytes).ok())
}
