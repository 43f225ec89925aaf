//! The audit log. No other module knows its SQL.

mod backup;
mod chain;
mod edits;
mod feed;
mod file;
mod index;
mod query;
mod room;
mod serials;
mod slowness;
mod store;
mod submission;
mod summaries;
mod tail;
mod touched;
mod verify;
mod wal;
mod writer;

use std::path::Path;
use std::pin::Pin;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock, mpsc};
use std::task::{Context, Poll};

pub use chain::Head;
pub use feed::{Progress, RawEntry};
pub use file::OpenError;
pub(crate) use file::check_header;
use jiff::Timestamp;
use parking_lot::Mutex;
use prometheus_client::metrics::histogram::Histogram;
pub use query::{Filter, Linked, Order, Reader};
pub(crate) use room::PAGE_BYTES;
use slowness::Slowness;
use store::Store;
pub(crate) use submission::Submission;
pub(crate) use summaries::{Summaries, SummariesError};
use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;
pub use verify::{Flaw, Verification};
use writer::{Message, Writer};

use crate::record;
pub use crate::record::{
    Attempt, Bytes, Delivery, Ending, FieldChange, Intent, Measurement, Number, Outcome, Record,
};

/// Why the log did not take something.
#[derive(Clone, Debug, thiserror::Error)]
pub enum LogError {
    /// The log already has a record with this request id.
    #[error("the request id is already in the log")]
    RepeatedId,
    /// The cause, with what to do about it.
    #[error("{0}")]
    Unavailable(String),
}

/// What to do with a submission that the log cannot take now.
#[derive(Clone, Debug)]
pub enum IfUnwritable {
    /// Forget it: its caller will be refused.
    Drop,
    /// Forget it, and cancel this, which makes the log forget any others that rely on it.
    DropSeries(CancellationToken),
    /// Write it as soon as possible, even if its request id has been used: it happens regardless.
    Defer,
}

/// A piece of current state, saved in the same transaction as an entry.
#[derive(Clone, Debug)]
pub struct Document {
    /// It replaces any document with the same key.
    pub key: String,
    /// JSON.
    pub body: String,
}

/// Ties an outcome to its intent, whose number may not be known yet. It comes to hold the
/// intent's seq, or nothing if the intent is never written.
#[derive(Clone, Debug, Default)]
pub struct Ticket(Arc<OnceLock<Option<u64>>>);

/// A submission on its way to the disk. Dropping this does not withdraw it.
pub struct Commit(oneshot::Receiver<Result<u64, LogError>>);

impl Future for Commit {
    /// The record's seq.
    type Output = Result<u64, LogError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.0).poll(context).map(|reply| reply.unwrap_or_else(|_| Err(closed())))
    }
}

/// A handle on the station's log. Submissions are committed in the order in which they are made.
#[derive(Clone)]
pub struct Log {
    path: Arc<Path>,
    // Bounded by its users: each device waits for its own commits, and refusals are rate-limited.
    queue: mpsc::Sender<Message>,
    fault: watch::Receiver<Option<String>>,
    pub(crate) sync_times: Histogram,
    progress: Arc<Mutex<Progress>>,
    reopenings: Arc<AtomicU64>,
    slowness: Slowness,
}

impl Log {
    /// Opens or creates the log, and keeps other servers out of it.
    pub async fn open(path: &Path) -> Result<Self, OpenError> {
        let store = Store::open(path).await?;
        let path: Arc<Path> = store.path().into();
        let (sync_times, progress) = (store.sync_times.clone(), store.progress.clone());
        let (reopenings, slowness) = (store.reopenings.clone(), store.slowness.clone());
        let (queue, inbox) = mpsc::channel();
        let (health, fault) = watch::channel(None);
        let thread = std::thread::Builder::new().name("audit log".into());
        let started = thread.spawn(move || Writer::new(store, health).run(&inbox));
        started
            .map_err(|error| OpenError { path: path.to_path_buf(), cause: error.to_string() })?;
        Ok(Self { path, queue, fault, sync_times, progress, reopenings, slowness })
    }

    /// Records an intent. Once that is done, it has been synced to the disk.
    pub fn begin(
        &self,
        intent: &Intent,
        document: Option<Document>,
        if_unwritable: IfUnwritable,
    ) -> (Ticket, Commit) {
        let submission = Submission::intent(intent, document, if_unwritable);
        (submission.ticket.clone(), self.submit(submission))
    }

    /// Records an outcome. Once that is done it survives a crash, and a power cut a moment later.
    pub fn finish(&self, ticket: &Ticket, outcome: &Outcome, document: Option<Document>) -> Commit {
        self.submit(Submission::outcome(ticket.clone(), outcome, document))
    }

    /// Records, whole and synced, something that sends no bytes.
    pub fn note(
        &self,
        intent: &Intent,
        outcome: &Outcome,
        document: Option<Document>,
        if_unwritable: IfUnwritable,
    ) -> Commit {
        self.submit(Submission::note(intent, outcome, document, if_unwritable))
    }

    /// A connection of its own for reading, which never holds up a write.
    pub async fn reader(&self) -> Result<Reader, LogError> {
        Reader::open(self.path.clone(), self.reopenings.clone()).await
    }

    /// Why the log cannot be written, for as long as it cannot.
    pub fn fault(&self) -> watch::Receiver<Option<String>> {
        self.fault.clone()
    }

    /// How far it has got.
    pub fn progress(&self) -> Progress {
        *self.progress.lock()
    }

    /// Saves a document by itself, some time soon.
    pub fn remember(&self, document: Document) {
        let _ = self.queue.send(Message::Remember(document));
    }

    /// Commits and syncs what has been submitted, if it can.
    pub async fn sync(&self) {
        let (done, synced) = oneshot::channel();
        let _ = self.queue.send(Message::Sync(done));
        let _ = synced.await;
    }

    /// Commits what has been submitted, and lets go of the file.
    pub async fn close(&self) {
        let (done, closed) = oneshot::channel();
        let _ = self.queue.send(Message::Close(done));
        let _ = closed.await;
    }

    /// How many times the usual work should share a sync, since the disk is slow: from 1 to 3.
    pub(crate) fn slowness(&self) -> usize {
        self.slowness.factor()
    }

    pub(crate) fn submit(&self, submission: Submission) -> Commit {
        let (reply, done) = oneshot::channel();
        // If the writer has gone, the dropped reply says so.
        let _ = self.submit_then(submission, move |result| _ = reply.send(result));
        Commit(done)
    }

    /// The writer calls `reply` itself, which must therefore wait for nothing. This thread never
    /// calls it, and gives the error instead if the writer has gone.
    pub(crate) fn submit_then(
        &self,
        mut submission: Submission,
        reply: impl FnOnce(Result<u64, LogError>) + Send + 'static,
    ) -> Result<(), LogError> {
        submission.reply = Some(Box::new(reply));
        self.queue.send(Message::Submit(submission)).map_err(|mpsc::SendError(mut unsent)| {
            if let Message::Submit(submission) = &mut unsent {
                submission.reply = None;
            }
            closed()
        })
    }
}

impl Document {
    /// A value as a document.
    pub fn new(key: String, value: &impl serde::Serialize) -> Self {
        Self { key, body: json(value) }
    }
}

/// The station's clock, as precisely as the log keeps it.
pub fn now() -> Timestamp {
    Timestamp::from_microsecond(Timestamp::now().as_microsecond()).unwrap_or_default()
}

fn closed() -> LogError {
    LogError::Unavailable("it is closed".into())
}

fn json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("the log's types have string keys only")
}

impl From<sqlx::Error> for LogError {
    fn from(error: sqlx::Error) -> Self {
        Self::Unavailable(file::explain(&error))
    }
}

impl From<rusqlite::Error> for LogError {
    fn from(error: rusqlite::Error) -> Self {
        let code = error.sqlite_error().map(|own| own.extended_code);
        Self::Unavailable(file::with_remedy(code.unwrap_or_default(), &error.to_string()))
    }
}

/// Runs a page's worth of work off the runtime's thread, where it would hold up writes.
async fn aside<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, LogError> {
    let done = tokio::task::spawn_blocking(work).await;
    done.map_err(|error| LogError::Unavailable(error.to_string()))
}
