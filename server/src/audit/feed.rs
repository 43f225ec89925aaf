//! The chain's entries as they were hashed, for a copy kept elsewhere.

use std::iter;

use super::room::{Paged, Room, size_and_body};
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

/// link, hash, seq, kind, size and body.
type Row = (i64, Vec<u8>, i64, Vec<u8>, i64, Option<Vec<u8>>);

impl Paged for Row {
    fn size(&self) -> i64 {
        self.4
    }

    fn bodies(&mut self) -> impl Iterator<Item = (i64, &mut Option<Vec<u8>>)> {
        iter::once((self.0, &mut self.5))
    }
}

impl Reader {
    /// The entries after `head` and up to link `last`, for as long as they are sound.
    pub async fn entries(&mut self, head: &Head, last: u64) -> Result<Vec<RawEntry>, LogError> {
        self.follow(head, last, Room::whole(usize::MAX)).await
    }

    /// As `entries`, but it stops once it has a page's worth of bytes.
    pub(crate) async fn first_entries(
        &mut self,
        head: &Head,
        last: u64,
    ) -> Result<Vec<RawEntry>, LogError> {
        self.follow(head, last, Room::page(usize::MAX)).await
    }

    async fn follow(
        &mut self,
        head: &Head,
        last: u64,
        mut room: Room,
    ) -> Result<Vec<RawEntry>, LogError> {
        let query = sqlx::query(concat!(
            "SELECT link, CAST(hash AS BLOB), CAST(seq AS INTEGER), CAST(kind AS BLOB), ",
            size_and_body!("body"),
            " FROM entries WHERE link > ? AND link <= ? ORDER BY link",
        ));
        let query = query.bind(head.link.cast_signed()).bind(last.cast_signed());
        let rows = self.fill(&mut room, query).await?;
        let mut head = head.clone();
        let follow = |(link, hash, seq, kind, _, body): Row| {
            let (kind, body) = (String::from_utf8(kind).ok()?, String::from_utf8(body?).ok()?);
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
