//! One device's machine: it takes each event, and then does whatever has become possible.
//!
//! ```text
//!            admit, authorize      Synced, authorize            Synced
//! Request ─▶ queue ──────▶ syncing ────────▶ running ─────▶ finished ─────▶ Publish, Reply
//!              │    Append    │      Transmit, Read   Append    ▲
//!              │              └── called off ───────────────────┤
//!              └── refused ─────────────────────────────────────┘
//!
//! Stop, trip, end of a lease, failed Start, Shutdown
//!    │  overtakes: every switch-on asked so far is refused, and every stream ends
//!    ▼
//!  stops ─▶ syncing, for 0.5 s at most ─▶ running ─▶ finished
//!    ▲                                       │
//!    └────────── owed, if it fails ──────────┘
//! ```
//!
//! The window holds what is syncing or running: one request, or several Sets of one stream. A
//! Stop takes the window as soon as it is empty, ahead of the queue.

mod events;
mod turns;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use crtbench_proto::Named;
use crtbench_proto::v1::ErrorReason;

use super::active::Active;
use super::authorize::Situation;
use super::job::Job;
use super::journal::{Finished, Journal};
use super::poll::Poller;
use super::queue::Queue;
use super::stops::{Stops, unfinished};
use super::{
    CallId, Context, Effect, Entry, Event, Facts, Failure, Held, Now, SavedState, Spec, lease,
    procedure, records,
};
use crate::chip::Procedure;
use crate::limits::QUEUE_DEPTH;
use crate::record::{Outcome, Record};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Phase {
    Serving,
    /// It takes nothing but Stops.
    Closing,
    Closed,
}

#[derive(Clone, Debug)]
pub(crate) struct Machine {
    spec: Arc<Spec>,
    /// The time of the event in hand, and what has followed from it so far.
    now: Now,
    effects: Vec<Effect>,

    facts: Facts,
    queue: Queue,
    stops: Stops,
    window: VecDeque<Active>,
    journal: Journal,
    poller: Poller,
    /// Failures whose callers hear of them once the Stop that follows has made the device safe.
    failures: Vec<(CallId, Failure)>,
    lease_ends: Instant,
    /// The lease whose end has called for a Stop.
    expired_lease: Option<u64>,
    phase: Phase,
    wakes_at: Option<Instant>,
}

/// What the runtime can ask.
impl Machine {
    pub fn new(spec: Arc<Spec>, saved: Option<SavedState>, now: Now) -> Self {
        let (facts, stops) = match saved.filter(|saved| saved.fits(spec.chip())) {
            Some(mut saved) => {
                let stops = Stops::recall(saved.owed_stop.take(), saved.last_stop, now);
                (saved.recall(&spec), stops)
            }
            None => (Facts::blank(&spec.chassis), Stops::default()),
        };
        Self {
            lease_ends: now.instant
                + facts.lease.as_ref().map(|own| own.duration).unwrap_or_default(),
            poller: Poller::new(&spec, now),
            spec,
            now,
            effects: Vec::new(),
            facts,
            queue: Queue::default(),
            stops,
            window: VecDeque::new(),
            journal: Journal::default(),
            failures: Vec::new(),
            expired_lease: None,
            phase: Phase::Serving,
            wakes_at: None,
        }
    }

    pub fn handle(&mut self, now: Now, event: Event) -> Vec<Effect> {
        self.now = now;
        match event {
            Event::Request(call) => self.on_request(Job::new(*call)),
            Event::ReadStatus(caller) => self.on_read_status(caller),
            Event::HungUp(caller) => self.queue.abandon(caller),
            Event::StreamClosed(stream) => self.queue.close_stream(stream),
            Event::Synced(op, seq) => self.on_commit(op, Ok(seq)),
            Event::SyncFailed(op, fault) => self.on_commit(op, Err(fault)),
            Event::Found(op, found) => {
                let refuse =
                    |job: &_, failure: &_| refusal(&self.spec, &self.facts, job, failure, now);
                self.effects.extend(self.journal.found(op, found, refuse, now));
            }
            Event::Sent(sent) => self.on_sent(sent),
            Event::Status(result) => self.on_status(&result),
            Event::Timer => {}
            Event::Shutdown => self.on_shutdown(),
        }
        if self.phase != Phase::Closed {
            self.advance();
        }
        std::mem::take(&mut self.effects)
    }

    /// Starts a lease's time again. It skips the queue, so a long Start cannot make a lease lapse.
    pub fn renew(&mut self, id: u64, caller: &str, now: Now) -> Result<Held<'_>, Failure> {
        self.now = now;
        lease::check(self.situation().lease(), (caller, Some(id)), true, now)?;
        let lease = self.facts.lease.as_ref().expect("the check found it");
        self.lease_ends = now.instant + lease.duration;
        Ok(Held { lease, ends: self.lease_ends })
    }

    pub fn facts(&self) -> &Facts {
        &self.facts
    }

    pub fn lease_ends(&self) -> Instant {
        self.lease_ends
    }

    pub fn queue_depth(&self) -> usize {
        self.queue.jobs.len() + self.stops.waiting.len()
    }

    pub fn owes_stop(&self) -> bool {
        self.stops.owed_reason().is_some()
    }

    /// Whether it has nothing in hand, bar a poll or a Stop that is to be tried again later.
    pub fn is_idle(&self) -> bool {
        self.window.is_empty() && self.journal.len() == 0 && !self.stops.is_due(self.now)
    }

    /// Whether it has done all that it will do after `Shutdown`.
    pub fn is_closed(&self) -> bool {
        self.phase == Phase::Closed
    }
}

/// What the events and the turns share.
impl Machine {
    fn needs_power_cycle(&self) -> bool {
        self.spec.chip().protection().is_some_and(|latch| !latch.resettable)
    }

    fn situation(&self) -> Situation<'_> {
        let is_clear = |reading| !self.spec.chip().shows_trip(reading);
        Situation {
            spec: &self.spec,
            facts: &self.facts,
            lease_ends: self.lease_ends,
            latch_has_cleared: self.needs_power_cycle()
                && self.poller.status.as_ref().is_some_and(is_clear),
            may_be_another_set: self.poller.may_be_another_set && self.facts.unit.is_empty(),
            now: self.now,
        }
    }

    /// The facts for the next server, which cannot know how far the window got.
    fn saved(&self) -> SavedState {
        let mut facts = self.facts.clone();
        if self.window.iter().any(|active| active.impact.switches_on) {
            facts.switching_on(false);
        }
        let mut jobs = self.window.iter().map(|active| &active.job).chain(&self.stops.waiting);
        let unsent = jobs.find(|job| job.is_stop()).filter(|_| facts.may_be_on()).map(unfinished);
        let owed = self.stops.owed_reason().map(str::to_owned).or(unsent);
        SavedState::new(self.spec.chip(), facts, owed, self.stops.last_asked())
    }

    /// Records something that has happened to the device, with the procedure that expected it.
    fn announce(&mut self, action: &str, reason: &str, status: &[u8], by: Option<Procedure>) {
        let context = Context::server(reason);
        let mut intent =
            records::device_intent(&self.spec, &self.facts, action, &context, self.now.utc);
        intent.add_details(by.map(|by| (procedure::DETAIL, by.name().to_owned())));
        let state = self.facts.state().code().name();
        let outcome = Some(Outcome { state, status: status.to_vec(), ..Outcome::default() });
        let mut notice = Finished::new(None, Record { seq: 0, intent, outcome }, Ok(String::new()));
        notice.facts = Some(Box::new(self.facts.clone()));
        let effect = self.journal.finish(notice, None, Some(self.saved()), self.now);
        self.effects.push(effect);
    }

    fn refuse(&mut self, job: Job, failure: Failure) {
        let failure = failure.on(&self.spec.name);
        let record = refusal(&self.spec, &self.facts, &job, &failure, self.now);
        let finished = Finished::new(Some(job), record, Err(failure));
        self.effects.push(self.journal.finish(finished, None, None, self.now));
    }

    /// An overloaded or closing server says so at once, not after the disk.
    fn turn_away(&mut self, job: &Job, failure: Failure) {
        let failure = failure.on(&self.spec.name);
        let record = Arc::new(refusal(&self.spec, &self.facts, job, &failure, self.now));
        self.effects.push(Effect::Append(self.journal.append_unwatched(Entry::Refusal(record))));
        self.effects.extend(job.caller.map(|caller| Effect::Reply(caller, Err(failure))));
    }
}

/// For the search of every interleaving, which must know a state that it has seen before.
#[cfg(test)]
impl std::hash::Hash for Machine {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        let Self {
            spec: _,
            now: _,
            effects: _,
            facts,
            queue,
            stops,
            window,
            journal,
            poller,
            failures,
            lease_ends,
            expired_lease,
            phase,
            wakes_at,
        } = self;
        (facts, queue, stops, window, journal, poller, failures).hash(hasher);
        (lease_ends, expired_lease, phase, wakes_at).hash(hasher);
    }
}

fn refusal(spec: &Spec, facts: &Facts, job: &Job, failure: &Failure, now: Now) -> Record {
    let mut intent = records::request_intent(spec, facts, job, now.utc);
    intent.details = job.request.refusal_details(failure);
    records::refusal(intent, facts.state().code().name(), failure)
}

fn full(what: &str) -> Failure {
    let message = format!("{QUEUE_DEPTH} {what} are already waiting for it; try again later");
    Failure::new(ErrorReason::Busy, message)
}
