//! Checks that a model's steps come in an order that can work.

use super::file::File;
use super::{Action, Answer, Kind, Model, Modes, Step};
use crate::toml_file::Fault;

pub(super) fn check(model: &Model, file: &File) -> Result<(), Fault> {
    for (place, (step, given)) in model.steps.iter().zip(&file.step).enumerate() {
        let before = &model.steps[..place];
        let rules = [fetches_first, is_started, keeps_what_is_stored, stays_off];
        if let Some(cause) = rules.iter().find_map(|rule| rule(step, before)) {
            return Err(Fault::at(&given.kind, cause));
        }
    }
    Ok(())
}

/// A step that comes first would make its own values the unit's last ones.
fn fetches_first(step: &Step, before: &[Step]) -> Option<String> {
    let is_in_the_way = |other: &&Step| other.modes != Modes::Any || other.kind == Kind::Program;
    let other = before.iter().find(is_in_the_way).filter(|_| !step.action.fetched().is_empty())?;
    Some(format!(
        "`{}` writes every register with the outputs off, so put it before the step on line {}",
        step.kind.name(),
        other.line
    ))
}

fn is_started(step: &Step, before: &[Step]) -> Option<String> {
    let Action::Procedure { device, .. } = &step.action else { return None };
    let starts = |other: &Step| matches!(&other.action, Action::Start { devices, .. } if devices.contains(device));
    (!before.iter().any(starts)).then(|| "a procedure needs a `start` of its device first".into())
}

/// A unit that fails is not programmed, so nothing may fail it, or change it, afterwards.
fn keeps_what_is_stored(step: &Step, before: &[Step]) -> Option<String> {
    let program = before.iter().find(|other| other.kind == Kind::Program)?;
    let is_harmless = match &step.action {
        Action::Program(_) | Action::Wait(_) => true,
        Action::Ask(ask) => step.is_optional || matches!(ask.answer, Answer::Done),
        Action::Measure { .. } => step.is_optional,
        Action::Start { .. }
        | Action::Set { .. }
        | Action::Align { .. }
        | Action::Procedure { .. }
        | Action::Load { .. }
        | Action::Restore { .. } => false,
    };
    (!is_harmless).then(|| {
        format!(
            "a unit that fails is not programmed, so put this step before the `program` on line \
             {}. Only waits, instructions and optional checks can follow that",
            program.line
        )
    })
}

/// The test leaves its chip tripped, and the whole set stopped.
fn stays_off(step: &Step, before: &[Step]) -> Option<String> {
    let is_test = |other: &&Step| other.action.is_hold_down_test();
    if is_test(&step) && step.modes == Modes::Each {
        return Some("a hold-down test ends with the set stopped, so it runs in one mode".into());
    }
    let test = before.iter().find(is_test).filter(|_| step.modes != Modes::Any)?;
    Some(format!(
        "the hold-down test on line {} ends with the set stopped, so only `ask`, `wait` and \
         `program` can follow it, with no mode",
        test.line
    ))
}
