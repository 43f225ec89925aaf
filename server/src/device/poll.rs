//! When a chip's status is read, who is waiting for it, and how long the chip has been silent.

use std::time::{Duration, Instant};

use super::job::is_due;
use super::{BusError, CallId, Effect, Failure, Now, Spec};
use crate::chip::Reading;

/// A chip that times out holds its bus each time, so a silent one is asked less often.
const SILENT_POLL: Duration = Duration::from_millis(500);
/// Nobody changes a set more quickly. A shorter silence is a loose contact or a supply dip.
const CHANGE_OF_SET: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Poller {
    /// Absent for a chip that must never be read.
    pub due: Option<Instant>,
    /// Callers who want a read that has not begun yet.
    pub waiting: Vec<CallId>,
    /// The callers of the read in hand, if there is one.
    reading: Option<Vec<CallId>>,
    /// Replies that wait until what their read showed has been published.
    pub replies: Vec<(CallId, Result<(), Failure>)>,
    /// Absent while the chip is silent.
    pub status: Option<Reading>,
    pub is_silent: bool,
    /// Since when no read has been acknowledged. A timeout says nothing of whether a chip is there.
    absent_since: Option<Instant>,
    /// The chip has been absent for long enough to be another one, since its enables were sent.
    pub was_away: bool,
    /// The same, since its registers were loaded or a unit was begun.
    pub may_be_another_set: bool,
}

impl Poller {
    pub fn new(spec: &Spec, now: Now) -> Self {
        Self { due: (!spec.chip().map.status.is_empty()).then_some(now.instant), ..Self::default() }
    }

    pub fn is_due(&self, now: Now) -> bool {
        is_due(self.due, now)
    }

    pub fn is_reading(&self) -> bool {
        self.reading.is_some()
    }

    /// Begins a read, which also serves everyone who is waiting for one.
    pub fn read(&mut self, for_stop: bool) -> Effect {
        self.reading = Some(std::mem::take(&mut self.waiting));
        Effect::Read { retries: !self.is_silent, for_stop }
    }

    pub fn take(&mut self, spec: &Spec, result: &Result<Reading, BusError>, now: Now) {
        (self.status, self.is_silent) = (result.clone().ok(), result.is_err());
        let period = spec.policy.poll;
        self.due =
            Some(now.instant + if self.is_silent { period.max(SILENT_POLL) } else { period });

        let is_absent = *result == Err(BusError::Nack);
        self.absent_since = is_absent.then(|| self.absent_since.unwrap_or(now.instant));
        if self.absent_since.is_some_and(|since| since + CHANGE_OF_SET <= now.instant) {
            (self.was_away, self.may_be_another_set) = (true, true);
        }

        for caller in self.reading.take().unwrap_or_default() {
            let reply = result.as_ref().map(drop).map_err(|error| spec.bus_failure(error));
            self.replies.push((caller, reply.map_err(|failure| failure.on(&spec.name))));
        }
    }
}
