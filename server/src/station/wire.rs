//! The thread that owns a bus. It knows nothing but transactions, retries and who goes first.

use std::collections::VecDeque;
use std::sync::mpsc;
use std::time::Duration;
use std::{io, thread};

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use crate::audit::{Attempt, Delivery};
use crate::bus::{Bus, BusError};
use crate::chip::{Address, Reading, Write};

const RETRIES: u32 = 3;
const RETRY_GAP: Duration = Duration::from_millis(1);

/// How a job stands among others on the bus.
#[derive(Clone, Default)]
pub(super) struct Terms {
    /// It goes ahead of the others, even between the transactions of one.
    pub urgent: bool,
    /// Once this is cancelled, no further transaction of the job is begun or repeated.
    pub halt: Option<CancellationToken>,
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
    pub fn spawn(name: &str, bus: Box<dyn Bus>) -> io::Result<Self> {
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

fn serve(mut bus: Box<dyn Bus>, inbox: &mpsc::Receiver<Job>) {
    let (mut urgent, mut ordinary) = (VecDeque::new(), VecDeque::new());
    loop {
        let idle = urgent.is_empty() && ordinary.is_empty();
        let Ok(first) = idle.then(|| inbox.recv()).transpose() else { return };
        for job in first.into_iter().chain(inbox.try_iter()) {
            if job.terms.urgent { &mut urgent } else { &mut ordinary }.push_back(job);
        }
        let queue = if urgent.is_empty() { &mut ordinary } else { &mut urgent };
        if let Some(unfinished) = queue.pop_front().and_then(|job| job.advance(&mut *bus)) {
            queue.push_front(unfinished);
        }
    }
}

impl Job {
    /// Makes at most one transaction, and gives the job back if it has more to do.
    fn advance(self, bus: &mut dyn Bus) -> Option<Self> {
        let work = match self.work {
            Work::Send(sending) => Work::Send(sending.advance(bus, self.address, &self.terms)?),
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
    fn advance(mut self, bus: &mut dyn Bus, address: Address, terms: &Terms) -> Option<Self> {
        if !terms.is_halted() && self.try_next(bus, address, terms) {
            return Some(self);
        }
        let _ = self.reply.send(self.report);
        None
    }

    /// Whether there is more to try afterwards.
    fn try_next(&mut self, bus: &mut dyn Bus, address: Address, terms: &Terms) -> bool {
        let (write, attempt) = (&self.writes[self.next], &mut self.report.attempts[self.next]);
        if attempt.outcome == Delivery::Failed {
            attempt.retries += 1;
            thread::sleep(RETRY_GAP);
        }
        self.report.error = bus.write(address, &write.bytes).err();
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
    fn advance(self, bus: &mut dyn Bus, address: Address, terms: &Terms) -> Option<Self> {
        let mut bytes = vec![0; self.length];
        let result = bus.read(address, &mut bytes);
        if self.retries > 0 && result.as_ref().is_err_and(|error| terms.allow_retry(error)) {
            thread::sleep(RETRY_GAP);
            return Some(Self { retries: self.retries - 1, ..self });
        }
        let _ = self.reply.send(result.map(|()| Reading(bytes)));
        None
    }
}
