//! Carries out a machine's effects, and brings it the events that come of them.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use prometheus_client::metrics::counter::Counter;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::answers::{Answer, Answers, Source, Turn};
use super::board::Board;
use super::buses::Attachment;
use super::errands::Errands;
use super::wire::{Terms, Wire};
use super::{Device, Recorder, Request, View, now};
use crate::audit::{Document, IfUnwritable, LogError, Record, Submission, Ticket};
use crate::device::{
    Append, Background, Call, CallId, Effect, Entry, Event, Failure, Fetch, LogFault, Machine,
    OpId, Receipt, Revocable, SavedState, Spec, StreamId, Transfer, Warrant,
};

type Reply<T> = oneshot::Receiver<Result<T, Failure>>;
type Replies<T> = HashMap<CallId, oneshot::Sender<Result<T, Failure>>>;

pub(super) struct Driver {
    pub machine: Machine,
    spec: Arc<Spec>,
    /// Dropped once the machine has closed, which frees the bus for another server.
    wire: Option<Wire>,
    trips: Counter,
    recorder: Arc<Recorder>,
    board: Arc<Board>,
    device: Weak<Device>,
    errands: Errands,
    answers: Answers,
    last_call: u64,
    receipts: Replies<Receipt>,
    views: Replies<View>,
    /// For each intent that is yet to have its outcome, and whether the log keeps it if it fails.
    tickets: HashMap<OpId, (Ticket, bool)>,
    /// The log cancels it when it drops an intent, and then drops those that follow that one.
    intents: CancellationToken,
    /// Shared by every transmit and read since the last `Revoke`.
    permit: CancellationToken,
}

impl Driver {
    pub fn new(
        machine: Machine,
        spec: Arc<Spec>,
        Attachment { wire, trips, .. }: Attachment,
        recorder: Arc<Recorder>,
        board: Arc<Board>,
        device: Weak<Device>,
        errands: Errands,
    ) -> Self {
        Self {
            machine,
            spec,
            wire: Some(wire),
            trips,
            recorder,
            board,
            device,
            errands,
            answers: Answers::default(),
            last_call: 0,
            receipts: HashMap::new(),
            views: HashMap::new(),
            tickets: HashMap::new(),
            intents: CancellationToken::new(),
            permit: CancellationToken::new(),
        }
    }

    pub fn submit(
        &mut self,
        request: Request,
        stream: Option<StreamId>,
        background: Background,
    ) -> (CallId, Reply<Receipt>) {
        let ((sender, reply), id) = (oneshot::channel(), self.next_call());
        self.receipts.insert(id, sender);
        let request = request.map_times(Instant::into_std);
        self.handle(Event::Request(Box::new(Call { id, request, stream, background })));
        (id, reply)
    }

    pub fn read_status(&mut self) -> Reply<View> {
        let ((sender, reply), id) = (oneshot::channel(), self.next_call());
        self.views.insert(id, sender);
        self.handle(Event::ReadStatus(id));
        reply
    }

    pub fn handle(&mut self, event: Event) {
        self.take_step(event);
        self.hear_what_has_come();
    }

    pub fn hear(&mut self, turn: Turn, event: Event) {
        self.answers.put(turn, event);
        self.hear_what_has_come();
    }

    fn hear_what_has_come(&mut self) {
        while !self.machine.is_closed()
            && let Some(event) = self.answers.take()
        {
            self.take_step(event);
        }
    }

    fn take_step(&mut self, event: Event) {
        if let Event::SyncFailed(op, _) = event
            && self.tickets.get(&op).is_some_and(|(_, is_kept)| !is_kept)
        {
            self.tickets.remove(&op);
        }
        for effect in self.machine.handle(now(), event) {
            self.carry_out(effect);
        }
        if self.machine.is_closed() && self.wire.take().is_some() {
            self.errands.end();
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        let map = &self.spec.chip().map;
        match effect {
            Effect::Append(append) => self.append(append),
            Effect::LookUp(op, id) => {
                let log = self.recorder.log.clone();
                self.errands.hear_later(self.answers.expect(Source::LookUp), async move {
                    let found = async { log.reader().await?.request(&id).await }.await;
                    let found = found.map(|record| record.map(Box::new));
                    Event::Found(op, found.map_err(|error| error.to_string()))
                });
            }
            Effect::Transmit(writes, warrant) => {
                let (revocable, for_stop) = match warrant {
                    Warrant::Synced(revocable) => (revocable, false),
                    Warrant::Stop => (Revocable::Never, true),
                };
                let (transfer, answer) =
                    (Transfer::new(writes, revocable), self.expect(Source::Bus));
                self.wire().send(map.address(), transfer, self.terms(for_stop), answer);
            }
            Effect::Read { retries, for_stop } => {
                let (fetch, terms) = (Fetch::new(retries), self.terms(for_stop));
                let answer = self.expect(Source::Bus);
                self.wire().read(map.address(), map.status_length(), fetch, terms, answer);
            }
            Effect::Revoke => std::mem::take(&mut self.permit).cancel(),
            Effect::Reply(call, result) => {
                if let Some(reply) = self.receipts.remove(&call) {
                    let _ = reply.send(result);
                }
            }
            Effect::ReplyStatus(call, result) => {
                if let Some(reply) = self.views.remove(&call) {
                    let _ = reply.send(result.map(|()| self.board.view()));
                }
            }
            Effect::Publish(facts, record) => {
                record.iter().for_each(|record| self.report(record));
                self.board.publish(*facts, self.machine.lease_ends(), record);
            }
            Effect::PublishStatus(reading) => self.board.publish_status(reading),
            Effect::Wake(time) => self.errands.wake(time.into()),
        }
    }

    fn append(&mut self, Append { op, entry, saved, is_watched }: Append) {
        let document = saved.map(|saved| Document::new(SavedState::key(&self.spec), &saved));
        let submission = self.submission(op, entry, document);
        if !is_watched {
            return drop(submission.map(|submission| self.recorder.log.submit(submission)));
        }
        let answer = self.expect(Source::Log);
        let turn = answer.turn;
        let reply = move |result: Result<u64, LogError>| {
            answer.give(match result {
                Ok(seq) => Event::Synced(op, seq),
                Err(error) => Event::SyncFailed(op, error.into()),
            });
        };
        let submit = |submission| Ok(self.recorder.log.submit_then(submission, reply)?);
        if let Err(fault) = submission.ok_or(LogFault::TooManyRefusals).and_then(submit) {
            self.answers.put(turn, Event::SyncFailed(op, fault));
        }
    }

    fn submission(
        &mut self,
        op: OpId,
        entry: Entry,
        document: Option<Document>,
    ) -> Option<Submission> {
        let (intent, if_unwritable) = match entry {
            Entry::Intent { intent, follows } => {
                if !follows {
                    self.intents = CancellationToken::new();
                }
                (intent, IfUnwritable::DropSeries(self.intents.clone()))
            }
            Entry::StopIntent(intent) => (intent, IfUnwritable::Defer),
            Entry::Outcome { of, record } => {
                let (ticket, _) = self.tickets.remove(&of).expect("an outcome follows its intent");
                return Some(Submission::outcome(ticket, record.outcome.as_ref()?, document));
            }
            Entry::Notice(record) => {
                let (intent, outcome) = (&record.intent, record.outcome.as_ref()?);
                return Some(Submission::note(intent, outcome, document, IfUnwritable::Defer));
            }
            Entry::Refusal(record) => return self.recorder.refusal(&record),
        };
        (self.recorder.on_intent)(&intent);
        let submission = Submission::intent(&intent, document, if_unwritable);
        self.tickets.insert(op, (submission.ticket.clone(), submission.can_wait()));
        Some(submission)
    }

    /// Tells whoever runs the server what no caller may be there to hear.
    fn report(&self, Record { intent, outcome, .. }: &Record) {
        let (device, reason) = (&intent.device, &intent.reason);
        let error = outcome.as_ref().map(|outcome| &outcome.error).filter(|text| !text.is_empty());
        match (intent.action.as_str(), error) {
            ("stop", Some(error)) => tracing::error!(reason, error, "a Stop failed"),
            (action @ ("trip" | "stale" | "lease_expire"), _) => {
                self.trips.inc_by((action == "trip").into());
                tracing::warn!(device, reason, "{action}");
            }
            _ => {}
        }
    }

    fn wire(&self) -> &Wire {
        self.wire.as_ref().expect("a machine that has closed uses no bus")
    }

    fn terms(&self, for_stop: bool) -> Terms {
        Terms { permit: (!for_stop).then(|| self.permit.clone()) }
    }

    fn expect(&mut self, source: Source) -> Answer {
        Answer { device: self.device.clone(), turn: self.answers.expect(source) }
    }

    fn next_call(&mut self) -> CallId {
        self.last_call += 1;
        CallId(self.last_call)
    }
}
