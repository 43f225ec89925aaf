//! What keeps a page small, however large its records are.

use futures_util::TryStreamExt;
use sqlx::sqlite::SqliteRow;
use sqlx::{Execute, Executor, FromRow, Sqlite};

use super::{LogError, Reader};

/// A page ends with the record that takes it to this many bytes, so it always has one.
pub(crate) const PAGE_BYTES: usize = 1 << 20;

/// Two columns: an entry's size, and its body unless that is large. sqlx reads fifty rows ahead of
/// its caller, so a large body is fetched by itself, once it is known to be wanted.
macro_rules! size_and_body {
    ($body:literal) => {
        concat!(
            "coalesce(octet_length(",
            $body,
            "), 0), CASE WHEN octet_length(",
            $body,
            ") <= 16384 THEN CAST(",
            $body,
            " AS BLOB) END"
        )
    };
}
pub(super) use size_and_body;

/// What a page can still take.
pub(super) struct Room {
    pub rows: usize,
    bytes: usize,
}

impl Room {
    /// For this many rows, or fewer if they are large.
    pub fn page(rows: usize) -> Self {
        Self { rows, bytes: PAGE_BYTES }
    }

    /// For this many rows of any size.
    pub fn whole(rows: usize) -> Self {
        Self { rows, bytes: usize::MAX }
    }

    /// If it is not, the query had no more rows.
    pub fn is_full(&self) -> bool {
        self.rows == 0 || self.bytes == 0
    }
}

/// A row of a page.
pub(super) trait Paged: for<'r> FromRow<'r, SqliteRow> + Send + Unpin {
    /// The bytes in its entries.
    fn size(&self) -> i64;

    /// The link of each entry that it needs, and the place for that entry's body.
    fn bodies(&mut self) -> impl Iterator<Item = (i64, &mut Option<Vec<u8>>)> + Send;
}

impl Reader {
    /// The first rows of a query, until their bytes fill the room. The query must limit their number.
    pub(super) async fn fill<'q, R: Paged>(
        &mut self,
        room: &mut Room,
        query: impl Execute<'q, Sqlite> + 'q,
    ) -> Result<Vec<R>, LogError> {
        let (connection, mut page) = (self.connection().await?, Vec::new());
        let mut rows = connection.fetch(query);
        while room.bytes > 0
            && let Some(row) = rows.try_next().await?
        {
            let row = R::from_row(&row)?;
            room.rows -= 1;
            room.bytes = room.bytes.saturating_sub(row.size() as usize);
            page.push(row);
        }
        drop(rows);
        for row in &mut page {
            for (link, body) in row.bodies() {
                if body.is_none() {
                    let sql = "SELECT CAST(body AS BLOB) FROM entries WHERE link = ?";
                    *body = sqlx::query_scalar(sql).bind(link).fetch_one(&mut *connection).await?;
                }
            }
        }
        Ok(page)
    }
}
