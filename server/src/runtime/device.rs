//! The side of a device that callers see.

use std::pin::pin;
use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, broadcast};
use tokio_util::sync::CancellationToken;

use super::board::Board;
use super::buses::Attachment;
use super::driver::Driver;
use super::errands::Errands;
use super::{ActiveLease, Recorder, Request, View, ViewChange, now};
use crate::bus::sim::SimChip;
use crate::chip::Chassis;
use crate::device::{
    Background, CallId, Command, Event, Failure, Machine, Receipt, SavedState, Spec, StreamId,
    require_chip,
};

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
        require_chip(self.chassis.chip, expected).map_err(|failure| failure.on(&self.name))
    }
}

/// One chip on one bus. Only its machine changes it.
pub struct Device {
    /// What never changes about it.
    pub identity: Arc<Identity>,
    pub(crate) spec: Arc<Spec>,
    /// Held by the one alignment or procedure that it can have.
    turn: Arc<Semaphore>,
    /// Held by a measurement, and by the end of a unit, so that none slips in after the review.
    pub(crate) judging: tokio::sync::Mutex<()>,
    board: Arc<Board>,
    /// Never held across a wait. It puts requests in order, so each is before a Stop or after it.
    driver: Mutex<Driver>,
    pub(super) errands: Errands,
    progress: Notify,
    next_stop: Mutex<CancellationToken>,
}

impl Device {
    pub(super) fn start(
        spec: Spec,
        saved: Option<SavedState>,
        mut attachment: Attachment,
        recorder: &Arc<Recorder>,
    ) -> Arc<Self> {
        let (name, bus, chassis) = (spec.name.clone(), spec.bus.clone(), spec.chassis.clone());
        let identity = Arc::new(Identity { name, bus, chassis, sim: attachment.sim.take() });
        let spec = Arc::new(spec);
        let machine = Machine::new(spec.clone(), saved, now());
        let board = Board::new(identity.clone(), machine.facts().clone(), machine.lease_ends());
        let board = Arc::new(board);
        let (errands, runner) = Errands::new();
        let device = Arc::new_cyclic(|own| Self {
            driver: Mutex::new(Driver::new(
                machine,
                spec.clone(),
                attachment,
                recorder.clone(),
                board.clone(),
                own.clone(),
                errands.clone(),
            )),
            identity,
            spec,
            turn: Arc::new(Semaphore::new(1)),
            judging: Default::default(),
            board,
            errands,
            progress: Notify::new(),
            next_stop: Mutex::default(),
        });
        device.handle(Event::Timer);
        tokio::spawn(runner.run(device.clone()));
        device
    }

    /// The device as last published.
    pub fn view(&self) -> View {
        self.board.view()
    }

    /// The device with a status read after this call. Callers who wait together share one read.
    pub async fn read_status(&self) -> Result<View, Failure> {
        let reply = self.drive(Driver::read_status);
        reply.await.unwrap_or_else(|_| Err(self.gone()))
    }

    /// Starts a lease's time again. It skips the queue, so a long Start cannot make a lease lapse.
    pub fn renew(&self, id: u64, caller: String) -> Result<ActiveLease, Failure> {
        let mut driver = self.driver.lock();
        let held = driver.machine.renew(id, &caller, now());
        Ok(self.board.renew(held.map_err(|failure| failure.on(&self.identity.name))?))
    }

    /// Hands the request to the machine at once; the future only waits for the reply.
    pub(crate) fn submit(
        self: &Arc<Self>,
        request: Request,
        stream: Option<StreamId>,
        background: Background,
    ) -> impl Future<Output = Result<Receipt, Failure>> + use<> {
        let is_stop = matches!(request.command, Command::Stop);
        let (id, reply) = self.drive(|driver| {
            // In this order, whoever finds the token whole can trust that no Stop has been taken yet.
            if is_stop {
                std::mem::take(&mut *self.next_stop.lock()).cancel();
            }
            driver.submit(request, stream, background)
        });
        let mut caller = Caller { device: self.clone(), waiting_for: Some(id) };
        async move {
            let result = reply.await;
            caller.answered();
            result.unwrap_or_else(|_| Err(caller.device.gone()))
        }
    }

    pub(super) fn handle(&self, event: Event) {
        self.drive(|driver| driver.handle(event));
    }

    /// Any event can be the one that closes the machine.
    pub(super) fn drive<T>(&self, act: impl FnOnce(&mut Driver) -> T) -> T {
        let result = act(&mut self.driver.lock());
        self.progress.notify_waiters();
        result
    }

    pub(crate) fn queue_depth(&self) -> usize {
        self.driver.lock().machine.queue_depth()
    }

    pub(crate) fn owes_stop(&self) -> bool {
        self.driver.lock().machine.owes_stop()
    }

    /// The sole right to run an alignment or a procedure on it.
    pub(crate) fn take_turn(&self) -> Result<OwnedSemaphorePermit, Failure> {
        let message = "it is being aligned already, or has a procedure; wait for that to end";
        let busy = |_| Failure::new(ErrorReason::Busy, message).on(&self.identity.name);
        self.turn.clone().try_acquire_owned().map_err(busy)
    }

    /// A token that the next caller's Stop will cancel.
    pub(crate) fn next_stop(&self) -> CancellationToken {
        self.next_stop.lock().clone()
    }

    /// The view, and every change after it.
    pub(crate) fn subscribe(&self) -> (View, broadcast::Receiver<Arc<ViewChange>>) {
        self.board.subscribe()
    }

    pub(super) async fn until_idle(&self) {
        self.until(Machine::is_idle).await;
    }

    pub(super) async fn shut_down(&self) {
        self.handle(Event::Shutdown);
        self.until(Machine::is_closed).await;
    }

    async fn until(&self, holds: fn(&Machine) -> bool) {
        loop {
            let progress = pin!(self.progress.notified());
            if holds(&self.driver.lock().machine) {
                return;
            }
            progress.await;
        }
    }

    fn gone(&self) -> Failure {
        Failure::shutting_down().on(&self.identity.name)
    }
}

/// Tells the machine if a caller hangs up before its reply.
struct Caller {
    device: Arc<Device>,
    waiting_for: Option<CallId>,
}

impl Caller {
    fn answered(&mut self) {
        self.waiting_for = None;
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        self.waiting_for.into_iter().for_each(|call| self.device.handle(Event::HungUp(call)));
    }
}
