//! What a chip offers as its own instrument, and what its readings mean.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use crtbench_proto::v1::G2Advice;

use super::{Chassis, Chip, Code, Reading, RegisterMap, Steadiness};

/// Work of several steps, during which the device takes other requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Procedure {
    G2,
    CentreHVco,
    XRayTest,
}

impl Procedure {
    /// Its name in the log.
    pub fn name(self) -> &'static str {
        match self {
            Self::G2 => "g2",
            Self::CentreHVco => "centre_h_vco",
            Self::XRayTest => "x_ray_test",
        }
    }
}

/// How to make a chip's cut-off loop show where the screen grid is.
pub(crate) struct G2Method {
    /// Sent in turn, a few fields apart.
    pub set_up: &'static [&'static [(&'static str, Code)]],
    /// What must hold for a reading to mean anything, beside what `set_up` leaves.
    pub needs: &'static [(&'static str, Code)],
    /// What one reading says, steady or not. Nothing if no G2 can put it right.
    pub(super) advise: fn(&RegisterMap, &Reading) -> Option<G2Advice>,
    /// It says `there` of a G2 that is too high as well.
    pub(super) is_one_sided: bool,
}

/// Which way to turn the screen grid.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Indication {
    pub advice: G2Advice,
    /// Why following the advice is not enough. It is mostly empty.
    pub doubt: &'static str,
}

const GUNS_APART: &str =
    "the guns are too far apart for any G2; check the one whose counter is highest";
const MAY_BE_HIGH: &str =
    "this chip cannot tell when G2 is too high; turn it down until it says up, then slowly up";

/// How to find the codes at which a chip's line oscillator locks.
pub(crate) struct VcoMethod {
    pub field: &'static str,
    /// All are true once it has locked.
    pub flags: &'static [&'static str],
    /// How long each code is given.
    pub dwell: Duration,
}

/// Turns readings into advice that does not flicker.
pub(crate) struct G2Gauge {
    chip: &'static Chip,
    method: &'static G2Method,
    steady_time: Duration,
    steadiness: Steadiness,
    last: Option<G2Advice>,
    has_settled: bool,
    was_low: bool,
}

impl G2Gauge {
    pub fn new(chassis: &Chassis, method: &'static G2Method) -> Self {
        Self {
            chip: chassis.chip,
            method,
            steady_time: chassis.steady_time(),
            steadiness: Steadiness::default(),
            last: Some(G2Advice::Wait),
            has_settled: false,
            was_low: false,
        }
    }

    /// A loop that has just been reset passes through every advice. Once it has settled it follows
    /// the control, so from then on only `there` has to last.
    pub fn take(&mut self, reading: &Reading, now: Instant) -> Indication {
        let advice = (self.method.advise)(&self.chip.map, reading);
        if std::mem::replace(&mut self.last, advice) != advice {
            self.steadiness.restart();
        }
        let counters = self.chip.counters(reading).map(|(_, count)| count).collect();
        let is_steady = self.steadiness.take(counters, now) >= self.steady_time;
        self.has_settled |= is_steady;
        self.was_low |= is_steady && advice == Some(G2Advice::Up);
        let (advice, doubt) = match advice {
            Some(turn @ (G2Advice::Up | G2Advice::Down)) if self.has_settled => (turn, ""),
            _ if !is_steady => (G2Advice::Wait, ""),
            None => (G2Advice::Wait, GUNS_APART),
            Some(there) if self.method.is_one_sided && !self.was_low => (there, MAY_BE_HIGH),
            Some(there) => (there, ""),
        };
        Indication { advice, doubt }
    }
}

/// The codes of an ascending sweep that locked, if they make one unbroken run.
pub(crate) fn lock_range(locked: &[Code]) -> Option<RangeInclusive<Code>> {
    let range = *locked.first()?..=*locked.last()?;
    (range.clone().count() == locked.len()).then_some(range)
}

#[cfg(test)]
mod tests {
    use G2Advice::{Down, There, Up, Wait};

    use super::*;

    fn advice(chip: &str, readings: impl IntoIterator<Item = Vec<u8>>) -> Vec<G2Advice> {
        let said = indications(chip, readings);
        assert!(said.iter().all(|each| each.doubt.is_empty()), "{said:?}");
        said.into_iter().map(|each| each.advice).collect()
    }

    /// What the gauge says of readings that are 100 ms apart, less the repeats.
    fn indications(chip: &str, readings: impl IntoIterator<Item = Vec<u8>>) -> Vec<Indication> {
        let chip = Chip::named(chip).unwrap();
        let mut gauge = G2Gauge::new(&Chassis::new(chip), chip.g2_method().unwrap());
        let origin = Instant::now();
        let take =
            |(bytes, n)| gauge.take(&Reading(bytes), origin + Duration::from_millis(100) * n);
        let mut said: Vec<_> = readings.into_iter().zip(0..).map(take).collect();
        said.dedup();
        said
    }

    fn counters([red, green, blue]: [u16; 3]) -> Vec<u8> {
        vec![0, 0, (red / 2) as u8, (green / 2) as u8, (blue / 2) as u8]
    }

    #[test]
    fn counters_that_fall_through_the_middle_never_say_there() {
        let falling = (0..40).map(|n| counters([510_u16.saturating_sub(20 * n).max(60); 3]));
        assert_eq!(advice("stv2162", falling), [Wait, Down]);
    }

    #[test]
    fn the_highest_and_the_lowest_counter_are_centred_and_neither_may_be_at_its_end() {
        for (counts, expected) in [
            ([256, 256, 256], There),
            ([150, 350, 360], There),
            ([300, 300, 300], Up),
            ([210, 210, 210], Down),
            ([511, 256, 64], Up),
            ([440, 256, 0], Down),
        ] {
            assert_eq!(
                advice("stv2162", vec![counters(counts); 5]),
                [Wait, expected],
                "{counts:?}"
            );
        }
    }

    #[test]
    fn a_flag_that_is_true_before_the_first_field_is_not_believed() {
        let (stable, unstable) = (0x80, 0xc0);
        let flags =
            [stable, unstable, unstable, unstable, stable, unstable, stable, stable, stable];
        assert_eq!(
            advice("cxa1870s", flags.map(|byte| vec![byte])),
            [Wait, Up, Wait, Up, Wait, There]
        );
    }

    #[test]
    fn a_dead_gun_and_a_grid_that_was_never_low_are_doubts() {
        let last = |chip, reading| indications(chip, vec![reading; 5]).pop().unwrap();
        assert_eq!(
            last("stv2162", counters([511, 40, 40])),
            Indication { advice: Wait, doubt: GUNS_APART }
        );
        assert_eq!(last("cxa1870s", vec![0x80]), Indication { advice: There, doubt: MAY_BE_HIGH });
    }

    #[test]
    fn a_lock_range_has_no_gap() {
        assert_eq!(lock_range(&[6, 7, 8]), Some(6..=8));
        assert_eq!(lock_range(&[3]), Some(3..=3));
        assert_eq!([lock_range(&[]), lock_range(&[4, 6, 7])], [None, None]);
    }
}
