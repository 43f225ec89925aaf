//! The line's summary of each unit, which its results and their views are made from.
//!
//! Any station brings them up to date, for every log. It reads a unit just as `unit report` does, so
//! they cover older servers and logs that are gone, and a failover takes them back with the entries.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use prost::Message;
use serde_json::{Value, json};
use sqlx::PgConnection;

use super::database::Queries;
use super::{Line, LineError};
use crate::results::{ACTIONS, Layouts, Question, Scan, Summary};

/// The links of one log whose units are summed up together.
const STRETCH: i64 = 2000;
/// An outcome comes no further than this after its intent.
const LOOK_BACK: i64 = 4000;
const PAGE: usize = 1000;
/// After another station has got in first. It doubles each time, so that one is left to do the work.
const PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(30)];

/// For each log, a link.
type Links = BTreeMap<i32, i64>;

/// One statement. It does nothing if another station has saved since this one began to read, since
/// that may have seen more of these units.
const SAVE: &str = "
WITH moved AS (
    UPDATE summary_progress SET links = $2::jsonb WHERE links = $1::jsonb RETURNING 1
), laid_out AS (
    INSERT INTO summary_layouts SELECT id, layout, columns::jsonb
    FROM moved, unnest($3::int8[], $4::bytea[], $5::text[]) AS each (id, layout, columns)
    ON CONFLICT DO NOTHING
), saved AS (
    INSERT INTO summaries SELECT unit, time, first, last, summary, visits::jsonb
    FROM moved, unnest($6::text[], $7::int8[], $8::int8[], $9::int8[], $10::bytea[], $11::text[])
        AS each (unit, time, first, last, summary, visits)
    ON CONFLICT (unit) DO UPDATE SET time = excluded.time, first = excluded.first,
        last = excluded.last, summary = excluded.summary, visits = excluded.visits
)
SELECT EXISTS (SELECT FROM moved)";

impl Line {
    /// Brings the summaries up to all that the line has now.
    pub(crate) async fn sum_up(&self) -> Result<(), LineError> {
        let mut queries = self.queries();
        let result = self.sum_up_with(&mut queries).await;
        queries.release().await;
        result
    }

    async fn sum_up_with(&self, queries: &mut Queries) -> Result<(), LineError> {
        let ends = queries.run(async |line| ends(line).await).await?;
        let (mut pause, mut long_units) = (PAUSES[0], HashSet::new());
        loop {
            let done = queries.run(async |line| progress(line).await).await?;
            let done_of = |log| done.get(log).copied().unwrap_or_default();
            let Some((log, end)) = ends.iter().find(|(log, end)| done_of(log) < **end) else {
                return Ok(());
            };
            let links = (done_of(log), (done_of(log) + STRETCH).min(*end));
            let serials = queries.run(async |line| touched(line, *log, links).await).await?;
            let (mut summaries, mut layouts) = (Vec::new(), Layouts::default());
            for serial in serials.iter().filter(|serial| !long_units.contains(*serial)) {
                let report = self.copied_report(queries, serial).await?;
                summaries.extend(Summary::new(serial, report, &mut layouts));
            }
            let mut next = done.clone();
            next.insert(*log, links.1);
            let saving =
                async |line: &mut _| save(line, [&done, &next], &summaries, &layouts).await;
            if queries.run(saving).await? {
                let long = summaries.into_iter().filter(Summary::is_long);
                long_units.extend(long.map(|summary| summary.serial));
            } else {
                queries.release().await;
                tokio::time::sleep(pause).await;
                pause = (pause * 2).min(PAUSES[1]);
            }
        }
    }

    /// Goes through the summaries a page at a time.
    pub(crate) async fn answer(&self, question: &mut impl Question) -> Result<(), LineError> {
        let mut queries = self.queries();
        let result = answer(&mut queries, question).await;
        queries.release().await;
        result
    }
}

async fn answer(queries: &mut Queries, question: &mut impl Question) -> Result<(), LineError> {
    let (mut scan, mut layouts, mut last) = (question.scan(), Layouts::default(), String::new());
    loop {
        let query = match scan.clone() {
            Scan::Period { since, until } => sqlx::query_scalar(
                "SELECT summary FROM summaries WHERE last >= $2 AND first < $3 AND unit > $4 \
                 ORDER BY unit LIMIT $1",
            )
            .bind(PAGE as i64)
            .bind(since)
            .bind(until)
            .bind(last.clone()),
            Scan::Newest { since, after: (time, serial) } => sqlx::query_scalar(
                "SELECT summary FROM summaries WHERE time >= $2 AND (time, unit) < ($3, $4) \
                 ORDER BY time DESC, unit DESC LIMIT $1",
            )
            .bind(PAGE as i64)
            .bind(since)
            .bind(time)
            .bind(serial),
        };
        let page: Vec<Vec<u8>> = queries.run(async |line| Ok(query.fetch_all(line).await?)).await?;
        for bytes in &page {
            let summary: Summary = decode(bytes)?;
            match &mut scan {
                Scan::Period { .. } => load(queries, &summary, &mut layouts).await?,
                Scan::Newest { after, .. } => *after = (summary.times()[0], summary.serial.clone()),
            }
            if !question.take(&summary, &layouts) {
                return Ok(());
            }
            last = summary.serial;
        }
        if page.len() < PAGE {
            return Ok(());
        }
    }
}

async fn load(queries: &mut Queries, unit: &Summary, all: &mut Layouts) -> Result<(), LineError> {
    for id in all.missing(unit.layouts()) {
        let query = sqlx::query_scalar("SELECT layout FROM summary_layouts WHERE id = $1").bind(id);
        let bytes: Vec<u8> = queries.run(async |line| Ok(query.fetch_one(line).await?)).await?;
        all.insert(id, decode(&bytes)?);
    }
    Ok(())
}

async fn ends(line: &mut PgConnection) -> Result<Links, LineError> {
    let ends = sqlx::query_as("SELECT id, link FROM logs").fetch_all(line).await?;
    Ok(ends.into_iter().collect())
}

async fn progress(line: &mut PgConnection) -> Result<Links, LineError> {
    let query = sqlx::query_scalar::<_, String>("SELECT links::text FROM summary_progress");
    serde_json::from_str(&query.fetch_one(line).await?).map_err(|error| damaged(&error))
}

/// The units of the records that can change a summary, and have either half among these links.
async fn touched(
    line: &mut PgConnection,
    log: i32,
    (after, last): (i64, i64),
) -> Result<Vec<String>, LineError> {
    let query = sqlx::query_scalar(
        "SELECT DISTINCT unit FROM entries AS intent \
         WHERE log = $1 AND link > $2 - $4 AND link <= $3 AND unit IS NOT NULL \
         AND split_part(left(body, 50), '\"', 4) = ANY($5) AND (link > $2 OR ( \
             SELECT link FROM entries WHERE log = $1 AND seq = intent.seq AND kind = 'outcome' \
             LIMIT 1 \
         ) BETWEEN $2 + 1 AND $3)",
    );
    let query = query.bind(log).bind(after).bind(last).bind(LOOK_BACK).bind(ACTIONS);
    Ok(query.fetch_all(line).await?)
}

async fn save(
    line: &mut PgConnection,
    progress: [&Links; 2],
    units: &[Summary],
    layouts: &Layouts,
) -> Result<bool, LineError> {
    let [done, next] = progress.map(|links| json!(links).to_string());
    let text = |value: Value| value.to_string();
    let times = |place: usize| Vec::from_iter(units.iter().map(|unit| unit.times()[place]));
    let query = sqlx::query_scalar(SAVE)
        .bind(done)
        .bind(next)
        .bind(Vec::from_iter(layouts.iter().map(|(id, _)| id)))
        .bind(Vec::from_iter(layouts.iter().map(|(_, layout)| layout.encode_to_vec())))
        .bind(Vec::from_iter(layouts.iter().map(|(_, layout)| text(json!(layout.columns)))))
        .bind(Vec::from_iter(units.iter().map(|unit| unit.serial.clone())))
        .bind(times(0))
        .bind(times(1))
        .bind(times(2))
        .bind(Vec::from_iter(units.iter().map(Message::encode_to_vec)))
        .bind(Vec::from_iter(units.iter().map(|unit| text(json!(unit.visits)))));
    Ok(query.fetch_one(line).await?)
}

fn decode<T: Message + Default>(bytes: &[u8]) -> Result<T, LineError> {
    T::decode(bytes).map_err(|error| damaged(&error))
}

fn damaged(error: &dyn std::error::Error) -> LineError {
    LineError::Away(format!(
        "its summaries of units are damaged: {error}; to have them made again, run `UPDATE \
         summary_progress SET links = '{{}}'`"
    ))
}
