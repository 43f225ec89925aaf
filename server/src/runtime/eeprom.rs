//! An EEPROM as callers see it, and its programmer's way to the clock, the log and the bus.

use std::sync::Arc;
use std::time::Duration;

use crtbench_proto::v1::ErrorReason;
use tokio::sync::{Mutex, Notify, Semaphore};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::wire::Wire;
use super::{ActiveLease, Device, Recorder, now};
use crate::audit::{Document, IfUnwritable, Intent, Outcome, Record, Ticket};
use crate::bus::sim::SimEeprom;
use crate::device::eeprom::{Io, Order, Pass, Programmer, Saved, Spec, View, Work};
use crate::device::{Context, Failure, LogFault, Now, Receipt};
use crate::limits::EEPROM_QUEUE_DEPTH;

/// How long a shutdown lets a write go on. That is enough for all of a 24C16.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);
/// How long it then waits for the outcome, on a disk or a bus that may have hung.
const LAST_WAIT: Duration = Duration::from_secs(1);

/// One EEPROM on one bus. Only its programmer changes it.
pub(crate) struct Eeprom {
    pub sim: Option<SimEeprom>,
    /// Held by a write, and by the end of its unit, so that no verdict is given in the middle of one.
    pub judging: Mutex<()>,
    programmer: Programmer,
    recorder: Arc<Recorder>,
    neighbours: Vec<Arc<Device>>,
    /// Dropped once it has closed, which frees the bus for another server.
    wire: parking_lot::Mutex<Option<Wire>>,
    /// First come, first served.
    turn: Mutex<()>,
    places: Semaphore,
    has_served: Notify,
    closing: CancellationToken,
    cut_short: CancellationToken,
}

impl Eeprom {
    /// It sends nothing, even if the last server left a write unfinished.
    pub(super) fn start(
        spec: Spec,
        saved: Saved,
        (wire, sim): (Wire, Option<SimEeprom>),
        recorder: Arc<Recorder>,
        devices: &[Arc<Device>],
        closing: CancellationToken,
    ) -> Arc<Self> {
        let neighbours = devices.iter().filter(|each| each.identity.bus == spec.bus);
        let eeprom = Arc::new(Self {
            sim,
            judging: Mutex::default(),
            neighbours: neighbours.cloned().collect(),
            programmer: Programmer::new(spec, saved, now()),
            recorder,
            wire: Some(wire).into(),
            turn: Mutex::default(),
            places: Semaphore::new(EEPROM_QUEUE_DEPTH),
            has_served: Notify::new(),
            closing: closing.clone(),
            cut_short: CancellationToken::new(),
        });
        if eeprom.view().is_half_written() {
            tracing::warn!(eeprom = eeprom.spec().name, "it is half-written, until it is restored");
        }
        tokio::spawn(closing.run_until_cancelled_owned(eeprom.clone().expire_leases()));
        eeprom
    }

    pub fn spec(&self) -> &Spec {
        &self.programmer.spec
    }

    pub fn view(&self) -> View {
        self.programmer.view(self)
    }

    pub fn renew(&self, id: u64, caller: &str) -> Result<ActiveLease, Failure> {
        let renewed = self.programmer.renew(id, caller, now());
        let (lease, ends) = renewed.map_err(|failure| failure.on(&self.spec().name))?;
        Ok(ActiveLease::new(lease, ends))
    }

    /// Carries out a request. Once begun, it runs to its end even if this future is dropped.
    pub async fn submit(self: &Arc<Self>, order: Order) -> Result<Receipt, Failure> {
        let (own, hung_up) = (self.clone(), CancellationToken::new());
        let _waiting = hung_up.clone().drop_guard();
        let task = tokio::spawn(async move { own.take_turn(order, &hung_up).await });
        task.await.unwrap_or_else(|_| Err(Failure::shutting_down().on(&self.spec().name)))
    }

    async fn take_turn(
        &self,
        order: Order,
        hung_up: &CancellationToken,
    ) -> Result<Receipt, Failure> {
        let Ok(_place) = self.places.try_acquire() else {
            let message =
                format!("{EEPROM_QUEUE_DEPTH} requests are waiting for it; try again later");
            let busy = Failure::new(ErrorReason::Busy, message);
            return Err(self.programmer.turn_away(self, &order, busy).await);
        };
        let writes = order.work.as_ref().is_ok_and(Work::writes);
        let _judging = if writes { Some(self.judging.lock().await) } else { None };
        let _turn = self.turn.lock().await;
        if self.closing.is_cancelled() {
            return Err(self.programmer.turn_away(self, &order, Failure::shutting_down()).await);
        }
        let result = self.programmer.carry_out(self, order, hung_up.is_cancelled()).await;
        self.has_served.notify_one();
        result
    }

    async fn expire_leases(self: Arc<Self>) {
        loop {
            let ends = self.view().lease().map(|held| Instant::from_std(held.ends));
            tokio::select! {
                () = self.has_served.notified() => {}
                () = sleep_until(ends.unwrap_or_else(Instant::now)), if ends.is_some() => {
                    let _turn = self.turn.lock().await;
                    self.programmer.expire_lease(&*self);
                }
            }
        }
    }

    /// A write that is cut short leaves the part half-written, so it is given some time to finish.
    pub(super) async fn shut_down(&self) {
        if timeout(SHUTDOWN_GRACE, self.turn.lock()).await.is_err() {
            self.cut_short.cancel();
            let _ = timeout(LAST_WAIT, self.turn.lock()).await;
        }
        *self.wire.lock() = None;
    }

    fn document(&self, saved: &Saved) -> Document {
        Document::new(Saved::key(self.spec()), saved)
    }
}

impl Io for Eeprom {
    type Ticket = Ticket;

    fn now(&self) -> Now {
        now()
    }

    fn neighbours(&self) -> Vec<String> {
        self.neighbours.iter().map(|device| device.view().unit).collect()
    }

    fn is_closing(&self) -> bool {
        self.closing.is_cancelled()
    }

    async fn look_up(&self, context: &Context, digest: &str) -> Option<Result<Receipt, Failure>> {
        self.recorder.look_up(context, digest).await
    }

    async fn record(&self, seq: u64) -> Result<Option<Record>, Failure> {
        let (mut reader, _place) = self.recorder.reader().await?;
        Ok(reader.record(seq).await?)
    }

    async fn begin(
        &self,
        intent: &Intent,
        saved: Option<&Saved>,
    ) -> Result<(Ticket, u64), LogFault> {
        (self.recorder.on_intent)(intent);
        let document = saved.map(|saved| self.document(saved));
        let (ticket, commit) = self.recorder.log.begin(intent, document, IfUnwritable::Drop);
        Ok((ticket, commit.await?))
    }

    async fn finish(
        &self,
        ticket: Ticket,
        outcome: &Outcome,
        saved: &Saved,
    ) -> Result<(), LogFault> {
        Ok(self
            .recorder
            .log
            .finish(&ticket, outcome, Some(self.document(saved)))
            .await
            .map(drop)?)
    }

    fn notice(&self, intent: &Intent, saved: &Saved) {
        let document = Some(self.document(saved));
        self.recorder.log.note(intent, &Outcome::default(), document, IfUnwritable::Defer);
    }

    async fn refuse(&self, intent: Intent, failure: Failure) -> Failure {
        self.recorder.turn_away(intent, failure).await
    }

    async fn run(&self, mut pass: Pass) -> Pass {
        let Some(wire) = self.wire.lock().clone() else {
            pass.cut_short();
            return pass;
        };
        wire.pass(pass, self.cut_short.clone()).await
    }
}
