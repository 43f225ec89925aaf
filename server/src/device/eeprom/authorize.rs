//! The one place that says whether an EEPROM may be read or written. It is asked before the first
//! read, before the intent of a write, and again just before the wire.

use crtbench_proto::v1::ErrorReason;

use super::{Elsewhere, Order, Spec, View, Work};
use crate::device::visit::check_has_no_other_unit;
use crate::device::{Failure, Now, authorize, lease};
use crate::eeprom::Part;
use crate::text;

/// Gives the unit that the request's records are of.
pub(super) fn authorize(
    spec: &Spec,
    view: &View,
    Order { context, elsewhere, .. }: &Order,
    work: &Work,
    now: Now,
) -> Result<String, Failure> {
    if work.writes() {
        let shown = (&*context.caller, context.lease);
        lease::check(view.lease(), shown, spec.policy.lease_required, now)?;
    }
    if view.units.len() > 1 && !matches!(work, Work::Read) {
        let (bus, units) = (&spec.bus, text::list(&view.units));
        let message = format!("bus `{bus}` has the units {units}, so whose it is is not clear");
        return Err(Failure::new(ErrorReason::WrongUnit, message));
    }
    if work.writes() {
        authorize::require_unit(spec.policy, view.unit())?;
    }
    work.serial().map_or(Ok(()), |serial| check_has_no_other_unit(view.unit(), serial))?;
    let unit = work.serial().unwrap_or(view.unit());

    if let (Work::Restore { seq: None, .. }, Some(Elsewhere { station, seq, .. })) =
        (work, elsewhere)
    {
        let message = format!(
            "its last write is {station} record {seq}, so that station has the backup; restore it \
             there, or name a record of this station with --seq"
        );
        return Err(Failure::new(ErrorReason::WrongState, message));
    }
    if let Some(what) = for_an_engineer(view, work) {
        authorize::require_engineer(what, context)?;
    }
    // Mending it would either leave that unit's record torn, or clear it for another set.
    let torn = view.saved.half_written(unit).filter(|_| unit.is_empty() && work.writes());
    if let Some(left) = torn.map(|backup| &backup.unit).filter(|left| !left.is_empty()) {
        let message = format!(
            "unit {left} was left half-written here, and no unit is begun now; begin the one that \
             is on the bench (`crtbench unit begin`)"
        );
        return Err(Failure::new(ErrorReason::WrongUnit, message));
    }
    let (part, force) = match work {
        Work::Load { part, force, .. } => (*part, *force),
        Work::Program(program) => (program.map.part, program.force),
        Work::Desk(..) | Work::Read | Work::Write(_) | Work::Restore { .. } => {
            return Ok(unit.to_owned());
        }
    };
    spec.require_part(part, "the map")?;
    let torn = match (view.saved.half_written(unit), elsewhere) {
        _ if force => return Ok(unit.to_owned()),
        (Some(backup), _) if backup.unit == unit => half_written(spec),
        (Some(_), _) => format!(
            "a set with no serial was left half-written here. An engineer can mend it, if it is \
             this one, with `crtbench eeprom restore {} --allow-other-unit`, or else go ahead with \
             --force",
            spec.name
        ),
        (None, Some(Elsewhere { station, seq, is_unfinished: true, .. })) => {
            format!("{station} record {seq} left it half-written; restore it at that station")
        }
        (None, _) => return Ok(unit.to_owned()),
    };
    Err(Failure::new(ErrorReason::HalfWritten, torn))
}

/// Whatever can put bytes that nobody has checked where a set keeps its high voltage.
fn for_an_engineer(view: &View, work: &Work) -> Option<&'static str> {
    let with_map = |is_stored: bool, force: bool| {
        (!is_stored).then_some("the map is not a stored one").or(force.then_some("it is forced"))
    };
    match work {
        Work::Desk(..) | Work::Read => None,
        Work::Load { is_map_stored, force, .. } => with_map(*is_map_stored, *force),
        Work::Program(program) => with_map(program.is_map_stored, program.force)
            .or(program.is_golden_given.then_some("a golden image can set any high voltage"))
            .or(view.unit().is_empty().then_some("the unit is not begun on it")),
        Work::Restore { seq: None, allow_other_unit: false } if view.is_half_written() => None,
        Work::Restore { .. } => Some("it would do more than undo a write that did not finish"),
        Work::Write(_) => Some("an image can set any high voltage"),
    }
}

impl Spec {
    pub fn require_part(&self, part: &Part, what: &str) -> Result<(), Failure> {
        let (own, other) = (self.geometry.part.name, part.name);
        let message = || format!("it is a {own}, and {what} is for a {other}");
        (own == other).then_some(()).ok_or_else(|| Failure::new(ErrorReason::WrongChip, message()))
    }
}

pub(super) fn half_written(spec: &Spec) -> String {
    format!(
        "it is half-written; `crtbench eeprom restore {}` puts the old contents back",
        spec.name
    )
}
