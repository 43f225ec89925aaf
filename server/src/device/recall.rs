//! Plans for values that come from a profile, a unit or an earlier record.

use crtbench_proto::v1::{ErrorReason, FieldClass};

use super::admit::{Goal, Task};
use super::authorize::Situation;
use super::start::plan_load;
use super::visit::check_has_no_other_unit;
use super::{Failure, Recalled, Source};
use crate::chip::{Assignment, Field};
use crate::text;

pub(super) fn plan_recall(
    at: &Situation,
    source: &Source,
    found: &Recalled,
) -> Result<Task, Failure> {
    let (facts, chassis, shadow) = (at.facts, &at.spec.chassis, at.facts.shadow());
    let code = |field: &Field| found.settings.get(&field.name).copied();
    let differs = |field: &Field| code(field).is_some_and(|code| code != shadow.chosen(field));
    let mut notes = vec![found.note.clone()];

    let (goal, plan) = if let Source::Unit(serial, _) = source {
        check_has_no_other_unit(&facts.unit, serial)?;
        if facts.unit.is_empty() {
            notes.push("the unit is not begun on it, so writes carry no serial".into());
        }
        let value = |field: &Field| code(field).unwrap_or_else(|| chassis.defaults().get(field));
        let load =
            plan_load(at, false, |from| chassis.plan_reload(from, facts.is_started(), value))?;
        notes.push(load.note);
        (load.goal, load.plan)
    } else {
        // The unit may have gone while its values were being looked up.
        if matches!(source, Source::Mode(_))
            && !found.details.contains(&("serial", facts.unit.clone()))
        {
            return Err(Failure::new(ErrorReason::WrongUnit, "the unit was changed meanwhile"));
        }
        let (mut assignments, mut left) = (Vec::new(), Vec::new());
        let controls = chassis.chip.map.controls.iter();
        for (field, code) in controls.filter_map(|field| Some((field, code(field)?))) {
            // These are sent only to change them: a field that is held cannot be sent at all.
            let is_sparing = matches!(source, Source::Undo(_) | Source::Mode(_))
                || field.class() == FieldClass::Guarded
                || (field.waits_while_held() && shadow.held.is_some());
            let unblanks = facts.is_in_service() && chassis.chip.blanks_with(field);
            if unblanks || (field.is_output_switch() && field.map.off != Some(code)) {
                left.extend(differs(field).then_some(&field.name));
            } else if differs(field) || !is_sparing {
                assignments.push(Assignment::code(field, code));
            }
        }
        if !left.is_empty() {
            notes.push(format!("{} would switch an output on, and was not sent", text::list(left)));
        }
        if assignments.is_empty() {
            notes.push("nothing needed to be sent".into());
        }
        (Goal::Adjust, chassis.plan_set(shadow, &assignments)?)
    };

    notes.retain(|note| !note.is_empty());
    let (mode, details) = (found.mode.clone(), found.details.clone());
    Ok(Task { mode, details, note: notes.join("; "), ..Task::new(goal, plan) })
}

/// A warning if the chip holds the values of another mode than this one, and otherwise nothing.
pub(super) fn other_mode_note(at: &Situation, mode: &str) -> String {
    let (device, held) = (&at.spec.name, &at.facts.written_mode);
    if mode.is_empty() || held.is_empty() || held == mode {
        return String::new();
    }
    format!(
        "the chip still holds values of mode {held}; if {mode} has been adjusted before, send its \
         own with `crtbench mode {device} {mode} --load`"
    )
}
