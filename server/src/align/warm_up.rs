//! Tells when a set that was just switched on has stopped drifting.

use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::Task;
use super::series::Window;
use crate::toml_file::{Fault, within};

const DAY_MS: u32 = 86_400_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WarmUpEntry {
    steady_ms: Spanned<u32>,
    drift: Option<Spanned<f64>>,
    timeout_ms: Option<Spanned<u32>>,
}

/// A wait before the first write.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WarmUp {
    /// How long the readings must have been steady.
    pub steady: Duration,
    /// The share of its tolerance by which a target may move in that time.
    drift: f64,
    /// When to give up.
    pub timeout: Duration,
}

impl WarmUpEntry {
    pub fn check(self) -> Result<WarmUp, Fault> {
        let steady_ms =
            within("steady_ms", &Some(self.steady_ms), 1..=3_600_000)?.unwrap_or_default();
        let timeout_ms = within("timeout_ms", &self.timeout_ms, steady_ms..=DAY_MS)?;
        if let Some(drift) =
            self.drift.as_ref().filter(|drift| !(0.01..=1.0).contains(drift.get_ref()))
        {
            return Err(Fault::at(drift, "drift is a share of each tolerance, from 0.01 to 1"));
        }
        Ok(WarmUp {
            steady: Duration::from_millis(steady_ms.into()),
            drift: self.drift.map_or(0.25, Spanned::into_inner),
            timeout: Duration::from_millis(timeout_ms.unwrap_or(steady_ms + 3_600_000).into()),
        })
    }
}

impl WarmUp {
    /// How many readings are spread over the time for which a set must be steady.
    pub const READINGS: usize = 6;

    /// The wait between two readings.
    pub fn period(&self) -> Duration {
        self.steady / (Self::READINGS as u32 - 1)
    }

    /// Whether the last of these readings, which are a period apart, show a warm set.
    pub fn is_over(&self, task: &Task, readings: &[Vec<f64>]) -> bool {
        let Some(last) = readings.last_chunk::<{ Self::READINGS }>() else { return false };
        let window = Window::of(&last.each_ref().map(|each| task.errors(each)), 0);
        window.trend.amax() * (Self::READINGS - 1) as f64 <= self.drift
    }
}
