//! The task that copies the log to the line, and carries on from wherever the line's copy ends.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use sqlx::{Connection, PgConnection};
use tokio::time::sleep;

use super::batch::{Batch, LastEnds};
use super::claim::Copy;
use super::database::{self, within};
use super::{Devices, Forwarded, Line, LineError, SHUTDOWN_GRACE, address, schema};
use crate::audit::{self, Document, Head, Reader, Verification};

/// How often new entries are looked for.
pub(super) const TICK: Duration = Duration::from_millis(200);
const HEARTBEAT: Duration = Duration::from_millis(400);
const RETRY: Duration = Duration::from_secs(1);
/// After this, a database that neither answers nor fails is connected to afresh.
const PATIENCE: Duration = Duration::from_secs(30);
/// Entries in one statement, unless they are large.
const BATCH: u64 = 1000;
/// How often the end of the line's copy is saved in the station's log.
const SAVE_EVERY: Duration = Duration::from_secs(10);
/// Between two pages of the check of the old entries, which is in no hurry.
const CHECK_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Forwarder {
    line: Arc<Line>,
    address: String,
    devices: Devices,
    saved: (Forwarded, Instant),
}

/// A connection that holds the station's name.
struct Session {
    connection: PgConnection,
    log: i32,
    head: Head,
    seq: u64,
    complete_at: f64,
    /// A time, and the last link that existed by then.
    mark: Option<(f64, u64)>,
    /// Whether the last batch had no room for all that it was meant to take.
    was_cut: bool,
    last_ends: LastEnds,
    /// How many released profiles the line and this station had at the last exchange.
    profiles: Option<(i64, usize)>,
}

impl Forwarder {
    pub fn new(line: Arc<Line>, address: String, devices: Devices) -> Self {
        let saved = (line.standing.lock().forwarded, Instant::now());
        Self { line, address, devices, saved }
    }

    pub async fn run(mut self) {
        let (line, closing) = (self.line.clone(), self.line.closing.clone());
        let mut reader = None;
        let forwarding = async {
            loop {
                let Err(failure) = self.forward(&mut reader).await else { return };
                self.fail(failure);
                if closing.run_until_cancelled(sleep(RETRY)).await.is_none() {
                    return;
                }
            }
        };
        let overdue = async {
            closing.run_until_cancelled(check_old_entries(&line)).await;
            closing.cancelled().await;
            sleep(SHUTDOWN_GRACE).await;
        };
        tokio::select! {
            () = forwarding => {}
            () = overdue => {}
        }
        self.save();
        if let Some(reader) = reader {
            reader.close().await;
        }
    }

    /// Ends without an error only once the station is closing and everything has been sent.
    async fn forward(&mut self, reader: &mut Option<Reader>) -> Result<(), LineError> {
        let reader = reader.insert(self.line.log.reader().await?);
        let mut session = patiently(self.open(reader)).await?;
        loop {
            let (began, is_last) = (Instant::now(), self.line.closing.is_cancelled());
            if self.round(&mut session, reader, is_last).await? {
                return Ok(session.connection.close().await?);
            }
            if self.saved.1.elapsed() >= SAVE_EVERY {
                self.save();
            }
            let unsent = || self.line.log.progress().synced.saturating_sub(session.head.link);
            while !session.was_cut && unsent() < BATCH && !self.line.closing.is_cancelled() {
                self.line.closing.run_until_cancelled(sleep(TICK)).await;
                if unsent() > 0 || began.elapsed() >= HEARTBEAT {
                    break;
                }
            }
        }
    }

    async fn open(&mut self, reader: &mut Reader) -> Result<Session, LineError> {
        let (mut connection, own_end) = database::connect(&self.line.settings).await?;
        let copy = match self.join(&mut connection, own_end, reader).await {
            Err(LineError::Conflict(cause)) => {
                self.line.report_conflict(&mut connection, &self.address, &cause).await?;
                self.line.exchange_profiles(&mut connection).await?;
                connection.close().await?;
                return Err(LineError::Conflict(cause));
            }
            Err(failure) => return Err(diagnose(&mut connection, failure).await),
            Ok(copy) => copy,
        };
        Ok(Session {
            connection,
            log: copy.id,
            head: copy.head(),
            seq: copy.seq.cast_unsigned(),
            complete_at: copy.complete_at,
            mark: None,
            was_cut: false,
            last_ends: LastEnds::new(),
            profiles: None,
        })
    }

    async fn join(
        &mut self,
        connection: &mut PgConnection,
        own_end: Option<SocketAddr>,
        reader: &mut Reader,
    ) -> Result<Copy, LineError> {
        schema::migrate(connection).await?;
        self.address = address::to_list(connection, &self.address, own_end).await?;
        self.line.claim(connection, reader).await
    }

    /// Sends one batch, which may be empty. Gives whether that was the last ever.
    async fn round(
        &self,
        session: &mut Session,
        reader: &mut Reader,
        is_closing: bool,
    ) -> Result<bool, LineError> {
        let line = &self.line;
        let (time, fix) = patiently(line.stamps.read_clock(&mut session.connection)).await?;
        let progress = line.log.progress();
        // An entry that a power cut could take back would make the log look cut afterwards.
        let last = progress.synced.min(session.head.link + BATCH);
        let entries = reader.first_entries(&session.head, last).await?;
        if entries.is_empty() && last > session.head.link {
            let cause = format!(
                "the audit log is damaged after record {}, so nothing more is forwarded; run \
                 `crtbench audit verify`",
                session.seq
            );
            patiently(line.report_conflict(&mut session.connection, &self.address, &cause)).await?;
            return Err(LineError::Conflict(cause));
        }
        let head = entries.last().map_or(&session.head, |entry| &entry.head).clone();
        let seq = entries.iter().map(|entry| entry.seq).fold(session.seq, u64::max);
        let window = |intent: &_| line.stamps.window(intent, &fix, session.complete_at);
        let batch = Batch::new(entries, reader, &mut session.last_ends, window).await?;

        let now = (time, progress.link);
        let reached =
            [Some(now), session.mark].into_iter().flatten().find(|mark| mark.1 <= head.link);
        let complete_at = reached.map_or(session.complete_at, |(time, _)| time);
        let forwarded = Forwarded { link: head.link, seq };
        let is_over = is_closing && head.link >= progress.link;
        let profiles = batch.append(&mut session.connection, |query| {
            query
                .bind(session.log)
                .bind(session.head.link.cast_signed())
                .bind(&line.instance)
                .bind(head.link.cast_signed())
                .bind(head.hash)
                .bind(seq.cast_signed())
                .bind(complete_at)
                .bind(if is_over { "" } else { &line.instance })
                .bind(&self.address)
                .bind(serde_json::json!((self.devices)()).to_string())
                .bind(forwarded.backlog(progress).cast_signed())
                .bind(line.standing.lock().warning.clone())
        });
        let lost = || LineError::Away("its copy of this log has changed hands".into());
        let profiles = patiently(profiles).await?.ok_or_else(lost)?;

        session.mark = session.mark.filter(|_| reached.is_none()).or(Some(now));
        session.was_cut = head.link < last;
        (session.head, session.seq, session.complete_at) = (head, seq, complete_at);
        let counts = Some((profiles, line.holdings.lock().count()));
        if std::mem::replace(&mut session.profiles, counts) != counts {
            patiently(line.exchange_profiles(&mut session.connection)).await?;
        }
        self.succeed(forwarded);
        Ok(is_over)
    }

    fn succeed(&self, forwarded: Forwarded) {
        let mut standing = self.line.standing.lock();
        if standing.failure.take().is_some() || standing.contact.is_none() {
            tracing::info!(database = %self.line.settings, "forwarding to the line");
        }
        (standing.forwarded, standing.contact) = (forwarded, Some((Instant::now(), audit::now())));
    }

    fn fail(&mut self, failure: LineError) {
        let cause = failure.to_string();
        let before = self.line.standing.lock().failure.replace(failure);
        if before.is_none_or(|before| before.to_string() != cause) {
            tracing::error!(database = %self.line.settings, cause, "not forwarding to the line");
        }
        self.save();
    }

    fn save(&mut self) {
        let forwarded = self.line.standing.lock().forwarded;
        if std::mem::replace(&mut self.saved, (forwarded, Instant::now())).0 != forwarded {
            self.line.log.remember(Document::new(Forwarded::KEY.into(), &forwarded));
        }
    }
}

/// Only the database is held to a time: summing up a very long visit may take this station longer.
async fn patiently<T, E: Into<LineError>>(
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, LineError> {
    within(PATIENCE, async { work.await.map_err(Into::into) }).await
}

/// An edit that leaves the hashes alone does not show at the chain's head.
async fn check_old_entries(line: &Line) -> Result<(), LineError> {
    let (mut reader, mut walk) = (line.log.reader().await?, Verification::new(None));
    let end = line.log.progress().link;
    while !walk.finished && walk.head.link < end {
        sleep(CHECK_PAUSE).await;
        walk.advance(&mut reader).await;
    }
    reader.close().await;
    walk.flaw.into_iter().for_each(|flaw| line.warn(flaw.message));
    Ok(())
}

/// The database's own words rarely give a remedy, so a check's are better if it finds a fault.
async fn diagnose(connection: &mut PgConnection, failure: LineError) -> LineError {
    match (&failure, schema::obstacle(connection).await) {
        (LineError::Away(_), Ok(Some(obstacle))) => LineError::Away(obstacle),
        _ => failure,
    }
}
