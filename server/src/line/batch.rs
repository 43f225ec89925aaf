//! A run of entries, with what the line's views need worked out, and the statement that adds it.

use std::collections::HashMap;

use serde_json::{Value, json};
use sqlx::PgConnection;
use sqlx::postgres::PgArguments;
use sqlx::query::QueryScalar;

use super::clock::Window;
use crate::audit::{Ending, Filter, Intent, LogError, Order, RawEntry, Reader, Record};
use crate::unit::DeviceVisit;

const PAGE: usize = 200;

/// One statement, so it holds no lock while a station is slow, and is done whole or not at all.
/// It adds nothing unless the copy still ends where this server thinks, and is still its own.
const APPEND: &str = "
WITH moved AS (
    UPDATE logs SET link = $4, hash = $5, seq = $6, complete_at = to_timestamp($7), instance = $8,
        last_contact = now(), address = $9, devices = $10::jsonb, backlog = $11, problem = $12
    WHERE id = $1 AND link = $2 AND instance = $3 AND retired IS NULL
    RETURNING id
), added AS (
    INSERT INTO entries (log, link, seq, kind, body, hash, unit, earliest, latest)
    SELECT id, $2 + place, seq, kind, body, hash, unit, to_timestamp(earliest), to_timestamp(latest)
    FROM moved, unnest($13::int8[], $14::text[], $15::text[], $16::bytea[], $17::text[],
        $18::float8[], $19::float8[])
        WITH ORDINALITY AS each (seq, kind, body, hash, unit, earliest, latest, place)
), summed AS (
    INSERT INTO results
    SELECT id, unit, device, chip, simulated, mode, settings, adjusted, in_doubt, verdict, seq,
        begin_seq, end_seq, to_timestamp(ended)
    FROM moved, jsonb_to_recordset($20::jsonb) AS each (unit text, device text, chip text,
        simulated bool, mode text, settings jsonb, adjusted bool, in_doubt bool, verdict text,
        seq int8, begin_seq int8, end_seq int8, ended float8)
)
SELECT (SELECT count(*) FROM profiles) FROM moved";

pub(super) type Append<'a> = QueryScalar<'a, sqlx::Postgres, i64, PgArguments>;

/// The columns of some entries.
#[derive(Default)]
pub(super) struct Batch {
    seqs: Vec<i64>,
    kinds: Vec<String>,
    bodies: Vec<String>,
    hashes: Vec<[u8; 32]>,
    units: Vec<Option<String>>,
    earliest: Vec<Option<f64>>,
    latest: Vec<Option<f64>>,
    results: Vec<Value>,
}

/// For each device, a seq before its current visit began. It only shortens a search.
pub(super) type LastEnds = HashMap<String, u64>;

impl Batch {
    pub async fn new(
        entries: Vec<RawEntry>,
        reader: &mut Reader,
        last_ends: &mut LastEnds,
        window: impl Fn(&Intent) -> Window,
    ) -> Result<Self, LogError> {
        let (mut batch, mut ends_a_visit) = (Self::default(), HashMap::new());
        for RawEntry { head, seq, kind, body } in entries {
            let intent = (kind == "intent").then(|| serde_json::from_str::<Intent>(&body).ok());
            let intent = intent.flatten();
            if let Some(intent) = &intent {
                ends_a_visit.insert(seq, intent.action == "unit_end");
            } else if ends_a_visit.get(&seq) != Some(&false)
                && let Some(end) = reader.record(seq).await?.filter(is_end)
            {
                let after = last_ends.insert(end.intent.device.clone(), seq).unwrap_or_default();
                batch.results.extend(results(reader, after, &end, window(&end.intent)).await?);
            }
            let when = intent.as_ref().map(&window);
            batch.earliest.push(when.map(|when| when.earliest));
            batch.latest.push(when.map(|when| when.latest));
            batch.units.push(intent.map(|intent| intent.unit).filter(|unit| !unit.is_empty()));
            batch.seqs.push(seq.cast_signed());
            batch.kinds.push(kind);
            batch.bodies.push(body);
            batch.hashes.push(head.hash);
        }
        Ok(batch)
    }

    /// `describe` binds the twelve values about the log. Gives the number of released profiles,
    /// or nothing if the copy is no longer this server's to add to.
    pub async fn append<'a>(
        self,
        connection: &mut PgConnection,
        describe: impl FnOnce(Append<'a>) -> Append<'a>,
    ) -> sqlx::Result<Option<i64>> {
        let query = describe(sqlx::query_scalar(APPEND)).bind(self.seqs).bind(self.kinds);
        let query = query.bind(self.bodies).bind(self.hashes).bind(self.units);
        let query = query.bind(self.earliest).bind(self.latest);
        query.bind(Value::from(self.results).to_string()).fetch_optional(connection).await
    }
}

fn is_end(record: &Record) -> bool {
    record.intent.action == "unit_end"
        && record.outcome.as_ref().is_some_and(|outcome| outcome.result == Ending::Ok)
}

/// What the visit that ends with this record left its device with.
async fn results(
    reader: &mut Reader,
    after: u64,
    end: &Record,
    when: Window,
) -> Result<Vec<Value>, LogError> {
    let Intent { unit, device, time, details, .. } = &end.intent;
    let filter = Filter { unit: unit.clone(), device: device.clone(), ..Filter::default() };
    let (mut visit, mut left) = (DeviceVisit::default(), None);
    let mut rest = Some(after + 1..=end.seq);
    while let Some(seqs) = rest {
        let page;
        (page, rest) = reader.short_page(&filter, seqs, Order::OldestFirst, PAGE).await?;
        page.iter().for_each(|each| left = visit.add(&each.record));
    }
    let Some(left) = left else { return Ok(Vec::new()) };
    let ended = time.as_duration().as_secs_f64().max(when.earliest).min(when.latest);
    let rows = left.values.iter().map(|(values, is_adjusted)| {
        json!({
            "unit": unit,
            "device": device,
            "chip": values.chip,
            "simulated": values.simulated,
            "mode": values.mode,
            "settings": values.settings,
            "adjusted": is_adjusted,
            "in_doubt": values.in_doubt,
            "verdict": details.get("verdict"),
            "seq": values.seq,
            "begin_seq": left.begin_seq,
            "end_seq": end.seq,
            "ended": ended,
        })
    });
    Ok(rows.collect())
}
