//! Tells a status that has settled from one that is only passing through.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::Code;

/// A nine-bit counter that is nearer to an end than this has run out of range.
pub(super) const REGULATING: RangeInclusive<Code> = 8..=503;

/// A loop at rest still hunts by a few counts.
const BAND: Code = 4;

/// The counters as they were when they last moved, and when that was.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Steadiness(Option<(Instant, Vec<Code>)>);

impl Steadiness {
    /// Takes a reading's counters, which may be none. Gives how long they have been at rest.
    pub fn take(&mut self, counters: Vec<Code>, now: Instant) -> Duration {
        let has_moved =
            |from: &[Code]| from.iter().zip(&counters).any(|(old, new)| old.abs_diff(*new) > BAND);
        self.0.take_if(|(_, from)| has_moved(from));
        now - self.0.get_or_insert((now, counters)).0
    }

    pub fn restart(&mut self) {
        self.0 = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_drift_is_movement_and_hunting_is_not() {
        let (origin, field) = (Instant::now(), Duration::from_millis(10));
        let longest_rest = |counter: fn(u32) -> Code| {
            let mut steadiness = Steadiness::default();
            (0..100).map(|n| steadiness.take(vec![200, counter(n)], origin + field * n)).max()
        };
        assert_eq!(longest_rest(|n| 511 - n), Some(field * BAND));
        assert_eq!(longest_rest(|n| 255 + n % 3), Some(field * 99));
    }
}
