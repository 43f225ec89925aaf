//! One log for a whole station. Each device has its own `Disk`, so this puts their appends and the
//! run's own into one order, and numbers the records across them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use crate::device::CallId;
use crate::record::Record;
use crate::simulation::world::{Step, World};

/// A record that is no chip's.
pub(super) struct Note {
    pub call: CallId,
    pub record: Record,
    /// It is written later if the log cannot take it now.
    pub is_kept: bool,
}

enum Append {
    /// The next of the device at this place.
    Device(usize),
    Note(Box<Note>),
}

enum Source {
    /// The device's place, and the record's place on its disk.
    Device(usize, usize),
    Note(Arc<Record>),
}

#[derive(Default)]
pub(super) struct Log {
    /// By seq, from 1, each with when it was written.
    written: Vec<(Source, Instant)>,
    queue: VecDeque<Append>,
    deferred: VecDeque<Append>,
    /// For each device: how many of its appends are in the queue, and of its records in the log.
    counts: [(usize, usize); 3],
}

impl Log {
    pub fn len(&self) -> u64 {
        self.written.len() as u64
    }

    pub fn has_work(&self) -> bool {
        !self.queue.is_empty() || !self.deferred.is_empty()
    }

    pub fn add(&mut self, note: Note) {
        self.queue.push_back(Append::Note(note.into()));
    }

    /// Takes in what a device has asked of its disk since the last call.
    pub fn follow(&mut self, place: usize, world: &World) {
        let queued = std::mem::replace(&mut self.counts[place].0, world.disk.queue.len());
        self.queue.extend((queued..world.disk.queue.len()).map(|_| Append::Device(place)));
    }

    /// Writes what was deferred, and then the oldest append. For a note, it gives the seq.
    pub fn commit(&mut self, worlds: &mut [World]) -> Option<(CallId, Option<u64>)> {
        while let Some(append) = self.deferred.pop_front() {
            if let Append::Device(place) = append {
                super::require(worlds[place].commit_oldest_deferred());
            }
            self.number(append, worlds);
        }
        let append = self.queue.pop_front()?;
        if let Append::Device(place) = append {
            self.counts[place].0 -= 1;
            super::require(worlds[place].take(Step::Commit));
        }
        self.number(append, worlds).map(|call| (call, Some(self.len())))
    }

    /// Fails the oldest append. For a note, it gives the call.
    pub fn fail(&mut self, worlds: &mut [World]) -> Option<(CallId, Option<u64>)> {
        let append = self.queue.pop_front()?;
        let (is_kept, call) = match &append {
            Append::Note(note) => (note.is_kept, Some((note.call, None))),
            &Append::Device(place) => {
                let before = worlds[place].disk.deferred.len();
                self.counts[place].0 -= 1;
                super::require(worlds[place].take(Step::FailCommit));
                (worlds[place].disk.deferred.len() > before, None)
            }
        };
        self.deferred.extend(is_kept.then_some(append));
        call
    }

    /// Forgets what was only in memory.
    pub fn crash(&mut self) {
        (self.queue, self.deferred) = Default::default();
        self.counts.iter_mut().for_each(|(queued, _)| *queued = 0);
    }

    /// The records from this seq on, as they stand now. A device's own still have its disk's seqs.
    pub fn since<'a>(&'a self, first: u64, worlds: &'a [World]) -> impl Iterator<Item = Line<'a>> {
        (1..).zip(&self.written).skip(first as usize - 1).map(|(seq, (source, time))| {
            let record = match source {
                Source::Device(place, index) => &worlds[*place].disk.records[*index],
                Source::Note(record) => record,
            };
            Line { seq, time: *time, record }
        })
    }

    /// A new record is synced, and with it every outcome that any device wrote before.
    fn number(&mut self, append: Append, worlds: &mut [World]) -> Option<CallId> {
        let (source, call) = match append {
            Append::Note(note) => (Source::Note(note.record.into()), Some(note.call)),
            Append::Device(place) if worlds[place].disk.records.len() > self.counts[place].1 => {
                self.counts[place].1 += 1;
                (Source::Device(place, self.counts[place].1 - 1), None)
            }
            Append::Device(_) => return None,
        };
        self.written.push((source, worlds[0].now.instant));
        worlds.iter_mut().for_each(|world| world.disk.sync());
        call
    }
}

/// A record, with its seq in the station's log and when it was written.
#[derive(Clone, Copy)]
pub(super) struct Line<'a> {
    pub seq: u64,
    pub time: Instant,
    pub record: &'a Record,
}

impl Line<'_> {
    pub fn is(&self, action: &str) -> bool {
        self.record.intent.action == action
    }

    pub fn detail(&self, key: &str) -> &str {
        self.record.intent.details.get(key).map_or("", String::as_str)
    }

    /// Whether it is a trip that no hold-down test was waiting for.
    pub fn is_trip(&self) -> bool {
        self.is("trip") && self.detail("procedure").is_empty()
    }
}
