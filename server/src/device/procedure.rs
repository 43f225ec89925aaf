//! What a chip's own procedure asks of its device, and the plan for each step.
//!
//! The fields that it borrows are remembered in the shadow, which is saved with each record. So a
//! Stop, or a Resync after a crash, puts them back even if the procedure never gets to.

use std::time::{Duration, Instant};

use crtbench_proto::v1::ErrorReason;

use super::admit::{Goal, Task};
use super::authorize::Situation;
use super::{Command, Failure};
use crate::chip::{Assignment, Plan, Procedure, Step};
use crate::record::Measurement;

/// The detail that names the procedure in each of its records, and in a trip that it expected.
pub(super) const DETAIL: &str = "procedure";

/// The cause of a trip that a hold-down test was waiting for.
pub(crate) const EXPECTED_TRIP: &str = "its X-ray protection fired in a hold-down test";

/// One request of a procedure.
#[derive(Clone, Debug, Hash)]
pub(crate) struct ProcedureStep {
    pub procedure: Procedure,
    pub action: ProcedureAction,
    /// Its record goes to the unit that the procedure began with, even if that has gone.
    pub unit: String,
    pub details: Vec<(&'static str, String)>,
}

#[derive(Clone, Debug, Hash)]
pub(crate) enum ProcedureAction {
    /// With how long a trip is expected for, if one is.
    Begin(Option<Duration>),
    Borrow(Vec<Assignment>),
    /// Makes these the chosen values, and puts back the rest.
    Keep(Vec<Assignment>),
    /// It needs no lease and no role, since those may be what ended the procedure.
    PutBack,
    /// The only one that is never refused.
    End(Vec<Measurement>),
}

impl ProcedureStep {
    /// `Command` is released and cannot grow, so the step itself travels in the `Background`.
    pub fn command(&self) -> Command {
        Command::Procedure(match self.action {
            ProcedureAction::Begin(_) => "procedure_begin",
            ProcedureAction::Borrow(_) => "procedure",
            ProcedureAction::Keep(_) => "set",
            ProcedureAction::PutBack => "procedure_put_back",
            ProcedureAction::End(_) => "procedure_end",
        })
    }

    /// What is under way once this step has been carried out.
    pub(super) fn leaves(&self, before: Option<UnderWay>, now: Instant) -> Option<UnderWay> {
        match self.action {
            ProcedureAction::Begin(trip_within) => Some(UnderWay {
                procedure: self.procedure,
                trip_by: trip_within.map(|time| now + time),
            }),
            ProcedureAction::Borrow(_) => before,
            ProcedureAction::Keep(_) | ProcedureAction::PutBack | ProcedureAction::End(_) => None,
        }
    }
}

/// A procedure that has begun, with no Stop or load since.
#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct UnderWay {
    pub procedure: Procedure,
    trip_by: Option<Instant>,
}

impl UnderWay {
    pub fn expects_trip(&self, now: Instant) -> bool {
        self.trip_by.is_some_and(|time| now <= time)
    }
}

pub(super) fn plan_step(at: &Situation, step: &ProcedureStep) -> Result<Task, Failure> {
    let (facts, chassis, shadow) = (at.facts, &at.spec.chassis, at.facts.shadow());
    let is_under_way = facts.procedure.is_some_and(|own| own.procedure == step.procedure);
    let is_borrowed = shadow.is_borrowed(&chassis.chip.map);
    let mut task = match &step.action {
        ProcedureAction::Begin(_) if !facts.is_started() => {
            let message = "this needs its drives running; run Start, or a service Start if the set \
                           is not yet adjusted (`crtbench start DEVICE --service`)";
            return Err(Failure::new(ErrorReason::WrongState, message));
        }
        // A trip that no poll has seen yet is not the procedure's.
        ProcedureAction::Begin(_) if facts.unit == step.unit => Task::new(
            Goal::Adjust,
            Plan { steps: vec![Step::Check], held: shadow.held.clone(), ..Plan::default() },
        ),
        ProcedureAction::Borrow(codes) if is_under_way => {
            Task::new(Goal::Adjust, chassis.plan_borrow(shadow, codes)?)
        }
        ProcedureAction::Keep(codes) if is_under_way && is_borrowed && facts.unit == step.unit => {
            Task::new(Goal::Adjust, chassis.plan_put_back(shadow, codes)?)
        }
        ProcedureAction::Begin(_) | ProcedureAction::Borrow(_) | ProcedureAction::Keep(_) => {
            let message = "the device was stopped or loaded, or its unit was changed, meanwhile";
            return Err(Failure::new(ErrorReason::Interrupted, message));
        }
        ProcedureAction::PutBack => Task::new(Goal::Adjust, chassis.plan_put_back(shadow, &[])?),
        ProcedureAction::End(measurements) => {
            Task { measurements: measurements.clone(), ..Task::default() }
        }
    };
    task.details.clone_from(&step.details);
    task.details.push((DETAIL, step.procedure.name().into()));
    Ok(Task { unit: Some(step.unit.clone()), ..task })
}
