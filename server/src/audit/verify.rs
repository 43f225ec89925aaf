//! Checks the hash chain, a page at a time.

use std::iter;

use super::chain::Kind;
use super::index::{Postings, outcome_link};
use super::room::{Paged, Room, size_and_body};
use super::{Head, LogError, Reader, aside};

const PAGE: usize = 500;

/// link, seq, kind, size, body, hash, and whether the index of seqs leads to it.
type Row = (i64, i64, Vec<u8>, i64, Option<Vec<u8>>, Vec<u8>, bool);

impl Paged for Row {
    fn size(&self) -> i64 {
        self.3
    }

    fn bodies(&mut self) -> impl Iterator<Item = (i64, &mut Option<Vec<u8>>)> {
        iter::once((self.0, &mut self.4))
    }
}

enum Break {
    /// This link came instead of the next.
    Gap(u64),
    Flaw(Flaw),
}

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
        // The first page has no lower bound, so that nothing can be hidden in front of the chain.
        let first = if self.head.link == 0 { i64::MIN } else { self.head.link.cast_signed() + 1 };
        let indexed = reader.indexed_link().await?;
        let query = sqlx::query(concat!(
            "SELECT link, CAST(seq AS INTEGER), CAST(kind AS BLOB), ",
            size_and_body!("body"),
            ", CAST(hash AS BLOB), \
             link IS (SELECT iif(kind = 'intent', intent, outcome) FROM search_seqs \
                      WHERE seq = entry.seq) \
             FROM entries AS entry WHERE link >= ? ORDER BY link LIMIT ?",
        ));
        let mut room = Room::page(PAGE);
        let rows = reader.fill(&mut room, query.bind(first).bind(PAGE as i64)).await?;
        self.finished = !room.is_full();

        let mut walk = self.clone();
        let (walk, followed) = aside(move || {
            let followed = walk.follow(rows, indexed);
            (walk, followed)
        })
        .await?;
        *self = walk;
        let postings = match followed {
            Ok(postings) => postings,
            Err(Break::Gap(link)) => return self.find_missing(reader, link).await,
            Err(Break::Flaw(flaw)) => return Ok(Some(flaw)),
        };
        if let Some(seq) = postings.first_hidden(reader.connection().await?).await? {
            return Ok(Some(hidden(seq)));
        }
        let beyond =
            self.known.as_ref().filter(|known| self.finished && known.link > self.head.link);
        Ok(beyond.and_then(|known| {
            let message = format!(
                "the log was cut short: it ends with record {} at link {}, and the head that was \
                 noted is link {}",
                self.records, self.head.link, known.link
            );
            flaw(self.records + 1, message)
        }))
    }

    /// Moves the head along these entries, and gives what the index should have for them.
    fn follow(&mut self, rows: Vec<Row>, indexed: u64) -> Result<Postings, Break> {
        let mut postings = Postings::default();
        for (link, seq, kind, _, body, hash, is_found_by_seq) in rows {
            let (link, seq) = (link.cast_unsigned(), seq.cast_unsigned());
            if link != self.head.link + 1 {
                return Err(Break::Gap(link));
            }
            let (kind, body) = (String::from_utf8_lossy(&kind), body.unwrap_or_default());
            let head = self.head.extend(&kind, seq, &body);
            let is_intent = kind == Kind::Intent.name();
            if head.hash[..] != hash {
                let seq = if is_intent { self.records + 1 } else { seq.min(self.records + 1) };
                let message =
                    format!("record {seq} was edited or moved: link {link} has the wrong hash");
                return Err(Break::Flaw(Flaw { seq, message }));
            }
            if self.known.as_ref().is_some_and(|known| known.link == link && *known != head) {
                let message = format!(
                    "link {link}, in record {seq}, is not the head that was noted: the log was \
                     rewritten at or before it, or is another station's"
                );
                return Err(Break::Flaw(Flaw { seq, message }));
            }
            if link <= indexed && !is_found_by_seq {
                return Err(Break::Flaw(hidden(seq)));
            }
            if is_intent && link <= indexed {
                postings.add(seq, &body);
            }
            self.records += u64::from(is_intent);
            self.head = head;
        }
        Ok(postings)
    }

    /// A gap is the next record's intent, or else the outcome of one of the last.
    async fn find_missing(
        &self,
        reader: &mut Reader,
        found: u64,
    ) -> Result<Option<Flaw>, LogError> {
        let (link, next) = (self.head.link + 1, self.records + 1);
        let seq = if reader.record(next).await?.is_none() && reader.last_seq().await? >= next {
            next
        } else {
            let query = sqlx::query_scalar::<_, i64>(concat!(
                "SELECT seq FROM entries AS intent WHERE link < ? AND kind = 'intent' \
                 AND NOT EXISTS (SELECT 1 FROM entries WHERE link = ",
                outcome_link!(),
                ") ORDER BY link DESC LIMIT 1",
            ));
            let half =
                query.bind(link.cast_signed()).fetch_optional(reader.connection().await?).await?;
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

fn hidden(seq: u64) -> Flaw {
    Flaw { seq, message: format!("record {seq} is hidden from searches: an index was edited") }
}
