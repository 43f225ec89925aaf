//! Plans for values that come from a profile, a unit or an earlier record.

use crtbench_proto::v1::FieldClass;

use super::admit::{Goal, Task, check_has_no_other_unit};
use super::authorize::Situation;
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
        let plan = chassis.plan_reload(shadow, facts.is_started(), value)?;
        (Goal::Load { leaves_running: false }, plan)
    } else {
        let (mut assignments, mut left) = (Vec::new(), Vec::new());
        let controls = chassis.chip.map.controls.iter();
        for (field, code) in controls.filter_map(|field| Some((field, code(field)?))) {
            // These are sent only to change them: a level that Stop holds cannot be sent at all.
            let is_sparing = matches!(source, Source::Undo(_))
                || field.class() == FieldClass::Guarded
                || (field.is_held_by_stop() && shadow.held.is_some());
            if field.is_output_switch() && field.map.off != Some(code) {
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
