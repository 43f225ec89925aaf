//! The queries that read a unit's records from the line's copies of the logs, a page at a time.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use sqlx::PgConnection;

use super::clock::Window;
use super::trail::Sighting;
use crate::audit::{PAGE_BYTES, Record};

/// The links in one page. A record has two.
const PAGE_LINKS: i64 = 512;

/// Neighbouring pages that have some of the unit's records make one run.
const RUNS: &str = "
SELECT log, (SELECT link FROM logs WHERE id = log), min(first), max(last), sum(records)::int8
FROM (
    SELECT log, min(link) AS first, max(link) AS last, count(*) AS records,
        page - row_number() OVER (PARTITION BY log ORDER BY page) AS run
    FROM (SELECT log, link, link / $2 AS page FROM entries WHERE unit = $1) AS intents
    GROUP BY log, page
) AS pages
GROUP BY log, run ORDER BY log, run";

/// The unit is compared in a way that no index serves. Its index is in no order, so every page
/// would go through all of the unit's records.
macro_rules! entries_where {
    ($condition:literal) => {
        concat!(
            "SELECT log, link, seq, hash, date_part('epoch', earliest) AS earliest, \
             date_part('epoch', latest) AS latest, body, outcome_link, outcome \
             FROM entries AS intent LEFT JOIN LATERAL ( \
                 SELECT link AS outcome_link, body AS outcome FROM entries \
                 WHERE log = intent.log AND seq = intent.seq AND kind = 'outcome' LIMIT 1 \
             ) AS ending ON true WHERE unit IS NOT DISTINCT FROM $1 AND ",
            $condition,
            " ORDER BY log, link"
        )
    };
}

/// An intent and its outcome, as the line stores them.
#[derive(sqlx::FromRow)]
pub(super) struct Row {
    pub log: i32,
    pub link: i64,
    pub seq: i64,
    pub hash: Vec<u8>,
    earliest: f64,
    latest: f64,
    body: String,
    outcome_link: Option<i64>,
    outcome: Option<String>,
}

impl Row {
    pub fn parse(self) -> Option<Sighting> {
        let record = Record {
            seq: self.seq.cast_unsigned(),
            intent: serde_json::from_str(&self.body).ok()?,
            outcome: self.outcome.and_then(|body| serde_json::from_str(&body).ok()),
        };
        Some(Sighting { record, window: Window { earliest: self.earliest, latest: self.latest } })
    }
}

/// Where a unit's records are in one log.
#[derive(Default)]
struct Extent {
    /// Where the copy ended. Whatever has arrived since is left out.
    end: i64,
    /// Stretches of links, ascending.
    runs: Vec<RangeInclusive<i64>>,
    records: u64,
}

impl Extent {
    /// The first page that may have a record after this link.
    fn page_after(&self, link: i64) -> Option<RangeInclusive<i64>> {
        let run = self.runs.get(self.runs.partition_point(|run| *run.end() <= link))?;
        let first = (link + 1).max(*run.start());
        Some(first..=(first + PAGE_LINKS - 1).min(*run.end()))
    }
}

/// What the line had of a unit at one moment. Entries never change, so every reading is the same.
#[derive(Default)]
pub(super) struct Copies {
    serial: String,
    logs: BTreeMap<i32, Extent>,
}

impl Copies {
    pub async fn locate(connection: &mut PgConnection, serial: &str) -> sqlx::Result<Self> {
        let runs: Vec<(i32, i64, i64, i64, i64)> =
            sqlx::query_as(RUNS).bind(serial).bind(PAGE_LINKS).fetch_all(connection).await?;
        let mut logs = BTreeMap::<_, Extent>::new();
        for (log, end, first, last, records) in runs {
            let extent = logs.entry(log).or_default();
            extent.end = end;
            extent.runs.push(first..=last);
            extent.records += records.cast_unsigned();
        }
        Ok(Self { serial: serial.to_owned(), logs })
    }

    /// Each log that has records of the unit, and how many.
    pub fn counts(&self) -> Vec<(i32, u64)> {
        self.logs.iter().map(|(&log, extent)| (log, extent.records)).collect()
    }

    /// The links of a log's next page, unless it has no record after this link.
    pub fn page_after(&self, log: i32, link: i64) -> Option<RangeInclusive<i64>> {
        self.logs.get(&log)?.page_after(link)
    }

    /// The logs newer than `log` that may have a record at one of these ascending links.
    pub fn logs_after(&self, log: i32, links: &[i64]) -> Vec<i32> {
        let (Some(&first), Some(last)) = (links.first(), links.last()) else { return Vec::new() };
        let reaches =
            |extent: &Extent| extent.page_after(first - 1).is_some_and(|page| page.start() <= last);
        let newer = self.logs.iter().filter(|&(&other, extent)| other > log && reaches(extent));
        newer.map(|(&other, _)| other).collect()
    }

    /// One log's records among these links, or the first few if they are large.
    pub async fn page(
        &self,
        connection: &mut PgConnection,
        log: i32,
        links: RangeInclusive<i64>,
    ) -> sqlx::Result<Vec<Row>> {
        // PostgreSQL knows a long text's length without reading it.
        let query = sqlx::query_as(concat!(
            "SELECT * FROM (SELECT *, sum(octet_length(body) + coalesce(octet_length(outcome), 0)) \
             OVER (ORDER BY log, link ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS taken \
             FROM (",
            entries_where!("log = $2 AND link BETWEEN $3 AND $4"),
            ") AS records) AS sized WHERE coalesce(taken, 0) < $5 ORDER BY log, link"
        ));
        let query = query.bind(&self.serial).bind(log).bind(links.start()).bind(links.end());
        let query = query.bind(PAGE_BYTES as i64);
        Ok(self.as_located(query.fetch_all(connection).await?))
    }

    /// The records in these logs that have these hashes. A hash fixes its link, which is indexed.
    pub async fn matching(
        &self,
        connection: &mut PgConnection,
        logs: &[i32],
        links: &[i64],
        hashes: &[&[u8]],
    ) -> sqlx::Result<Vec<Row>> {
        let query =
            sqlx::query_as(entries_where!("log = ANY($2) AND link = ANY($3) AND hash = ANY($4)"));
        let query = query.bind(&self.serial).bind(logs).bind(links).bind(hashes);
        Ok(self.as_located(query.fetch_all(connection).await?))
    }

    fn as_located(&self, mut rows: Vec<Row>) -> Vec<Row> {
        rows.retain_mut(|row| {
            let end = self.logs.get(&row.log).map_or(0, |extent| extent.end);
            if row.outcome_link.is_some_and(|link| link > end) {
                row.outcome = None;
            }
            row.link <= end
        });
        rows
    }
}
