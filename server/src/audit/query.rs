//! Reading the log. Each query is short, so none keeps the WAL from being reused.

use std::iter;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use sqlx::{ConnectOptions, QueryBuilder, Sqlite, SqliteConnection};

use super::edits::Edits;
use super::record::time_text;
use super::room::{Paged, Room, size_and_body};
use super::{Head, Intent, LogError, Record, aside, file, index};
use crate::text;

/// About a millisecond of work. A thread that serves Stop may wait that long for a busy core.
const STREAM_PAGE: usize = 50;

/// What a record must match. Empty text matches anything.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// The device's name.
    pub device: String,
    /// A field that it changes, or that it was refused for.
    pub field: String,
    /// A serial number.
    pub unit: String,
    /// Who asked.
    pub caller: String,
    /// The earliest time, inclusive.
    pub since: Option<Timestamp>,
    /// The latest time, exclusive.
    pub until: Option<Timestamp>,
}

impl Filter {
    /// The search key that is likely to match the fewest records.
    fn best_key(&self) -> Option<String> {
        let keys = [
            ("unit", &self.unit),
            ("field", &self.field),
            ("caller", &self.caller),
            ("device", &self.device),
        ];
        let (kind, value) = keys.into_iter().find(|(_, value)| !value.is_empty())?;
        Some(format!("{kind}:{value}"))
    }
}

/// The direction of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Ascending seq.
    OldestFirst,
    /// Descending seq.
    NewestFirst,
}

/// A record with its places in the chain.
pub struct Linked {
    /// The record.
    pub record: Record,
    /// The chain up to its intent.
    pub intent: Head,
    /// The chain up to its outcome.
    pub outcome: Option<Head>,
}

/// The seq, then the link, hash, size and body of each half.
type Row = (i64, i64, Vec<u8>, i64, Blob, Option<i64>, Blob, i64, Blob);
type Blob = Option<Vec<u8>>;

/// What a search fetches of each record.
trait Columns: Paged {
    const SQL: &str;
}

impl Columns for Row {
    const SQL: &str = concat!(
        "place.seq, intent.link, intent.hash, ",
        size_and_body!("intent.body"),
        ", outcome.link, outcome.hash, ",
        size_and_body!("outcome.body")
    );
}

impl Paged for Row {
    fn size(&self) -> i64 {
        let (_, _, _, intent, _, _, _, outcome, _) = self;
        intent + outcome
    }

    fn bodies(&mut self) -> impl Iterator<Item = (i64, &mut Blob)> {
        let (_, link, _, _, intent, outcome_link, _, _, outcome) = self;
        iter::once((*link, intent)).chain(outcome_link.zip(Some(outcome)))
    }
}

/// The seq, the link and hash of the intent, and the record's size.
type HeadRow = (i64, i64, Vec<u8>, i64);

impl Columns for HeadRow {
    const SQL: &str = "place.seq, intent.link, intent.hash, \
        coalesce(octet_length(intent.body), 0) + coalesce(octet_length(outcome.body), 0)";
}

impl Paged for HeadRow {
    fn size(&self) -> i64 {
        self.3
    }

    fn bodies(&mut self) -> impl Iterator<Item = (i64, &mut Blob)> {
        iter::empty()
    }
}

/// The records that a scan walks over.
enum Part {
    /// Those in the index, and if there is a key, only those that have it.
    Indexed(Option<String>),
    /// Those that begin after this link.
    Tail(u64),
}

/// A read-only connection to the log.
pub struct Reader {
    connection: SqliteConnection,
    path: Arc<Path>,
    /// The writer's count of them, and what it was when the connection was made.
    reopenings: (Arc<AtomicU64>, u64),
}

impl Reader {
    pub(super) async fn open(
        path: Arc<Path>,
        reopenings: Arc<AtomicU64>,
    ) -> Result<Self, LogError> {
        let count = reopenings.load(Ordering::Acquire);
        // A small cache: readers mostly pass over pages once, and there can be many of them.
        let options = file::options(&path).read_only(true).pragma("cache_size", "-256");
        Ok(Self { connection: options.connect().await?, path, reopenings: (reopenings, count) })
    }

    /// A connection that kept a deleted WAL would look there for the new one's commits.
    pub(super) async fn connection(&mut self) -> Result<&mut SqliteConnection, LogError> {
        let (reopenings, count) = &self.reopenings;
        if reopenings.load(Ordering::Acquire) != *count {
            *self = Self::open(self.path.clone(), reopenings.clone()).await?;
        }
        Ok(&mut self.connection)
    }

    /// Waits until the file has been let go of.
    pub async fn close(self) {
        let _ = sqlx::Connection::close(self.connection).await;
    }

    /// The seq of the newest record, or 0.
    pub async fn last_seq(&mut self) -> Result<u64, LogError> {
        self.number(concat!("SELECT ", index::last_seq!())).await
    }

    /// Entries after this one are not indexed yet.
    pub(super) async fn indexed_link(&mut self) -> Result<u64, LogError> {
        self.number("SELECT link FROM search_progress").await
    }

    /// Where the chain ends.
    pub async fn head(&mut self) -> Result<Head, LogError> {
        let query = sqlx::query_as("SELECT link, hash FROM entries ORDER BY link DESC LIMIT 1");
        let last: Option<(i64, Vec<u8>)> = query.fetch_optional(self.connection().await?).await?;
        Ok(last.map(|(link, hash)| Head::stored(link, &hash)).unwrap_or_default())
    }

    /// The document with this key.
    pub async fn document<T: DeserializeOwned>(
        &mut self,
        key: &str,
    ) -> Result<Option<T>, LogError> {
        Ok(self.documents(key..=key).await?.pop())
    }

    /// The documents with these keys, in their order. A damaged one is passed over, so that the
    /// server can still start and its log be examined.
    pub async fn documents<T: DeserializeOwned>(
        &mut self,
        keys: RangeInclusive<&str>,
    ) -> Result<Vec<T>, LogError> {
        // One statement, so that no pass of the index comes between the edits and the documents.
        let rows: Vec<(Blob, i64, Vec<u8>)> = sqlx::query_as(
            "SELECT NULL, link, x'' FROM search_progress \
             UNION ALL SELECT NULL, link, CAST(edits AS BLOB) FROM entries \
             WHERE link > (SELECT link FROM search_progress) AND edits IS NOT NULL \
             UNION ALL SELECT CAST(key AS BLOB), link, CAST(body AS BLOB) FROM documents \
             WHERE key BETWEEN ? AND ? ORDER BY 1, 2",
        )
        .bind(keys.start())
        .bind(keys.end())
        .fetch_all(self.connection().await?)
        .await?;
        let mut rows = rows.into_iter();
        let mut edits = Edits::after(rows.next().map_or(0, |(_, indexed, _)| indexed));
        let parse = |(key, link, mut body): (Blob, i64, Vec<u8>)| {
            let Some(key) = key else {
                edits.add(link, &body);
                return None;
            };
            edits.apply(&key, link, &mut body);
            let key = String::from_utf8_lossy(&key);
            let complain = |error: &_| tracing::error!(%key, %error, "ignoring a damaged document");
            serde_json::from_slice(&body).inspect_err(complain).ok()
        };
        Ok(rows.filter_map(parse).collect())
    }

    /// The record with this seq.
    pub async fn record(&mut self, seq: u64) -> Result<Option<Record>, LogError> {
        let mut page = self.page(&Filter::default(), seq..=seq, Order::OldestFirst, 1).await?;
        Ok(page.pop().map(|linked| linked.record))
    }

    /// The record of the request with this id.
    pub async fn request(&mut self, id: &str) -> Result<Option<Record>, LogError> {
        let query = sqlx::query_scalar(
            "SELECT seq FROM entries WHERE request_id = ?1 \
             AND link = (SELECT link FROM search_requests WHERE request_id = ?1) \
             UNION ALL SELECT seq FROM entries WHERE request_id = ?1 \
             AND link > (SELECT link FROM search_progress)",
        );
        match query.bind(id).fetch_optional(self.connection().await?).await? {
            Some(seq) => self.record(i64::cast_unsigned(seq)).await,
            None => Ok(None),
        }
    }

    /// The first `limit` matching records among `seqs`, in this order.
    pub async fn page(
        &mut self,
        filter: &Filter,
        seqs: RangeInclusive<u64>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Linked>, LogError> {
        parse_all(self.search(filter, seqs, order, &mut Room::whole(limit)).await?).await
    }

    /// As `page`, but large records make it shorter. Also gives the seqs that may have more.
    pub(crate) async fn short_page(
        &mut self,
        filter: &Filter,
        seqs: RangeInclusive<u64>,
        order: Order,
        limit: usize,
    ) -> Result<(Vec<Linked>, Option<RangeInclusive<u64>>), LogError> {
        let mut room = Room::page(limit);
        let page = parse_all(self.search(filter, seqs.clone(), order, &mut room).await?).await?;
        let rest = page.last().filter(|_| room.is_full()).and_then(|last| match order {
            Order::OldestFirst => Some(last.record.seq + 1..=*seqs.end()),
            Order::NewestFirst => Some(*seqs.start()..=last.record.seq.checked_sub(1)?),
        });
        Ok((page, rest.filter(|rest| !rest.is_empty())))
    }

    async fn search<R: Columns>(
        &mut self,
        filter: &Filter,
        seqs: RangeInclusive<u64>,
        order: Order,
        room: &mut Room,
    ) -> Result<Vec<R>, LogError> {
        // The border is taken from the entries, which the chain covers, and not from the index.
        let sql = concat!(
            "SELECT link, coalesce((SELECT seq - 1 FROM entries WHERE link > progress.link \
             AND kind = 'intent' ORDER BY link), ",
            index::last_seq!(),
            ") FROM search_progress AS progress"
        );
        let (link, indexed): (i64, i64) =
            sqlx::query_as(sql).fetch_one(self.connection().await?).await?;
        let (link, indexed) = (link.cast_unsigned(), indexed.cast_unsigned());
        let (first, last) = seqs.into_inner();
        let (earliest, latest) = self.seqs_in_time(filter).await?;
        let mut parts = [
            (Part::Indexed(filter.best_key()), first.max(earliest)..=last.min(latest).min(indexed)),
            (Part::Tail(link), first.max(indexed + 1)..=last),
        ];
        if order == Order::NewestFirst {
            parts.reverse();
        }
        let mut records = Vec::new();
        for (part, seqs) in parts {
            records.extend(self.scan(part, filter, seqs, order, room).await?);
        }
        Ok(records)
    }

    /// Every matching record after `after`, oldest first, exactly as the log stands now.
    pub async fn stream(
        mut self,
        filter: Filter,
        after: u64,
    ) -> Result<impl Stream<Item = Result<Linked, LogError>> + use<>, LogError> {
        let (end, last) = (self.head().await?.link, self.last_seq().await?);
        let pages = stream::try_unfold(
            (self, filter, after),
            move |(mut reader, filter, after)| async move {
                let seqs = after.saturating_add(1)..=last;
                let page = reader.page_as_of(end, &filter, seqs).await?;
                let next = page.last().map(|each| (reader, filter, each.record.seq));
                Ok::<_, LogError>(next.map(|next| (stream::iter(page).map(Ok), next)))
            },
        );
        Ok(pages.try_flatten())
    }

    /// The first few matching records among `seqs`, as they stood when the chain ended at `end`.
    pub(crate) async fn page_as_of(
        &mut self,
        end: u64,
        filter: &Filter,
        seqs: RangeInclusive<u64>,
    ) -> Result<Vec<Linked>, LogError> {
        Ok(self.short_page_as_of(end, filter, seqs).await?.0)
    }

    /// The same, with the seqs that may have more.
    pub(crate) async fn short_page_as_of(
        &mut self,
        end: u64,
        filter: &Filter,
        seqs: RangeInclusive<u64>,
    ) -> Result<(Vec<Linked>, Option<RangeInclusive<u64>>), LogError> {
        let (mut page, rest) =
            self.short_page(filter, seqs, Order::OldestFirst, STREAM_PAGE).await?;
        page.retain(|each| each.intent.link <= end);
        for each in &mut page {
            if each.outcome.take_if(|outcome| outcome.link > end).is_some() {
                each.record.outcome = None;
            }
        }
        Ok((page, rest))
    }

    /// The seq and the intent's place in the chain, for about a page of such records.
    pub(crate) async fn heads_as_of(
        &mut self,
        end: u64,
        filter: &Filter,
        seqs: RangeInclusive<u64>,
    ) -> Result<Vec<(u64, Head)>, LogError> {
        let rows =
            self.search(filter, seqs, Order::OldestFirst, &mut Room::page(STREAM_PAGE)).await?;
        let head = |(seq, link, hash, _): HeadRow| (seq.cast_unsigned(), Head::stored(link, &hash));
        Ok(rows.into_iter().map(head).filter(|(_, head)| head.link <= end).collect())
    }

    /// Bounds on the indexed records that can lie within the filter's times.
    async fn seqs_in_time(&mut self, filter: &Filter) -> Result<(u64, u64), LogError> {
        if filter.since.or(filter.until).is_none() {
            return Ok((0, u64::MAX));
        }
        let (earliest, latest): (i64, i64) = sqlx::query_as(
            "SELECT coalesce(min(first_seq), 1), coalesce(max(last_seq), 0) FROM search_minutes \
             WHERE minute BETWEEN substr(?, 1, 16) AND substr(?, 1, 16)",
        )
        .bind(time_text(filter.since.unwrap_or(Timestamp::MIN)))
        .bind(time_text(filter.until.unwrap_or(Timestamp::MAX)))
        .fetch_one(self.connection().await?)
        .await?;
        Ok((earliest.cast_unsigned(), latest.cast_unsigned()))
    }

    async fn scan<R: Columns>(
        &mut self,
        part: Part,
        filter: &Filter,
        seqs: RangeInclusive<u64>,
        order: Order,
        room: &mut Room,
    ) -> Result<Vec<R>, LogError> {
        if seqs.is_empty() || room.is_full() {
            return Ok(Vec::new());
        }
        let mut sql = QueryBuilder::<Sqlite>::new(format!("SELECT {} FROM ", R::SQL));
        let bound = |seq: u64| i64::try_from(seq).unwrap_or(i64::MAX);
        let (first, last) = (bound(*seqs.start()), bound(*seqs.end()));
        sql.push(match part {
            Part::Indexed(Some(_)) => "search_keys CROSS JOIN search_seqs",
            Part::Indexed(None) => "search_seqs",
            Part::Tail(_) => "(SELECT seq, link AS intent FROM entries WHERE kind = 'intent')",
        });
        sql.push(concat!(
            " AS place CROSS JOIN entries AS intent ON intent.link = place.intent \
             AND intent.seq = place.seq AND intent.kind = 'intent' LEFT JOIN entries AS outcome ON outcome.link = ",
            index::outcome_link!(),
            " WHERE "
        ));
        let sorted_by: &[&str] = match part {
            Part::Indexed(Some(key)) => {
                sql.push("key = ").push_bind(key).push(" AND block BETWEEN ").push_bind(first / 64);
                sql.push(" AND ").push_bind(last / 64);
                sql.push(" AND place.seq BETWEEN max(block * 64, ").push_bind(first);
                sql.push(") AND min(block * 64 + 63, ").push_bind(last);
                sql.push(") AND (bits >> (place.seq % 64)) & 1");
                &["block", "place.seq"]
            }
            Part::Indexed(None) => {
                sql.push("place.seq BETWEEN ").push_bind(first).push(" AND ").push_bind(last);
                &["place.seq"]
            }
            Part::Tail(after) => {
                sql.push("place.seq BETWEEN ").push_bind(first).push(" AND ").push_bind(last);
                sql.push(" AND place.intent > ").push_bind(bound(after));
                &["place.intent"]
            }
        };
        push_filter(&mut sql, filter);
        let direction = if order == Order::NewestFirst { "DESC" } else { "ASC" };
        sql.push(" ORDER BY ")
            .push(text::list(sorted_by.iter().map(|by| format!("{by} {direction}"))));
        sql.push(" LIMIT ").push_bind(bound(room.rows as u64));
        self.fill(room, sql.build()).await
    }

    async fn number(&mut self, sql: &'static str) -> Result<u64, LogError> {
        let number: i64 = sqlx::query_scalar(sql).fetch_one(self.connection().await?).await?;
        Ok(number.cast_unsigned())
    }
}

fn push_filter(sql: &mut QueryBuilder<Sqlite>, filter: &Filter) {
    let text = |value: &String| Some(value.clone()).filter(|value| !value.is_empty());
    let fields = "IN (SELECT value ->> 'field' FROM json_each(intent.body, '$.changes') \
                  UNION ALL SELECT intent.body ->> '$.details.field')";
    let conditions = [
        (text(&filter.device), "= intent.body ->> 'device'"),
        (text(&filter.unit), "= intent.body ->> 'unit'"),
        (text(&filter.caller), "= intent.body ->> 'caller'"),
        (text(&filter.field), fields),
        (filter.since.map(time_text), "<= intent.body ->> 'time'"),
        (filter.until.map(time_text), "> intent.body ->> 'time'"),
    ];
    for (value, test) in conditions {
        if let Some(value) = value {
            // The guard keeps one damaged record from failing the whole query.
            sql.push(" AND CASE WHEN json_valid(intent.body) THEN ").push_bind(value);
            sql.push(" ").push(test).push(" END");
        }
    }
}

async fn parse_all(rows: Vec<Row>) -> Result<Vec<Linked>, LogError> {
    aside(|| rows.into_iter().map(parse).collect()).await
}

/// A damaged record is shown as such, so that the rest of the log can still be examined.
fn parse((seq, link, hash, _, intent, outcome_link, outcome_hash, _, outcome): Row) -> Linked {
    let unreadable = |error: serde_json::Error| Intent {
        action: "unreadable".into(),
        reason: format!("this record is damaged: {error}"),
        ..Intent::default()
    };
    let record = Record {
        seq: seq.cast_unsigned(),
        intent: serde_json::from_slice(&intent.unwrap_or_default()).unwrap_or_else(unreadable),
        outcome: outcome.and_then(|body| serde_json::from_slice(&body).ok()),
    };
    let outcome = outcome_link.zip(outcome_hash).map(|(link, hash)| Head::stored(link, &hash));
    Linked { record, intent: Head::stored(link, &hash), outcome }
}
