//! What befalls a run from outside, and when.

use std::time::Duration;

use crtbench_proto::v1::{self, Role};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::models::LIMIT;
use super::station::{Due, Station, Turn};
use crate::device::{Command, Context, Request};
use crate::simulation::health::{BusHealth, DiskHealth, about, millis};
use crate::simulation::world::Step;

/// The name of what somebody else measures.
pub(super) const STRAY: &str = "stray";
/// As long as the real server waits for its runs.
const WIND_UP: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Mishap {
    Disk(DiskHealth),
    Bus(BusHealth),
    Trip,
    Dip,
    Stop,
    Abort,
    BrokenLease,
    BadMeasurement,
    Shutdown,
    Crash,
    PowerCut,
}

/// Each with its weight.
pub(super) const ALL: [(Mishap, u32); 16] = [
    (Mishap::Disk(DiskHealth::Slow), 2),
    (Mishap::Disk(DiskHealth::Failing), 3),
    (Mishap::Disk(DiskHealth::Hung), 3),
    (Mishap::Bus(BusHealth::Flaky), 2),
    (Mishap::Bus(BusHealth::Open), 2),
    (Mishap::Bus(BusHealth::Stuck), 2),
    (Mishap::Bus(BusHealth::Unpowered), 2),
    (Mishap::Trip, 6),
    (Mishap::Dip, 2),
    (Mishap::Stop, 2),
    (Mishap::Abort, 2),
    (Mishap::BrokenLease, 2),
    (Mishap::BadMeasurement, 4),
    (Mishap::Shutdown, 2),
    (Mishap::Crash, 2),
    (Mishap::PowerCut, 2),
];

/// Those of one run.
#[derive(Default)]
pub(super) struct Mishaps {
    /// The chance of one for each thing that the run does.
    pub rate: f64,
    /// How much likelier they are once it is ending, which is quick and has the most to get wrong.
    pub end_weight: f64,
    /// How many more it may have, so that it gets to its end.
    pub left: u32,
    pub so_far: Vec<Mishap>,
    pub restarts: u32,
    pub called_off: Option<String>,
    pub is_shutting_down: bool,
    /// The unit is being ended, for which the real server makes a measurement wait.
    pub is_judging: bool,
}

impl Mishaps {
    pub fn forget_server(&mut self) {
        self.restarts += 1;
        (self.called_off, self.is_shutting_down, self.is_judging) = Default::default();
    }
}

impl Station {
    /// Perhaps plans a mishap. Counting by what the run does, and not by time, puts as many into its
    /// quick parts as into its waits.
    pub fn tempt(&mut self, weight: f64) {
        if self.mishaps.left > 0 && self.random.random_bool((self.mishaps.rate * weight).min(1.0)) {
            self.mishaps.left -= 1;
            let mean = millis(&mut self.random, &[1, 1, 50]);
            let after = about(&mut self.random, mean);
            self.plan(Due::Mishap, after);
        }
    }

    pub fn suffer(&mut self) -> Turn {
        let mishap = ALL.choose_weighted(&mut self.random, |each| each.1).unwrap().0;
        let (place, now) = (self.random.random_range(0..self.worlds.len()), self.now());
        let end = now + millis(&mut self.random, &[2, 30, 700, 700, 4000]);
        let unit = self.worlds[place].published().unit.clone();
        if self.worlds[place].is_traced {
            println!("{mishap:?} at device {place}, for {:?}", end - now);
        }
        match mishap {
            Mishap::Trip if self.worlds[place].spec.chip().protection().is_none() => {
                return self.suffer();
            }
            Mishap::BadMeasurement if unit.is_empty() || self.mishaps.is_judging => {
                return self.suffer();
            }
            _ => self.mishaps.so_far.push(mishap),
        }
        // The worst faults are those that come while another is being dealt with.
        self.tempt(10.0);
        // On a quick disk the step in hand ends so soon that a Stop which waited for it would not show.
        if [Mishap::Trip, Mishap::Stop, Mishap::Abort].contains(&mishap) && self.random.random() {
            self.disk = (DiskHealth::Slow, now + Duration::from_secs(1));
        }
        match mishap {
            Mishap::Disk(health) => self.disk = (health, end),
            Mishap::Bus(health) => self.buses[place] = (health, end),
            Mishap::Trip => self.with(place, |world| world.take(Step::Trip)),
            Mishap::Dip => {
                self.with(place, |world| world.take(Step::Dip));
                self.watch.power_changes(place, now);
            }
            Mishap::Stop => {
                self.call_as_stranger(place, Command::Stop);
                self.watch.set_must_stop("somebody's Stop", now);
            }
            Mishap::BrokenLease => self.call_as_stranger(place, Command::BreakLease),
            Mishap::BadMeasurement => {
                let (name, value, high) = (STRAY.into(), 2.0 * LIMIT, Some(LIMIT));
                let bad = v1::Measurement { name, value, high, ..Default::default() };
                self.call_as_stranger(place, Command::Measure(unit, vec![bad.into()]));
            }
            Mishap::Abort => self.abort("somebody aborted it"),
            Mishap::Shutdown => {
                self.abort("the server is shutting down");
                self.mishaps.is_shutting_down = true;
                // Often less than in earnest, since few runs take so long to end.
                let wait = *[WIND_UP, Duration::from_millis(2)].choose(&mut self.random).unwrap();
                self.plan(Due::Close, wait);
            }
            Mishap::Crash => return self.restart(Some(false)),
            Mishap::PowerCut => return self.restart(Some(true)),
        }
        Turn::Waits
    }

    pub fn call_as_stranger(&mut self, place: usize, command: Command) {
        let (caller, reason) = ("stranger".into(), "for reasons of its own".into());
        let context = Context { caller, reason, role: Role::Engineer, ..Context::default() };
        let mut request = Request { command, context };
        let call = self.admit(place, &mut request);
        self.strangers.insert(call);
        self.with(place, |world| world.call(call, request, None));
    }

    fn abort(&mut self, why: &str) {
        self.mishaps.called_off.get_or_insert(why.into());
        self.watch.set_must_stop("an abort", self.now());
        self.wake();
    }
}
