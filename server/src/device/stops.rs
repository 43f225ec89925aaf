//! The Stops that are yet to be sent: those that callers wait for, and the one that is owed.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::job::{Job, is_due};
use super::{Context, Now};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const SLOWEST_RETRY: Duration = Duration::from_secs(60);
/// How long before its deadline a caller is answered, unless that is over a quarter of its time.
const ANSWER_MARGIN: Duration = Duration::from_millis(500);
/// How long a caller with no deadline is kept waiting.
const LONGEST_SILENCE: Duration = Duration::from_secs(8);

/// A Stop that the server has decided on, or that has failed. It is owed until one succeeds.
#[derive(Clone, Debug, Hash)]
struct Owed {
    reason: String,
    due: Instant,
    failures: u32,
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Stops {
    /// Oldest first.
    pub waiting: VecDeque<Job>,
    owed: Option<Owed>,
    /// When a Stop was last asked for, by anybody.
    last: Option<(Instant, Timestamp)>,
}

impl Stops {
    /// What a restart inherits. A clock that has gone back makes the last Stop seem more recent.
    pub fn recall(owed: Option<String>, last: Option<Timestamp>, now: Now) -> Self {
        let instant = |time| {
            let age = Duration::try_from(now.utc.duration_since(time)).unwrap_or_default();
            Some((now.instant.checked_sub(age)?, time))
        };
        let owed = owed.map(|reason| Owed { reason, due: now.instant, failures: 1 });
        Self { waiting: VecDeque::new(), owed, last: last.and_then(instant) }
    }

    /// A caller asks for a Stop.
    pub fn ask(&mut self, mut job: Job, now: Now) {
        job.answer_by = Some(match job.request.context.deadline {
            Some(end) => end - ANSWER_MARGIN.min(end.saturating_duration_since(now.instant) / 4),
            None => now.instant + LONGEST_SILENCE,
        });
        self.waiting.push_back(job);
    }

    /// The server decides on a Stop.
    pub fn owe(&mut self, reason: &str, now: Now) {
        if !self.is_untried() {
            self.owed = Some(Owed { reason: reason.to_owned(), due: now.instant, failures: 0 });
        }
    }

    pub fn note_time(&mut self, now: Now) {
        self.last = Some((now.instant, now.utc));
    }

    /// Whether a Stop has been asked for since the first attempt of a request that is now repeated.
    pub fn came_after(&self, context: &Context) -> bool {
        context.first_tried.zip(self.last).is_some_and(|(tried, (stop, _))| tried <= stop)
    }

    /// Tries an owed Stop again now, as there is reason to think that it will get through.
    pub fn hurry(&mut self, now: Now) {
        self.owed.iter_mut().for_each(|owed| owed.due = owed.due.min(now.instant));
    }

    pub fn is_due(&self, now: Now) -> bool {
        !self.waiting.is_empty() || is_due(self.owed_at(), now)
    }

    /// The Stop to send now, and how many tries of it have failed.
    pub fn next(&mut self) -> Option<(Job, u32)> {
        let owed =
            || self.owed.as_ref().map(|owed| (Job::servers_stop(&owed.reason), owed.failures));
        let asked = self.waiting.pop_front();
        asked.map(|job| (job, 0)).or_else(owed)
    }

    /// Any Stop that gets through pays the one that is owed.
    pub fn succeeded(&mut self) {
        self.owed = None;
    }

    pub fn failed(&mut self, job: &Job, now: Now) {
        let new = || Owed { reason: unfinished(job), due: now.instant, failures: 0 };
        let owed = self.owed.get_or_insert_with(new);
        let pause = FIRST_RETRY.saturating_mul(2_u32.saturating_pow(owed.failures));
        (owed.due, owed.failures) = (now.instant + pause.min(SLOWEST_RETRY), owed.failures + 1);
    }

    pub fn owed_reason(&self) -> Option<&str> {
        self.owed.as_ref().map(|owed| owed.reason.as_str())
    }

    pub fn owed_at(&self) -> Option<Instant> {
        self.owed.as_ref().map(|owed| owed.due)
    }

    /// Whether the server has decided on a Stop that it has yet to try.
    pub fn is_untried(&self) -> bool {
        self.owed.as_ref().is_some_and(|owed| owed.failures == 0)
    }

    pub fn last_asked(&self) -> Option<Timestamp> {
        self.last.map(|(_, time)| time)
    }
}

/// The reason for sending a caller's Stop again.
pub(super) fn unfinished(stop: &Job) -> String {
    format!("a Stop by {} did not get through", stop.request.context.caller)
}
