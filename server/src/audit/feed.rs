//! The chain's entries as they were hashed, for a copy kept elsewhere.

use super::{Head, LogError, Reader};

/// How far the log has got.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// The last entry.
    pub link: u64,
    /// The last record.
    pub seq: u64,
    /// The last entry that a power cut cannot take back.
    pub synced: u64,
}

/// One half of a record.
pub struct RawEntry {
    /// The chain up to and with it.
    pub head: Head,
    /// Its record.
    pub seq: u64,
    /// `intent` or `outcome`.
    pub kind: String,
    /// Canonical JSON.
    pub body: String,
}

/// link, hash, seq, kind and body.
type Row = (i64, Vec<u8>, i64, Vec<u8>, Vec<u8>);

impl Reader {
    /// The entries after `head` and up to link `last`, for as long as they are sound.
    pub async fn entries(&mut self, head: &Head, last: u64) -> Result<Vec<RawEntry>, LogError> {
        let rows: Vec<Row> = sqlx::query_as(
            "SELECT link, CAST(hash AS BLOB), CAST(seq AS INTEGER), CAST(kind AS BLOB), \
             CAST(body AS BLOB) FROM entries WHERE link > ? AND link <= ? ORDER BY link",
        )
        .bind(head.link.cast_signed())
        .bind(last.cast_signed())
        .fetch_all(self.connection().await?)
        .await?;
        let mut head = head.clone();
        let follow = |(link, hash, seq, kind, body): Row| {
            let (kind, body) = (String::from_utf8(kind).ok()?, String::from_utf8(body).ok()?);
            let seq = seq.cast_unsigned();
            head = head.extend(&kind, seq, body.as_bytes());
            (head == Head::stored(link, &hash)).then(|| RawEntry {
                head: head.clone(),
                seq,
                kind,
                body,
            })
        };
        Ok(rows.into_iter().map_while(follow).collect())
    }

    /// The chain up to this link, if it is that long.
    pub async fn head_at(&mut self, link: u64) -> Result<Option<Head>, LogError> {
        if link == 0 {
            return Ok(Some(Head::default()));
        }
        let query = sqlx::query_scalar("SELECT CAST(hash AS BLOB) FROM entries WHERE link = ?");
        let link = link.cast_signed();
        let hash: Option<Vec<u8>> =
            query.bind(link).fetch_optional(self.connection().await?).await?;
        Ok(hash.map(|hash| Head::stored(link, &hash)))
    }
}
