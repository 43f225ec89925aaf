//! Statistics on readings that were taken one after another at one setting, in tolerances.

use super::sample::Errors;

/// A trend of less than this for each reading is too slow to matter, however plain it is.
const NEGLIGIBLE_TREND: f64 = 0.004;

/// The readings of a series from one of them on, with a straight line fitted to each target.
pub(super) struct Window {
    /// How many readings came before it.
    pub start: usize,
    pub count: usize,
    pub mean: Errors,
    /// The change from one reading to the next.
    pub trend: Errors,
    /// The sum of the squared distances from the mean.
    squares: Errors,
    /// Its readings are all the very same.
    pub is_exact: bool,
}

impl Window {
    /// `series` must have a reading at `start`.
    pub fn of(series: &[Errors], start: usize) -> Self {
        let (readings, count) = (&series[start..], series.len() - start);
        let mean = readings.iter().sum::<Errors>() / count as f64;
        let place = |index: usize| index as f64 - (count - 1) as f64 / 2.0;
        let gaps = || readings.iter().map(|each| each - &mean);
        let moment: Errors = gaps().enumerate().map(|(index, gap)| gap * place(index)).sum();
        Self {
            start,
            count,
            trend: moment / leverage(count.max(2)),
            squares: gaps().map(|gap| gap.component_mul(&gap)).sum(),
            is_exact: readings.iter().all(|each| *each == readings[0]),
            mean,
        }
    }

    /// The variance of the readings as a share of that of `noise`, and its degrees of freedom.
    pub fn variance(&self, noise: &Errors) -> (f64, usize) {
        let freedom = (self.count - 1) * noise.len();
        let squares = self.squares.component_div(&noise.component_mul(noise)).sum();
        (if self.is_exact { 0.0 } else { squares / freedom as f64 }, freedom)
    }

    /// The standard error of the mean.
    pub fn doubt(&self, noise: &Errors) -> Errors {
        self.noise(noise) / (self.count as f64).sqrt()
    }

    /// The standard error of the trend.
    pub fn trend_doubt(&self, noise: &Errors) -> Errors {
        self.noise(noise) / leverage(self.count).sqrt()
    }

    /// The expected noise, or more if the readings show more. The expectation weighs as much as
    /// four readings.
    pub fn noise(&self, expected: &Errors) -> Errors {
        self.squares.zip_map(expected, |squares, noise| {
            ((squares + 4.0 * noise * noise) / (self.count as f64 + 3.0)).sqrt().max(noise)
        })
    }

    /// How unlike a steady meter with this noise the readings are, in standard deviations. It looks
    /// at scatter and at trend, over all targets together and for each alone.
    pub fn unrest(&self, noise: &Errors) -> f64 {
        let variance = noise.component_mul(noise);
        let explained = self.trend.component_mul(&self.trend) * leverage(self.count);
        let forgiven = explained.zip_map(&self.trend, |squares, trend| {
            if trend.abs() < NEGLIGIBLE_TREND { squares } else { 0.0 }
        });
        let [scatter, trend] =
            [&self.squares, &explained].map(|all| (all - &forgiven).component_div(&variance));
        let unrest = |chi_squares: Errors, freedom: usize| {
            let together = normal_score(chi_squares.sum(), freedom * chi_squares.len());
            // The worst of several targets is high by chance more often than any one of them.
            together.max(normal_score(chi_squares.max(), freedom) - 0.7)
        };
        unrest(scatter, self.count - 1).max(unrest(trend, 1))
    }

    /// Whether a meter that is quieter than expected shows a trend that the expected noise would hide.
    pub fn creeps(&self) -> bool {
        let creeps = |(trend, squares): (&f64, &f64)| {
            let explained = trend * trend * leverage(self.count);
            trend.abs() > NEGLIGIBLE_TREND && explained > 0.98 * squares
        };
        self.count >= 5 && self.trend.iter().zip(&self.squares).any(creeps)
    }
}

/// The noise in three or more readings. Second differences take out a smooth drift.
pub(super) fn scatter(readings: &[Errors]) -> Errors {
    let bends = readings.windows(3).map(|three| &three[0] - 2.0 * &three[1] + &three[2]);
    let squares: Errors = bends.map(|bend| bend.component_mul(&bend)).sum();
    squares.map(|sum| (sum / (6.0 * (readings.len() - 2) as f64)).sqrt())
}

/// The sum of the squared distances of `count` places from their middle.
fn leverage(count: usize) -> f64 {
    let count = count as f64;
    count * (count * count - 1.0) / 12.0
}

/// The normal deviate that is as unlikely as this chi-square, by Wilson and Hilferty's formula.
fn normal_score(chi_square: f64, freedom: usize) -> f64 {
    let variance = 2.0 / (9.0 * freedom as f64);
    ((chi_square / freedom as f64).cbrt() - 1.0 + variance) / variance.sqrt()
}
