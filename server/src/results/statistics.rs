//! The mean and the spread of values that are seen once each.

/// Welford's method, since a sum of squares would lose a small spread about a large mean.
#[derive(Clone, Copy)]
pub(super) struct Statistics {
    pub count: u64,
    pub lowest: f64,
    pub mean: f64,
    pub highest: f64,
    /// The sum of the squared distances from the mean.
    squares: f64,
}

impl Default for Statistics {
    fn default() -> Self {
        Self { count: 0, lowest: f64::MAX, mean: 0.0, highest: f64::MIN, squares: 0.0 }
    }
}

impl Statistics {
    pub fn add(&mut self, value: f64) {
        let distance = value - self.mean;
        self.count += 1;
        self.mean += distance / self.count as f64;
        self.squares += distance * (value - self.mean);
        (self.lowest, self.highest) = (self.lowest.min(value), self.highest.max(value));
    }

    /// That of a sample. Values that are absurdly far apart have none that can be given.
    pub fn deviation(&self) -> Option<f64> {
        (self.count > 1)
            .then(|| (self.squares / (self.count - 1) as f64).sqrt())
            .filter(|it| it.is_finite())
    }
}
