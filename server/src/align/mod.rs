//! Closed-loop alignment, which knows nothing of tubes or chips. No I/O.
//!
//! A [`Recipe`] gives a [`Task`]. The [`Solver`] finds a setting from readings that it believes.
//! An [`Alignment`] stands between the solver and the meter, and decides what may be believed.

mod alignment;
mod built_in;
mod gauge;
mod habits;
mod model;
mod recipe;
mod sample;
mod series;
mod solver;
mod target;
mod warm_up;

use std::ops::RangeInclusive;

pub use alignment::{Alignment, Memory, Outcome, Verdict};
pub use gauge::{Care, Meter};
pub use habits::{Habits, Unsteady};
pub use model::Sensitivities;
pub use recipe::Recipe;
use sample::Errors;
pub use solver::{Next, Obstacle, Solver};
pub(crate) use target::{Criterion, TargetEntry};
pub(crate) use warm_up::WarmUp;

/// Keeps the arithmetic finite whatever a meter says.
const WORST_ERROR: f64 = 1e9;
/// This many tolerances past its aim, a one-sided target is well clear of its limit.
const CLEAR: f64 = 4.0;

/// A value for each control.
pub type Setting = Vec<i32>;

/// Something that the solver may turn.
#[derive(Clone, Debug)]
pub struct Control {
    /// The codes that it may take.
    pub range: RangeInclusive<i32>,
    /// Where it is at first.
    pub start: i32,
    /// The most that it may move between two readings.
    pub max_step: i32,
    /// Its effect may jump between this code and the one below.
    pub seam: Option<i32>,
}

/// What one quantity should read.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    /// The aim.
    pub value: f64,
    /// How far off it may be, either way.
    pub tolerance: f64,
    /// The standard deviation of a reading.
    pub noise: f64,
    /// If not, `noise` is a guess, which a meter that repeats itself exactly overrules.
    pub is_noise_known: bool,
}

/// All that the solver is told.
#[derive(Clone, Debug)]
pub struct Problem {
    /// At least one.
    pub controls: Vec<Control>,
    /// At least one.
    pub targets: Vec<Target>,
    /// When to give up.
    pub max_readings: usize,
}

impl Problem {
    /// How far each value is from its aim, in tolerances.
    fn errors(&self, reading: &[f64]) -> Errors {
        let errors = self.targets.iter().zip(reading).map(|(target, value)| {
            ((value - target.value) / target.tolerance).clamp(-WORST_ERROR, WORST_ERROR)
        });
        Errors::from_iterator(self.targets.len(), errors)
    }

    /// In tolerances.
    fn noise(&self) -> Errors {
        let noise = self.targets.iter().map(|target| (target.noise / target.tolerance).max(1e-3));
        Errors::from_iterator(self.targets.len(), noise)
    }
}

/// Which of a target's limits apply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Side {
    Both,
    AtLeast,
    AtMost,
}

/// One for each target.
#[derive(Clone, Debug)]
struct Sides(Vec<Side>);

/// A problem, with what else a recipe says about it.
#[derive(Clone, Debug)]
pub struct Task {
    /// Its `max_readings` is for one search, in which readings that are averaged count as one.
    problem: Problem,
    sides: Sides,
    /// For each control, whether a wrong code can harm the set.
    guarded: Vec<bool>,
    /// The user chose `max_readings`, and so wants no more readings once those are spent.
    has_own_limit: bool,
}

impl Task {
    /// As [`Problem::errors`], but an error far on a target's free side grows only as its logarithm.
    /// A luminance of 80 that need only exceed 2 is then not held to the steadiness of a 2.
    fn errors(&self, reading: &[f64]) -> Errors {
        let errors = self.problem.errors(reading);
        errors.zip_map(&self.sides.misses(&errors), |error, miss| {
            match (error - miss).abs() / CLEAR {
                far if far > 1.0 => error.signum() * CLEAR * (1.0 + far.ln()),
                _ => error,
            }
        })
    }
}

impl From<Problem> for Task {
    fn from(problem: Problem) -> Self {
        Self {
            sides: Sides(vec![Side::Both; problem.targets.len()]),
            guarded: vec![false; problem.controls.len()],
            has_own_limit: false,
            problem,
        }
    }
}

#[cfg(test)]
mod tests;
