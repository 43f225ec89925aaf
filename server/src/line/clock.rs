//! When things happened, by the database's clock alone.
//!
//! A station's time of day is never used. It only counts how long ago something was, and a round
//! trip turns that into a window of the database's time.

use std::collections::BTreeMap;
use std::time::Instant;

use jiff::Timestamp;
use parking_lot::Mutex;
use sqlx::PgConnection;

use crate::audit::Intent;
use crate::model::entry as run;

/// How far the rates of two computers' clocks may differ.
const DRIFT: f64 = 500e-6;
const MOST_STAMPS: usize = 20_000;

/// Bounds on a moment, in seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Window {
    pub earliest: f64,
    pub latest: f64,
}

/// The database's time, read between two instants of this process.
#[derive(Clone, Copy)]
pub(super) struct Fix {
    time: f64,
    asked: Instant,
    answered: Instant,
}

impl Fix {
    async fn take(connection: &mut PgConnection) -> sqlx::Result<Self> {
        let asked = Instant::now();
        let query = sqlx::query_scalar("SELECT date_part('epoch', clock_timestamp())");
        Ok(Self { time: query.fetch_one(connection).await?, asked, answered: Instant::now() })
    }

    /// This fix, or an earlier one that still bounds the present more closely.
    fn or_sharper(self, earlier: Option<Self>) -> Self {
        let width = |fix: &Self| {
            let Window { earliest, latest } = fix.window(self.answered);
            latest - earliest
        };
        earlier.filter(|earlier| width(earlier) < width(&self)).unwrap_or(self)
    }

    fn window(&self, moment: Instant) -> Window {
        let since =
            |origin: Instant| (moment - origin).as_secs_f64() - (origin - moment).as_secs_f64();
        let slack = DRIFT * since(self.asked).abs();
        let (earliest, latest) = (since(self.answered) - slack, since(self.asked) + slack);
        Window { earliest: self.time + earliest, latest: self.time + latest }
    }
}

/// The instants at which this process began and ended visits, found by the intent's own time.
pub(super) struct Stamps {
    started: Instant,
    instants: Mutex<BTreeMap<Timestamp, Instant>>,
    sharpest: Mutex<Option<Fix>>,
}

impl Stamps {
    pub fn new() -> Self {
        Self { started: Instant::now(), instants: Mutex::default(), sharpest: Mutex::default() }
    }

    /// The database's time now, and the best fix to make windows with. One slow round trip would
    /// blur the order of visits that follow each other closely.
    pub async fn read_clock(&self, connection: &mut PgConnection) -> sqlx::Result<(f64, Fix)> {
        let fresh = Fix::take(connection).await?;
        let mut sharpest = self.sharpest.lock();
        let best = fresh.or_sharper(*sharpest);
        Ok((fresh.time, *sharpest.insert(best)))
    }

    pub fn add(&self, intent: &Intent) {
        if bounds_a_visit(intent) {
            let mut instants = self.instants.lock();
            instants.insert(intent.time, Instant::now());
            if instants.len() > MOST_STAMPS {
                instants.pop_first();
            }
        }
    }

    /// `complete_at` is a time at which the intent did not exist yet.
    pub fn window(&self, intent: &Intent, fix: &Fix, complete_at: f64) -> Window {
        let instants = self.instants.lock();
        let by = match (bounds_a_visit(intent), instants.get(&intent.time)) {
            (true, Some(&moment)) => return fix.window(moment),
            (true, None) if instants.len() < MOST_STAMPS => self.started,
            _ => Instant::now(),
        };
        Window { earliest: complete_at, latest: fix.window(by).latest }
    }
}

fn bounds_a_visit(intent: &Intent) -> bool {
    matches!(intent.action.as_str(), "unit_begin" | "unit_end" | run::BEGIN)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_quick_round_trip_outranks_a_slow_one_until_drift_has_worn_it_down() {
        let origin = Instant::now();
        let fix = |second: u64, millis| {
            let asked = origin + Duration::from_secs(second);
            Fix { time: second as f64, asked, answered: asked + Duration::from_millis(millis) }
        };
        assert_eq!(fix(1, 50).or_sharper(Some(fix(0, 1))).time, 0.0);
        assert_eq!(fix(60, 50).or_sharper(Some(fix(0, 1))).time, 60.0);
    }
}
