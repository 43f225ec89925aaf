//! Puts an alignment's verdict into words.

use crtbench_proto::v1::{self, AlignEnding};

use super::Halt;
use super::steps::Steps;
use crate::align::{Obstacle, Unsteady};
use crate::device::State;
use crate::text;

pub(super) fn obstacle(steps: &Steps, obstacle: Obstacle, readings: u32) -> Halt {
    let control = |index: usize| &steps.recipe.controls[index].name;
    match obstacle {
        Obstacle::Unreachable { target, nearest, at_limits } => {
            let own = &steps.recipe.criteria[target];
            let nearest = v1::Measurement::from(own.measurement(nearest)).rounded();
            let limits = match text::list(at_limits.into_iter().map(control)) {
                none if none.is_empty() && steps.recipe.guarded().is_some() => {
                    ". A guarded control is not taken toward an aim that its limits cannot reach, so \
                     check the meter's leads and the recipe"
                        .to_owned()
                }
                none if none.is_empty() => none,
                names => format!(", with {names} at a limit"),
            };
            let cause = format!(
                "{} cannot be brought to {}: at the best setting it read {nearest}{limits}",
                own.name, own.demand
            );
            (AlignEnding::Unreachable, cause)
        }
        Obstacle::NoEffect(index) => {
            let hint = match steps.start.state {
                State::Running => "check the meter and the recipe",
                _ => "the device is stopped, so there may be no picture",
            };
            (
                AlignEnding::NoEffect,
                format!("{} has no effect on any reading; {hint}", control(index)),
            )
        }
        Obstacle::OutOfReadings => {
            let cause = format!("the targets were not surely met in {readings} readings");
            (AlignEnding::OutOfReadings, cause)
        }
    }
}

/// An ending that says nothing of the set.
pub(super) fn not_steady(why: &str) -> Halt {
    (
        AlignEnding::NotSteady,
        format!("the measurement is not steady, so the set was not judged: {why}"),
    )
}

/// What was wrong with the readings, and what to do.
pub(super) fn fault(fault: Unsteady) -> &'static str {
    match fault {
        Unsteady::Lags => {
            "the first readings after a write still showed the setting before it; raise the \
             recipe's `settle_ms`, or have the meter read only when it is asked"
        }
        Unsteady::Drifts => {
            "the readings kept moving while the controls stood still; let the set and the meter \
             warm up, or give the recipe a `warm_up` or a longer `settle_ms`"
        }
        Unsteady::Scatters => {
            "the readings scattered more than the recipe's `noise`; check the meter's sync mode, \
             its probe and the light in the room"
        }
        Unsteady::Stuck => {
            "the readings were exactly the same whatever the controls did; either the meter is \
             stuck, or the controls have no effect on what it reads"
        }
    }
}
