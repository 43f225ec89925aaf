//! A device's machine in a world of virtual time, where nothing happens unless a step says so.
//!
//! `random` picks the steps from a seed, and `search` tries every order of a few. Both are judged
//! by `checker`, which sees only the calls, the replies, the wire and the log. `eeprom` does
//! the same for an EEPROM, and `run` for whole runs over several devices.

mod checker;
mod disk;
mod eeprom;
mod health;
mod ledger;
mod random;
mod run;
mod search;
mod traffic;
mod world;

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::chip::{Chassis, Chip};
use crate::device::{Action, CallId, OnFindings, Policy, Spec};

const POLICY: Policy = Policy {
    poll: Duration::from_millis(100),
    on_shutdown: Action::Stop,
    on_lease_expiry: Action::Stop,
    lease_required: false,
    unit_required: false,
    on_findings: OnFindings::Mark,
};

/// A device whose guarded fields can take any code, bar those that describe the board.
fn spec(chip: &'static Chip, policy: Policy) -> Arc<Spec> {
    let chassis = Chassis::unlimited(chip);
    let (station, name, bus) = ("sim".into(), chip.name.into(), "bus".into());
    Arc::new(Spec { station, name, bus, chassis, simulated: true, policy })
}

/// A number from the environment, for a longer run than CI's.
fn knob(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[test]
fn stops_in_a_loop_on_a_hung_disk_are_all_sent_but_soon_slow_down() {
    let origin = Instant::now();
    let mut world = world::World::new(spec(Chip::named("stv2216").unwrap(), POLICY), origin);
    for call in 0..600 {
        world.stop_past_a_hung_disk(CallId(call)).unwrap();
    }
    let waited = world.now.instant - origin;
    assert!((50..150).contains(&waited.as_secs()), "{waited:?}");
}
