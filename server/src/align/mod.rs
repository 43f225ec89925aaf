//! Closed-loop alignment: recipes, and a solver that knows nothing of tubes or chips. No I/O.

mod model;
mod recipe;
mod sample;
mod solver;

use std::ops::RangeInclusive;

pub use model::Sensitivities;
pub use recipe::Recipe;
pub use solver::{Next, Obstacle, Solver};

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

#[cfg(test)]
mod tests;
