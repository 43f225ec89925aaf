//! The side of a device that callers see: its queues, and its last published view.

use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{Semaphore, broadcast, mpsc, oneshot};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::lease::{self, Tenure};
use super::{Command, Context, Failure, Receipt, Request, State};
use crate::audit::Record;
use crate::bus::sim::SimChip;
use crate::chip::{Chassis, Reading, Shadow};
use crate::limits;

/// What never changes about a device.
pub struct Identity {
    /// Its configured name.
    pub name: String,
    /// Its bus's name.
    pub bus: String,
    /// Its chip, defaults and limits.
    pub chassis: Chassis,
    /// The chip behind it, if it is simulated.
    pub sim: Option<SimChip>,
}

impl Identity {
    /// Refuses a caller who takes the device for another chip.
    pub fn require_chip(&self, expected: &str) -> Result<(), Failure> {
        let chip = self.chassis.chip.name;
        if chip == expected {
            return Ok(());
        }
        let message = format!("its chip is the {chip}, not the {expected}");
        Err(Failure::new(ErrorReason::WrongChip, message).on(&self.name))
    }
}

/// A device at one moment.
#[derive(Clone)]
pub struct View {
    /// Which device.
    pub identity: Arc<Identity>,
    /// Its state.
    pub state: State,
    /// What was last sent to it.
    pub shadow: Shadow,
    /// Its last status and when that was read, unless it has stopped answering.
    pub status: Option<(Reading, Timestamp)>,
    /// Who holds it.
    pub tenure: Option<Tenure>,
    /// The serial of the unit on it, if any.
    pub unit: String,
    /// The video mode that its values belong to, if any.
    pub mode: String,
}

impl View {
    /// Whether a unit can be put on the device.
    pub(super) fn check_takes_unit(&self, serial: &str) -> Result<(), Failure> {
        if self.unit == serial {
            return Ok(());
        }
        if self.state == State::Running {
            let message = "it is running, and a new unit means a new chip; run Stop first";
            return Err(Failure::new(ErrorReason::WrongState, message));
        }
        self.check_has_no_other_unit(serial)
    }

    pub(super) fn check_has_no_other_unit(&self, serial: &str) -> Result<(), Failure> {
        if self.unit.is_empty() || self.unit == serial {
            return Ok(());
        }
        let message =
            format!("unit {} is still on it; end that one (`crtbench unit end`)", self.unit);
        Err(Failure::new(ErrorReason::WrongUnit, message))
    }
}

/// A change to a device.
pub struct Event {
    /// The device afterwards.
    pub view: View,
    /// What did it, unless only the status changed.
    pub record: Option<Arc<Record>>,
}

pub(super) struct Job {
    pub request: Request,
    /// Cancelled by any Stop that comes after its caller first tried to send it.
    pub overtaken: CancellationToken,
    /// Shared by the Sets of one stream. Once it is cancelled, none of them is begun.
    pub sweep: Option<CancellationToken>,
    pub reply: oneshot::Sender<Result<Receipt, Failure>>,
}

/// Where the answer will come, or else the request back with the reason.
pub(super) type Queued =
    Result<oneshot::Receiver<Result<Receipt, Failure>>, Box<(Request, Failure)>>;
pub(super) type StatusWaiter = oneshot::Sender<Result<View, Failure>>;

/// The receiving ends of a device's queues.
pub(super) struct Inbox {
    pub stops: mpsc::Receiver<Job>,
    pub jobs: mpsc::Receiver<Job>,
    pub reads: mpsc::Receiver<StatusWaiter>,
}

/// One chip on one bus. Only its worker changes it.
pub struct Device {
    /// What never changes about it.
    pub identity: Arc<Identity>,
    /// Held by the one alignment that it can have.
    pub(super) aligning: Arc<Semaphore>,
    view: Mutex<View>,
    events: broadcast::Sender<Arc<Event>>,
    next_stop: Mutex<CancellationToken>,
    last_stop: Mutex<Option<Instant>>,
    stops: mpsc::Sender<Job>,
    jobs: mpsc::Sender<Job>,
    reads: mpsc::Sender<StatusWaiter>,
}

impl Device {
    pub(super) fn new(view: View) -> (Arc<Self>, Inbox) {
        let (stops, stop_inbox) = mpsc::channel(limits::QUEUE_DEPTH);
        let (jobs, job_inbox) = mpsc::channel(limits::QUEUE_DEPTH);
        let (reads, read_inbox) = mpsc::channel(limits::QUEUE_DEPTH);
        let device = Self {
            identity: view.identity.clone(),
            aligning: Arc::new(Semaphore::new(1)),
            view: Mutex::new(view),
            events: broadcast::Sender::new(limits::WATCH_BACKLOG),
            next_stop: Mutex::default(),
            last_stop: Mutex::default(),
            stops,
            jobs,
            reads,
        };
        (Arc::new(device), Inbox { stops: stop_inbox, jobs: job_inbox, reads: read_inbox })
    }

    /// The device as last published.
    pub fn view(&self) -> View {
        self.view.lock().clone()
    }

    /// The device with a status read after this call. Callers who wait together share one read.
    pub async fn read_status(&self) -> Result<View, Failure> {
        if self.identity.chassis.chip.map.status.is_empty() {
            return Ok(self.view());
        }
        let (waiter, answer) = oneshot::channel();
        let result = match self.reads.try_send(waiter) {
            Ok(()) => answer.await.unwrap_or_else(|_| Err(Failure::shutting_down())),
            Err(error) => Err(queue_failure(&error)),
        };
        result.map_err(|failure| failure.on(&self.identity.name))
    }

    /// Starts a lease's time again. It skips the queue, so a long Start cannot make a lease lapse.
    pub fn renew(&self, id: u64, caller: String) -> Result<Tenure, Failure> {
        let tenure = &mut self.view.lock().tenure;
        let context = Context { caller, lease: Some(id), ..Context::default() };
        lease::check(tenure.as_ref(), &context, true)
            .map_err(|failure| failure.on(&self.identity.name))?;
        let lease = tenure.take().expect("the check found it").lease;
        Ok(tenure.insert(Tenure::begin(lease)).clone())
    }

    pub(super) fn enqueue(&self, request: Request, sweep: Option<CancellationToken>) -> Queued {
        let is_stop = matches!(request.command, Command::Stop);
        let (reply, answer) = oneshot::channel();
        // Held throughout, so that every job is either before a Stop and cancelled, or behind it.
        let mut next_stop = self.next_stop.lock();
        let overtaken = match request.context.first_tried {
            Some(time) if Some(time) <= *self.last_stop.lock() => {
                let token = CancellationToken::new();
                token.cancel();
                token
            }
            _ => next_stop.clone(),
        };
        let job = Job { request, overtaken, sweep, reply };
        let queued = if is_stop { &self.stops } else { &self.jobs }.try_send(job);
        if is_stop {
            *self.last_stop.lock() = Some(Instant::now());
            std::mem::take(&mut *next_stop).cancel();
        }
        queued.map(|()| answer).map_err(|error| {
            let failure = queue_failure(&error);
            Box::new((error.into_inner().request, failure))
        })
    }

    pub(super) fn queue_depth(&self) -> usize {
        [&self.stops, &self.jobs].iter().map(|queue| queue.max_capacity() - queue.capacity()).sum()
    }

    /// A token that the next Stop will cancel.
    pub(super) fn next_stop(&self) -> CancellationToken {
        self.next_stop.lock().clone()
    }

    /// Cancels every Start so far, as a Stop does.
    pub(super) fn interrupt(&self) {
        std::mem::take(&mut *self.next_stop.lock()).cancel();
    }

    pub(super) fn tenure(&self) -> Option<Tenure> {
        self.view.lock().tenure.clone()
    }

    /// Changes the view and tells the watchers, unless the change says that it is not news.
    pub(super) fn publish(
        &self,
        record: Option<Arc<Record>>,
        change: impl FnOnce(&mut View) -> bool,
    ) {
        let mut view = self.view.lock();
        if change(&mut view) && self.events.receiver_count() > 0 {
            let _ = self.events.send(Arc::new(Event { view: view.clone(), record }));
        }
    }

    /// The view, and every change after it.
    pub(super) fn subscribe(&self) -> (View, broadcast::Receiver<Arc<Event>>) {
        let view = self.view.lock();
        (view.clone(), self.events.subscribe())
    }
}

fn queue_failure<T>(error: &TrySendError<T>) -> Failure {
    match error {
        TrySendError::Closed(_) => Failure::shutting_down(),
        TrySendError::Full(_) => Failure::new(
            ErrorReason::Busy,
            format!("{} requests are already waiting for it; try again later", limits::QUEUE_DEPTH),
        ),
    }
}
