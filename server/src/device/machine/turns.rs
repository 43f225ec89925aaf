//! What follows from any event: whose turn it is, and how far that request can go.

use crtbench_proto::v1::ErrorReason;

use super::{Machine, Phase};
use crate::device::active::{Active, can_overlap};
use crate::device::admit::{Admitted, Goal, admit, admit_stop};
use crate::device::authorize::authorize;
use crate::device::job::{Job, is_due};
use crate::device::journal::HUNG;
use crate::device::run::Next;
use crate::device::{Action, Command, Effect, Entry, Failure};
use crate::limits::{QUEUE_DEPTH, WIDEST_SWEEP_WINDOW};

impl Machine {
    pub(super) fn advance(&mut self) {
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
        let (id, reason) = (lease.id, lease.expiry());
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
            return is_same_stream && !job.goes_alone && self.window.len() < WIDEST_SWEEP_WINDOW;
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
        let (mut admitted, switched_off) = admit_stop(&self.situation());
        admitted.task.details.extend((failures > 0).then(|| ("retry", failures.to_string())));
        self.facts.stopping(switched_off);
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

    pub(super) fn check_not_overtaken(&self, active: &Active) -> Result<(), Failure> {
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
}
