//! Carries out a machine's effects, and brings it the events that come of them.

use std::collections::HashMap;
use std::future::ready;
use std::pin::Pin;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, StreamExt};
use prometheus_client::metrics::counter::Counter;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, Sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::board::Board;
use super::buses::Attachment;
use super::wire::{Terms, Wire};
use super::{Recorder, Request, View, now};
use crate::audit::{Commit, Document, IfUnwritable, LogError, Record, Ticket};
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
    /// Dropped once the machine has closed, which ends its events.
    awaited: Option<mpsc::UnboundedSender<Awaited>>,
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
    ) -> (Self, Events) {
        // The machine bounds what it has outstanding.
        let (awaited, inbox) = mpsc::unbounded_channel();
        let driver = Self {
            machine,
            spec,
            wire: Some(wire),
            trips,
            recorder,
            board,
            awaited: Some(awaited),
            last_call: 0,
            receipts: HashMap::new(),
            views: HashMap::new(),
            tickets: HashMap::new(),
            intents: CancellationToken::new(),
            permit: CancellationToken::new(),
        };
        (driver, Events::new(inbox))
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
        if let Event::SyncFailed(op, _) = event
            && self.tickets.get(&op).is_some_and(|(_, is_kept)| !is_kept)
        {
            self.tickets.remove(&op);
        }
        for effect in self.machine.handle(now(), event) {
            self.carry_out(effect);
        }
        if self.machine.is_closed() {
            (self.awaited, self.wire) = (None, None);
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        let map = &self.spec.chip().map;
        match effect {
            Effect::Append(append) => self.append(append),
            Effect::LookUp(op, id) => {
                let log = self.recorder.log.clone();
                let found = async move { log.reader().await?.request(&id).await };
                let event = move |found: Result<Option<Record>, LogError>| {
                    let found = found.map(|record| record.map(Box::new));
                    Event::Found(op, found.map_err(|error| error.to_string()))
                };
                self.expect(Awaited::LookUp(found.map(event).boxed()));
            }
            Effect::Transmit(writes, warrant) => {
                let (revocable, for_stop) = match warrant {
                    Warrant::Synced(revocable) => (revocable, false),
                    Warrant::Stop => (Revocable::Never, true),
                };
                let transfer = Transfer::new(writes, revocable);
                let sent = self.wire().send(map.address(), transfer, self.terms(for_stop));
                self.expect(Awaited::Bus(sent.map(Event::Sent).boxed()));
            }
            Effect::Read { retries, for_stop } => {
                let (fetch, terms) = (Fetch::new(retries), self.terms(for_stop));
                let read = self.wire().read(map.address(), map.status_length(), fetch, terms);
                self.expect(Awaited::Bus(read.map(Event::Status).boxed()));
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
            Effect::Wake(time) => self.expect(Awaited::Time(time.into())),
        }
    }

    fn append(&mut self, Append { op, entry, saved, is_watched }: Append) {
        let document = saved.map(|saved| Document::new(SavedState::key(&self.spec), &saved));
        let event = move |result: Result<u64, LogError>| match result {
            Ok(seq) => Event::Synced(op, seq),
            Err(error) => Event::SyncFailed(op, error.into()),
        };
        let commit = self.commit(op, entry, document);
        if !is_watched {
            return;
        }
        self.expect(Awaited::Log(match commit {
            Some(commit) => commit.map(event).boxed(),
            None => ready(Event::SyncFailed(op, LogFault::TooManyRefusals)).boxed(),
        }));
    }

    fn commit(&mut self, op: OpId, entry: Entry, document: Option<Document>) -> Option<Commit> {
        let (recorder, log) = (&self.recorder, &self.recorder.log);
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
                return Some(log.finish(&ticket, record.outcome.as_ref()?, document));
            }
            Entry::Notice(record) => {
                let outcome = record.outcome.as_ref()?;
                return Some(log.note(&record.intent, outcome, document, IfUnwritable::Defer));
            }
            Entry::Refusal(record) => return recorder.refuse(&record),
        };
        (recorder.on_intent)(&intent);
        let is_kept = matches!(if_unwritable, IfUnwritable::Defer);
        let (ticket, commit) = log.begin(&intent, document, if_unwritable);
        self.tickets.insert(op, (ticket, is_kept));
        Some(commit)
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

    fn expect(&self, awaited: Awaited) {
        let _ = self.awaited.as_ref().map(|events| events.send(awaited));
    }

    fn next_call(&mut self) -> CallId {
        self.last_call += 1;
        CallId(self.last_call)
    }
}

enum Awaited {
    Log(BoxFuture<'static, Event>),
    LookUp(BoxFuture<'static, Event>),
    Bus(BoxFuture<'static, Event>),
    Time(Instant),
}

/// The events that a machine is waiting for, each kind in the order in which it was asked for.
pub(super) struct Events {
    inbox: mpsc::UnboundedReceiver<Awaited>,
    log: FuturesOrdered<BoxFuture<'static, Event>>,
    look_ups: FuturesOrdered<BoxFuture<'static, Event>>,
    bus: FuturesOrdered<BoxFuture<'static, Event>>,
    timer: Pin<Box<Sleep>>,
    is_timer_set: bool,
}

impl Events {
    fn new(inbox: mpsc::UnboundedReceiver<Awaited>) -> Self {
        let (log, look_ups, bus) = Default::default();
        let timer = Box::pin(sleep_until(Instant::now()));
        Self { inbox, log, look_ups, bus, timer, is_timer_set: false }
    }

    /// Nothing once the machine has closed.
    pub async fn next(&mut self) -> Option<Event> {
        loop {
            tokio::select! {
                biased;
                awaited = self.inbox.recv() => match awaited? {
                    Awaited::Log(event) => self.log.push_back(event),
                    Awaited::LookUp(event) => self.look_ups.push_back(event),
                    Awaited::Bus(event) => self.bus.push_back(event),
                    Awaited::Time(time) => {
                        self.timer.as_mut().reset(time);
                        self.is_timer_set = true;
                    }
                },
                Some(event) = self.bus.next() => return Some(event),
                Some(event) = self.log.next() => return Some(event),
                Some(event) = self.look_ups.next() => return Some(event),
                () = &mut self.timer, if self.is_timer_set => {
                    self.is_timer_set = false;
                    return Some(Event::Timer);
                }
            }
        }
    }
}
