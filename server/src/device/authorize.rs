//! The one place that says whether a request may have its impact. It is asked when the request
//! is admitted, and again just before the wire, since the sync between them can take any time.

use std::time::Instant;

use crtbench_proto::Named;
use crtbench_proto::v1::{ErrorReason, Role};

use super::impact::Impact;
use super::job::Job;
use super::{
    AlignAction, Command, Context, Facts, Failure, Held, Now, Policy, ProcedureAction,
    SERVICE_START, Source, Spec, lease, visit,
};

/// A device at the moment of a decision.
#[derive(Clone, Copy)]
pub(super) struct Situation<'a> {
    pub spec: &'a Spec,
    pub facts: &'a Facts,
    pub lease_ends: Instant,
    /// A latch that only a power cycle clears has been read as clear.
    pub latch_has_cleared: bool,
    /// The chip has been away, and no unit says which set is there now.
    pub may_be_another_set: bool,
    pub now: Now,
}

impl<'a> Situation<'a> {
    pub fn lease(&self) -> Option<Held<'a>> {
        self.facts.lease.as_ref().map(|lease| Held { lease, ends: self.lease_ends })
    }
}

/// What a kind of request relies on, whatever its bytes.
#[derive(Default)]
struct Needs {
    lease: bool,
    unit: bool,
    no_trip: bool,
    known_registers: bool,
}

impl Needs {
    fn of(job: &Job, latch_has_cleared: bool) -> Self {
        let write = Self { lease: true, unit: true, ..Self::default() };
        if let Some(step) = &job.background.step {
            return match step.action {
                ProcedureAction::End(_) => Self::default(),
                ProcedureAction::PutBack => Self { known_registers: true, ..Self::default() },
                ProcedureAction::Begin(_)
                | ProcedureAction::Borrow(_)
                | ProcedureAction::Keep(_) => {
                    Self { no_trip: true, known_registers: true, ..write }
                }
            };
        }
        match &job.request.command {
            Command::Start | Command::Procedure(SERVICE_START) => {
                Self { no_trip: true, known_registers: true, ..write }
            }
            Command::Set(_)
            | Command::Procedure(_)
            | Command::Recall(Source::Profile(_) | Source::Undo(_) | Source::Mode(_), _) => {
                Self { known_registers: true, ..write }
            }
            Command::Initialize(_) => Self { no_trip: !latch_has_cleared, ..write },
            Command::Resync | Command::Recall(Source::Unit(..), _) => {
                Self { no_trip: true, ..write }
            }
            // It switches nothing on, and the unit that tripped may have gone.
            Command::ResetProtection => Self { unit: false, ..write },
            Command::Align(step) => match step.action {
                AlignAction::Fail => Self::default(),
                AlignAction::Restore(_) | AlignAction::Release(_) => {
                    Self { known_registers: true, ..write }
                }
                AlignAction::Begin
                | AlignAction::Write(_)
                | AlignAction::Reading(_)
                | AlignAction::Pass => Self { no_trip: true, known_registers: true, ..write },
            },
            Command::EndUnit(..) if job.background.ends_run() => Self::default(),
            Command::BeginUnit(_)
            | Command::EndUnit(..)
            | Command::SelectMode(_)
            | Command::ReleaseLease => Self { lease: true, ..Self::default() },
            // The instrument may be on another computer than the lease's holder.
            Command::Measure(..) => Self::default(),
            Command::Stop | Command::AcquireLease { .. } | Command::BreakLease => Self::default(),
        }
    }
}

pub(super) fn authorize(at: &Situation, job: &Job, impact: &Impact) -> Result<(), Failure> {
    let (context, policy, chip) = (&job.request.context, at.spec.policy, at.spec.chip());
    let (needs, state) = (Needs::of(job, at.latch_has_cleared), at.facts.state());

    if needs.lease {
        lease::check(at.lease(), (&context.caller, context.lease), policy.lease_required, at.now)?;
    }
    if needs.unit {
        require_unit(policy, &at.facts.unit)?;
    }
    if let Command::EndUnit(_, verdict) = job.request.command {
        visit::check_pass(policy, &visit::review(at, job), verdict, context)?;
    }
    if needs.no_trip || impact.switches_on {
        state.require_untripped(chip)?;
    }
    if needs.known_registers {
        state.require_known(chip)?;
    }
    if let Some(field) = impact.changes_guarded {
        require_engineer(&format!("{field} is guarded"), context)
            .map_err(|failure| Failure { field: field.into(), ..failure })?;
    }
    if impact.switches_on && job.is_overtaken {
        return Err(Failure::new(ErrorReason::Interrupted, "a Stop overtook it"));
    }
    if impact.switches_on && job.is_late(at.now) {
        let message = "its deadline passed before it could be sent";
        return Err(Failure::new(ErrorReason::Interrupted, message));
    }
    Ok(())
}

pub(super) fn require_unit(policy: Policy, unit: &str) -> Result<(), Failure> {
    if policy.unit_required && unit.is_empty() {
        let message =
            "this station wants a unit for every write; begin one (`crtbench unit begin`)";
        return Err(Failure::new(ErrorReason::UnitRequired, message));
    }
    Ok(())
}

pub(crate) fn require_engineer<Time>(why: &str, context: &Context<Time>) -> Result<(), Failure> {
    if context.role < Role::Engineer {
        let (caller, role) = (&context.caller, context.role.name());
        let message = format!("{why}, so it takes the role of engineer, and {caller} is {role}");
        return Err(Failure::new(ErrorReason::Denied, message));
    }
    Ok(())
}
