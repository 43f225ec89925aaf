//! Plans for a Start, a service Start and a load, which depend on what is running already.

use crtbench_proto::v1::ErrorReason;

use super::admit::{Goal, Task};
use super::authorize::Situation;
use super::{Failure, State};
use crate::chip::{FieldError, Plan, Shadow};

/// The name of a service Start, as a `Command::Procedure` and in the log.
pub(crate) const SERVICE_START: &str = "service_start";

const ALREADY_RUNNING: &str = "it was already running, so nothing was sent";

pub(super) fn plan_start(at: &Situation) -> Result<Task, Failure> {
    let (facts, chassis, shadow) = (at.facts, &at.spec.chassis, at.facts.shadow());
    let plan = match (facts.is_started(), facts.is_in_service()) {
        (true, false) => return Ok(Task::nothing(ALREADY_RUNNING)),
        _ if shadow.is_borrowed(&chassis.chip.map) => {
            let message = "a procedure is under way; end it first";
            return Err(Failure::new(ErrorReason::WrongState, message));
        }
        (true, true) => chassis.plan_rest_of_start(shadow),
        (false, _) => chassis.plan_start(shadow),
    };
    Ok(Task::new(Goal::Start { in_service: false }, plan))
}

pub(super) fn plan_service_start(at: &Situation) -> Task {
    if at.facts.is_started() {
        return Task::nothing(ALREADY_RUNNING);
    }
    if at.spec.chip().always_on() {
        return Task::nothing(
            "its drives are always on, so nothing was sent; Start shows the picture",
        );
    }
    let plan = at.spec.chassis.plan_service_start(at.facts.shadow());
    let note = "the drives are on and the screen is blanked; Start shows the picture".into();
    Task { note, ..Task::new(Goal::Start { in_service: true }, plan) }
}

/// A load leaves an enable that outlasts Stop as it is, but only if that is known. After a supply
/// dip, sending it as it was last sent would switch it on.
pub(super) fn plan_load(
    at: &Situation,
    leaves_running: bool,
    plan_from: impl FnOnce(&Shadow) -> Result<Plan, FieldError>,
) -> Result<Task, FieldError> {
    let (sent, mut shadow) = (&at.facts.shadow().sent, at.facts.shadow().clone());
    let is_known = matches!(at.facts.state(), State::Stopped | State::Running);
    let mut controls = at.spec.chip().map.controls.iter();
    let ramp = controls.find(|field| field.map.outlasts_stop && !(is_known && field.is_on(sent)));
    let mut note = String::new();
    if let Some((field, off)) = ramp.and_then(|field| Some((field, field.map.off?))) {
        shadow.sent.set(field, off);
        note = "the vertical scan is off until Start, so do not raise the screen grid".into();
    }
    let mut plan = plan_from(&shadow)?;
    plan.changes.iter_mut().for_each(|change| change.old = sent.get(change.field));
    Ok(Task { note, ..Task::new(Goal::Load { leaves_running }, plan) })
}
