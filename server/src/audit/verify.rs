//! Checks the hash chain, a page at a time.

use super::chain::Kind;
use super::{Head, LogError, Reader, index};

const PAGE: i64 = 500;

/// link, seq, kind, body and hash.
type Row = (i64, i64, Vec<u8>, Vec<u8>, Vec<u8>);

/// The first thing that is wrong with a log.
#[derive(Clone, Debug)]
pub struct Flaw {
    /// The record that it concerns, or 0 if that cannot be told.
    pub seq: u64,
    /// The whole explanation.
    pub message: String,
}

/// A walk along the chain.
#[derive(Clone, Debug, Default)]
pub struct Verification {
    /// The chain is sound up to here.
    pub head: Head,
    /// How many records that is.
    pub records: u64,
    /// What ended the walk early.
    pub flaw: Option<Flaw>,
    /// Whether the walk is over.
    pub finished: bool,
    known: Option<Head>,
}

impl Verification {
    /// A walk that must pass through `known`, a head noted earlier.
    pub fn new(known: Option<Head>) -> Self {
        Self { known, ..Self::default() }
    }

    /// Checks the next page.
    pub async fn advance(&mut self, reader: &mut Reader) {
        self.flaw = self.check_page(reader).await.unwrap_or_else(|error| {
            let seq = self.records + 1;
            flaw(seq, format!("the log cannot be read at or soon after record {seq}: {error}"))
        });
        self.finished |= self.flaw.is_some();
    }

    async fn check_page(&mut self, reader: &mut Reader) -> Result<Option<Flaw>, LogError> {
        let before = self.head.link;
        // The first page has no lower bound, so that nothing can be hidden in front of the chain.
        let after = if before == 0 { i64::MIN } else { before.cast_signed() + 1 };
        let rows: Vec<Row> = sqlx::query_as(
            "SELECT link, CAST(seq AS INTEGER), CAST(kind AS BLOB), CAST(body AS BLOB), \
             CAST(hash AS BLOB) FROM entries WHERE link >= ? ORDER BY link LIMIT ?",
        )
        .bind(after)
        .bind(PAGE)
        .fetch_all(&mut reader.connection)
        .await?;
        self.finished = rows.len() < PAGE as usize;

        for (link, seq, kind, body, hash) in rows {
            let (link, seq) = (link.cast_unsigned(), seq.cast_unsigned());
            if link != self.head.link + 1 {
                return self.find_missing(reader, link).await;
            }
            let kind = String::from_utf8_lossy(&kind);
            let head = self.head.extend(&kind, seq, &body);
            let is_intent = kind == Kind::Intent.name();
            if head.hash[..] != hash {
                let seq = if is_intent { self.records + 1 } else { seq.min(self.records + 1) };
                let message =
                    format!("record {seq} was edited or moved: link {link} has the wrong hash");
                return Ok(flaw(seq, message));
            }
            if self.known.as_ref().is_some_and(|known| known.link == link && *known != head) {
                let message = format!(
                    "link {link}, in record {seq}, is not the head that was noted: the log was \
                     rewritten at or before it, or is another station's"
                );
                return Ok(flaw(seq, message));
            }
            self.records += u64::from(is_intent);
            self.head = head;
        }

        let hidden =
            index::first_hidden(&mut reader.connection, before + 1, self.head.link).await?;
        if let Some(seq) = hidden {
            return Ok(flaw(
                seq,
                format!("record {seq} is hidden from searches: its index was edited"),
            ));
        }
        Ok(self
            .known
            .as_ref()
            .filter(|known| self.finished && known.link > self.head.link)
            .and_then(|known| {
                let message = format!(
                    "the log was cut short: it ends with record {} at link {}, and the head that \
                     was noted is link {}",
                    self.records, self.head.link, known.link
                );
                flaw(self.records + 1, message)
            }))
    }

    /// A gap is the next record's intent, or else the outcome of one of the last.
    async fn find_missing(
        &self,
        reader: &mut Reader,
        found: u64,
    ) -> Result<Option<Flaw>, LogError> {
        let (link, next) = (self.head.link + 1, self.records + 1);
        let seq = if reader.record(next).await?.is_none() && reader.last_seq().await? > next {
            next
        } else {
            let query = sqlx::query_scalar::<_, i64>(
                "SELECT seq FROM entries WHERE seq <= ? GROUP BY seq HAVING count(*) < 2 \
                 ORDER BY seq DESC LIMIT 1",
            );
            let half =
                query.bind(next.cast_signed()).fetch_optional(&mut reader.connection).await?;
            half.map_or(next, i64::cast_unsigned)
        };
        let message = format!(
            "record {seq} was removed or moved, whole or in part: link {} stands where {link} should",
            found.cast_signed()
        );
        Ok(flaw(seq, message))
    }
}

fn flaw(seq: u64, message: String) -> Option<Flaw> {
    Some(Flaw { seq, message })
}
