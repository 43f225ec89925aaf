//! Plans for the beginning and the end of a unit's visit.

use crtbench_proto::v1::{ErrorReason, Role, Verdict};

use super::admit::{Goal, Task};
use super::authorize::Situation;
use super::job::Job;
use super::{Context, EXPECTED_TRIP, Failure, OnFindings, Policy, State};
use crate::unit::{Review, serial};
use crate::{limits, text};

pub(super) fn plan_begin_unit(at: &Situation, serial: &str) -> Result<Task, Failure> {
    let (facts, state) = (at.facts, at.facts.state());
    if facts.unit == serial {
        return Ok(Task::nothing("the unit was already on it"));
    }
    check_takes_unit(&state, &facts.unit, serial)?;
    let note = match state {
        State::Tripped { .. } => "the trip stays until it is cleared",
        State::Stale { .. } => "it was stale, so its outputs may be on until Initialize or Stop",
        _ if facts.may_be_on() => "its outputs may still be on, until Stop",
        State::Uninitialized | State::Stopped | State::Running => "",
    };
    let (unit, mode) = (Some(serial.to_owned()), Some(String::new()));
    Ok(Task { unit, mode, note: note.into(), ..Task::only(Goal::BeginUnit) })
}

/// Whether the unit `serial` can be put on a device that has `unit`.
pub(crate) fn check_takes_unit(state: &State, unit: &str, serial: &str) -> Result<(), Failure> {
    if unit != serial && *state == State::Running {
        let message = "it is running, and a new unit means a new chip; run Stop first";
        return Err(Failure::new(ErrorReason::WrongState, message));
    }
    if unit.is_empty() || unit == serial { Ok(()) } else { Err(still_on_it(unit)) }
}

pub(super) fn check_has_no_other_unit(unit: &str, serial: &str) -> Result<(), Failure> {
    if unit.is_empty() || serial::is_same(unit, serial) { Ok(()) } else { Err(still_on_it(unit)) }
}

fn still_on_it(unit: &str) -> Failure {
    let message = format!("unit {unit} is still on it; end that one (`crtbench unit end`)");
    Failure::new(ErrorReason::WrongUnit, message)
}

pub(crate) fn not_on_bench(serial: &str) -> Failure {
    let serial = text::clip(serial, limits::NAME_LENGTH);
    let message = format!("unit {serial} is not on the bench; begin it (`crtbench unit begin`)");
    Failure::new(ErrorReason::WrongUnit, message)
}

pub(super) fn plan_end_unit(at: &Situation, job: &Job, verdict: Verdict) -> Task {
    let note = match at.facts.state() {
        State::Running => "it is still running; stop it before the set is touched",
        _ if at.facts.may_be_on() => {
            "its outputs may still be on; stop it before the set is touched"
        }
        _ => "",
    };
    let details =
        end_details(at.spec.policy, &review(at, job), verdict, &job.request.context.caller);
    Task { details, note: note.into(), ..Task::only(Goal::EndUnit) }
}

pub(super) fn end_details(
    policy: Policy,
    review: &Review,
    verdict: Verdict,
    caller: &str,
) -> Vec<(&'static str, String)> {
    review.details(verdict, needs_engineer(policy, review, verdict).then_some(caller))
}

/// The review that came with the request, brought up to date.
pub(super) fn review(at: &Situation, job: &Job) -> Review {
    let (state, none) = (at.facts.state(), Box::default());
    let trip = (at.facts.tripped_unit() == Some(&at.facts.unit)).then(|| state.cause());
    let trip = trip.filter(|cause| *cause != EXPECTED_TRIP);
    job.background.review.as_ref().unwrap_or(&none).with_trip(&at.spec.name, trip)
}

/// Whether this caller may give this verdict.
pub(crate) fn check_pass<Time: Clone>(
    policy: Policy,
    review: &Review,
    verdict: Verdict,
    context: &Context<Time>,
) -> Result<(), Failure> {
    let is_engineer = context.role >= Role::Engineer;
    if !needs_engineer(policy, review, verdict)
        || (is_engineer && !context.reason.trim().is_empty())
    {
        return Ok(());
    }
    if review.is_of_run() {
        let message = format!("its record has findings: {}", review.unaccepted().join("; "));
        return Err(Failure::new(ErrorReason::Findings, message));
    }
    let remedy = match is_engineer {
        true => "give a reason to pass it all the same (--reason)",
        false => "have an engineer pass it with a reason",
    };
    // The list comes last, since a long message loses its end.
    let message = format!(
        "this station passes no unit that has findings, so it is still on the bench; put them \
         right, end it as a fail, or {remedy}. Its findings: {}",
        review.unaccepted().join("; ")
    );
    Err(Failure::new(ErrorReason::Findings, message))
}

fn needs_engineer(policy: Policy, review: &Review, verdict: Verdict) -> bool {
    (policy.on_findings == OnFindings::Refuse || review.is_of_run())
        && verdict == Verdict::Pass
        && !review.unaccepted().is_empty()
}
