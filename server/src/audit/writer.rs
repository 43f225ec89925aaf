//! The thread that commits submissions: in order, together when they arrive together, and
//! later if the log is unwritable now.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::{oneshot, watch};

use super::store::{Store, Survives};
use super::tail::Batch;
use super::{Document, LogError, PAGE_BYTES, Submission};

const BATCH: usize = 512;
/// How often an idle or faulty log is looked at, and so how long an outcome can stay unsynced.
const TICK: Duration = Duration::from_millis(500);
/// Records between two passes of the index, and on a quick disk between two checkpoints. A Stop may
/// have to wait for either, and a query scans the records that are not indexed yet, so there must
/// never be many.
const ROUND: usize = 256;
/// Bounds the memory that Stops can take while the log is unwritable.
const MOST_DEFERRED: usize = 20_000;

pub(super) enum Message {
    Submit(Submission),
    Remember(Document),
    Sync(oneshot::Sender<()>),
    Close(oneshot::Sender<()>),
}

pub(super) struct Writer {
    store: Store,
    health: watch::Sender<Option<String>>,
    /// Deferred submissions, then new ones.
    pending: Vec<Submission>,
    /// The documents of deferred submissions, which outlive any that are given up.
    deferred_documents: BTreeMap<String, Document>,
    since_index: Growth,
    since_checkpoint: Growth,
    /// Whether anything has been committed since the last tick.
    untidy: bool,
    /// Each synced commit puts it off, so that it never holds up a steady caller.
    next_tick: Instant,
}

/// What has been committed.
#[derive(Default)]
struct Growth {
    records: usize,
    bytes: usize,
}

impl Growth {
    /// Large records make a round shorter.
    fn rounds(&self) -> usize {
        (self.records / ROUND).max(self.bytes / PAGE_BYTES)
    }
}

impl Writer {
    pub fn new(store: Store, health: watch::Sender<Option<String>>) -> Self {
        Self {
            store,
            health,
            pending: Vec::new(),
            deferred_documents: BTreeMap::new(),
            since_index: Growth::default(),
            since_checkpoint: Growth::default(),
            untidy: true,
            next_tick: Instant::now(),
        }
    }

    pub fn run(mut self, inbox: &Receiver<Message>) {
        let mut closing = None;
        while closing.is_none() {
            if self.next_tick <= Instant::now() {
                self.tick();
            }
            let wait = self.next_tick.saturating_duration_since(Instant::now());
            let first = match inbox.recv_timeout(wait) {
                Ok(first) => first,
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => break,
            };
            let (deferred, mut syncing) = (self.pending.len(), Vec::new());
            for message in [first].into_iter().chain(inbox.try_iter()).take(BATCH) {
                match message {
                    Message::Submit(submission) => self.pending.push(submission),
                    Message::Remember(document) => {
                        self.deferred_documents.insert(document.key.clone(), document);
                    }
                    Message::Sync(done) => syncing.push(done),
                    Message::Close(done) => closing = Some(done),
                }
            }
            self.take_new(deferred);
            if !syncing.is_empty() {
                self.catch_up();
            }
        }
        self.catch_up();
        for entry in self.pending.iter().flat_map(|submission| &submission.entries) {
            tracing::error!(kind = entry.kind.name(), body = entry.body, "never recorded");
        }
        // Closing does this only if no reader is still open, and the file alone should be whole.
        if self.health.borrow().is_none() {
            let _ = self.store.checkpoint();
        }
        // The file must be free by the time that the caller hears.
        drop(self);
        drop(closing);
    }

    fn take_new(&mut self, deferred: usize) {
        let fault = self.health.borrow().clone();
        match fault {
            // A Stop should not sit through a fault that is already known.
            Some(cause) if self.pending[deferred..].iter().all(Submission::can_wait) => {
                self.defer(&cause)
            }
            Some(_) => self.catch_up(),
            None => {
                let result = self.commit().and_then(|()| self.tidy_if_due());
                self.report(result);
            }
        }
    }

    /// A checkpoint takes three syncs, so a slow disk has fewer.
    fn tidy_if_due(&mut self) -> Result<(), LogError> {
        if self.since_index.rounds() > 0 {
            self.index(Survives::Crash)?;
        }
        self.checkpoint_after(self.store.slowness.factor())
    }

    fn index(&mut self, survives: Survives) -> Result<(), LogError> {
        self.since_index = Growth::default();
        self.store.index(survives)
    }

    fn checkpoint_after(&mut self, rounds: usize) -> Result<(), LogError> {
        if self.since_checkpoint.rounds() < rounds {
            return Ok(());
        }
        self.since_checkpoint = Growth::default();
        self.store.checkpoint()
    }

    /// Nothing has been synced for a while, so a checkpoint now is unlikely to hold anybody up.
    fn tick(&mut self) {
        if self.health.borrow().is_none() {
            let result = self.checkpoint_after(1);
            self.report(result);
        }
        self.catch_up();
        self.next_tick = Instant::now() + TICK;
    }

    /// Tests the log, indexes and syncs it, and commits whatever is waiting.
    fn catch_up(&mut self) {
        let tested = if std::mem::take(&mut self.untidy) || self.health.borrow().is_some() {
            self.index(Survives::PowerCut)
        } else {
            self.store.probe()
        };
        let result = tested.and_then(|()| self.commit());
        self.report(result);
    }

    fn commit(&mut self) -> Result<(), LogError> {
        loop {
            match self.append_pending() {
                Err(LogError::RepeatedId) => self.turn_away_repeats()?,
                other => return other,
            }
        }
    }

    fn append_pending(&mut self) -> Result<(), LogError> {
        self.pending.retain(|submission| !submission.is_discarded());
        if self.pending.is_empty() && self.deferred_documents.is_empty() {
            return Ok(());
        }
        let seqs = self.number_pending();
        let numbered = self.pending.iter().zip(&seqs);
        let entries: Vec<_> = numbered
            .flat_map(|(each, &seq)| each.entries.iter().map(move |entry| (seq, entry)))
            .collect();
        let new_documents = self.pending.iter().filter_map(|each| each.document.as_ref());
        let all_documents = self.deferred_documents.values().chain(new_documents);
        let latest: BTreeMap<_, _> = all_documents.map(|each| (&each.key, each)).collect();
        let documents: Vec<_> = latest.into_values().collect();
        self.store.append(Batch { entries: &entries, documents: &documents })?;

        let records = self.pending.iter().filter(|each| each.has_intent()).count();
        let bytes: usize = entries.iter().map(|(_, entry)| entry.body.len()).sum();
        for growth in [&mut self.since_index, &mut self.since_checkpoint] {
            (growth.records, growth.bytes) = (growth.records + records, growth.bytes + bytes);
        }
        if records > 0 {
            self.next_tick = Instant::now() + TICK;
        }
        self.untidy = true;
        self.deferred_documents.clear();
        for (mut submission, seq) in self.pending.drain(..).zip(seqs) {
            let _ = submission.ticket.0.set(Some(seq));
            submission.answer(Ok(seq));
        }
        Ok(())
    }

    /// An outcome takes its intent's seq, whether that is committed or earlier in this batch.
    fn number_pending(&self) -> Vec<u64> {
        let mut last = self.store.last_seq();
        let mut in_batch = HashMap::new();
        let number = |submission: &Submission| {
            submission.ticket.0.get().copied().flatten().unwrap_or_else(|| {
                *in_batch.entry(Arc::as_ptr(&submission.ticket.0)).or_insert_with(|| {
                    last += 1;
                    last
                })
            })
        };
        self.pending.iter().map(number).collect()
    }

    fn turn_away_repeats(&mut self) -> Result<(), LogError> {
        let mut seen = HashSet::new();
        let mut found = false;
        for submission in &mut self.pending {
            let Some(id) = &submission.entries[0].request_id else { continue };
            if seen.insert(id.clone()) && !self.store.has_request_id(id)? {
                continue;
            }
            found = true;
            if submission.can_wait() {
                // Its body keeps the id, but a search for the id finds the first record.
                submission.entries[0].request_id = None;
            } else {
                submission.answer(Err(LogError::RepeatedId));
                submission.discard();
            }
        }
        let damaged = || LogError::Unavailable("its index of request ids is damaged".into());
        found.then_some(()).ok_or_else(damaged)
    }

    fn report(&mut self, result: Result<(), LogError>) {
        let fault = result.err().map(|error| error.to_string());
        if let Some(cause) = &fault {
            self.defer(cause);
        }
        if *self.health.borrow() != fault {
            match &fault {
                Some(cause) => tracing::error!(cause, "the audit log cannot be written"),
                None => tracing::info!("the audit log can be written again"),
            }
            self.health.send_replace(fault);
        }
    }

    /// Fails everything pending, and keeps what happens regardless.
    fn defer(&mut self, cause: &str) {
        let mut kept = 0;
        self.pending.retain_mut(|submission| {
            submission.answer(Err(LogError::Unavailable(cause.to_owned())));
            if !submission.can_wait() {
                submission.discard();
                return false;
            }
            if let Some(document) = submission.document.take() {
                self.deferred_documents.insert(document.key.clone(), document);
            }
            if kept >= MOST_DEFERRED && submission.has_intent() {
                tracing::error!(intent = submission.entries[0].body, "never recorded");
                submission.discard();
            }
            kept += 1;
            !submission.is_discarded()
        });
    }
}
