//! What a station has learnt about a meter, and how it comes to trust one.

use serde::{Deserialize, Serialize};

/// After a fault, this many alignments in a row must show none before the meter is trusted again.
const PROBATION: u32 = 5;
const FADE: f64 = 0.85;
/// Three standard deviations of a sum that fades at that rate.
const MOST_LEAN: f64 = 5.7;

/// The way in which readings were not to be believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Unsteady {
    /// The first readings after a write still show the setting before it.
    Lags,
    /// The readings keep moving while the controls stand still.
    Drifts,
    /// The readings scatter more than the recipe says.
    Scatters,
    /// Every reading is the very same, whatever the controls do.
    Stuck,
}

/// How one meter has behaved with one recipe. It is saved as JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Habits {
    /// How many readings after a write are not yet of the new setting.
    pub(super) lag: usize,
    /// For each target, the noise that was measured, in the target's own unit. Empty if none was.
    pub(super) noise: Vec<f64>,
    /// The last fault, until the probation is over.
    pub(super) fault: Option<Unsteady>,
    /// How many more alignments must show a steady meter before two readings confirm a pass.
    probation: u32,
    /// The variance of its readings in earlier passes, as a share of what the recipe says.
    variance: f64,
    /// For each target, a fading sum of the trends of earlier passes, in standard errors.
    lean: Vec<f64>,
}

impl Default for Habits {
    /// A meter that has never been used has to prove itself once.
    fn default() -> Self {
        Self {
            lag: 0,
            noise: Vec::new(),
            fault: None,
            probation: 1,
            variance: 1.0,
            lean: Vec::new(),
        }
    }
}

impl Habits {
    pub(super) fn is_trusted(&self) -> bool {
        self.probation == 0
    }

    /// The share of the recipe's noise that is still usual for this meter. A quiet meter shows a
    /// drift that the recipe's noise would hide.
    pub(super) fn usual_noise(&self) -> f64 {
        (2.0 * self.variance).sqrt().clamp(1e-3, 1.0)
    }

    /// Takes the variance of a pass's readings, with its degrees of freedom.
    pub(super) fn learn_variance(&mut self, variance: f64, freedom: usize) {
        let is_exact = variance == 0.0;
        let weight = if is_exact { 1.0 } else { (freedom as f64 / 20.0).min(1.0) };
        self.variance += weight * (variance - self.variance);
    }

    /// Takes a pass's trends. A drift that hides in the noise of each pass shows in their sum.
    pub(super) fn learn_trends<'a>(&mut self, trends: impl ExactSizeIterator<Item = &'a f64>) {
        self.lean.resize(trends.len(), 0.0);
        self.lean.iter_mut().zip(trends).for_each(|(lean, trend)| *lean = FADE * *lean + trend);
        if self.lean.iter().any(|lean| lean.abs() > MOST_LEAN) {
            self.lean.clear();
            self.suspect();
        }
    }

    /// Readings were odd, but chance could explain it.
    pub(super) fn suspect(&mut self) {
        self.probation = self.probation.max(1);
    }

    pub(super) fn convict(&mut self, fault: Unsteady) {
        (self.fault, self.probation) = (Some(fault), PROBATION);
    }

    /// A whole alignment showed nothing wrong.
    pub(super) fn acquit(&mut self) {
        self.probation = self.probation.saturating_sub(1);
        if self.is_trusted() {
            (self.lag, self.noise, self.fault) = Default::default();
        }
    }
}
