//! The thread that owns a bus. It knows nothing but transactions and who goes first.

use std::collections::VecDeque;
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{io, thread};

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::answers::Answer;
use super::passes::{PassJob, Passes};
use crate::bus::{Bus, BusError};
use crate::chip::{Address, Reading};
use crate::device::eeprom::Pass;
use crate::device::{Event, Fetch, Revocable, Transfer};
use crate::metrics::BusCounters;

const RETRY_GAP: Duration = Duration::from_millis(1);
/// How long the results of a stream's Sets are gathered. Waking the runtime for each one would
/// leave a fast wire idle for as long as it is busy.
const GATHER: Duration = Duration::from_millis(1);

/// How a job stands among others on the bus.
pub(super) struct Terms {
    /// Cancelling it revokes the job. A Stop needs none, and goes ahead of other jobs, even
    /// between the transactions of one.
    pub permit: Option<CancellationToken>,
}

struct BusJob {
    address: Address,
    terms: Terms,
    work: Work,
    answer: Answer,
}

enum Message {
    Chip(BusJob),
    Eeprom(Box<PassJob>),
}

enum Work {
    Send(Transfer),
    Read(usize, Fetch),
}

/// A handle on a bus's thread, which ends when the last handle is dropped. Each device waits for
/// its own jobs, so the devices' windows bound this queue.
#[derive(Clone)]
pub(super) struct Wire(mpsc::Sender<Message>);

impl Wire {
    pub fn spawn(name: &str, bus: Box<dyn Bus>, counters: BusCounters) -> io::Result<Self> {
        let bus = Counted { bus, counters };
        let (jobs, inbox) = mpsc::channel();
        thread::Builder::new().name(format!("bus {name}")).spawn(move || serve(bus, &inbox))?;
        Ok(Self(jobs))
    }

    pub fn send(&self, address: Address, transfer: Transfer, terms: Terms, answer: Answer) {
        let work = Work::Send(transfer);
        let _ = self.0.send(Message::Chip(BusJob { address, terms, work, answer }));
    }

    pub fn read(
        &self,
        address: Address,
        length: usize,
        fetch: Fetch,
        terms: Terms,
        answer: Answer,
    ) {
        let work = Work::Read(length, fetch);
        let _ = self.0.send(Message::Chip(BusJob { address, terms, work, answer }));
    }

    pub fn pass(
        &self,
        pass: Pass,
        cut_short: CancellationToken,
    ) -> impl Future<Output = Pass> + use<> {
        let (reply, done) = oneshot::channel();
        let _ = self.0.send(Message::Eeprom(Box::new(PassJob { pass, cut_short, reply })));
        async { done.await.expect("a bus's thread outlives its handles") }
    }
}

pub(super) struct Counted {
    bus: Box<dyn Bus>,
    counters: BusCounters,
}

impl Counted {
    pub fn transact(
        &mut self,
        transaction: impl FnOnce(&mut dyn Bus) -> Result<(), BusError>,
    ) -> Result<(), BusError> {
        self.counters.transactions.inc();
        transaction(&mut *self.bus).inspect_err(|error| {
            let counter = match error {
                BusError::Nack => &self.counters.nacks,
                BusError::Timeout => &self.counters.timeouts,
                BusError::ArbitrationLost => &self.counters.lost_arbitrations,
                BusError::Other(_) => &self.counters.other_errors,
            };
            counter.inc();
        })
    }

    /// A busy EEPROM's silence is no error.
    pub fn poll(&mut self, address: Address) -> Result<(), BusError> {
        self.counters.transactions.inc();
        self.bus.read(address, &mut [0])
    }

    fn pause_to_retry(&self) {
        self.counters.retries.inc();
        thread::sleep(RETRY_GAP);
    }
}

/// Finished jobs whose answers are yet to be given.
#[derive(Default)]
struct Outbox {
    done: Vec<(Answer, Event)>,
    /// When they are to be posted, even in the middle of a stream.
    due: Option<Instant>,
}

impl Outbox {
    fn add(&mut self, answer: Answer, event: Event, is_streamed: bool) {
        let due = Instant::now() + if is_streamed { GATHER } else { Duration::ZERO };
        self.due = Some(self.due.map_or(due, |earlier| earlier.min(due)));
        self.done.push((answer, event));
    }

    fn post_before(&mut self, next: Option<&BusJob>) {
        if !next.is_some_and(BusJob::is_streamed)
            || self.due.is_some_and(|due| due <= Instant::now())
        {
            self.empty(Answer::post);
        }
    }

    fn empty(&mut self, deliver: fn(Answer, Event)) {
        self.due = None;
        self.done.drain(..).for_each(|(answer, event)| deliver(answer, event));
    }
}

fn serve(mut bus: Counted, inbox: &mpsc::Receiver<Message>) {
    let (mut stops, mut ordinary) = (VecDeque::new(), VecDeque::<BusJob>::new());
    let (mut outbox, mut passes, mut pass_went_last) =
        (Outbox::default(), Passes::default(), false);
    loop {
        let idle = stops.is_empty() && ordinary.is_empty();
        if idle {
            outbox.empty(Answer::give);
        }
        let first = match (idle, passes.wait()) {
            (false, _) => None,
            (true, Some(wait)) => inbox.recv_timeout(wait).ok(),
            (true, None) => match inbox.recv() {
                Ok(first) => Some(first),
                Err(_) => return,
            },
        };
        for message in first.into_iter().chain(inbox.try_iter()) {
            let job = match message {
                Message::Chip(job) => job,
                Message::Eeprom(job) => {
                    passes.jobs.push_back(*job);
                    continue;
                }
            };
            match &job.work {
                _ if job.terms.permit.is_none() => stops.push_back(job),
                // A trip must not go unseen for the length of other devices' streams.
                Work::Read(..) => {
                    let place = ordinary.iter().position(BusJob::is_streamed);
                    ordinary.insert(place.unwrap_or(ordinary.len()), job);
                }
                Work::Send(..) => ordinary.push_back(job),
            }
        }
        // A Stop waits for these to be called off, which need not wait for other devices' turns.
        if let Some(place) = ordinary.iter().position(BusJob::is_called_off) {
            let job = ordinary.remove(place).expect("it was just found");
            job.advance(&mut bus, &mut outbox);
            continue;
        }
        // It also waits for its chip's read, which must not stay behind a dead neighbour's Stop.
        if let Some(place) = ordinary.iter().position(BusJob::is_overtaken_read) {
            stops.extend(ordinary.remove(place));
        }
        // An EEPROM goes last, but takes turns with a stream, which might never end.
        let may_pass = ordinary.front().is_none_or(|next| next.is_streamed() && !pass_went_last);
        pass_went_last = may_pass && stops.is_empty() && passes.wait() == Some(Duration::ZERO);
        if pass_went_last {
            outbox.empty(Answer::post);
            passes.advance(&mut bus);
            continue;
        }
        let queue = if stops.is_empty() { &mut ordinary } else { &mut stops };
        outbox.post_before(queue.front());
        match queue.pop_front().and_then(|job| job.advance(&mut bus, &mut outbox)) {
            Some(rest) if rest.is_failing_stop() => queue.push_back(rest),
            Some(rest) => queue.push_front(rest),
            None => {}
        }
    }
}

impl Terms {
    fn is_revoked(&self) -> bool {
        self.permit.as_ref().is_some_and(CancellationToken::is_cancelled)
    }
}

impl BusJob {
    fn is_streamed(&self) -> bool {
        matches!(&self.work, Work::Send(transfer) if transfer.revocable == Revocable::UntilBegun)
    }

    fn is_overtaken_read(&self) -> bool {
        matches!(self.work, Work::Read(..)) && self.terms.is_revoked()
    }

    /// Each of its tries can hold the bus for a second, so other Stops go between them.
    fn is_failing_stop(&self) -> bool {
        let has_failed = match &self.work {
            Work::Send(transfer) => transfer.has_failed(),
            Work::Read(..) => true,
        };
        has_failed && self.terms.permit.is_none()
    }

    fn is_called_off(&self) -> bool {
        matches!(&self.work, Work::Send(transfer) if transfer.next(self.terms.is_revoked()).is_none())
    }

    /// Makes at most one transaction, and gives the job back if it has more to do.
    fn advance(self, bus: &mut Counted, outbox: &mut Outbox) -> Option<Self> {
        let is_streamed = self.is_streamed();
        let Self { address, terms, work, answer } = self;
        let work = match work {
            Work::Send(mut transfer) => {
                if transfer.has_failed() && transfer.next(terms.is_revoked()).is_some() {
                    bus.pause_to_retry();
                }
                if let Some(bytes) = transfer.next(terms.is_revoked()) {
                    let result = bus.transact(|bus| bus.write(address, bytes));
                    transfer.take(result);
                }
                if transfer.next(terms.is_revoked()).is_none() {
                    terms
                        .permit
                        .filter(|_| transfer.revokes_the_rest())
                        .inspect(|own| own.cancel());
                    outbox.add(answer, Event::Sent(transfer.finish()), is_streamed);
                    return None;
                }
                Work::Send(transfer)
            }
            Work::Read(length, mut fetch) => {
                let mut bytes = vec![0; length];
                let result = bus.transact(|bus| bus.read(address, &mut bytes));
                if !result.as_ref().is_err_and(|error| fetch.retry(error, terms.is_revoked())) {
                    outbox.add(answer, Event::Status(result.map(|()| Reading(bytes))), false);
                    return None;
                }
                bus.pause_to_retry();
                Work::Read(length, fetch)
            }
        };
        Some(Self { address, terms, work, answer })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chip::Write;
    use crate::metrics::Metrics;
    use crate::runtime::answers::{Answers, Source};

    const DEAD: Address = Address(1);
    const SOUND: Address = Address(2);

    struct Traced(mpsc::Sender<Address>);

    impl Bus for Traced {
        fn write(&mut self, address: Address, _: &[u8]) -> Result<(), BusError> {
            self.0.send(address).unwrap();
            if address == DEAD { Err(BusError::Timeout) } else { Ok(()) }
        }

        fn read(&mut self, address: Address, _: &mut [u8]) -> Result<(), BusError> {
            self.write(address, &[])
        }
    }

    #[test]
    fn a_dead_chips_stop_lets_a_neighbours_read_and_stop_go_between_its_tries() {
        let ((sender, addresses), (jobs, inbox)) = (mpsc::channel(), mpsc::channel());
        let wire = Wire(jobs);
        let turn = Answers::default().expect(Source::Bus);
        let unheard = || Answer { device: Default::default(), turn };
        let stop = |address| {
            let writes = vec![Write { bytes: vec![0, 0], repeatable: true }];
            let transfer = Transfer::new(writes, Revocable::Never);
            wire.send(address, transfer, Terms { permit: None }, unheard());
        };
        let permit = CancellationToken::new();
        permit.cancel();
        stop(DEAD);
        wire.read(SOUND, 1, Fetch::new(true), Terms { permit: Some(permit) }, unheard());
        stop(SOUND);
        drop(wire);
        let bus = Counted { bus: Box::new(Traced(sender)), counters: Metrics::new().bus("main") };
        thread::spawn(move || serve(bus, &inbox));
        assert_eq!(Vec::from_iter(addresses), [DEAD, SOUND, SOUND, DEAD, DEAD, DEAD]);
    }
}
