//! Takes one request after another through its steps. All that it does outside goes through `Io`,
//! so the runtime and the simulation run the very same code.

use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;
use parking_lot::Mutex;

use super::authorize::{authorize, half_written};
use super::plan::{Plan, agreed, check_same_set, plan_program, plan_restore, silent, verify};
use super::{Order, Pass, Saved, Spec, View, Work};
use crate::device::job::is_due;
use crate::device::{Context, Failure, LogFault, Now, Receipt, records};
use crate::eeprom::{TRANSACTION, differing, entry};
use crate::record::{Bytes, Ending, Intent, Outcome, Record};
use crate::{limits, text};

/// The clock, the log and the bus.
pub(crate) trait Io {
    /// Ties an outcome to its intent.
    type Ticket;

    fn now(&self) -> Now;
    /// The serials on the chips that share the bus.
    fn neighbours(&self) -> Vec<String>;
    /// Whether the server is shutting down, which would cut a new write short.
    fn is_closing(&self) -> bool;
    /// The first result of a request, if its id is in the log.
    async fn look_up(&self, context: &Context, digest: &str) -> Option<Result<Receipt, Failure>>;
    async fn record(&self, seq: u64) -> Result<Option<Record>, Failure>;
    /// Syncs an intent, with the state if that is given. The log drops both if it cannot.
    async fn begin(
        &self,
        intent: &Intent,
        saved: Option<&Saved>,
    ) -> Result<(Self::Ticket, u64), LogFault>;
    /// Commits an outcome with the state. The log keeps both for later if it cannot.
    async fn finish(
        &self,
        ticket: Self::Ticket,
        outcome: &Outcome,
        saved: &Saved,
    ) -> Result<(), LogFault>;
    /// Records something that has happened regardless, with the state.
    fn notice(&self, intent: &Intent, saved: &Saved);
    /// Records a refusal, and gives it its seq.
    async fn refuse(&self, intent: Intent, failure: Failure) -> Failure;
    async fn run(&self, pass: Pass) -> Pass;
}

/// The reply to a request that has a record; or else why it was refused before it had one.
pub(super) type Recorded = Result<Result<Receipt, Failure>, Failure>;

/// An intent that is on the disk.
pub(super) struct Begun<Ticket> {
    pub seq: u64,
    intent: Intent,
    ticket: Ticket,
}

pub(crate) struct Programmer {
    pub spec: Spec,
    /// Its `units` are always empty. The lock is never held across a wait.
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

    async fn attempt(&self, io: &impl Io, order: &Order, mut intent: Intent) -> Recorded {
        let (work, context) = (order.work.as_ref().map_err(Clone::clone)?, &order.context);
        if let Work::Desk(command, background) = work {
            return self.serve(io, command, background, context, intent).await;
        }
        context.check_form(limits::NAME_LENGTH)?;
        let view = self.view(io);
        intent.unit = authorize(&self.spec, &view, work, context, io.now())?;
        intent.add_details([
            (entry::ADDRESS, self.spec.geometry.address.to_string()),
            ("read_length", TRANSACTION.to_string()),
        ]);
        let plan = match work {
            Work::Desk(..) | Work::Read | Work::Load { .. } => return self.read(io, intent).await,
            Work::Write(image) => Plan { contents: image.clone(), ..Plan::default() },
            Work::Restore { seq, allow_other_unit } => {
                let none =
                    || Failure::new(ErrorReason::NotFound, "this station has never written it");
                let seq = seq.or(view.backup_seq()).ok_or_else(none)?;
                let source = (seq, io.record(seq).await?);
                plan_restore(&self.spec, source, &intent.unit, *allow_other_unit)?
            }
            Work::Program(_) => Plan::default(),
        };

        let (action, request_id, digest) = (entry::READ.into(), String::new(), String::new());
        let read = self.read(io, Intent { action, request_id, digest, ..intent.clone() }).await?;
        let read = read.map_err(|failure| match failure.reason {
            ErrorReason::InDoubt => Failure::unwritable("its old contents are not recorded yet"),
            _ => Failure { message: format!("nothing was written: {failure}"), ..failure },
        })?;
        let old = entry::after(&read.record).unwrap_or_default();
        let plan = match (work, view.saved.default_backup(&intent.unit)) {
            (Work::Program(program), _) => plan_program(&self.spec, program, old)?,
            (Work::Restore { seq: None, allow_other_unit: false }, Some(backup)) => {
                check_same_set(&self.spec, backup, &plan.contents, old).map(|()| plan)?
            }
            _ => plan,
        };
        let check = || {
            let now = self.view(io);
            authorize(&self.spec, &now, work, context, io.now())?;
            if now.unit() != view.unit() {
                return Err(Failure::new(ErrorReason::WrongUnit, "the unit was changed meanwhile"));
            }
            if io.is_closing() { Err(Failure::shutting_down()) } else { Ok(()) }
        };
        let is_plain_restore = matches!(work, Work::Restore { seq: None, .. });
        self.write(io, (intent, plan), &read.record, is_plain_restore, check).await
    }

    async fn read(&self, io: &impl Io, intent: Intent) -> Recorded {
        let begun = self.begin(io, intent, None).await?;
        let pass = || io.run(Pass::new(self.spec.geometry, Vec::new()));
        let (outcome, result) = match pass().await.contents {
            Ok(first) => match agreed(&self.spec, first, &pass().await) {
                Ok(registers) => {
                    let is_torn =
                        self.state.lock().saved.half_written(&begun.intent.unit).is_some();
                    let note = if is_torn { half_written(&self.spec) } else { String::new() };
                    (Outcome { registers, ..Outcome::default() }, Ok(note))
                }
                Err(failure) => (Outcome::default(), Err(failure)),
            },
            Err(error) => (Outcome::default(), Err(silent(&self.spec, &error))),
        };
        Ok(self.finish(io, begun, outcome, result).await)
    }

    async fn write(
        &self,
        io: &impl Io,
        (mut intent, plan): (Intent, Plan),
        read: &Record,
        is_plain_restore: bool,
        check: impl Fn() -> Result<(), Failure>,
    ) -> Recorded {
        let Plan { contents: new, changes, details, mut notes } = plan;
        let (old, unit) = (entry::after(read).unwrap_or_default(), read.intent.unit.as_str());
        check()?;
        let writes = self.spec.geometry.writes(old, &new);
        intent.changes = changes;
        intent.add_details(details);
        intent.add_details([
            (entry::BEFORE, hex::encode(old)),
            ("bytes_changed", differing(old, &new).count().to_string()),
        ]);
        (intent.time, intent.writes) = (io.now().utc, writes.iter().cloned().map(Bytes).collect());

        let before = self.state.lock().saved.clone();
        let mut during = before.clone();
        let pages = differing(old, &new).map(|at| at / self.spec.geometry.page);
        during.begin_write((read.seq, unit), pages, is_plain_restore);
        let begun = self.begin(io, intent, Some(&during)).await?;
        let pass = Pass::new(self.spec.geometry, writes);
        if let Err(failure) = check() {
            let outcome =
                Outcome { result: Ending::Refused, writes: pass.attempts, ..Outcome::default() };
            return Ok(self.finish(io, begun, outcome, Err(failure)).await);
        }
        self.state.lock().saved = during;
        let pass = io.run(pass).await;

        let result = verify(&self.spec, old, &new, &pass);
        let registers = pass.contents.unwrap_or_default();
        let mends = result.is_ok() && before.half_written(unit).is_some();
        if registers == old && !mends {
            self.state.lock().saved = before;
        } else if result.is_ok() {
            self.state.lock().saved.finish_write(&new);
        }
        notes.extend((old == new).then(|| "it held these contents already".into()));
        let outcome = Outcome { registers, writes: pass.attempts, ..Outcome::default() };
        Ok(self.finish(io, begun, outcome, result.map(|()| text::clauses(notes))).await)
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
