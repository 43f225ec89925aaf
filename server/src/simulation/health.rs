//! What can ail a disk or a bus, and what that does to their steps.

use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::world::Step;
use crate::device::BusError;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum DiskHealth {
    Sound,
    Slow,
    Failing,
    Hung,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum BusHealth {
    Sound,
    Flaky,
    /// Nothing is acknowledged.
    Open,
    /// Each transaction takes a second to time out.
    Stuck,
    Unpowered,
}

/// How long a step that is ready takes. The disk mends at the time that comes with it.
pub(super) fn delay(
    step: &Step,
    disk: (DiskHealth, Instant),
    bus: BusHealth,
    now: Instant,
    random: &mut StdRng,
) -> Duration {
    let is_disk = matches!(step, Step::Commit | Step::LookUp { .. });
    let is_bus = matches!(step, Step::Transact(_));
    match (disk, bus) {
        ((DiskHealth::Hung, end), _) if is_disk => end.saturating_duration_since(now),
        ((DiskHealth::Slow, _), _) if is_disk => about(random, Duration::from_millis(200)),
        ((DiskHealth::Failing, _), _) if is_disk => about(random, Duration::from_millis(5)),
        (_, BusHealth::Stuck) if is_bus => Duration::from_secs(1),
        _ if is_disk || is_bus => about(random, Duration::from_micros(300)),
        _ => about(random, Duration::from_micros(100)),
    }
}

/// What becomes of a step.
pub(super) fn spoil(step: Step, disk: DiskHealth, bus: BusHealth, random: &mut StdRng) -> Step {
    let errors = [
        BusError::Nack,
        BusError::Timeout,
        BusError::ArbitrationLost,
        BusError::Other("gone".into()),
    ];
    match (step, disk, bus) {
        (Step::Commit, DiskHealth::Failing, _) => Step::FailCommit,
        (Step::LookUp { .. }, DiskHealth::Failing, _) => Step::LookUp { can_read: random.random() },
        (Step::Transact(_), _, BusHealth::Open) => Step::Transact(Some(BusError::Nack)),
        (Step::Transact(_), _, BusHealth::Stuck) => Step::Transact(Some(BusError::Timeout)),
        (Step::Transact(_), _, BusHealth::Flaky) if random.random_ratio(1, 4) => {
            Step::Transact(errors.choose(random).cloned())
        }
        (step, ..) => step,
    }
}

/// Whole microseconds, as the log keeps them, and at least one.
pub(super) fn about(random: &mut StdRng, mean: Duration) -> Duration {
    Duration::from_micros(random.random_range(1..=2 * mean.as_micros() as u64))
}

pub(super) fn millis(random: &mut StdRng, choices: &[u64]) -> Duration {
    Duration::from_millis(*choices.choose(random).unwrap())
}
