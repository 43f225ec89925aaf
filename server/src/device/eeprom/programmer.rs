//! Takes one request after another, and sees that each has its record and its reply.

use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;
use parking_lot::Mutex;

use super::authorize::half_written;
use super::{Io, Order, Saved, Spec, View, Work};
use crate::device::job::is_due;
use crate::device::{Context, Failure, LogFault, Now, Receipt, records};
use crate::record::{Ending, Intent, Outcome, Record};
use crate::{limits, text};

/// The reply to a request that has a record; or else why it was refused before it had one.
pub(super) type Recorded = Result<Result<Receipt, Failure>, Failure>;

/// An intent that is on the disk.
pub(super) struct Begun<Ticket> {
    pub seq: u64,
    pub intent: Intent,
    ticket: Ticket,
}

pub(crate) struct Programmer {
    pub spec: Spec,
    /// `view` fills in its `units`. The lock is never held across a wait.
    pub(super) state: Mutex<View>,
}

impl Programmer {
    /// A lease begins its whole time again, as a chip's does.
    pub fn new(spec: Spec, saved: Saved, now: Now) -> Self {
        let lease_ends =
            now.instant + saved.lease.as_ref().map(|own| own.duration).unwrap_or_default();
        Self { spec, state: Mutex::new(View { saved, lease_ends, units: Vec::new() }) }
    }

    pub fn view(&self, io: &impl Io) -> View {
        let (mut units, view) = (io.neighbours(), self.state.lock().clone());
        units.push(view.saved.unit.clone());
        units.retain(|unit| !unit.is_empty());
        units.sort();
        units.dedup();
        View { units, ..view }
    }

    /// The caller must wait for each request before it gives the next.
    pub async fn carry_out(
        &self,
        io: &impl Io,
        order: Order,
        is_abandoned: bool,
    ) -> Result<Receipt, Failure> {
        self.expire_lease(io);
        let digest = order.context.digest(order.action, &order.asked, &self.spec.name);
        let request_id = records::stored_id(&order.context);
        let intent = Intent { request_id, digest, ..self.intent(io, order.action, &order.context) };
        let recorded = match io.look_up(&order.context, &intent.digest).await {
            Some(Err(failure)) if failure.reason == ErrorReason::RequestIdReused => Err(failure),
            Some(Err(mut failure))
                if failure.reason == ErrorReason::InDoubt && self.view(io).is_half_written() =>
            {
                failure.message = text::clauses([failure.message, half_written(&self.spec)]);
                Ok(Err(failure))
            }
            Some(first) => Ok(first),
            None if is_abandoned || is_due(order.context.deadline, io.now()) => {
                Err(Failure::expired())
            }
            None => self.attempt(io, &order, intent.clone()).await,
        };
        match recorded {
            Ok(reply) => reply.map_err(|failure| failure.on(&self.spec.name)),
            // Its id stays free for another try.
            Err(failure) if failure.reason == ErrorReason::LogUnavailable => {
                Err(failure.on(&self.spec.name))
            }
            Err(failure) => Err(self.refuse(io, &order, intent, failure).await),
        }
    }

    /// Records a request that never had its turn.
    pub async fn turn_away(&self, io: &impl Io, order: &Order, failure: Failure) -> Failure {
        self.refuse(io, order, self.intent(io, order.action, &order.context), failure).await
    }

    async fn refuse(
        &self,
        io: &impl Io,
        order: &Order,
        mut intent: Intent,
        failure: Failure,
    ) -> Failure {
        let asked = text::clip(&order.asked, limits::REASON_LENGTH);
        let details = [("asked", asked), ("field", failure.field.clone())];
        intent.add_details(details.into_iter().filter(|(_, value)| !value.is_empty()));
        io.refuse(intent, failure.on(&self.spec.name)).await
    }

    async fn attempt(&self, io: &impl Io, order: &Order, intent: Intent) -> Recorded {
        match order.work.as_ref().map_err(Clone::clone)? {
            Work::Desk(command, background) => {
                self.serve(io, command, background, &order.context, intent).await
            }
            work => self.transfer(io, order, work, intent).await,
        }
    }

    pub(super) fn intent(&self, io: &impl Io, action: &str, context: &Context) -> Intent {
        let Spec { station, name, geometry, simulated, .. } = &self.spec;
        Intent {
            device: name.clone(),
            chip: geometry.part.name.into(),
            simulated: *simulated,
            unit: self.view(io).unit().into(),
            ..records::intent(station, None, action, context, io.now().utc)
        }
    }

    pub(super) async fn begin<I: Io>(
        &self,
        io: &I,
        intent: Intent,
        saved: Option<&Saved>,
    ) -> Result<Begun<I::Ticket>, Failure> {
        match io.begin(&intent, saved).await {
            Ok((ticket, seq)) => Ok(Begun { seq, intent, ticket }),
            // Its own requests take turns, so the id has just gone to another device's.
            Err(LogFault::RepeatedId) => Err(Failure::new(
                ErrorReason::RequestIdReused,
                "the request id was used for a different request; use a new one",
            )),
            Err(fault) => Err(Failure::unwritable(fault)),
        }
    }

    /// `result` is the reply's note, or the failure.
    pub(super) async fn finish<I: Io>(
        &self,
        io: &I,
        Begun { seq, intent, ticket }: Begun<I::Ticket>,
        mut outcome: Outcome,
        result: Result<String, Failure>,
    ) -> Result<Receipt, Failure> {
        if let Err(failure) = &result {
            let ending = if outcome.result == Ending::Ok { Ending::Failed } else { outcome.result };
            let Outcome { registers, writes, .. } = outcome;
            let failure = failure.clone().on(&self.spec.name);
            outcome = Outcome { registers, writes, ..records::failed(ending, &failure) };
        }
        let saved = self.state.lock().saved.clone();
        let committed = io.finish(ticket, &outcome, &saved).await;
        let result = result.and_then(|note| committed.map(|()| note).map_err(Failure::unrecorded));
        let record = Arc::new(Record { seq, intent, outcome: Some(outcome) });
        let receipt = |note| Receipt { record, note, repeated: false };
        result.map(receipt).map_err(|failure| Failure { seq: Some(seq), ..failure })
    }
}
