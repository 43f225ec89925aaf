//! Timings, and how they are shown.

use std::fmt;
use std::time::{Duration, Instant};

#[derive(Default)]
pub struct Samples(Vec<Duration>);

impl Samples {
    pub fn push(&mut self, time: Duration) {
        self.0.push(time);
    }

    /// Times `count` runs of `work`.
    pub async fn take<T>(
        &mut self,
        count: usize,
        mut work: impl AsyncFnMut() -> anyhow::Result<T>,
    ) -> anyhow::Result<()> {
        for _ in 0..count {
            let began = Instant::now();
            work().await?;
            self.push(began.elapsed());
        }
        Ok(())
    }

    /// In seconds.
    pub fn median(&self) -> f64 {
        self.percentile(50)
    }

    /// In seconds.
    pub fn percentile(&self, percent: usize) -> f64 {
        percentile(&self.0, percent).as_secs_f64()
    }
}

pub fn percentile<T: Ord + Copy + Default>(values: &[T], percent: usize) -> T {
    let mut sorted = values.to_vec();
    sorted.sort_unstable();
    let rank = (sorted.len() * percent).div_ceil(100);
    sorted.get(rank.saturating_sub(1)).copied().unwrap_or_default()
}

impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, p99] = [50, 99].map(|percent| self.percentile(percent) * 1e6);
        write!(f, "median {median:.0} µs, p99 {p99:.0} µs, n = {}", self.0.len())
    }
}

pub fn show(what: &str, figure: impl fmt::Display) {
    println!("{what:48} {figure}");
}

/// A figure beside its target.
pub fn judge(what: &str, figure: f64, target: impl std::ops::RangeBounds<f64> + fmt::Debug) {
    let verdict = if target.contains(&figure) { "met" } else { "MISSED" };
    show(what, format!("{figure:.2}   (target {target:?}: {verdict})"));
}
