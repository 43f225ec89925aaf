//! Plans for values that come from a profile, a unit or an earlier record.

use crtbench_proto::v1::FieldClass;

use super::Worker;
use super::execute::{Goal, Order};
use crate::chip::{Assignment, Field, Value};
use crate::station::{Context, Failure, Recalled, Source, State};
use crate::text;

impl Worker {
    pub(super) fn plan_recall(
        &self,
        source: &Source,
        found: &Recalled,
        context: &Context,
    ) -> Result<Order, Failure> {
        self.device.identity.require_chip(&found.chip)?;
        let (chip, chassis) = (self.chip(), self.chassis());
        let (state, shadow) = (&self.memory.state, &self.memory.shadow);
        let code = |field: &Field| found.settings.get(&field.name).copied();
        let differs = |field: &Field| code(field).is_some_and(|code| code != shadow.chosen(field));
        let mut notes = vec![found.note.clone()];

        let (goal, plan) = if let Source::Unit(serial, _) = source {
            self.device.view().check_has_no_other_unit(serial)?;
            state.require_untripped(chip)?;
            if self.memory.unit.is_empty() {
                notes.push("the unit is not begun on it, so writes carry no serial".into());
            }
            let value =
                |field: &Field| code(field).unwrap_or_else(|| chassis.defaults().get(field));
            let plan = chassis.plan_reload(shadow, *state == State::Running, value)?;
            (Goal::Load { leaves_running: false }, plan)
        } else {
            state.require_known(chip)?;
            let (mut assignments, mut left) = (Vec::new(), Vec::new());
            for (field, code) in
                chip.map.controls.iter().filter_map(|field| Some((field, code(field)?)))
            {
                // These are sent only to change them: a level that Stop holds cannot be sent at all.
                let is_sparing = matches!(source, Source::Undo(_))
                    || field.class() == FieldClass::Guarded
                    || (field.is_held_by_stop() && shadow.held.is_some());
                if field.is_output_switch() && field.map.off != Some(code) {
                    left.extend(differs(field).then_some(&field.name));
                } else if differs(field) || !is_sparing {
                    let value = Value::Code(code.into());
                    assignments.push(Assignment { field: field.name.clone(), value });
                }
            }
            if !left.is_empty() {
                notes.push(format!(
                    "{} would switch an output on, and was not sent",
                    text::list(left)
                ));
            }
            if assignments.is_empty() {
                notes.push("nothing needed to be sent".into());
            }
            (Goal::Adjust, chassis.plan_set(shadow, &assignments)?)
        };
        let changed = chip.map.controls.iter().filter(|field| differs(field));
        self.check_may_set(context, changed.map(|field| &field.name))?;

        notes.retain(|note| !note.is_empty());
        let (mode, details) = (found.mode.clone(), found.details.clone());
        Ok(Order { goal, plan, mode, details, note: notes.join("; ") })
    }
}
