//! What a plan would do to the set, worked out from its bytes and never from its request's name.

use crtbench_proto::v1::FieldClass;

use super::{Facts, State};
use crate::chip::{Chassis, Field, Plan, Shadow};

#[derive(Clone, Debug, Default, Hash)]
pub(super) struct Impact {
    /// Some byte takes an output from off to on.
    pub switches_on: bool,
    /// The first guarded field that some byte gives another code.
    pub changes_guarded: Option<&'static str>,
}

impl Impact {
    /// The impact of a plan on a chip that holds `shadow`, and the shadow afterwards.
    pub fn of(plan: &Plan, chassis: &Chassis, facts: &Facts, shadow: &Shadow) -> (Self, Shadow) {
        let (chip, mut image) = (chassis.chip, shadow.sent.clone());
        // Only on a running chip does the shadow show that a picture is on already. An enable is
        // taken as last sent in any state: the STV2216 powers up with its line drive on.
        let is_running = facts.state() == State::Running;
        let is_reliable = |field: &Field| is_running || field.class() == FieldClass::Sequence;
        // The one code that the configuration allows is nobody's choice.
        let is_guarded_change = |field: &Field, code| {
            field.class() == FieldClass::Guarded
                && code != shadow.chosen(field)
                && !chassis.is_fixed(field)
        };
        let mut impact = Self::default();
        for write in plan.writes() {
            let before = image.clone();
            image.latch(&chip.map, &write.bytes);
            for field in chip.map.controls.iter().filter(|field| write.covers(field)) {
                let was_on = field.is_on(&before) && is_reliable(field);
                impact.switches_on |= field.is_on(&image) && !was_on;
                let code = image.get(field);
                if code != before.get(field) && is_guarded_change(field, code) {
                    impact.changes_guarded.get_or_insert(&field.name);
                }
            }
        }
        // A code that a procedure was only trying can become the chosen one with no byte changed.
        let after = Shadow { sent: image, held: plan.held.clone() };
        if shadow.held.is_some() {
            let mut controls = chip.map.controls.iter();
            let kept = controls.find(|field| is_guarded_change(field, after.chosen(field)));
            impact.changes_guarded = impact.changes_guarded.or(kept.map(|field| &*field.name));
        }
        (impact, after)
    }
}
