//! Overlaps the Sets of a stream: while one is on the wire, the next ones' intents are being
//! synced. Each still goes intent, wire, outcome, reply.
//!
//! A Set is planned on the registers that those before it will leave, so once one of them does
//! not go out, none after it may. Anything unusual is set aside, to be served alone.

use std::collections::VecDeque;
use std::future::pending;
use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, MissedTickBehavior, interval_at};
use tokio_util::sync::CancellationToken;

use super::Worker;
use super::execute::Progress;
use super::journal::{Begun, receipt};
use super::waiting::{GLANCE, is_due, stalled};
use crate::audit::{Commit, IfUnwritable, LogError, Record};
use crate::chip::{Plan, Shadow};
use crate::station::device::Job;
use crate::station::wire::{Report, Terms};
use crate::station::{Failure, Memory};

struct Planned {
    job: Job,
    plan: Plan,
    begun: Begun,
}

struct Sent {
    job: Job,
    record: Arc<Record>,
    result: Result<(), Failure>,
    memory: Memory,
}

/// The Sets under way, oldest first in each stage. The stream's window bounds them.
struct Pipeline {
    /// Ends the stream, and keeps its Sets off the wire.
    sweep: CancellationToken,
    /// The log has dropped an intent, and so drops all those after it.
    unlogged: CancellationToken,
    /// The registers once every Set so far is done.
    ahead: Shadow,
    syncing: VecDeque<(Planned, Commit)>,
    sending: VecDeque<(Planned, BoxFuture<'static, Report>)>,
    recording: VecDeque<(Sent, Commit)>,
    /// Sets whose intents were dropped. They came before anything else that is set aside.
    dropped: VecDeque<Job>,
    /// When the disk or the wire last finished with a Set.
    last_progress: Instant,
}

pub(super) fn stream_ended() -> Failure {
    let message = "a Stop or an earlier failure ended the stream, so this Set was not sent";
    Failure::new(ErrorReason::Interrupted, message)
}

/// Waits for the oldest in a stage, and takes it out.
async fn next<T, F: Future + Unpin>(stage: &mut VecDeque<(T, F)>) -> (T, F::Output) {
    let Some((_, waiting)) = stage.front_mut() else { return pending().await };
    let output = waiting.await;
    (stage.pop_front().expect("it was just there").0, output)
}

impl Worker {
    /// Serves Sets of one stream until there are none under way.
    pub(super) async fn serve_sweep(&mut self, first: Job, sweep: CancellationToken) {
        let mut line = Pipeline {
            sweep,
            unlogged: CancellationToken::new(),
            ahead: self.memory.shadow.clone(),
            syncing: VecDeque::new(),
            sending: VecDeque::new(),
            recording: VecDeque::new(),
            dropped: VecDeque::new(),
            last_progress: Instant::now(),
        };
        let mut glances = interval_at(Instant::now() + GLANCE, GLANCE);
        glances.set_missed_tick_behavior(MissedTickBehavior::Delay);
        self.take_up(&mut line, first);
        while !(line.syncing.is_empty() && line.sending.is_empty() && line.recording.is_empty()) {
            let takes_more = self.takes_more(&line);
            let waits_for_disk = line.sending.is_empty();
            tokio::select! {
                biased;
                (set, seq) = next(&mut line.syncing) => self.launch(&mut line, set, seq),
                (set, report) = next(&mut line.sending) => self.land(&mut line, set, report),
                (set, recorded) = next(&mut line.recording) => self.hand_back(set, recorded),
                Some(job) = self.inbox.jobs.recv(), if takes_more => self.take_up(&mut line, job),
                _ = glances.tick(), if waits_for_disk => self.glance(&mut line).await,
            }
        }
        line.dropped.append(&mut self.set_aside);
        self.set_aside = line.dropped;
    }

    /// Whatever else is due waits only for the Sets that are already under way.
    fn takes_more(&self, line: &Pipeline) -> bool {
        self.set_aside.is_empty()
            && line.dropped.is_empty()
            && !self.stop_is_due()
            && !is_due(self.next_poll)
    }

    fn take_up(&mut self, line: &mut Pipeline, job: Job) {
        let is_own = job.sweep.as_ref() == Some(&line.sweep);
        let plan = is_own.then(|| self.admit_ahead(&job, &line.ahead)).flatten();
        let Some(plan) = plan.filter(|plan| !plan.only_writes().is_empty()) else {
            return self.set_aside.push_back(job);
        };
        plan.writes().for_each(|write| line.ahead.sent.latch(&self.chip().map, &write.bytes));
        let intent = self.plan_intent(&job.request, &plan);
        let if_unwritable = IfUnwritable::DropSeries(line.unlogged.clone());
        let (ticket, commit) = self.recorder.log.begin(&intent, None, if_unwritable);
        line.syncing
            .push_back((Planned { job, plan, begun: Begun { ticket, seq: 0, intent } }, commit));
    }

    fn launch(&self, line: &mut Pipeline, mut set: Planned, seq: Result<u64, LogError>) {
        let Ok(seq) = seq else { return line.dropped.push_back(set.job) };
        set.begun.seq = seq;
        line.last_progress = Instant::now();
        if self.check_may_write(&set.job.request.context).is_err() {
            line.sweep.cancel();
        }
        let terms = Terms { series: Some(line.sweep.clone()), ..Terms::default() };
        let report = self.wire.send(self.chip().map.address(), set.plan.only_writes(), terms);
        line.sending.push_back((set, report.boxed()));
    }

    fn land(&mut self, line: &mut Pipeline, Planned { job, plan, begun }: Planned, report: Report) {
        let mut progress = Progress::default();
        line.last_progress = Instant::now();
        let result = self.take_in(plan.only_writes(), report, &mut progress);
        progress.called_off = !progress.touched_the_bus();
        let result = result.map_err(|failure| match progress.called_off {
            true => self.check_may_write(&job.request.context).err().unwrap_or_else(stream_ended),
            false => {
                Failure { message: format!("{failure}. {}", progress.account(&plan)), ..failure }
            }
        });
        let result = result.map_err(|failure| failure.on(self.name()));
        let (record, commit) = self.finish(begun, progress, &result);
        line.recording
            .push_back((Sent { job, record, result, memory: self.memory.clone() }, commit));
    }

    fn hand_back(
        &self,
        Sent { job, record, result, memory }: Sent,
        recorded: Result<u64, LogError>,
    ) {
        self.publish_as(&memory, Some(record.clone()));
        self.reply(job, receipt(record, result, recorded));
    }

    async fn glance(&mut self, line: &mut Pipeline) {
        let before = self.memory.state.clone();
        let is_patient = self.keep_watch(line.last_progress).await;
        if self.memory.state != before {
            line.sweep.cancel();
            // These are yet to be published, and must not hide what has happened since.
            for (set, _) in &mut line.recording {
                set.memory.state.clone_from(&self.memory.state);
            }
        }
        if !is_patient {
            self.give_up(line).await;
        }
    }

    /// The disk has hung, and a Stop is due.
    async fn give_up(&mut self, line: &mut Pipeline) {
        for (set, _) in line.recording.drain(..) {
            self.hand_back(set, Err(stalled()));
        }
        for (Planned { job, begun, .. }, _) in line.syncing.drain(..) {
            let result = self.turn_back(&job.request, begun, stalled()).await;
            self.reply(job, result);
        }
    }
}
