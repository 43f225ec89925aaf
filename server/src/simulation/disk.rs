//! The audit log, as its writer promises to behave.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use crate::device::{Append, Entry, Event, LogFault, OpId, SavedState};
use crate::record::{Intent, Record};

/// What a commit has added to the log.
pub(super) enum Written {
    Intent(Arc<Record>),
    Outcome(Arc<Record>),
}

#[derive(Clone, Default, Hash)]
pub(super) struct Disk {
    /// By seq, from 1.
    pub records: Vec<Arc<Record>>,
    saved: Option<Box<SavedState>>,
    ids: BTreeMap<String, u64>,
    /// The seq of each outcome, in the order written.
    outcomes: Vec<u64>,
    /// What a power cut leaves: the outcomes and the state as of the last intent.
    synced_outcomes: usize,
    synced_state: Option<Box<SavedState>>,

    /// The rest is in the server's memory.
    pub queue: VecDeque<Append>,
    pub deferred: Vec<Append>,
    seqs: BTreeMap<OpId, u64>,
    dropped: BTreeSet<OpId>,
    last_intent_was_dropped: bool,
}

impl Disk {
    pub fn has_work(&self) -> bool {
        !self.queue.is_empty() || !self.deferred.is_empty()
    }

    /// Commits what was deferred, and then answers the oldest append.
    pub fn commit(&mut self, written: &mut Vec<Written>) -> Option<Event> {
        for append in std::mem::take(&mut self.deferred) {
            self.write(append, written);
        }
        let append = self.queue.pop_front()?;
        let is_repeat = |intent: &Intent| self.ids.contains_key(&intent.request_id);
        let fault = match &append.entry {
            Entry::Intent { follows: true, .. } if self.last_intent_was_dropped => Some(closed()),
            Entry::Outcome { of, .. } if self.dropped.contains(of) => Some(closed()),
            Entry::Intent { intent, .. } => is_repeat(intent).then_some(LogFault::RepeatedId),
            Entry::Refusal(record) => is_repeat(&record.intent).then_some(LogFault::RepeatedId),
            Entry::StopIntent(_) | Entry::Outcome { .. } | Entry::Notice(_) => None,
        };
        Some(match fault {
            Some(fault) => self.drop(&append, fault),
            None => Event::Synced(append.op, self.write(append, written)),
        })
    }

    pub fn commit_oldest_deferred(&mut self, written: &mut Vec<Written>) {
        let append = self.deferred.remove(0);
        self.write(append, written);
    }

    /// Makes all that has been written outlast a power cut.
    pub fn sync(&mut self) {
        self.synced_outcomes = self.outcomes.len();
        self.synced_state.clone_from(&self.saved);
    }

    /// Fails the oldest append, and keeps it if it has happened regardless.
    pub fn fail(&mut self) -> Option<Event> {
        let append = self.queue.pop_front()?;
        let fault = LogFault::Unavailable("the disk is full".into());
        Some(match &append.entry {
            Entry::Outcome { of, .. } if self.dropped.contains(of) => self.drop(&append, closed()),
            Entry::Intent { .. } | Entry::Refusal(_) => self.drop(&append, fault),
            Entry::StopIntent(_) | Entry::Outcome { .. } | Entry::Notice(_) => {
                let op = append.op;
                self.deferred.push(append);
                Event::SyncFailed(op, fault)
            }
        })
    }

    /// The records that have outcomes, in the order of those.
    pub fn finished(&self) -> impl Iterator<Item = &Record> {
        self.outcomes.iter().map(|&seq| &*self.records[seq as usize - 1])
    }

    pub fn find(&self, request_id: &str) -> Option<Box<Record>> {
        self.ids
            .get(request_id)
            .map(|&seq| Box::new(Record::clone(&self.records[seq as usize - 1])))
    }

    /// Forgets what was only in memory, and gives the state that the next server reads.
    pub fn crash(&mut self, is_power_cut: bool) -> Option<SavedState> {
        if is_power_cut {
            for seq in self.outcomes.drain(self.synced_outcomes..) {
                Arc::make_mut(&mut self.records[seq as usize - 1]).outcome = None;
            }
            self.saved.clone_from(&self.synced_state);
        }
        (self.queue, self.deferred, self.seqs, self.dropped) = Default::default();
        let stored = serde_json::to_string(self.saved.as_ref()?).unwrap();
        Some(serde_json::from_str(&stored).unwrap())
    }

    fn drop(&mut self, append: &Append, fault: LogFault) -> Event {
        if matches!(append.entry, Entry::Intent { .. }) {
            self.dropped.insert(append.op);
            self.last_intent_was_dropped = true;
        }
        Event::SyncFailed(append.op, fault)
    }

    fn write(
        &mut self,
        Append { op, entry, saved, .. }: Append,
        written: &mut Vec<Written>,
    ) -> u64 {
        self.saved = saved.or(self.saved.take());
        self.last_intent_was_dropped &= !matches!(entry, Entry::Intent { .. });
        let (seq, finished) = match entry {
            Entry::Intent { intent, .. } | Entry::StopIntent(intent) => {
                let seq = self.add_intent(Arc::unwrap_or_clone(intent), written);
                self.seqs.insert(op, seq);
                return seq;
            }
            Entry::Outcome { of, record } => {
                (self.seqs.remove(&of).expect("an outcome follows its intent"), record)
            }
            Entry::Notice(record) | Entry::Refusal(record) => {
                let seq = self.add_intent(record.intent.clone(), written);
                // Its outcome is synced with it.
                self.synced_outcomes += 1;
                (seq, record)
            }
        };
        self.outcomes.push(seq);
        let record = &mut self.records[seq as usize - 1];
        Arc::make_mut(record).outcome.clone_from(&finished.outcome);
        written.push(Written::Outcome(record.clone()));
        seq
    }

    fn add_intent(&mut self, intent: Intent, written: &mut Vec<Written>) -> u64 {
        let seq = self.records.len() as u64 + 1;
        if !intent.request_id.is_empty() {
            self.ids.entry(intent.request_id.clone()).or_insert(seq);
        }
        let record = Arc::new(Record { seq, intent, outcome: None });
        self.records.push(record.clone());
        written.push(Written::Intent(record));
        self.sync();
        seq
    }
}

fn closed() -> LogFault {
    LogFault::Unavailable("it is closed".into())
}
