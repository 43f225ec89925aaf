//! What a device has asked of the log, and the replies that wait for it. Records are published
//! and callers are answered in the log's order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crtbench_proto::v1::ErrorReason;

use super::job::{Job, is_due};
use super::{
    Append, Effect, Entry, Facts, Failure, LogFault, Now, OpId, Receipt, SavedState, StreamId,
    records,
};
use crate::record::{Intent, Record};

/// How long a Stop waits for a disk that neither answers nor fails.
const PATIENCE: Duration = Duration::from_millis(500);
/// With more appends than this on a hung disk, each step of a Stop waits for it afresh. A client
/// that sends Stops in a loop would otherwise fill the memory with their records.
const BACKLOG: usize = 1000;
pub(super) const HUNG: &str = "the disk is not answering";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Awaiting {
    Commit(OpId),
    /// The log did not take the request, perhaps because it has its id already. "Nothing was
    /// sent" must be true, so it is looked up, once those before it have been answered.
    ItsTurn,
    LookUp(OpId, Instant),
    Nothing,
}

/// A request that has done all that it will do, or a notice.
#[derive(Clone, Debug, Hash)]
pub(super) struct Finished {
    /// Absent for a notice.
    pub job: Option<Job>,
    pub record: Arc<Record>,
    /// The reply's note, or the failure.
    pub result: Result<String, Failure>,
    /// The device as it left it, unless it was refused outright.
    pub facts: Option<Box<Facts>>,
    /// Its caller is answered only after the Stop that follows it.
    pub waits_for_stop: bool,
    is_repeat: bool,
    intent: Option<OpId>,
    awaiting: Awaiting,
}

impl Finished {
    pub fn new(job: Option<Job>, record: Record, result: Result<String, Failure>) -> Self {
        Self {
            job,
            record: Arc::new(record),
            result,
            facts: None,
            waits_for_stop: false,
            is_repeat: false,
            intent: None,
            awaiting: Awaiting::Nothing,
        }
    }

    pub fn is_stop(&self) -> bool {
        self.job.as_ref().is_some_and(Job::is_stop)
    }

    /// Whether it has happened whatever the log does.
    pub fn is_regardless(&self) -> bool {
        self.job.is_none() || self.is_stop()
    }

    pub fn reply(&self) -> Result<Receipt, Failure> {
        let (record, repeated) = (self.record.clone(), self.is_repeat);
        let seq = Some(record.seq).filter(|&seq| seq != 0);
        match self.result.clone() {
            Ok(note) => Ok(Receipt { record, note, repeated }),
            Err(failure) => Err(Failure { seq: seq.or(failure.seq), ..failure }),
        }
    }

    fn fail(&mut self, failure: Failure) {
        self.result = Err(failure.on(&self.record.intent.device));
    }

    /// Its last entry has not been committed.
    fn unrecorded(&mut self, cause: &str) {
        self.awaiting = Awaiting::Nothing;
        let (is_regardless, may_be_repeat) = (self.is_regardless(), self.may_be_repeat());
        match &mut self.result {
            Ok(note) if is_regardless => {
                let separator = if note.is_empty() { "" } else { "; " };
                *note +=
                    &format!("{separator}it will be recorded when the log can be written: {cause}");
            }
            Ok(_) => self.fail(Failure::unrecorded(cause)),
            Err(_) if may_be_repeat => self.awaiting = Awaiting::ItsTurn,
            Err(_) => {}
        }
    }

    fn may_be_repeat(&self) -> bool {
        self.record.seq == 0 && !self.is_regardless() && !self.record.intent.request_id.is_empty()
    }
}

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Journal {
    last_op: OpId,
    /// The appends that the log has yet to answer, and when each was made.
    unanswered: VecDeque<(OpId, Instant)>,
    finished: VecDeque<Finished>,
}

impl Journal {
    pub fn append(&mut self, entry: Entry, saved: Option<SavedState>, now: Now) -> Append {
        let saved = saved.map(Box::new);
        let append = Append { saved, is_watched: true, ..self.append_unwatched(entry) };
        self.unanswered.push_back((append.op, now.instant));
        append
    }

    /// An append that nothing waits for.
    pub fn append_unwatched(&mut self, entry: Entry) -> Append {
        Append { op: self.next_op(), entry, saved: None, is_watched: false }
    }

    /// Records what came of the intent `of`, or else the whole of a notice or a refusal.
    pub fn finish(
        &mut self,
        mut finished: Finished,
        of: Option<OpId>,
        saved: Option<SavedState>,
        now: Now,
    ) -> Effect {
        let record = finished.record.clone();
        let entry = match (of, &finished.job) {
            (Some(of), _) => Entry::Outcome { of, record },
            (None, Some(_)) => Entry::Refusal(record),
            (None, None) => Entry::Notice(record),
        };
        let append = self.append(entry, saved, now);
        (finished.intent, finished.awaiting) = (of, Awaiting::Commit(append.op));
        self.finished.push_back(finished);
        Effect::Append(append)
    }

    /// Answers a request whose intent the log has dropped.
    pub fn turn_back(&mut self, job: Job, intent: Intent, fault: &LogFault) {
        let failure = Failure::unwritable(fault).on(&intent.device);
        let record = Record { seq: 0, intent, outcome: None };
        let mut finished = Finished::new(Some(job), record, Err(failure));
        finished.unrecorded("");
        self.finished.push_back(finished);
    }

    pub fn answered(&mut self, op: OpId, result: &Result<u64, LogFault>) {
        self.unanswered.pop_front_if(|(oldest, _)| *oldest == op);
        let is_own =
            |each: &&mut Finished| each.intent == Some(op) || each.awaiting == Awaiting::Commit(op);
        let Some(finished) = self.finished.iter_mut().find(is_own) else { return };
        if let Ok(seq) = *result
            && finished.record.seq != seq
        {
            Arc::make_mut(&mut finished.record).seq = seq;
        }
        match result {
            _ if finished.awaiting != Awaiting::Commit(op) => {}
            Ok(_) => finished.awaiting = Awaiting::Nothing,
            Err(fault) => finished.unrecorded(&fault.to_string()),
        }
    }

    /// Takes the answer to a look-up. An id that was used for another request is a new refusal.
    pub fn found(
        &mut self,
        op: OpId,
        found: Result<Option<Box<Record>>, String>,
        refuse: impl FnOnce(&Job, &Failure) -> Record,
        now: Now,
    ) -> Option<Effect> {
        let is_own =
            |each: &mut Finished| matches!(each.awaiting, Awaiting::LookUp(own, _) if own == op);
        let mut finished = self.finished.pop_front_if(is_own)?;
        (finished.awaiting, finished.facts) = (Awaiting::Nothing, None);
        let is_unwritable = |failure: &Failure| failure.reason == ErrorReason::LogUnavailable;
        let mut effect = None;
        match found
            .map(|record| Some(records::first_result(*record?, &finished.record.intent.digest)))
        {
            Ok(None) => {}
            Err(_) if finished.result.as_ref().is_err_and(is_unwritable) => {}
            Err(cause) => finished.fail(Failure::unreadable(cause)),
            Ok(Some(Ok(first))) => {
                (finished.record, finished.is_repeat) = (first.record, true);
                finished.result = Ok(first.note);
            }
            Ok(Some(Err(failure))) => {
                let failure = failure.on(&finished.record.intent.device);
                let is_reuse = failure.reason == ErrorReason::RequestIdReused;
                if let Some(job) = finished.job.as_ref().filter(|_| is_reuse) {
                    finished.record = Arc::new(refuse(job, &failure));
                    let append = self.append(Entry::Refusal(finished.record.clone()), None, now);
                    finished.awaiting = Awaiting::Commit(append.op);
                    effect = Some(Effect::Append(append));
                }
                finished.result = Err(failure);
            }
        }
        self.finished.push_front(finished);
        effect
    }

    /// Begins the look-up that the oldest request is waiting for, if it is.
    pub fn look_up(&mut self, now: Now) -> Option<Effect> {
        self.finished.front().filter(|oldest| oldest.awaiting == Awaiting::ItsTurn)?;
        let op = self.next_op();
        let oldest = self.finished.front_mut()?;
        oldest.awaiting = Awaiting::LookUp(op, now.instant);
        Some(Effect::LookUp(op, oldest.record.intent.request_id.clone()))
    }

    /// The oldest that needs nothing more. A slow disk is no failure, so each waits for as long
    /// as it takes, unless it holds up a Stop or the news of a trip.
    pub fn take_oldest(&mut self, is_stop_due: bool, now: Now) -> Option<Finished> {
        if self.finished.front()?.awaiting == Awaiting::Nothing {
            return self.finished.pop_front();
        }
        let is_urgent = || is_stop_due || self.finished.iter().any(Finished::is_regardless);
        let gives_up = (is_due(self.gives_up_at(), now) && is_urgent())
            || is_due(self.answer_times().min(), now);
        let mut oldest = self.finished.pop_front_if(|_| gives_up)?;
        match &oldest.result {
            Err(failure) if failure.is_transient() => {}
            Err(_) if oldest.record.seq == 0 && !oldest.is_stop() => {
                oldest.fail(Failure::unwritable(HUNG));
            }
            Ok(_) | Err(_) => oldest.unrecorded(HUNG),
        }
        Some(oldest)
    }

    /// Whether everything so far has been committed, or has failed to be.
    pub fn is_settled(&self) -> bool {
        self.unanswered.is_empty()
    }

    pub fn is_hung(&self, now: Now) -> bool {
        is_due(self.hangs_at(), now)
    }

    fn hangs_at(&self) -> Option<Instant> {
        let is_flooded = self.unanswered.len() > BACKLOG;
        let first = if is_flooded { self.unanswered.back() } else { self.unanswered.front() };
        first.map(|(_, since)| *since + PATIENCE)
    }

    fn gives_up_at(&self) -> Option<Instant> {
        let look_up = self.finished.front().and_then(|oldest| match oldest.awaiting {
            Awaiting::LookUp(_, since) => Some(since + PATIENCE),
            Awaiting::Commit(_) | Awaiting::ItsTurn | Awaiting::Nothing => None,
        });
        look_up.into_iter().chain(self.hangs_at()).min()
    }

    fn answer_times(&self) -> impl Iterator<Item = Instant> {
        let jobs = self.finished.iter().filter_map(|each| each.job.as_ref());
        jobs.filter_map(|job| job.answer_by)
    }

    pub fn wake_times(&self) -> impl Iterator<Item = Instant> {
        self.answer_times().chain(self.hangs_at()).chain(self.gives_up_at())
    }

    /// How many wait to be published or answered.
    pub fn len(&self) -> usize {
        self.finished.len()
    }

    pub fn has_notice(&self) -> bool {
        self.finished.iter().any(|each| each.job.is_none())
    }

    /// Whether a Set of this stream has failed, unless it turns out to be a repeat.
    pub fn has_failure_in(&self, stream: StreamId) -> bool {
        let is_own =
            |each: &Finished| each.job.as_ref().is_some_and(|job| job.stream == Some(stream));
        self.finished.iter().any(|each| each.result.is_err() && is_own(each))
    }

    fn next_op(&mut self) -> OpId {
        self.last_op.0 += 1;
        self.last_op
    }
}
