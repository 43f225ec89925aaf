//! The thread that owns a bus. It knows nothing but transactions, retries and who goes first.

use std::collections::VecDeque;
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{io, thread};

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use crate::audit::{Attempt, Delivery};
use crate::bus::{Bus, BusError};
use crate::chip::{Address, Reading, Write};
use crate::metrics::BusCounters;

const RETRIES: u32 = 3;
const RETRY_GAP: Duration = Duration::from_millis(1);
/// How long the reports of a series are gathered. Waking the runtime for each one would leave a
/// fast wire idle for as long as it is busy.
const GATHER: Duration = Duration::from_millis(1);

/// How a job stands among others on the bus.
#[derive(Clone, Default)]
pub(super) struct Terms {
    /// It goes ahead of the others, even between the transactions of one.
    pub urgent: bool,
    /// Once this is cancelled, no further transaction of the job is begun or repeated.
    pub halt: Option<CancellationToken>,
    /// Shared by jobs that each rely on the one before. A failure cancels it, and then no more
    /// of them begin; one that has begun is finished.
    pub series: Option<CancellationToken>,
}

/// What became of a run of writes. It ends at the first failure.
pub(super) struct Report {
    /// One for each write.
    pub attempts: Vec<Attempt>,
    pub error: Option<BusError>,
}

struct Job {
    address: Address,
    terms: Terms,
    work: Work,
}

enum Work {
    Send(Sending),
    Read(Fetching),
}

struct Sending {
    writes: Vec<Write>,
    next: usize,
    report: Report,
    reply: oneshot::Sender<Report>,
}

struct Fetching {
    length: usize,
    retries: u32,
    reply: oneshot::Sender<Result<Reading, BusError>>,
}

/// A handle on a bus's thread, which ends when the last handle is dropped. Each device waits for
/// its own jobs, so the devices' queues bound this one.
#[derive(Clone)]
pub(super) struct Wire(mpsc::Sender<Job>);

impl Wire {
    pub fn spawn(name: &str, bus: Box<dyn Bus>, counters: BusCounters) -> io::Result<Self> {
        let bus = Counted { bus, counters };
        let (jobs, inbox) = mpsc::channel();
        thread::Builder::new().name(format!("bus {name}")).spawn(move || serve(bus, &inbox))?;
        Ok(Self(jobs))
    }

    /// Queues the writes at once; the future only waits for them.
    pub fn send(
        &self,
        address: Address,
        writes: &[Write],
        terms: Terms,
    ) -> impl Future<Output = Report> + use<> {
        let (reply, done) = oneshot::channel();
        let report = Report { attempts: vec![Attempt::default(); writes.len()], error: None };
        let work = Work::Send(Sending { writes: writes.to_vec(), next: 0, report, reply });
        self.run(Job { address, terms, work }, done)
    }

    pub async fn read(
        &self,
        address: Address,
        length: usize,
        retry: bool,
        terms: Terms,
    ) -> Result<Reading, BusError> {
        let (reply, done) = oneshot::channel();
        let work = Work::Read(Fetching { length, retries: if retry { RETRIES } else { 0 }, reply });
        self.run(Job { address, terms, work }, done).await
    }

    fn run<T>(&self, job: Job, done: oneshot::Receiver<T>) -> impl Future<Output = T> + use<T> {
        let _ = self.0.send(job);
        async { done.await.expect("a bus's thread outlives its handles") }
    }
}

struct Counted {
    bus: Box<dyn Bus>,
    counters: BusCounters,
}

impl Counted {
    fn transact(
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

    fn pause_to_retry(&self) {
        self.counters.retries.inc();
        thread::sleep(RETRY_GAP);
    }
}

/// Finished writes whose reports are yet to be given.
#[derive(Default)]
struct Outbox {
    done: Vec<Sending>,
    since: Option<Instant>,
}

impl Outbox {
    fn add(&mut self, sending: Sending) {
        self.since.get_or_insert_with(Instant::now);
        self.done.push(sending);
    }

    fn flush_before(&mut self, next: Option<&Job>) {
        let goes_on = next.is_some_and(|job| job.terms.series.is_some());
        if !goes_on || self.since.is_some_and(|since| since.elapsed() >= GATHER) {
            self.flush();
        }
    }

    fn flush(&mut self) {
        self.since = None;
        self.done.drain(..).for_each(|sending| _ = sending.reply.send(sending.report));
    }
}

fn serve(mut bus: Counted, inbox: &mpsc::Receiver<Job>) {
    let (mut urgent, mut ordinary) = (VecDeque::new(), VecDeque::new());
    let mut outbox = Outbox::default();
    loop {
        let idle = urgent.is_empty() && ordinary.is_empty();
        if idle {
            outbox.flush();
        }
        let Ok(first) = idle.then(|| inbox.recv()).transpose() else { return };
        for job in first.into_iter().chain(inbox.try_iter()) {
            match &job.work {
                _ if job.terms.urgent => urgent.push_back(job),
                // A trip must not go unseen for the length of other devices' streams.
                Work::Read(_) => {
                    let place =
                        ordinary.iter().position(|other: &Job| other.terms.series.is_some());
                    ordinary.insert(place.unwrap_or(ordinary.len()), job);
                }
                Work::Send(_) => ordinary.push_back(job),
            }
        }
        // A Stop waits for these to be called off, which need not wait for other devices' turns.
        if let Some(place) = ordinary.iter().position(Job::is_called_off) {
            let job = ordinary.remove(place).expect("it was just found");
            job.advance(&mut bus, &mut outbox);
            continue;
        }
        let queue = if urgent.is_empty() { &mut ordinary } else { &mut urgent };
        outbox.flush_before(queue.front());
        if let Some(rest) = queue.pop_front().and_then(|job| job.advance(&mut bus, &mut outbox)) {
            queue.push_front(rest);
        }
    }
}

impl Job {
    fn is_called_off(&self) -> bool {
        matches!(&self.work, Work::Send(sending) if sending.is_called_off(&self.terms))
    }

    /// Makes at most one transaction, and gives the job back if it has more to do.
    fn advance(self, bus: &mut Counted, outbox: &mut Outbox) -> Option<Self> {
        let work = match self.work {
            Work::Send(mut sending) => {
                if sending.advance(bus, self.address, &self.terms) {
                    Work::Send(sending)
                } else {
                    outbox.add(sending);
                    if self.terms.series.is_none() {
                        outbox.flush();
                    }
                    return None;
                }
            }
            Work::Read(fetching) => Work::Read(fetching.advance(bus, self.address, &self.terms)?),
        };
        Some(Self { work, ..self })
    }
}

impl Terms {
    fn is_halted(&self) -> bool {
        self.halt.as_ref().is_some_and(CancellationToken::is_cancelled)
    }

    fn allow_retry(&self, error: &BusError) -> bool {
        !matches!(error, BusError::Other(_)) && !self.is_halted()
    }
}

impl Sending {
    fn is_called_off(&self, terms: &Terms) -> bool {
        terms.series.as_ref().is_some_and(CancellationToken::is_cancelled)
            && self.report.attempts[0].outcome == Delivery::NotSent
    }

    /// Whether there is more to do.
    fn advance(&mut self, bus: &mut Counted, address: Address, terms: &Terms) -> bool {
        let series = terms.series.as_ref();
        if !self.is_called_off(terms) && !terms.is_halted() && self.try_next(bus, address, terms) {
            return true;
        }
        series.filter(|_| self.report.error.is_some()).inspect(|series| series.cancel());
        false
    }

    /// Whether there is more to try afterwards.
    fn try_next(&mut self, bus: &mut Counted, address: Address, terms: &Terms) -> bool {
        let (write, attempt) = (&self.writes[self.next], &mut self.report.attempts[self.next]);
        if attempt.outcome == Delivery::Failed {
            attempt.retries += 1;
            bus.pause_to_retry();
        }
        self.report.error = bus.transact(|bus| bus.write(address, &write.bytes)).err();
        if let Some(error) = &self.report.error {
            attempt.outcome = Delivery::Failed;
            return write.repeatable && attempt.retries < RETRIES && terms.allow_retry(error);
        }
        attempt.outcome = Delivery::Acked;
        self.next += 1;
        self.next < self.writes.len()
    }
}

impl Fetching {
    fn advance(self, bus: &mut Counted, address: Address, terms: &Terms) -> Option<Self> {
        let mut bytes = vec![0; self.length];
        let result = bus.transact(|bus| bus.read(address, &mut bytes));
        if self.retries > 0 && result.as_ref().is_err_and(|error| terms.allow_retry(error)) {
            bus.pause_to_retry();
            return Some(Self { retries: self.retries - 1, ..self });
        }
        let _ = self.reply.send(result.map(|()| Reading(bytes)));
        None
    }
}
