//! Decides what a request comes to, as exact bytes, or why it is refused.

use crtbench_proto::v1::{ErrorReason, FieldClass, Role};

use super::authorize::{Situation, authorize};
use super::impact::Impact;
use super::job::Job;
use super::procedure::plan_step;
use super::recall::{other_mode_note, plan_recall};
use super::start::{SERVICE_START, plan_load, plan_service_start, plan_start};
use super::visit::{not_on_bench, plan_begin_unit, plan_end_unit};
use super::{
    AlignAction, AlignStep, Command, Context, Failure, Lease, Request, State, Trust, lease,
    require_chip,
};
use crate::chip::{Assignment, Change, Field, Plan, Shadow};
use crate::record::Measurement;
use crate::text;

/// What a request changes about the device once it has been carried out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Goal {
    /// Nothing: it only adds to the record.
    #[default]
    Record,
    /// Some registers.
    Adjust,
    /// Every register, with the outputs off unless the chip has no switch for them.
    Load {
        leaves_running: bool,
    },
    /// The drives, and unless it is a service Start, the picture.
    Start {
        in_service: bool,
    },
    Stop,
    Reset,
    GrantLease,
    EndLease,
    BeginUnit,
    EndUnit,
    SelectMode,
}

impl Goal {
    /// Whether it is one for the bus.
    pub fn writes(self) -> bool {
        self == Self::Adjust || self.sends_enables()
    }

    pub fn sends_enables(self) -> bool {
        matches!(self, Self::Load { .. } | Self::Start { .. } | Self::Stop | Self::Reset)
    }

    pub fn starts(self) -> bool {
        matches!(self, Self::Start { .. })
    }
}

/// What a request comes to, with what its record and its reply are to say.
#[derive(Default)]
pub(super) struct Task {
    pub goal: Goal,
    pub plan: Plan,
    /// How many of a Stop's last writes only put borrowed fields back.
    pub put_back_writes: usize,
    /// The unit and the video mode of its record, where those are not the device's.
    pub unit: Option<String>,
    pub mode: Option<String>,
    pub details: Vec<(&'static str, String)>,
    pub measurements: Vec<Measurement>,
    pub note: String,
}

impl Task {
    pub fn new(goal: Goal, plan: Plan) -> Self {
        Self { goal, plan, ..Self::default() }
    }

    pub fn only(goal: Goal) -> Self {
        Self { goal, ..Self::default() }
    }

    pub fn nothing(note: &str) -> Self {
        Self { note: note.into(), ..Self::default() }
    }
}

/// A task that may be carried out.
pub(super) struct Admitted {
    pub task: Task,
    pub impact: Impact,
    /// The shadow once it is done.
    pub after: Shadow,
}

/// Checks a request whole. `shadow` is what the chip will hold when its turn comes.
pub(super) fn admit(at: &Situation, job: &Job, shadow: &Shadow) -> Result<Admitted, Failure> {
    let admitted = check_envelope(at, &job.request).and_then(|()| {
        // "It is stale" says more than a fault in a plan that was made from stale values.
        let task = plan(at, job, shadow)
            .map_err(|fault| authorize(at, job, &Impact::default()).err().unwrap_or(fault))?;
        let (mut impact, after) = Impact::of(&task.plan, &at.spec.chassis, at.facts, shadow);
        // A Start's bytes may find every output on already, and a Stop must still cut it short.
        impact.switches_on |= task.goal.starts();
        authorize(at, job, &impact)?;
        Ok(Admitted { task, impact, after })
    });
    // A refusal after a Stop takes the request's id even if its caller has gone, so that no
    // repeat of the request can undo that Stop.
    let stays_refused = job.is_overtaken && admitted.is_err();
    if (job.is_abandoned || job.is_late(at.now)) && !stays_refused {
        return Err(Failure::expired());
    }
    admitted
}

/// A Stop is never refused: step by step if the chip is known to be started, else all at once.
///
/// It then puts back what a procedure has borrowed, since whatever ends a procedure by force ends
/// in a Stop. The shadow that it also gives is the one between those two parts.
pub(super) fn admit_stop(at: &Situation) -> (Admitted, Shadow) {
    let (chassis, shadow) = (&at.spec.chassis, at.facts.shadow());
    let mut plan = chassis.plan_stop(shadow, at.facts.is_started());
    let (_, switched_off) = Impact::of(&plan, chassis, at.facts, shadow);
    let put_back =
        chassis.plan_put_back(&switched_off, &[]).expect("it is given nothing to refuse");
    let (_, after) = Impact::of(&put_back, chassis, at.facts, &switched_off);
    let (note, put_back_writes) = (chassis.chip.stop_note().into(), put_back.writes().count());
    plan.steps.extend(put_back.steps);
    plan.changes.extend(put_back.changes);
    let task = Task { note, put_back_writes, ..Task::new(Goal::Stop, plan) };
    (Admitted { task, impact: Impact::default(), after }, switched_off)
}

/// The checks that do not depend on the device's state.
fn check_envelope(at: &Situation, request: &Request) -> Result<(), Failure> {
    request.check_form()?;
    request.context.chip.map_or(Ok(()), |chip| require_chip(at.spec.chip(), chip))?;
    match &request.command {
        Command::Recall(_, Ok(found)) => require_chip(at.spec.chip(), &found.chip),
        Command::Recall(_, Err(failure)) => Err(failure.clone()),
        Command::ReleaseLease => lease::require_id(request.context.lease),
        _ => Ok(()),
    }
}

fn plan(at: &Situation, job: &Job, shadow: &Shadow) -> Result<Task, Failure> {
    let request = &job.request;
    let (facts, chassis, chip) = (at.facts, &at.spec.chassis, at.spec.chip());
    let unsupported =
        |what: &str| Failure::new(ErrorReason::Unsupported, format!("the {} {what}", chip.name));
    if let Some(step) = &job.background.step {
        return plan_step(at, step);
    }
    Ok(match &request.command {
        Command::Set(assignments) => {
            let note = other_mode_note(at, &facts.mode);
            Task { note, ..Task::new(Goal::Adjust, chassis.plan_set(shadow, assignments)?) }
        }
        Command::Initialize(assignments) => plan_initialize(at, assignments, &request.context)?,
        Command::Resync => {
            if facts.trust() == Trust::Blank {
                facts.state().require_known(chip)?;
            }
            let reload = |from: &Shadow| {
                chassis.plan_reload(from, facts.is_started(), |field| shadow.chosen(field))
            };
            plan_load(at, false, reload).map_err(|mut error| {
                error.message +=
                    "; that value was last sent under another configuration, so run Initialize";
                error
            })?
        }
        Command::Start => plan_start(at)?,
        Command::Procedure(SERVICE_START) => plan_service_start(at),
        Command::Stop => admit_stop(at).0.task,
        Command::ResetProtection => {
            let Some(plan) = chassis.plan_reset(shadow) else {
                facts.state().require_untripped(chip)?;
                return Err(unsupported("has no protection that the bus can reset"));
            };
            if facts.state() == State::Running {
                let message = "it is running, and a reset needs the outputs off; run Stop first";
                return Err(Failure::new(ErrorReason::WrongState, message));
            }
            // The next unit may be on the bench by now, and is not to be charged with it.
            Task { unit: facts.tripped_unit().cloned(), ..Task::new(Goal::Reset, plan) }
        }
        Command::Procedure(name) => {
            let plan = chassis.plan_procedure(shadow, name);
            Task::new(Goal::Adjust, plan.ok_or_else(|| unsupported(&format!("cannot {name}")))?)
        }
        Command::Recall(source, found) => {
            plan_recall(at, source, found.as_ref().map_err(Clone::clone)?)?
        }
        Command::Align(step) => plan_align_step(at, step)?,
        Command::AcquireLease { duration, label } => {
            at.lease().map_or(Ok(()), |held| Err(held.refusal(at.now)))?;
            Task { details: Lease::terms(*duration, label), ..Task::only(Goal::GrantLease) }
        }
        Command::ReleaseLease | Command::BreakLease => match &facts.lease {
            Some(lease) => Task { details: lease.details(), ..Task::only(Goal::EndLease) },
            None => Task::nothing(lease::NOT_HELD),
        },
        Command::BeginUnit(serial) => plan_begin_unit(at, serial)?,
        Command::EndUnit(serial, _) | Command::Measure(serial, _) if *serial != facts.unit => {
            return Err(not_on_bench(serial));
        }
        Command::EndUnit(_, verdict) => plan_end_unit(at, job, *verdict),
        Command::Measure(_, measurements) => {
            Task { measurements: measurements.clone(), ..Task::default() }
        }
        Command::SelectMode(mode) => Task {
            mode: Some(mode.clone()),
            note: other_mode_note(at, mode),
            ..Task::only(Goal::SelectMode)
        },
    })
}

/// Only an engineer's Initialize takes the guarded fields back to their defaults.
fn plan_initialize(
    at: &Situation,
    assignments: &[Assignment],
    context: &Context,
) -> Result<Task, Failure> {
    let (chassis, shadow) = (&at.spec.chassis, at.facts.shadow());
    let is_kept = |field: &&Field| {
        let code = shadow.chosen(field);
        context.role < Role::Engineer
            && field.class() == FieldClass::Guarded
            && code != chassis.defaults().get(field)
            && chassis.limits(field).is_some_and(|limits| limits.contains(&code))
            && assignments.iter().all(|each| each.field != field.name)
    };
    let kept = chassis.chip.map.controls.iter().filter(is_kept);
    let kept: Vec<_> = kept.map(|field| Assignment::code(field, shadow.chosen(field))).collect();
    if at.may_be_another_set && !kept.is_empty() {
        let message = format!(
            "the set may have been changed, so it is unclear whether {} still applies; begin the \
             unit (`crtbench unit begin`), or have an engineer run Initialize",
            text::list(&kept)
        );
        return Err(Failure::new(ErrorReason::Denied, message));
    }
    let load = plan_load(at, chassis.chip.always_on(), |from| {
        chassis.plan_initialize(from, at.facts.is_started(), &[assignments, &kept].concat())
    })?;

    let lists = [("asked", assignments), ("kept", &kept)].into_iter();
    let details = lists.filter(|(_, list)| !list.is_empty());
    let note = match text::list(&kept) {
        none if none.is_empty() => none,
        kept => format!("it kept {kept}, as only an engineer changes a guarded value"),
    };
    Ok(Task {
        mode: Some(String::new()),
        details: details.map(|(key, list)| (key, text::list(list))).collect(),
        note: text::clauses([note, load.note]),
        ..load
    })
}

/// Each step relies on the device being as the alignment left it. Its record goes to the unit
/// that was being aligned, even if that has gone.
fn plan_align_step(at: &Situation, step: &AlignStep) -> Result<Task, Failure> {
    let (facts, shadow) = (at.facts, at.facts.shadow());
    let mut task = Task {
        unit: Some(step.unit.clone()),
        mode: Some(step.mode.clone()),
        details: step.details.clone(),
        ..Task::default()
    };
    if matches!(step.action, AlignAction::Fail) {
        return Ok(task);
    }
    let interrupted = |cause: String| Err(Failure::new(ErrorReason::Interrupted, cause));
    let needs_mode = !matches!(step.action, AlignAction::Release(_));
    if facts.unit != step.unit || (needs_mode && facts.mode != step.mode) {
        return interrupted("the unit or the video mode was changed meanwhile".into());
    }
    let has_changed = |field: &&Field| {
        step.expected.get(&field.name).is_some_and(|&code| code != shadow.sent.get(field))
    };
    if let Some(field) = at.spec.chip().map.controls.iter().find(has_changed) {
        return interrupted(format!("somebody else changed {} meanwhile", field.name));
    }
    match &step.action {
        AlignAction::Write(codes) => {
            (task.goal, task.plan) = (Goal::Adjust, at.spec.chassis.plan_set(shadow, codes)?);
        }
        AlignAction::Restore(codes) | AlignAction::Release(codes) => {
            let plan = at.spec.chassis.plan_going_back(shadow, codes)?;
            (task.goal, task.plan) = (Goal::Adjust, plan);
        }
        AlignAction::Reading(measurements) => task.measurements.clone_from(measurements),
        AlignAction::Begin | AlignAction::Pass | AlignAction::Fail => {}
    }
    let leaps = |each: &&Change| {
        each.field.class() == FieldClass::Guarded && each.old.abs_diff(each.new) > 1
    };
    if let Some(Change { field, .. }) = task.plan.changes.iter().find(leaps) {
        let message =
            format!("{} is guarded, so an alignment moves it one code at a time", field.name);
        return Err(Failure::new(ErrorReason::OutsideLimits, message));
    }
    Ok(task)
}
