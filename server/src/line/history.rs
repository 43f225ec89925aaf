//! Fetches what the line has of a unit, once every running station has had time to send its part.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use sqlx::PgConnection;

use super::clock::{Fix, Window};
use super::trail::{OWN, Sighting, Trail};
use super::{Line, LineError};
use crate::audit::{Linked, Record};
use crate::text;

/// Long enough for a station that has just died to count as silent.
const CATCH_UP: Duration = Duration::from_millis(3500);
const POLL: Duration = Duration::from_millis(40);
const MOST_NAMES: usize = 5;

/// The log, seq, hash and window of an intent, then its body and its outcome's.
type Row = (i32, i64, Vec<u8>, f64, f64, String, Option<String>);

/// Another station that may have records which have not arrived.
#[derive(sqlx::FromRow)]
struct Laggard {
    log: i32,
    station: String,
    is_online: bool,
}

struct Found {
    fix: Fix,
    own_complete_at: f64,
    laggards: Vec<Laggard>,
    rows: Vec<Row>,
}

impl Line {
    /// A unit's visits to every station. `own` are its records in this station's log.
    pub async fn trail(&self, serial: &str, own: Vec<Linked>) -> Trail {
        let found = self.query(async |connection| self.find(connection, serial).await).await;
        let Found { fix, own_complete_at, laggards, rows } = match found {
            Ok(found) => found,
            Err(error) => return Trail::alone(own.into_iter().map(|each| each.record), &error),
        };
        let mut theirs: HashMap<_, _> = rows.into_iter().filter_map(sighting).collect();
        let mut sightings = Vec::new();
        for Linked { mut record, intent, .. } in own {
            let window = match theirs.remove(&intent.hash[..]) {
                // The line's copy is the anchored one, and may have an outcome that a backup lacks.
                Some(copy) => {
                    let outcome = copy.record.outcome.or(record.outcome);
                    record = Record { outcome, ..copy.record };
                    copy.window
                }
                None => self.stamps.window(&record.intent, &fix, own_complete_at),
            };
            sightings.push(Sighting { log: OWN, record, window });
        }
        sightings.extend(theirs.into_values());

        let mut trail = Trail::new(sightings, |log| laggards.iter().any(|each| each.log == log));
        for (is_online, what) in
            [(true, "still catching up"), (false, "out of contact, or turned away")]
        {
            let names = laggards.iter().filter(|each| each.is_online == is_online);
            let mut names: Vec<_> = names.map(|each| each.station.clone()).collect();
            names.dedup();
            if names.len() > MOST_NAMES {
                let more = names.drain(MOST_NAMES..).count();
                names.push(format!("{more} more"));
            }
            if !names.is_empty() {
                let names = text::list(names);
                trail.add_caveat(
                    format!("a visit may not have arrived from {names}: {what}"),
                    is_online,
                );
            }
        }
        trail
    }

    async fn find(&self, connection: &mut PgConnection, serial: &str) -> Result<Found, LineError> {
        let (began, (now, fix)) = (Instant::now(), self.stamps.read_clock(connection).await?);
        let laggards = loop {
            let query = sqlx::query_as(
                "SELECT id AS log, station, state = 'online' AS is_online \
                 FROM stations JOIN logs USING (station) \
                 WHERE retired IS NULL AND state <> 'stopped' AND complete_at < to_timestamp($2) \
                 AND (station <> $1 OR instance <> $3 AND state = 'online') \
                 UNION SELECT -1, station, false FROM conflicts \
                 WHERE instance <> $3 AND is_recent(last_seen) AND NOT EXISTS ( \
                     SELECT FROM logs WHERE instance = conflicts.instance AND last_contact > last_seen \
                 ) ORDER BY station",
            );
            let query = query.bind(&self.station).bind(now).bind(&self.instance);
            let laggards: Vec<Laggard> = query.fetch_all(&mut *connection).await?;
            if began.elapsed() >= CATCH_UP || !laggards.iter().any(|each| each.is_online) {
                break laggards;
            }
            tokio::time::sleep(POLL).await;
        };
        let own = sqlx::query_scalar(
            "SELECT date_part('epoch', complete_at) FROM logs WHERE instance = $1 AND retired IS NULL",
        );
        let own = own.bind(&self.instance).fetch_optional(&mut *connection).await?;
        let rows = sqlx::query_as(
            "SELECT log, seq, hash, date_part('epoch', earliest), date_part('epoch', latest), body, \
             (SELECT body FROM entries WHERE log = intent.log AND seq = intent.seq AND kind = 'outcome') \
             FROM entries AS intent WHERE unit = $1",
        );
        let rows = rows.bind(serial).fetch_all(connection).await?;
        Ok(Found { fix, own_complete_at: own.unwrap_or(f64::NEG_INFINITY), laggards, rows })
    }
}

fn sighting(
    (log, seq, hash, earliest, latest, intent, outcome): Row,
) -> Option<(Vec<u8>, Sighting)> {
    let record = Record {
        seq: seq.cast_unsigned(),
        intent: serde_json::from_str(&intent).ok()?,
        outcome: outcome.and_then(|body| serde_json::from_str(&body).ok()),
    };
    Some((hash, Sighting { log, record, window: Window { earliest, latest } }))
}
