//! Stop: the one thing that goes ahead whatever the state, the log or the bus are doing.

use std::time::Duration;

use crtbench_proto::v1::ErrorReason;
use tokio::time::{Instant, sleep};

use super::Worker;
use super::execute::Progress;
use super::journal::Begun;
use super::waiting::briefly;
use crate::audit::{Attempt, IfUnwritable, LogError};
use crate::chip::{Plan, Step};
use crate::station::wire::Terms;
use crate::station::{Command, Context, Failure, Memory, Receipt, Request, State};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const SLOWEST_RETRY: Duration = Duration::from_secs(60);

/// A Stop that the server has decided on, and owes until one succeeds.
pub(super) struct OwedStop {
    reason: String,
    due: Instant,
    backoff: Duration,
}

impl OwedStop {
    pub fn is_untried(&self) -> bool {
        self.backoff.is_zero()
    }
}

impl Worker {
    pub(super) fn owe_stop(&mut self, reason: &str) {
        if !self.owed_stop.as_ref().is_some_and(OwedStop::is_untried) {
            let reason = reason.to_owned();
            self.owed_stop =
                Some(OwedStop { reason, due: Instant::now(), backoff: Duration::ZERO });
        }
    }

    /// A silent chip is tried again only once it answers a poll.
    pub(super) fn owed_stop_due(&self) -> Option<Instant> {
        self.owed_stop
            .as_ref()
            .filter(|owed| owed.is_untried() || !self.silent)
            .map(|owed| owed.due)
    }

    pub(super) async fn pay_owed_stop(&mut self) {
        let Some(OwedStop { reason, backoff, .. }) = self.owed_stop.take() else { return };
        let request = Request { command: Command::Stop, context: Context::server(&reason) };
        if let Err(failure) = self.stop(&request).await {
            tracing::error!(reason, %failure, "the server's own Stop failed");
            let backoff = (backoff * 2).clamp(FIRST_RETRY, SLOWEST_RETRY);
            self.owed_stop = Some(OwedStop { reason, due: Instant::now() + backoff, backoff });
        }
    }

    pub(super) async fn stop(&mut self, request: &Request) -> Result<Receipt, Failure> {
        let mut keeps_id = true;
        let (plan, stopped, begun) = loop {
            let (plan, stopped) = self.plan_stop();
            let mut intent = self.plan_intent(request, &plan);
            if !keeps_id {
                intent.request_id.clear();
            }
            let (ticket, commit) =
                self.recorder.log.begin(&intent, self.document(&stopped), IfUnwritable::Defer);
            match briefly(commit).await {
                Err(LogError::RepeatedId) => match self.repeat(request).await {
                    // The first one may never have gone out, and stopping twice does no harm.
                    Err(unsure)
                        if matches!(
                            unsure.reason,
                            ErrorReason::InDoubt | ErrorReason::LogUnavailable
                        ) =>
                    {
                        keeps_id = false;
                    }
                    first => return first,
                },
                seq => {
                    break (plan, stopped, Begun { ticket, seq: seq.unwrap_or_default(), intent });
                }
            }
        };

        self.memory.shadow = stopped.shadow.clone();
        let mut progress = Progress::default();
        let result = self.switch_off(&plan, &mut progress).await.map_err(|failure| {
            let message =
                format!("the outputs may still be on: {failure}. {}", progress.account(&plan));
            Failure { message, ..failure }.on(self.name())
        });
        self.memory.shadow = stopped.shadow;
        if result.is_ok() {
            self.owed_stop = None;
            self.memory.state.switch_off();
        }
        self.fell_silent = false;

        let (record, commit) = self.finish(begun, progress, &result);
        let recorded = briefly(commit).await;
        self.publish(Some(record.clone()));
        result.map_err(|failure| Failure { seq: recorded.as_ref().ok().copied(), ..failure })?;
        let late = recorded
            .err()
            .map(|cause| format!("it will be recorded when the log can be written: {cause}"));
        let notes = [self.chip().stop_note(), late.as_deref().unwrap_or_default()];
        let note = notes.into_iter().filter(|note| !note.is_empty()).collect::<Vec<_>>().join("; ");
        Ok(Receipt { note, ..record.into() })
    }

    /// The plan, and a memory with its enables off. Whatever becomes of the writes or of the
    /// server, that one counts from the intent on, so that no later load can send them as on.
    fn plan_stop(&self) -> (Plan, Memory) {
        let plan =
            self.chassis().plan_stop(&self.memory.shadow, self.memory.state == State::Running);
        let mut stopped = self.memory.clone();
        stopped.shadow.held.clone_from(&plan.held);
        for write in plan.writes() {
            stopped.shadow.sent.latch(&self.chip().map, &write.bytes);
        }
        (plan, stopped)
    }

    /// After any fault or alarm, it sends only the writes that have every enable off, and tries
    /// each of them. It fails only if one of those does.
    async fn switch_off(&mut self, plan: &Plan, progress: &mut Progress) -> Result<(), Failure> {
        let mut orderly = true;
        let mut result = Ok(());
        for step in &plan.steps {
            match step {
                Step::Send(writes) => {
                    for write in writes.chunks(1) {
                        let switches_off = write[0].repeatable;
                        if !orderly && !switches_off {
                            progress.attempts.push(Attempt::default());
                            continue;
                        }
                        let terms = Terms { urgent: true, ..Terms::default() };
                        let report = self.wire.send(self.chip().map.address(), write, terms).await;
                        let retried = report.attempts[0].retries > 0;
                        let sent = self.take_in(write, report, progress);
                        orderly &= sent.is_ok() && !retried;
                        if switches_off {
                            result = result.and(sent);
                        }
                    }
                }
                Step::Pause(time) if orderly => sleep(*time).await,
                // Even after a fault: the next write may clear the latch that this would show.
                Step::Check => {
                    let seen = self.read_status(None, true).await;
                    orderly &= seen.as_ref().is_ok_and(|seen| seen.alarm.is_none());
                    progress.status = seen.ok().map(|seen| seen.reading);
                }
                _ => {}
            }
        }
        result
    }
}
