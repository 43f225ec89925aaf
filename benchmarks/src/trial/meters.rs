//! Meters with faults. Everything here is in tolerances from the aim.

use crtbench_server::align::Target;
use crtbench_server::tube::normal;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// Each has the recipe's noise as well.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    None,
    /// A fifth of each reading is left over from the one before.
    CarryOver,
    /// It gives the reading before. A unit's first is the last unit's, which was most likely good.
    Late,
    /// Each target starts up to 3 tolerances off. That decays with a time constant of 2 to 12
    /// readings, drawn afresh for each unit.
    Drift,
    /// Three times the recipe's noise.
    Noisy,
}

pub struct Meter {
    targets: Vec<Target>,
    fault: Fault,
    random: StdRng,
    /// What the last reading left behind.
    last: Vec<f64>,
    offsets: Vec<f64>,
    decay: f64,
}

impl Meter {
    pub fn new(targets: Vec<Target>) -> Self {
        let (last, random) = (vec![0.0; targets.len()], StdRng::seed_from_u64(0));
        Self { offsets: last.clone(), targets, fault: Fault::None, random, last, decay: 0.0 }
    }

    /// A new unit is on the bench.
    pub fn begin(&mut self, fault: Fault, seed: u64) {
        (self.fault, self.random) = (fault, StdRng::seed_from_u64(seed));
        self.offsets.fill_with(|| self.random.random_range(-3.0..3.0));
        self.decay = (-1.0 / self.random.random_range(2.0..12.0_f64)).exp();
    }

    pub fn read(&mut self, truth: Vec<f64>) -> Vec<f64> {
        let show = |(index, truth): (usize, f64)| {
            let (last, aim) = (&mut self.last[index], self.targets[index]);
            let noise = normal(&mut self.random) * aim.noise / aim.tolerance;
            let shown = match self.fault {
                Fault::None => truth,
                Fault::CarryOver => 0.8 * truth + 0.2 * *last,
                Fault::Late => *last,
                Fault::Drift => truth + self.offsets[index],
                Fault::Noisy => truth + 2.0 * noise,
            };
            *last = if self.fault == Fault::CarryOver { shown } else { truth };
            self.offsets[index] *= self.decay;
            shown + noise
        };
        truth.into_iter().enumerate().map(show).collect()
    }
}
