//! What each event does by itself.

use std::sync::Arc;

use super::{Machine, Phase, full};
use crate::chip::Reading;
use crate::device::active::{Active, Alarm};
use crate::device::admit::Goal;
use crate::device::job::Job;
use crate::device::{
    Action, BusError, CallId, EXPECTED_TRIP, Effect, Failure, LogFault, OpId, Sent,
};
use crate::limits::QUEUE_DEPTH;

impl Machine {
    pub(super) fn on_request(&mut self, mut job: Job) {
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

    pub(super) fn on_read_status(&mut self, caller: CallId) {
        let result = match self.phase {
            _ if self.poller.due.is_none() => Ok(()),
            Phase::Closing | Phase::Closed => Err(Failure::shutting_down()),
            Phase::Serving if self.poller.waiting.len() >= QUEUE_DEPTH => Err(full("requests")),
            Phase::Serving => return self.poller.waiting.push(caller),
        };
        let result = result.map_err(|failure| failure.on(&self.spec.name));
        self.effects.push(Effect::ReplyStatus(caller, result));
    }

    pub(super) fn on_commit(&mut self, op: OpId, result: Result<u64, LogFault>) {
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

    pub(super) fn on_sent(&mut self, sent: Sent) {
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
    pub(super) fn on_status(&mut self, result: &Result<Reading, BusError>) {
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

    pub(super) fn on_shutdown(&mut self) {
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

    pub(super) fn decide_to_stop(&mut self, reason: &str) {
        self.overtake();
        self.stops.owe(reason, self.now);
    }

    /// Every Stop passes through here, whoever asks for it.
    pub(super) fn overtake(&mut self) {
        self.stops.note_time(self.now);
        self.call_off_switch_ons();
    }

    fn call_off_switch_ons(&mut self) {
        self.queue.overtake();
        self.window.iter_mut().for_each(|active| active.job.is_overtaken = true);
        self.effects.push(Effect::Revoke);
    }
}
