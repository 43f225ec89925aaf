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

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use crtbench_proto::Named;
use crtbench_proto::v1::ErrorReason;

use super::active::{Active, Alarm, can_overlap};
use super::admit::{Admitted, Goal, admit, admit_stop};
use super::authorize::{Situation, authorize};
use super::job::{Job, is_due};
use super::journal::{Finished, HUNG, Journal};
use super::poll::Poller;
use super::queue::Queue;
use super::run::Next;
use super::stops::{Stops, unfinished};
use super::{
    Action, BusError, CallId, Command, Context, EXPECTED_TRIP, Effect, Entry, Event, Facts,
    Failure, Held, LogFault, Now, OpId, SavedState, Sent, Spec, lease, procedure, records,
};
use crate::chip::{Procedure, Reading};
use crate::limits::{QUEUE_DEPTH, SWEEP_WINDOW};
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

/// What each event does by itself.
impl Machine {
    fn on_request(&mut self, mut job: Job) {
        if self.phase == Phase::Closed {
            let failure = Failure::shutting_down().on(&self.spec.name);
            return self
                .effects
                .extend(job.caller.map(|caller| Effect::Reply(caller, Err(failure))));
        }
        if job.is_stop() {
            self.overtake();
            match self.stops.waiting.len() {
                ..QUEUE_DEPTH => self.stops.ask(job, self.now),
                _ => self.turn_away(&job, full("Stops")),
            }
        } else if self.phase == Phase::Closing {
            self.turn_away(&job, Failure::shutting_down());
        } else if self.queue.jobs.len() >= QUEUE_DEPTH {
            self.queue.turn_away(&job);
            self.turn_away(&job, full("requests"));
        } else {
            job.is_overtaken = self.stops.came_after(&job.request.context);
            self.queue.push(job);
        }
    }

    fn on_read_status(&mut self, caller: CallId) {
        let result = match self.phase {
            _ if self.poller.due.is_none() => Ok(()),
            Phase::Closing | Phase::Closed => Err(Failure::shutting_down()),
            Phase::Serving if self.poller.waiting.len() >= QUEUE_DEPTH => Err(full("requests")),
            Phase::Serving => return self.poller.waiting.push(caller),
        };
        let result = result.map_err(|failure| failure.on(&self.spec.name));
        self.effects.push(Effect::ReplyStatus(caller, result));
    }

    fn on_commit(&mut self, op: OpId, result: Result<u64, LogFault>) {
        self.journal.answered(op, &result);
        let Some(place) = self.window.iter().position(|active| active.op == op) else { return };
        match result {
            Ok(seq) => self.window[place].seq = Some(seq),
            Err(_) if self.window[place].job.is_stop() => {}
            // The log drops the later intents of a stream too, and need not say whose fault it
            // was. Alone, each gets its own answer.
            Err(_) if self.window[place].overlaps => {
                for Active { job, .. } in self.window.drain(place..).rev() {
                    self.queue.jobs.push_front(Job { goes_alone: true, ..job });
                }
            }
            Err(fault) => {
                for Active { job, intent, .. } in self.window.drain(place..) {
                    self.journal.turn_back(job, Arc::unwrap_or_clone(intent), &fault);
                }
            }
        }
    }

    fn on_sent(&mut self, sent: Sent) {
        let place = self.window.iter().position(|active| active.run.awaits_writes());
        let place = place.expect("the bus answers only what it was asked");
        if let Some(error) = &sent.error {
            self.facts.doubt(&format!("a write failed ({error})"));
        }
        let revoked = self.check_not_overtaken(&self.window[place]).err();
        let Active { run, goal, .. } = &mut self.window[place];
        let acknowledged = run.sent(&self.spec, sent, revoked);
        if *goal != Goal::Stop {
            self.facts.acknowledged(self.spec.chip(), &acknowledged);
        }
    }

    /// Every read ends here, so no trip or reset is ever dropped.
    fn on_status(&mut self, result: &Result<Reading, BusError>) {
        if self.poller.is_silent && result.is_ok() {
            self.stops.hurry(self.now);
        }
        self.poller.take(&self.spec, result, self.now);
        self.effects.push(Effect::PublishStatus(self.poller.status.clone()));

        let alarm = match result {
            Ok(reading) => self.on_reading(reading),
            Err(error) => {
                self.go_stale(&format!("the chip stopped answering ({error})"), &[]);
                None
            }
        };
        if let Some(active) = self.window.front_mut().filter(|active| active.run.awaits_status()) {
            let verdict = match result {
                Ok(_) => active.heed(alarm, &self.spec, &self.facts),
                Err(error) => Err(self.spec.bus_failure(error)),
            };
            active.run.read(&self.spec.chassis, result.as_ref().ok(), verdict, self.now);
        }
    }

    fn on_reading(&mut self, reading: &Reading) -> Option<Alarm> {
        let chip = self.spec.chip();
        if let Some(part) = chip.other_part(reading) {
            self.go_stale(&format!("the chip reported that it is {part}"), &reading.0);
            return Some(Alarm::OtherPart(part));
        }
        let reset = chip.shows_reset(reading).then(|| {
            self.go_stale("the chip reported a power-on reset", &reading.0);
            Alarm::Reset
        });
        if self.facts.state().is_tripped() && self.situation().latch_has_cleared {
            self.go_stale("the set has been switched off, which cleared its latch", &reading.0);
        }
        let latch = chip.protection().filter(|_| chip.shows_trip(reading));
        latch.and_then(|latch| self.trip(latch.flag, reading)).or(reset)
    }

    fn go_stale(&mut self, cause: &str, status: &[u8]) {
        if self.facts.doubt(cause) {
            self.announce("stale", cause, status, None);
        }
    }

    /// It is recorded before its Stop, which on some chips clears the only other trace of it.
    fn trip(&mut self, flag: &str, reading: &Reading) -> Option<Alarm> {
        let test = self.facts.procedure.filter(|own| own.expects_trip(self.now.instant));
        let cause =
            &test.map_or_else(|| format!("the chip reported {flag}"), |_| EXPECTED_TRIP.into());
        self.facts.trip(cause).then(|| {
            self.decide_to_stop(cause);
            self.announce("trip", cause, &reading.0, test.map(|test| test.procedure));
            Alarm::Trip
        })
    }

    fn on_shutdown(&mut self) {
        if self.phase != Phase::Serving {
            return;
        }
        self.phase = Phase::Closing;
        self.call_off_switch_ons();
        self.stops.hurry(self.now);
        if self.spec.policy.on_shutdown == Action::Stop && self.facts.may_be_on() {
            self.decide_to_stop("the server is shutting down");
        }
        for caller in std::mem::take(&mut self.poller.waiting) {
            self.on_read_status(caller);
        }
    }

    fn decide_to_stop(&mut self, reason: &str) {
        self.overtake();
        self.stops.owe(reason, self.now);
    }

    /// Every Stop passes through here, whoever asks for it.
    fn overtake(&mut self) {
        self.stops.note_time(self.now);
        self.call_off_switch_ons();
    }

    fn call_off_switch_ons(&mut self) {
        self.queue.overtake();
        self.window.iter_mut().for_each(|active| active.job.is_overtaken = true);
        self.effects.push(Effect::Revoke);
    }
}

/// What follows from any event.
impl Machine {
    fn advance(&mut self) {
        loop {
            self.expire_lease();
            (0..self.window.len()).for_each(|place| self.step(place));
            if !(self.finish_oldest() || self.answer_oldest() || self.begin_next()) {
                break;
            }
        }
        self.effects.extend(self.journal.look_up(self.now));
        self.answer_overdue_stops();
        if !self.journal.has_notice() {
            let replies = self.poller.replies.drain(..);
            self.effects
                .extend(replies.map(|(caller, result)| Effect::ReplyStatus(caller, result)));
        }
        let is_wanted = self.poller.is_due(self.now) || !self.poller.waiting.is_empty();
        if is_wanted && self.may_poll() && self.window.iter().all(|active| !active.run.has_begun) {
            self.effects.push(self.poller.read(false));
        }
        if self.phase == Phase::Closing && self.is_idle() && !self.poller.is_reading() {
            self.phase = Phase::Closed;
        }
        self.wake();
    }

    /// The Stop comes first, so a crash in between repeats it.
    fn expire_lease(&mut self) {
        let has_ended = |_: &&_| self.lease_ends <= self.now.instant;
        let Some(lease) = self.facts.lease.as_ref().filter(has_ended) else { return };
        let (id, reason) = (lease.id, format!("lease {} of {} expired", lease.id, lease.holder()));
        if self.spec.policy.on_lease_expiry == Action::Stop
            && self.expired_lease.replace(id) != Some(id)
        {
            self.decide_to_stop(&reason);
        }
        if !self.stops.is_untried() {
            self.facts.lease = None;
            self.announce("lease_expire", &reason, &[], None);
        }
    }

    /// Takes the next request into the window, or refuses it. Says whether anything changed.
    fn begin_next(&mut self) -> bool {
        if self.stops.is_due(self.now) {
            // The read in hand may show that the chip is not as the plan would take it to be.
            return self.window.is_empty() && !self.poller.is_reading() && self.begin_stop();
        }
        if !self.is_turn_of_next() {
            return false;
        }
        let Some(mut job) = self.queue.jobs.pop_front() else { return false };
        let shadow = self.window.back().map_or(self.facts.shadow(), |last| &last.after);
        let admitted =
            self.queue.check_stream(&job).and_then(|()| admit(&self.situation(), &job, shadow));
        let overlaps =
            admitted.as_ref().is_ok_and(|own| can_overlap(&job, &own.task.plan, &own.impact));
        match admitted {
            _ if !self.window.is_empty() && !overlaps => {
                self.queue.jobs.push_front(Job { goes_alone: true, ..job });
            }
            // Nothing is written to a chip that is owed a Stop, so that Stop gets another try first.
            Ok(own) if own.task.goal.writes() && self.owes_stop() => {
                if std::mem::replace(&mut job.has_had_stop, true) {
                    let message = "it is owed a Stop, which has just failed again, so nothing else \
                                   was sent; check the chip's power and its wiring";
                    self.refuse(job, Failure::new(ErrorReason::BusFault, message));
                } else {
                    self.queue.jobs.push_front(job);
                    self.stops.hurry(self.now);
                }
            }
            Ok(admitted) => self.begin(job, admitted),
            Err(failure) => self.refuse(job, failure),
        }
        true
    }

    fn is_turn_of_next(&mut self) -> bool {
        if self.phase == Phase::Closing {
            while let Some(job) = self.queue.jobs.pop_front() {
                self.turn_away(&job, Failure::shutting_down());
            }
        }
        let Some(job) = self.queue.jobs.front() else { return false };
        let may_be_ending = job.stream.is_some_and(|stream| self.journal.has_failure_in(stream));
        if self.journal.len() >= QUEUE_DEPTH
            || (may_be_ending && self.queue.check_stream(job).is_ok())
        {
            return false;
        }
        if let Some(last) = self.window.back() {
            let is_same_stream = last.overlaps && last.job.stream == job.stream;
            return is_same_stream && !job.goes_alone && self.window.len() < SWEEP_WINDOW;
        }
        // Only a fresh read shows whether a latch that outlasts a Stop has gone with the power.
        let is_initialize = matches!(job.request.command, Command::Initialize(_));
        if !is_initialize || !self.needs_power_cycle() || !self.facts.state().is_tripped() {
            return true;
        }
        let job = &mut self.queue.jobs[0];
        if !self.poller.is_reading() && !std::mem::replace(&mut job.has_had_poll, true) {
            self.poller.due = Some(self.now.instant);
        }
        !self.poller.is_reading() && !self.poller.is_due(self.now)
    }

    fn begin_stop(&mut self) -> bool {
        let Some((job, failures)) = self.stops.next() else { return false };
        // Seen from outside, the server's own Stop is asked for when its record is made.
        if self.stops.is_untried() {
            self.overtake();
        }
        let mut admitted = admit_stop(&self.situation());
        admitted.task.details.extend((failures > 0).then(|| ("retry", failures.to_string())));
        self.facts.stopping(admitted.after.clone());
        self.begin(job, admitted);
        true
    }

    /// If the server dies half-way, the next one must know that the outputs may be on, or that
    /// they were to be off. So a switch-on and a Stop each save the state with their intent.
    fn begin(&mut self, job: Job, admitted: Admitted) {
        let active = Active::new(job, admitted, &self.situation());
        let (intent, follows) = (active.intent.clone(), !self.window.is_empty());
        let (entry, saves) = match active.job.is_stop() {
            true => (Entry::StopIntent(intent), true),
            false => (Entry::Intent { intent, follows }, active.impact.switches_on),
        };
        self.window.push_back(active);
        let append = self.journal.append(entry, saves.then(|| self.saved()), self.now);
        self.window.back_mut().expect("it was just added").op = append.op;
        self.effects.push(Effect::Append(append));
    }

    /// Takes a request of the window as far as it can go now.
    fn step(&mut self, place: usize) {
        let active = &self.window[place];
        if active.run.is_done() || active.run.awaits_writes() || active.run.awaits_status() {
            return;
        }
        let warrant = match self.clear_to_go(active) {
            Ok(true) => active.warrant(),
            Ok(false) => None,
            Err(failure) => {
                self.queue.end_stream(active.job.stream);
                return self.window[place].run.abort(failure);
            }
        };
        let (Some(warrant), active) = (warrant, &mut self.window[place]) else { return };
        if !active.run.has_begun {
            active.begin(&mut self.facts);
            // A Start can be long, and its outputs are on well before it ends.
            if active.goal.starts() {
                self.effects.push(Effect::Publish(Box::new(self.facts.clone()), None));
            }
        }
        self.effects.extend(active.run.next(self.now).map(|next| match next {
            Next::Transmit(writes) => Effect::Transmit(writes, warrant),
            Next::Read => self.poller.read(active.goal == Goal::Stop),
        }));
    }

    /// Whether a request may take its next step now, or why it never may.
    fn clear_to_go(&self, active: &Active) -> Result<bool, Failure> {
        let is_hung = self.journal.is_hung(self.now);
        if active.job.is_stop() {
            // Its own intent, and any trip that it has just seen, are recorded first if they can be.
            return Ok(self.journal.is_settled() || is_hung);
        }
        if active.run.has_begun {
            return self.check_not_cut_short(active).map(|()| true);
        }
        self.check_not_overtaken(active)?;
        if active.seq.is_none() {
            let gives_up = is_hung && self.is_in_a_hurry();
            return if gives_up { Err(Failure::unwritable(HUNG)) } else { Ok(false) };
        }
        let poll_is_next = self.poller.is_due(self.now) && self.may_poll();
        if active.goal.writes() && (self.poller.is_reading() || poll_is_next) {
            return Ok(false);
        }
        authorize(&self.situation(), &active.job, &active.impact).map(|()| true)
    }

    fn check_not_overtaken(&self, active: &Active) -> Result<(), Failure> {
        self.check_not_cut_short(active).and_then(|()| self.queue.check_stream(&active.job))
    }

    /// A Stop cuts a switch-on short, and waits for anything else that has begun.
    fn check_not_cut_short(&self, Active { job, impact, .. }: &Active) -> Result<(), Failure> {
        match job.is_overtaken && impact.switches_on {
            true => authorize(&self.situation(), job, impact),
            false => Ok(()),
        }
    }

    fn finish_oldest(&mut self) -> bool {
        let Some(active) = self.window.pop_front_if(|oldest| oldest.run.is_done()) else {
            return false;
        };
        active.conclude(&self.spec, &mut self.facts, self.poller.was_away, self.now);
        let has_failed = active.run.failure.is_some();
        match (active.goal, has_failed) {
            (Goal::Stop, false) => self.stops.succeeded(),
            (Goal::Stop, true) => self.stops.failed(&active.job, self.now),
            (Goal::GrantLease, false) => self.restart_lease(),
            (Goal::Load { .. } | Goal::BeginUnit, false) => self.poller.may_be_another_set = false,
            (_, false) => {}
            (_, true) => {
                self.queue.end_stream(active.job.stream);
                // The bus revoked the stream's later Sets by itself, and takes no more until told.
                self.effects.extend(active.overlaps.then_some(Effect::Revoke));
                let reason = active.reason_to_stop().filter(|_| !self.stops.is_due(self.now));
                reason.into_iter().for_each(|reason| self.decide_to_stop(reason));
            }
        }
        if active.goal == Goal::Stop || (active.goal.sends_enables() && !has_failed) {
            self.poller.was_away = false;
        }

        let waits_for_stop = has_failed
            && active.run.has_used_bus()
            && active.goal != Goal::Stop
            && self.stops.is_due(self.now);
        let (op, mut finished) = (active.op, active.finish(&self.facts));
        finished.waits_for_stop = waits_for_stop;
        let effect = self.journal.finish(finished, Some(op), Some(self.saved()), self.now);
        self.effects.push(effect);
        true
    }

    fn restart_lease(&mut self) {
        let duration = self.facts.lease.as_ref().map(|lease| lease.duration);
        self.lease_ends = self.now.instant + duration.unwrap_or_default();
    }

    /// Tells the watchers, and then the caller.
    fn answer_oldest(&mut self) -> bool {
        let Some(mut finished) = self.journal.take_oldest(self.is_in_a_hurry(), self.now) else {
            return false;
        };
        let is_news = finished.record.seq != 0 || finished.is_regardless();
        if let Some(facts) = finished.facts.take().filter(|_| is_news) {
            self.effects.push(Effect::Publish(facts, Some(finished.record.clone())));
        }
        let Some(job) = &finished.job else { return true };
        if finished.result.is_err() {
            self.queue.end_stream(job.stream);
        }
        match (job.caller, finished.reply()) {
            (Some(caller), Err(failure)) if finished.waits_for_stop => {
                self.failures.push((caller, failure));
            }
            (caller, reply) => {
                self.effects.extend(caller.map(|caller| Effect::Reply(caller, reply)))
            }
        }
        if finished.is_stop() {
            for (caller, mut failure) in self.failures.drain(..) {
                if finished.result.is_err() {
                    failure.message += ". The Stop after it failed too, so the outputs may be \
                                        on; the server will keep trying";
                }
                self.effects.push(Effect::Reply(caller, Err(failure)));
            }
        }
        true
    }

    /// A Stop goes on, however long the bus takes, but its caller is not left without a word.
    fn answer_overdue_stops(&mut self) {
        let jobs = self.window.iter_mut().map(|active| &mut active.job);
        for job in jobs.chain(&mut self.stops.waiting).filter(|job| is_due(job.answer_by, self.now))
        {
            let message = "the outputs may still be on: the Stop has not got through yet, and the \
                           server will keep trying; if the bus has failed, cut the set's power";
            let failure = Failure::new(ErrorReason::InDoubt, message).on(&self.spec.name);
            job.answer_by = None;
            self.effects
                .extend(job.caller.take().map(|caller| Effect::Reply(caller, Err(failure))));
        }
    }

    fn wake(&mut self) {
        let (now, jobs) = (self.now.instant, self.window.iter().map(|active| &active.job));
        let times = (jobs.chain(&self.stops.waiting).filter_map(|job| job.answer_by))
            .chain(self.window.iter().filter_map(|active| active.run.wakes_at()))
            .chain(self.journal.wake_times())
            .chain(self.poller.due)
            .chain(self.stops.owed_at())
            .chain(self.facts.lease.as_ref().map(|_| self.lease_ends));
        // What is overdue waits for another event, and a wake that comes too early does no harm.
        let next = times.filter(|&time| time > now).min();
        self.wakes_at.take_if(|time| *time <= now);
        if let Some(next) = next.filter(|&next| self.wakes_at.is_none_or(|time| next < time)) {
            self.wakes_at = Some(next);
            self.effects.push(Effect::Wake(next));
        }
    }

    fn may_poll(&self) -> bool {
        let is_stopping = self.window.front().is_some_and(|active| active.job.is_stop());
        !self.poller.is_reading() && !self.is_in_a_hurry() && !is_stopping
    }

    /// Whether a Stop or the shutdown is waiting for what is in hand.
    fn is_in_a_hurry(&self) -> bool {
        self.stops.is_due(self.now) || self.phase == Phase::Closing
    }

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
    let mut intent = records::request_intent(spec, facts, &job.request, now.utc);
    intent.details = job.request.refusal_details(failure);
    records::refusal(intent, facts.state().code().name(), failure)
}

fn full(what: &str) -> Failure {
    let message = format!("{QUEUE_DEPTH} {what} are already waiting for it; try again later");
    Failure::new(ErrorReason::Busy, message)
}
