//! The waits and pauses of a chip's sequences. The board's capacitors decide most of them.

use std::ops::RangeInclusive;

/// A time that a device's configuration may change, in milliseconds.
pub(super) struct Timing {
    /// Its key in the configuration.
    pub key: &'static str,
    pub default: u32,
    /// The least keeps the sequence safe, and the most keeps it within a client's deadline.
    pub bounds: RangeInclusive<u32>,
}

/// How long Start waits for the first beam current.
pub(super) const WARM_UP: Timing =
    Timing { key: "warm_up_ms", default: 30_000, bounds: 100..=120_000 };

/// From switching a drive on until its protection can be believed.
pub(super) const SOFT_START: Timing =
    Timing { key: "soft_start_ms", default: 200, bounds: 50..=5000 };

pub(super) const STEADY_KEY: &str = "steady_ms";

/// How long a good status must last before Start shows the picture. The least is three fields.
pub(super) const fn steady(default: u32) -> Timing {
    Timing { key: STEADY_KEY, default, bounds: 60..=10_000 }
}
