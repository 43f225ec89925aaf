//! The readings taken at one setting. Errors are in tolerances, so 1 is the edge of passing.

use nalgebra::DVector;

use super::{Setting, Side, Sides};

/// A pass must clear the tolerance by this many standard errors, so that noise cannot give one.
pub(super) const GUARD: f64 = 4.0;

pub(super) type Errors = DVector<f64>;

impl Sides {
    /// An error on a side that has no limit counts as none.
    pub(super) fn misses(&self, errors: &Errors) -> Errors {
        errors.map_with_location(|target, _, error| match self.0[target] {
            Side::Both => error,
            Side::AtLeast => error.min(0.0),
            Side::AtMost => error.max(0.0),
        })
    }

    /// Close to the worst miss, but it also falls when the others do.
    pub(super) fn cost(&self, errors: &Errors) -> f64 {
        self.misses(errors).iter().map(|error| error.powi(6)).sum::<f64>().powf(1.0 / 6.0)
    }
}

pub(super) struct Sample {
    pub setting: Setting,
    pub mean: Errors,
    /// A probe that changed nothing. Building on it would leave its control moved for no reason.
    pub is_idle: bool,
    /// It looked like a pass, but could not be confirmed.
    pub is_rejected: bool,
    readings: Vec<Errors>,
    may_be_exact: bool,
}

impl Sample {
    pub fn new(setting: Setting, errors: Errors, may_be_exact: bool) -> Self {
        Self {
            setting,
            mean: errors.clone(),
            is_idle: false,
            is_rejected: false,
            readings: vec![errors],
            may_be_exact,
        }
    }

    pub fn add(&mut self, errors: Errors) {
        self.readings.push(errors);
        self.mean = self.readings.iter().sum::<Errors>() / self.readings.len() as f64;
    }

    /// Whether the last reading is within every tolerance, and the mean safely so.
    pub fn passes(&self, noise: &Errors, sides: &Sides) -> bool {
        let is_within = self.readings.last().is_some_and(|last| sides.misses(last).amax() <= 1.0);
        is_within
            && !self.is_rejected
            && (sides.misses(&self.mean).abs() + GUARD * self.standard_errors(noise)).max() <= 1.0
    }

    /// Whether more readings here might yet show that it passes.
    pub fn is_marginal(&self, noise: &Errors, sides: &Sides) -> bool {
        !self.is_rejected
            && (sides.misses(&self.mean).abs() - self.standard_errors(noise)).max() <= 1.0
    }

    /// A meter that scatters has the noise that it shows. One that repeats itself exactly is either
    /// perfect or coarse, and gains nothing by more readings.
    fn standard_errors(&self, noise: &Errors) -> Errors {
        let count = self.readings.len() as f64;
        if count == 1.0 {
            return noise.clone();
        }
        if self.readings.iter().all(|each| *each == self.readings[0]) {
            return noise * if self.may_be_exact { 0.0 } else { 1.0 };
        }
        let squares = self.readings.iter().map(|each| (each - &self.mean).map(|gap| gap * gap));
        let shown = squares.sum::<Errors>() + noise.map(|noise| 2.0 * noise * noise);
        shown.zip_map(noise, |shown, noise| (shown / (count + 1.0)).sqrt().max(noise))
            / count.sqrt()
    }
}
