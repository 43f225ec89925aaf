//! Reads what the line has of a unit, once every running station has had time to send its part.
//!
//! The records are read twice, a page at a time: first to find the visits and their order, and then
//! in that order.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crtbench_proto::v1::LineState;
use futures_util::{Stream, StreamExt, stream};
use sqlx::PgConnection;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::timeout;

use super::copies::Copies;
use super::database::Queries;
use super::pages::{Own, OwnClock, Pages};
use super::trail::{OWN, Outline, Splitter, Stay, Trail};
use super::{Line, LineError};
use crate::audit::{Filter, Linked, LogError, PAGE_BYTES, Reader, Record};
use crate::text;
use crate::unit::{FinalValues, ReportBuilder, Scope};

/// Long enough for a station that has just died to count as silent.
pub(crate) const CATCH_UP: Duration = Duration::from_millis(3500);
const POLL: Duration = Duration::from_millis(40);
const MOST_NAMES: usize = 5;
const LOST: &str = "it has lost records that it had a moment ago";
/// Records that a stream keeps ready for its reader, unless they are large.
const READ_AHEAD: usize = 64;
/// A stream whose reader has kept it waiting this long in all gives up its connection.
const STALL: Duration = Duration::from_millis(250);

/// A record that is ready, with the room that it takes until it is read.
type Ready = (Result<Record, LineError>, OwnedSemaphorePermit);

/// Another station that may have records which have not arrived.
#[derive(sqlx::FromRow)]
struct Laggard {
    log: i32,
    station: String,
    is_online: bool,
}

struct Found {
    copies: Copies,
    clock: OwnClock,
    laggards: Vec<Laggard>,
}

/// A unit's visits to every station, and the means to read their records. It holds one of the
/// line's connections until its records have been read.
pub(crate) struct History {
    pub outline: Outline,
    pages: Pages,
    /// The stay that is being read, and how many of its records have been.
    place: (usize, usize),
}

impl History {
    /// What the records add up to. If the line goes away meanwhile, the outline then says so.
    pub async fn report(&mut self, scope: Scope) -> Result<ReportBuilder, LogError> {
        let add = |report: &mut _, _, stay: &Stay, record| stay.add_to(report, &record);
        self.fold(|| ReportBuilder::new(scope), add).await
    }

    /// As `Trail::doubts_about`.
    pub async fn doubts_about(
        &mut self,
        values: &FinalValues,
    ) -> Result<(Vec<String>, bool), LineError> {
        let stays = self.outline.stays.iter().enumerate();
        let mut sources = stays.filter(|(_, stay)| stay.may_have_given(values));
        let mut source = sources.next().map(|(place, _)| place);
        // A station that has had two logs has used its seqs twice, and only the records can tell.
        if sources.next().is_some() {
            source = None;
            self.rewind();
            while source.is_none()
                && let Some((stay, record)) = self.next().await?
            {
                source = self.outline.stays[stay].gave(values, &record).then_some(stay);
            }
            self.pages.queries.release().await;
        }
        Ok(self.outline.doubts_from(source))
    }

    /// Oldest first. It ends with an error if the line goes away before its records are read.
    pub fn into_records(mut self) -> impl Stream<Item = Result<Record, LineError>> {
        let (sender, mut records) = mpsc::unbounded_channel();
        // A task, because a stream that nobody polls could not let go of its connection.
        tokio::spawn(async move {
            self.send_records(&sender).await;
            self.pages.queries.release().await;
        });
        stream::poll_fn(move |context| records.poll_recv(context)).map(|(record, _)| record)
    }

    async fn send_records(&mut self, sender: &mpsc::UnboundedSender<Ready>) {
        self.rewind();
        let (mut patience, free) = (STALL, Arc::new(Semaphore::new(PAGE_BYTES)));
        while let Some(next) = self.next().await.transpose() {
            let (began, is_last) = (Instant::now(), next.is_err());
            let next = next.map(|(_, record)| record);
            let size = next.as_ref().map_or(0, bulk).clamp(PAGE_BYTES / READ_AHEAD, PAGE_BYTES);
            let reserve = || free.clone().acquire_many_owned(size as u32);
            let room = match timeout(patience, reserve()).await {
                Ok(room) => {
                    patience = patience.saturating_sub(began.elapsed());
                    room
                }
                Err(_) => {
                    self.pages.queries.release().await;
                    patience = STALL;
                    reserve().await
                }
            };
            let Ok(room) = room else { return };
            if sender.send((next, room)).is_err() || is_last {
                return;
            }
        }
    }

    /// Goes through every record. It starts again with this station's alone if the line fails.
    async fn fold<T>(
        &mut self,
        start: impl Fn() -> T,
        add: impl Fn(&mut T, usize, &Stay, Record),
    ) -> Result<T, LogError> {
        let mut sum = start();
        self.rewind();
        loop {
            match self.next().await {
                Ok(Some((stay, record))) => add(&mut sum, stay, &self.outline.stays[stay], record),
                Ok(None) => break,
                Err(cause) => {
                    sum = start();
                    self.go_on_alone(cause).await?;
                }
            }
        }
        self.pages.queries.release().await;
        Ok(sum)
    }

    fn rewind(&mut self) {
        self.pages.rewind();
        self.place = (0, 0);
    }

    /// The next record, and its stay's place in the outline.
    async fn next(&mut self) -> Result<Option<(usize, Record)>, LineError> {
        let (place, read) = self.place;
        let Some(stay) = self.outline.stays.get(place) else { return Ok(None) };
        self.place = if read + 1 < stay.records { (place, read + 1) } else { (place + 1, 0) };
        match (self.pages.next(stay.log).await?, stay.log) {
            (Some(sighting), _) => Ok(Some((place, sighting.record))),
            (None, OWN) => Err(LogError::Unavailable(LOST.into()).into()),
            (None, _) => Err(LineError::Away(LOST.into())),
        }
    }

    /// Reads every log once, to make the outline.
    async fn survey(&mut self, found: Found) -> Result<(), LineError> {
        let Found { copies, clock, laggards } = found;
        self.pages.restart(Some((copies, clock)));
        let mut stays = self.stays_in(OWN, false).await?;
        for log in self.pages.other_logs() {
            stays.extend(self.stays_in(log, laggards.iter().any(|each| each.log == log)).await?);
        }
        self.outline = Outline::new(stays);
        add_caveats(&mut self.outline, &laggards);
        Ok(())
    }

    /// Leaves the line out, unless the cause lies with this station's own log.
    async fn go_on_alone(&mut self, cause: LineError) -> Result<(), LogError> {
        let cause = unless_own_log(cause)?;
        self.pages.queries.release().await;
        self.pages.restart(None);
        // With no copies to read, only the log can fail.
        let stays = self.stays_in(OWN, false).await;
        self.outline = Outline::new(stays.or_else(|error| unless_own_log(error).map(|_| vec![]))?);
        self.outline.mark_alone(&cause);
        self.rewind();
        Ok(())
    }

    async fn stays_in(&mut self, log: i32, lags: bool) -> Result<Vec<Stay>, LineError> {
        let mut splitter = Splitter::new(log, lags);
        while let Some(sighting) = self.pages.next(log).await? {
            splitter.add(sighting);
        }
        Ok(splitter.stays)
    }
}

impl Line {
    /// A unit's visits to every station. `own` are its records in this station's log.
    pub async fn trail(&self, serial: &str, mut own: Vec<Linked>) -> Trail {
        own.sort_by_key(|each| each.record.seq);
        let trail = async {
            let mut history = self.outline(serial, Own::Given(own), true).await?;
            let add = |all: &mut Vec<_>, place, _: &Stay, record| all.push((place, record));
            let records = history.fold(Vec::new, add).await?;
            Ok::<_, LogError>(Trail::new(history.outline, records))
        };
        trail.await.expect("a list is read the same each time, and no log is read")
    }

    /// As `trail`, in memory that does not grow with the number of records. It `waits` for the
    /// other stations to send what they have, or else takes the line as it is.
    pub(crate) async fn history(
        &self,
        serial: &str,
        reader: Reader,
        waits: bool,
    ) -> Result<History, LogError> {
        let filter = Box::new(Filter { unit: serial.to_owned(), ..Filter::default() });
        self.outline(serial, Own::Log { reader, filter, end: 0 }, waits).await
    }

    async fn outline(&self, serial: &str, mut own: Own, waits: bool) -> Result<History, LogError> {
        let mut queries = self.queries();
        let found =
            queries.run(async |connection| self.find(connection, serial, waits).await).await;
        // Only now, or a record that was forwarded during the wait would pass for another log's.
        own.catch_up().await?;
        let pages = Pages::new(own, queries);
        let mut history = History { outline: Outline::default(), pages, place: (0, 0) };
        if let Err(cause) = async { history.survey(found?).await }.await {
            history.go_on_alone(cause).await?;
        }
        Ok(history)
    }

    async fn find(
        &self,
        connection: &mut PgConnection,
        serial: &str,
        waits: bool,
    ) -> Result<Found, LineError> {
        let (began, (now, fix)) = (Instant::now(), self.stamps.read_clock(connection).await?);
        let laggards = self.laggards(connection, now, waits.then_some(began)).await?;
        let own = sqlx::query_scalar(
            "SELECT date_part('epoch', complete_at) FROM logs WHERE instance = $1 AND retired IS NULL",
        );
        let own = own.bind(&self.instance).fetch_optional(&mut *connection).await?;
        let complete_at = own.unwrap_or(f64::NEG_INFINITY);
        let clock = OwnClock { stamps: self.stamps.clone(), fix, complete_at };
        Ok(Found { copies: Copies::locate(connection, serial).await?, clock, laggards })
    }

    /// The other stations that have not sent all that they had at the database's time `now`.
    async fn laggards(
        &self,
        connection: &mut PgConnection,
        now: f64,
        waiting_since: Option<Instant>,
    ) -> Result<Vec<Laggard>, LineError> {
        loop {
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
            let is_late = waiting_since.is_none_or(|began| began.elapsed() >= CATCH_UP);
            if is_late || !laggards.iter().any(|each| each.is_online) {
                return Ok(laggards);
            }
            tokio::time::sleep(POLL).await;
        }
    }

    /// Gives every station, this one too, time to send what it has. Says whose records may be missing.
    pub(crate) async fn wait_for_stations(&self) -> Result<Vec<String>, LineError> {
        let (began, own_end) = (Instant::now(), self.log.progress().link);
        let others = async |connection: &mut PgConnection| {
            let (now, _) = self.stamps.read_clock(connection).await?;
            self.laggards(connection, now, Some(began)).await
        };
        let mut laggards = self.query(others).await?;
        let is_online = || self.status().state == LineState::Online;
        while self.forwarded_link() < own_end && is_online() && began.elapsed() < CATCH_UP {
            tokio::time::sleep(POLL).await;
        }
        if self.forwarded_link() < own_end {
            laggards.push(Laggard {
                log: OWN,
                station: self.station.clone(),
                is_online: is_online(),
            });
        }
        let mut outline = Outline::default();
        add_caveats(&mut outline, &laggards);
        Ok(outline.caveats())
    }

    /// What the line's own copies of a unit's records add up to, in `Scope::EachVisit`.
    pub(super) async fn copied_report(
        &self,
        queries: &mut Queries,
        serial: &str,
    ) -> Result<ReportBuilder, LineError> {
        let copies = queries.run(async |line| Ok(Copies::locate(line, serial).await?)).await?;
        let pages = Pages::of_copies(copies, queries.take());
        let mut history = History { outline: Outline::default(), pages, place: (0, 0) };
        let mut stays = Vec::new();
        for log in history.pages.other_logs() {
            stays.extend(history.stays_in(log, false).await?);
        }
        history.outline = Outline::new(stays);
        history.rewind();
        let mut report = ReportBuilder::new(Scope::EachVisit);
        while let Some((stay, record)) = history.next().await? {
            history.outline.stays[stay].add_to(&mut report, &record);
        }
        *queries = history.pages.queries;
        Ok(report)
    }
}

/// The bytes in those parts of a record that can be large.
fn bulk(Record { intent, outcome, .. }: &Record) -> usize {
    let details = intent.details.values().map(String::len);
    let writes = intent.writes.iter().map(|write| size_of_val(write) + write.0.len());
    details.chain(writes).chain(outcome.iter().map(|outcome| outcome.registers.len())).sum()
}

fn unless_own_log(error: LineError) -> Result<LineError, LogError> {
    match error {
        LineError::Log(error) => Err(error),
        LineError::Away(_) | LineError::Conflict(_) | LineError::Refused(_) => Ok(error),
    }
}

fn add_caveats(outline: &mut Outline, laggards: &[Laggard]) {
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
            outline.add_caveat(
                format!("a visit may not have arrived from {names}: {what}"),
                is_online,
            );
        }
    }
}
