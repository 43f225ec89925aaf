//! What a worker writes to the log, and the answers that follow from it.

use std::sync::Arc;

use crtbench_proto::Named;
use crtbench_proto::v1::ErrorReason;

use super::Worker;
use super::execute::Progress;
use super::waiting::{briefly, stalled};
use crate::audit::{
    Attempt, Bytes, Commit, Document, Ending, FieldChange, IfUnwritable, Intent, LogError, Outcome,
    Record, Ticket,
};
use crate::chip::{Change, Image, Plan};
use crate::station::recorder::failed;
use crate::station::{Context, Failure, Memory, Receipt, Request, Trust};

/// A request whose intent has been submitted.
pub(super) struct Begun {
    pub ticket: Ticket,
    /// 0 until the intent is committed.
    pub seq: u64,
    pub intent: Intent,
}

/// The answer to a request that was begun.
pub(super) fn receipt(
    record: Arc<Record>,
    result: Result<(), Failure>,
    recorded: Result<u64, LogError>,
) -> Result<Receipt, Failure> {
    let unrecorded = |cause| {
        let message = format!("it was carried out, but its outcome is not recorded yet: {cause}");
        Failure::new(ErrorReason::InDoubt, message)
    };
    match result.and(recorded.map_err(unrecorded)) {
        Ok(_) => Ok(record.into()),
        Err(failure) => Err(Failure { seq: Some(record.seq), ..failure }),
    }
}

impl Worker {
    pub(super) fn document(&self, memory: &Memory) -> Option<Document> {
        Some(Document::new(Memory::key(self.name(), self.device.identity.sim.is_some()), memory))
    }

    fn request_intent(&self, request: &Request) -> Intent {
        self.in_context(self.recorder.request_intent(Some(&self.device.identity), request))
    }

    fn in_context(&self, intent: Intent) -> Intent {
        Intent { unit: self.memory.unit.clone(), mode: self.memory.mode.clone(), ..intent }
    }

    pub(super) fn plan_intent(&self, request: &Request, plan: &Plan) -> Intent {
        let ever_loaded = self.memory.state.trust() != Trust::Blank;
        let change = |change: &Change| FieldChange {
            field: change.field.name.clone(),
            old: ever_loaded.then_some(change.old),
            new: change.new,
        };
        Intent {
            changes: plan.changes.iter().map(change).collect(),
            writes: plan.writes().map(|write| Bytes(write.bytes.clone())).collect(),
            ..self.request_intent(request)
        }
    }

    /// Completes an outcome with how far a plan got and where that left the device.
    fn outcome(&self, ending: Outcome, intent: &Intent, mut progress: Progress) -> Outcome {
        let shadow =
            Some(&self.memory.shadow).filter(|_| self.memory.state.trust() != Trust::Blank);
        let shadow = shadow.filter(|_| progress.shows_registers || !progress.attempts.is_empty());
        let bytes = |image: Option<&Image>| image.map(Image::bytes).unwrap_or_default().to_vec();
        progress.attempts.resize(intent.writes.len(), Attempt::default());
        Outcome {
            state: self.memory.state.code().name(),
            registers: bytes(shadow.map(|shadow| &shadow.sent)),
            held: bytes(shadow.and_then(|shadow| shadow.held.as_ref())),
            status: progress.status.map(|reading| reading.0).unwrap_or_default(),
            writes: progress.attempts,
            ..ending
        }
    }

    /// Submits a request's intent, and any memory that is to stand until its outcome.
    pub(super) fn begin(&self, intent: Intent, memory: Option<&Memory>) -> (Begun, Commit) {
        let document = memory.and_then(|memory| self.document(memory));
        let (ticket, commit) = self.recorder.log.begin(&intent, document, IfUnwritable::Drop);
        (Begun { ticket, seq: 0, intent }, commit)
    }

    /// Answers a request whose intent the log did not take.
    pub(super) async fn turn_back(
        &mut self,
        request: &Request,
        begun: Begun,
        cause: LogError,
    ) -> Result<Receipt, Failure> {
        if matches!(cause, LogError::RepeatedId) {
            return self.repeat(request).await;
        }
        // A log that cannot be written can often be read, and "nothing was sent" must be true.
        if !self.stop_is_due() {
            match self.first_result(request).await {
                Some(Err(failure)) if failure.reason == ErrorReason::LogUnavailable => {}
                Some(first) => return first,
                None => {}
            }
        }
        // If the wait was only given up on, the intent may yet be written.
        let failure = Failure::unwritable(cause).on(self.name());
        let outcome =
            self.outcome(failed(Ending::Refused, &failure), &begun.intent, Progress::default());
        self.recorder.log.finish(&begun.ticket, &outcome, self.document(&self.memory));
        Err(failure)
    }

    /// Submits a request's outcome together with the memory that it led to.
    pub(super) fn finish(
        &self,
        begun: Begun,
        progress: Progress,
        result: &Result<(), Failure>,
    ) -> (Arc<Record>, Commit) {
        let Begun { ticket, seq, intent } = begun;
        let ending = if progress.called_off { Ending::Refused } else { Ending::Failed };
        let ending = result.as_ref().err().map(|failure| failed(ending, failure));
        let outcome = self.outcome(ending.unwrap_or_default(), &intent, progress);
        let commit = self.recorder.log.finish(&ticket, &outcome, self.document(&self.memory));
        (Arc::new(Record { seq, intent, outcome: Some(outcome) }), commit)
    }

    /// Records a request's outcome, tells the watchers, and gives the caller's answer.
    pub(super) async fn answer(
        &mut self,
        begun: Begun,
        progress: Progress,
        result: Result<(), Failure>,
    ) -> Result<Receipt, Failure> {
        let (record, commit) = self.finish(begun, progress, &result);
        let recorded = self.patiently(commit).await;
        self.publish(Some(record.clone()));
        receipt(record, result, recorded)
    }

    /// Carries out a request that sends no bytes. `change` runs once it has its seq.
    pub(super) async fn note(
        &mut self,
        request: &Request,
        describe: impl FnOnce(&mut Intent),
        change: impl FnOnce(&mut Memory, u64),
    ) -> Result<Receipt, Failure> {
        let mut intent = self.request_intent(request);
        describe(&mut intent);
        let (mut begun, commit) = self.begin(intent, None);
        begun.seq = match self.patiently(commit).await {
            Ok(seq) => seq,
            Err(cause) => return self.turn_back(request, begun, cause).await,
        };
        change(&mut self.memory, begun.seq);
        let shows_registers = request.command.concerns_values();
        self.answer(begun, Progress { shows_registers, ..Progress::default() }, Ok(())).await
    }

    /// Records something that has already happened to the device, and tells the watchers.
    pub(super) async fn announce(&self, action: &str, reason: &str, status: &[u8]) {
        tracing::warn!(device = self.name(), reason, "{action}");
        let intent =
            self.recorder.intent(Some(&self.device.identity), action, &Context::server(reason));
        let (intent, state) = (self.in_context(intent), self.memory.state.code().name());
        let outcome = Outcome { state, status: status.to_vec(), ..Outcome::default() };
        let document = self.document(&self.memory);
        let commit = self.recorder.log.note(&intent, &outcome, document, IfUnwritable::Defer);
        let seq = briefly(commit).await.unwrap_or_default();
        self.publish(Some(Arc::new(Record { seq, intent, outcome: Some(outcome) })));
    }

    /// Refuses a request, unless it is a repeat of one that got another answer at the time.
    pub(super) async fn refuse(
        &mut self,
        request: &Request,
        failure: Failure,
    ) -> Result<Receipt, Failure> {
        if failure.is_transient() {
            return Err(self.record_refusal(request, failure).await);
        }
        match self.first_result(request).await {
            Some(first) => first,
            None => Err(self.record_refusal(request, failure).await),
        }
    }

    /// Answers a request whose id the log already has.
    pub(super) async fn repeat(&mut self, request: &Request) -> Result<Receipt, Failure> {
        self.first_result(request)
            .await
            .unwrap_or_else(|| Err(Failure::unwritable(LogError::RepeatedId)))
    }

    async fn first_result(&mut self, request: &Request) -> Option<Result<Receipt, Failure>> {
        let (recorder, identity) = (self.recorder.clone(), self.device.identity.clone());
        match self.unless_stop_is_due(recorder.first_result(&identity, request)).await {
            Some(Some(Err(reuse))) if reuse.reason == ErrorReason::RequestIdReused => {
                Some(Err(self.record_refusal(request, reuse).await))
            }
            Some(first) => first,
            None => Some(Err(stalled().into())),
        }
    }

    async fn record_refusal(&mut self, request: &Request, failure: Failure) -> Failure {
        let mut failure = failure.on(self.name());
        let intent =
            Intent { details: request.refusal_details(&failure), ..self.request_intent(request) };
        let commit = self.recorder.refuse(intent, Some(&self.memory.state), &failure);
        failure.seq = match commit {
            Some(commit) => self.patiently(commit).await.ok(),
            None => None,
        };
        failure
    }
}
