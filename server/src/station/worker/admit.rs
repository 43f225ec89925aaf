//! Decides what a request comes to, or why it is refused. Nothing here writes to the bus.

use std::time::Duration;

use crtbench_proto::Named;
use crtbench_proto::v1::{ErrorReason, FieldClass, Role};

use super::Worker;
use super::execute::{Goal, Order};
use super::pipeline::stream_ended;
use super::waiting::is_due;
use crate::chip::{Assignment, Plan, Shadow};
use crate::station::device::Job;
use crate::station::{Command, Context, Failure, Request, State, Tenure, Trust, lease};
use crate::text;

/// What an accepted request comes to.
pub(super) enum Work {
    Send(Order),
    /// Things are already as asked.
    Nothing(String),
    /// It concerns the unit or the mode, and sends nothing.
    Unit,
    /// It is a part of an alignment that sends nothing.
    Part,
    Grant {
        duration: Duration,
        label: String,
    },
    EndLease(Tenure),
}

impl Worker {
    pub(super) async fn admit(&mut self, job: &Job) -> Result<Work, Failure> {
        // First, so that the refusal takes the request's id even if its caller has gone.
        if job.overtaken.is_cancelled() && self.switches_on(&job.request.command) {
            let message = "a Stop overtook it, so nothing was sent";
            return Err(Failure::new(ErrorReason::Interrupted, message));
        }
        self.check_envelope(job)?;
        let (command, context) = (&job.request.command, &job.request.context);
        let tenure = self.device.tenure();
        match (command, tenure) {
            (Command::AcquireLease { .. }, Some(held)) => Err(held.refusal()),
            (Command::AcquireLease { duration, label }, None) => {
                Ok(Work::Grant { duration: *duration, label: label.clone() })
            }
            (Command::BreakLease, Some(held)) => Ok(Work::EndLease(held)),
            (Command::BreakLease, None) => Ok(Work::Nothing("nobody was holding it".into())),
            (Command::ReleaseLease, _) if context.lease.is_none() => {
                Err(Failure::new(ErrorReason::BadRequest, "a release needs the lease's id"))
            }
            (Command::ReleaseLease, tenure) => {
                lease::check(tenure.as_ref(), context, true)?;
                Ok(Work::EndLease(tenure.expect("the check found it")))
            }
            (Command::Align(part), _) => self.admit_part(part, context),
            // The instrument may be on another computer than the lease's holder.
            (Command::Measure(..), _) => self.admit_unit(command),
            (Command::BeginUnit(_) | Command::EndUnit(..) | Command::SelectMode(_), tenure) => {
                lease::check(tenure.as_ref(), context, self.policy.lease_required)?;
                self.admit_unit(command)
            }
            _ => {
                self.check_may_write(context)?;
                let power_cycled =
                    matches!(command, Command::Initialize(_)) && self.trip_has_gone().await;
                self.plan(&job.request, power_cycled)
            }
        }
    }

    fn switches_on(&self, command: &Command) -> bool {
        matches!(command, Command::Start)
            || (matches!(command, Command::Initialize(_)) && self.chip().always_on())
    }

    /// The sync of an intent can take any time, and so outlast what the request was admitted on.
    pub(super) fn check_still_stands(
        &self,
        Request { command, context }: &Request,
        planned_in: &State,
    ) -> Result<(), Failure> {
        let state = &self.memory.state;
        if state != planned_in {
            state.require_untripped(self.chip())?;
            state.require_known(self.chip())?;
        }
        if self.switches_on(command) && is_due(context.deadline) {
            let message = "its deadline passed while the disk was busy, so nothing was sent";
            return Err(Failure::new(ErrorReason::Interrupted, message));
        }
        self.check_may_write(context)
    }

    /// The plan of a Set that would be admitted if the registers were `shadow`.
    pub(super) fn admit_ahead(&self, job: &Job, shadow: &Shadow) -> Option<Plan> {
        let Request { command: Command::Set(assignments), context } = &job.request else {
            return None;
        };
        self.check_envelope(job).and_then(|()| self.check_may_write(context)).ok()?;
        self.plan_set(context, assignments, shadow).ok()
    }

    pub(super) fn check_may_write(&self, context: &Context) -> Result<(), Failure> {
        lease::check(self.device.tenure().as_ref(), context, self.policy.lease_required)?;
        self.check_has_unit()
    }

    pub(super) fn plan_set(
        &self,
        context: &Context,
        assignments: &[Assignment],
        shadow: &Shadow,
    ) -> Result<Plan, Failure> {
        self.check_may_set(context, assignments.iter().map(|each| &each.field))?;
        self.memory.state.require_known(self.chip())?;
        Ok(self.chassis().plan_set(shadow, assignments)?)
    }

    /// The checks that do not depend on the device's state.
    fn check_envelope(&self, job: &Job) -> Result<(), Failure> {
        let context = &job.request.context;
        if job.reply.is_closed() || is_due(context.deadline) {
            let message = "the caller gave up while it was queued, so nothing was sent";
            return Err(Failure::new(ErrorReason::ExpiredInQueue, message));
        }
        if job.sweep.as_ref().is_some_and(|sweep| sweep.is_cancelled()) {
            return Err(stream_ended());
        }
        job.request.check_form()?;
        context.chip.map_or(Ok(()), |chip| self.device.identity.require_chip(chip))
    }

    /// Whether a latch that only a power cycle clears now reads as clear.
    async fn trip_has_gone(&mut self) -> bool {
        let chip = self.chip();
        self.memory.state.is_tripped()
            && chip.protection().is_some_and(|latch| !latch.resettable)
            && self.read_status(None, false).await.is_ok_and(|seen| !chip.shows_trip(&seen.reading))
    }

    /// Refuses a caller below an engineer if any of these fields is guarded.
    pub(super) fn check_may_set<'a>(
        &self,
        context: &Context,
        names: impl IntoIterator<Item = &'a String>,
    ) -> Result<(), Failure> {
        let mut fields = names.into_iter().filter_map(|name| self.chip().map.control(name));
        let guarded = fields.find(|field| field.class() == FieldClass::Guarded);
        let Some(field) = guarded.filter(|_| context.role < Role::Engineer) else { return Ok(()) };
        let (field, caller, role) = (field.name.clone(), &context.caller, context.role.name());
        let message =
            format!("{field} is guarded, so it takes the role of engineer, and {caller} is {role}");
        Err(Failure { field, ..Failure::new(ErrorReason::Denied, message) })
    }

    fn plan(&self, request: &Request, power_cycled: bool) -> Result<Work, Failure> {
        let Request { command, context } = request;
        let send = |goal, plan| Work::Send(Order::new(goal, plan));
        let (chip, chassis) = (self.chip(), self.chassis());
        let (state, shadow) = (&self.memory.state, &self.memory.shadow);
        let running = *state == State::Running;
        let unsupported = |what: &str| {
            Failure::new(ErrorReason::Unsupported, format!("the {} {what}", chip.name))
        };
        Ok(match command {
            Command::Recall(source, found) => {
                let found = found.as_ref().map_err(Clone::clone)?;
                Work::Send(self.plan_recall(source, found, context)?)
            }
            Command::Set(assignments) => {
                send(Goal::Adjust, self.plan_set(context, assignments, shadow)?)
            }
            Command::Initialize(assignments) => {
                self.check_may_set(context, assignments.iter().map(|each| &each.field))?;
                if !power_cycled {
                    state.require_untripped(chip)?;
                }
                let plan = chassis.plan_initialize(shadow, running, assignments)?;
                let asked = (!assignments.is_empty()).then(|| ("asked", text::list(assignments)));
                Work::Send(Order {
                    mode: Some(String::new()),
                    details: asked.into_iter().collect(),
                    ..Order::new(Goal::Load { leaves_running: chip.always_on() }, plan)
                })
            }
            Command::Resync => {
                state.require_untripped(chip)?;
                if state.trust() == Trust::Blank {
                    state.require_known(chip)?;
                }
                let plan = chassis.plan_reload(shadow, running, |field| shadow.chosen(field));
                let plan = plan.map_err(|mut error| {
                    error.message +=
                        "; that value was last sent under another configuration, so run Initialize";
                    error
                })?;
                send(Goal::Load { leaves_running: false }, plan)
            }
            Command::Start if running => {
                Work::Nothing("it was already running, so nothing was sent".into())
            }
            Command::Start => {
                state.require_untripped(chip)?;
                state.require_known(chip)?;
                send(Goal::Start, chassis.plan_start(shadow))
            }
            Command::ResetProtection => {
                let Some(plan) = chassis.plan_reset(shadow) else {
                    state.require_untripped(chip)?;
                    return Err(unsupported("has no protection that the bus can reset"));
                };
                if running {
                    let message =
                        "it is running, and a reset needs the outputs off; run Stop first";
                    return Err(Failure::new(ErrorReason::WrongState, message));
                }
                send(Goal::Reset, plan)
            }
            _ => {
                let name = command.action();
                let plan = chassis.plan_procedure(shadow, name);
                let plan = plan.ok_or_else(|| unsupported(&format!("cannot {name}")))?;
                state.require_known(chip)?;
                send(Goal::Adjust, plan)
            }
        })
    }
}
