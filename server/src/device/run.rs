//! The one executor. It walks a plan step by step, for a Set, a Start and a Stop alike.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crtbench_proto::v1::ErrorReason;

use super::{Failure, Now, Sent, Spec};
use crate::chip::{Chassis, Plan, Reading, Steadiness, Step, Wait, Write};
use crate::record::{Attempt, Delivery};
use crate::text;

/// How often a wait looks at the status.
const WAIT_POLL: Duration = Duration::from_millis(10);

/// What a run needs next.
pub(super) enum Next {
    Transmit(Vec<Write>),
    Read,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Waiting {
    ForNothing,
    ForWrites,
    ForStatus,
    Until(Instant),
}

/// A plan being carried out.
///
/// A fault or an alarm ends any plan but a Stop's. A Stop presses on: from then on it sends only
/// the writes that have every enable off, tries each of them, and fails only if one of those does.
#[derive(Clone, Debug, Hash)]
pub(super) struct Run {
    /// Those still to be done, the one in hand first.
    steps: VecDeque<Step>,
    waiting: Waiting,
    /// When the wait in hand began, and how long its status has been good.
    wait_began: Option<Instant>,
    steadiness: Steadiness,
    is_stop: bool,
    is_orderly: bool,
    put_back_writes: usize,
    has_read: bool,
    pub has_begun: bool,
    /// For the writes so far.
    pub attempts: Vec<Attempt>,
    /// The last that was read.
    pub status: Option<Reading>,
    pub failure: Option<Failure>,
}

impl Run {
    pub fn new(plan: Plan, is_stop: bool, put_back_writes: usize) -> Self {
        let one_at_a_time = |step| match step {
            Step::Send(writes) if is_stop => {
                writes.into_iter().map(|write| Step::Send(vec![write])).collect()
            }
            other => vec![other],
        };
        Self {
            steps: plan.steps.into_iter().flat_map(one_at_a_time).collect(),
            waiting: Waiting::ForNothing,
            wait_began: None,
            steadiness: Steadiness::default(),
            is_stop,
            is_orderly: true,
            put_back_writes,
            has_read: false,
            has_begun: false,
            attempts: Vec::new(),
            status: None,
            failure: None,
        }
    }

    /// What to ask of the bus now, if anything.
    pub fn next(&mut self, now: Now) -> Option<Next> {
        self.has_begun = true;
        loop {
            match self.waiting {
                Waiting::ForNothing => {}
                Waiting::Until(time) if time <= now.instant => self.waiting = Waiting::ForNothing,
                Waiting::ForWrites | Waiting::ForStatus | Waiting::Until(_) => return None,
            }
            // Putting a field back can unblank a picture that the Stop has failed to mute.
            let must_wait = self.failure.is_some() && self.steps.len() <= self.put_back_writes;
            match self.steps.front()? {
                Step::Send(writes) if !must_wait && (self.is_orderly || writes[0].repeatable) => {
                    self.waiting = Waiting::ForWrites;
                    return Some(Next::Transmit(writes.clone()));
                }
                Step::Send(_) => self.attempts.push(Attempt::default()),
                Step::Pause(time) if self.is_orderly => {
                    self.waiting = Waiting::Until(now.instant + *time);
                }
                Step::Pause(_) => {}
                // Even after a fault: a Stop's next write may clear the latch that this would show.
                Step::Check => {
                    self.waiting = Waiting::ForStatus;
                    return Some(Next::Read);
                }
                Step::Await(_) => {
                    self.wait_began.get_or_insert(now.instant);
                    self.waiting = Waiting::ForStatus;
                    return Some(Next::Read);
                }
            }
            self.steps.pop_front();
        }
    }

    /// Takes what became of the writes in hand, and gives those that were acknowledged. If they
    /// were revoked, `revoked` says why.
    pub fn sent(&mut self, spec: &Spec, sent: Sent, revoked: Option<Failure>) -> Vec<Write> {
        self.waiting = Waiting::ForNothing;
        let Some(Step::Send(mut writes)) = self.steps.pop_front() else {
            unreachable!("the bus answers only what it was asked")
        };
        let acked = sent.attempts.iter().take_while(|each| each.outcome == Delivery::Acked).count();
        let failure = match &sent.error {
            Some(error) => Some(spec.bus_failure(error)),
            None => (acked < writes.len()).then(|| {
                revoked
                    .unwrap_or_else(|| Failure::new(ErrorReason::Interrupted, "it was called off"))
            }),
        };
        if self.is_stop {
            self.is_orderly &= failure.is_none() && sent.attempts[0].retries == 0;
            self.failure = self.failure.take().or(failure.filter(|_| writes[0].repeatable));
        } else if let Some(failure) = failure {
            self.abort(failure);
        }
        self.attempts.extend(sent.attempts);
        writes.truncate(acked);
        writes
    }

    /// Takes the status that it asked for, and whether that lets the plan go on.
    pub fn read(
        &mut self,
        chassis: &Chassis,
        reading: Option<&Reading>,
        verdict: Result<(), Failure>,
        now: Now,
    ) {
        (self.waiting, self.has_read) = (Waiting::ForNothing, true);
        self.status = reading.cloned().or(self.status.take());
        match (verdict, self.steps.pop_front(), reading) {
            (Err(_), ..) if self.is_stop => self.is_orderly = false,
            (Err(failure), ..) => self.abort(failure),
            (Ok(()), Some(Step::Await(wait)), Some(reading)) => {
                self.wait(chassis, wait, reading, now)
            }
            (Ok(()), ..) => {}
        }
    }

    fn wait(&mut self, chassis: &Chassis, wait: Wait, reading: &Reading, now: Now) {
        let (Wait { flags, until, within, hint }, chip) = (wait, chassis.chip);
        // One read shows that a latch has cleared. Any other flag can be true in passing.
        let is_latch = chip.protection().is_some_and(|latch| flags == [latch.flag]);
        let steady_time = if is_latch { Duration::ZERO } else { chassis.steady_time() };
        let waited = now.instant - self.wait_began.unwrap_or(now.instant);
        let lagging = text::list(flags.iter().filter(|flag| chip.map.flag(flag, reading) != until));
        let stuck = text::list(chip.counters_at_an_end(reading).filter(|_| !is_latch));
        let fault = if lagging.is_empty() && !stuck.is_empty() {
            self.steadiness.restart();
            (waited >= within).then(|| format!("{stuck} did not come into range"))
        } else if lagging.is_empty() {
            let counters = chip.counters(reading).map(|(_, count)| count).collect();
            if self.steadiness.take(counters, now.instant) >= steady_time {
                self.wait_began = None;
                return self.steadiness.restart();
            }
            (waited >= within + 2 * steady_time).then(|| "the status did not settle".to_owned())
        } else {
            self.steadiness.restart();
            (waited >= within).then(|| format!("{lagging} did not become {until}"))
        };
        if let Some(fault) = fault {
            let message = format!("{fault} within {within:?}; {hint}");
            return self.abort(Failure::new(ErrorReason::NotReady, message));
        }
        self.steps.push_front(Step::Await(wait));
        self.waiting = Waiting::Until(now.instant + WAIT_POLL);
    }

    /// Ends the run. The bus must have nothing of it in hand.
    pub fn abort(&mut self, failure: Failure) {
        self.steps.clear();
        self.waiting = Waiting::ForNothing;
        self.failure.get_or_insert(failure);
    }

    pub fn is_done(&self) -> bool {
        let has_had_its_turn = self.has_begun || self.failure.is_some();
        has_had_its_turn && self.steps.is_empty() && self.waiting == Waiting::ForNothing
    }

    pub fn awaits_writes(&self) -> bool {
        self.waiting == Waiting::ForWrites
    }

    pub fn awaits_status(&self) -> bool {
        self.waiting == Waiting::ForStatus
    }

    pub fn wakes_at(&self) -> Option<Instant> {
        if let Waiting::Until(time) = self.waiting { Some(time) } else { None }
    }

    pub fn has_used_bus(&self) -> bool {
        self.has_read || self.has_written()
    }

    /// Whether it has tried any write.
    pub fn has_written(&self) -> bool {
        self.attempts.iter().any(|attempt| attempt.outcome != Delivery::NotSent)
    }
}
