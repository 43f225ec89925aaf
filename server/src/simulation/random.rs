//! Runs in which one seed picks the chip, the policy, the requests, the faults and every delay.
//!
//! `CRTBENCH_EVENTS` and `CRTBENCH_SEED` change how long they go on and where they begin.
//! `CRTBENCH_TRACE=1` prints each step.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use crtbench_proto::Named;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::checker::{Verdict, digest};
use super::health::{BusHealth, DiskHealth, about, delay, millis, spoil};
use super::traffic::{ROLES, Traffic};
use super::world::{Step, World};
use super::{knob, spec};
use crate::chip::Chip;
use crate::device::{Action, OnFindings, Policy};
use crate::record::{Delivery, Ending};

/// The events of one run, before it is brought to rest.
const RUN_LENGTH: u64 = 2500;

#[derive(Debug)]
enum Mishap {
    Disk(DiskHealth),
    Bus(BusHealth),
    Step(Step),
}

/// One step of an operator's routine.
enum Chore {
    Call(&'static str),
    Suffer(Mishap, Duration),
}

type Tally = BTreeMap<String, u64>;

struct Run {
    world: World,
    random: StdRng,
    traffic: Traffic,
    /// Each with the time at which it mends.
    disk: (DiskHealth, Instant),
    bus: (BusHealth, Instant),
    /// The mean times between requests and between mishaps.
    pace: (Duration, Duration),
    next_request: Instant,
    next_mishap: Instant,
    /// When each step that is ready will be taken.
    scheduled: Vec<(Step, Instant)>,
    routine: VecDeque<Chore>,
    mishaps: Vec<String>,
}

impl Run {
    fn new(seed: u64) -> Self {
        let (mut random, origin) = (StdRng::seed_from_u64(seed), Instant::now());
        let mut action = || if random.random_ratio(1, 5) { Action::Hold } else { Action::Stop };
        let policy = Policy {
            on_shutdown: action(),
            on_lease_expiry: action(),
            poll: millis(&mut random, &[10, 100, 100, 1000]),
            lease_required: random.random_ratio(1, 8),
            unit_required: random.random_ratio(1, 8),
            on_findings: if random.random_ratio(1, 4) {
                OnFindings::Refuse
            } else {
                OnFindings::Mark
            },
        };
        let chip = &Chip::all()[seed as usize % Chip::all().len()];
        let mut world = World::new(spec(chip, policy), origin);
        world.chip.set_warm_up(millis(&mut random, &[0, 0, 50, 300]));
        world.is_traced = knob("CRTBENCH_TRACE", 0) == 1;
        let request_gap = millis(&mut random, &[1, 5, 20, 100]);
        Self {
            world,
            traffic: Traffic::new(chip, &mut random),
            disk: (DiskHealth::Sound, origin),
            bus: (BusHealth::Sound, origin),
            pace: (request_gap, request_gap * *[4, 15, 60].choose(&mut random).unwrap()),
            next_request: origin,
            next_mishap: origin + request_gap,
            scheduled: Vec::new(),
            routine: VecDeque::new(),
            mishaps: Vec::new(),
            random,
        }
    }

    fn complete(&mut self) -> Verdict {
        while self.world.events < RUN_LENGTH {
            let restarts = self.world.checker.restarts;
            self.advance()?;
            if self.world.checker.restarts != restarts {
                self.traffic.reconnect();
            }
        }
        // A Stop would pay any that is owed, so half of the runs end without one.
        if self.random.random_bool(0.5) && self.world.checker.calls_waiting() < 20 {
            self.world.stop_past_a_hung_disk(self.traffic.next_call())?;
        }
        self.world.settle()
    }

    /// Takes whichever step is due first.
    fn advance(&mut self) -> Verdict {
        let ready: Vec<_> = self.world.ready().collect();
        self.scheduled.retain(|(step, _)| ready.contains(step));
        for step in ready {
            if self.scheduled.iter().all(|(known, _)| *known != step) {
                let now = self.world.now.instant;
                let time = now + delay(&step, self.disk, self.bus.0, now, &mut self.random);
                self.scheduled.push((step, time));
            }
        }
        let times = self.scheduled.iter().map(|(_, time)| *time);
        let next = times.chain([self.next_request, self.next_mishap]).min().unwrap();
        if self.world.timer().is_some_and(|timer| timer <= next) {
            return self.world.take(Step::Timer);
        }
        self.world.pass_time(next)?;
        self.mend(next)?;
        if let Some(place) = self.scheduled.iter().position(|(_, time)| *time == next) {
            let step = self.scheduled.remove(place).0;
            let step = spoil(step, self.disk.0, self.bus.0, &mut self.random);
            return self.world.take(step);
        }
        if next == self.next_request {
            self.next_request = next + about(&mut self.random, self.pace.0);
            if !self.routine.is_empty() && self.random.random_ratio(9, 10) {
                return self.go_on_with_routine();
            }
            // Clients mostly wait for their answers, but now and then they fill the queue.
            let is_patient =
                self.pace.0 > Duration::from_millis(1) || self.next_request < self.disk.1;
            if is_patient
                && self.world.checker.calls_waiting() > 6
                && self.random.random_ratio(19, 20)
            {
                return Ok(());
            }
            return self.traffic.act(&mut self.world, &mut self.random);
        }
        self.next_mishap = next + about(&mut self.random, self.pace.1);
        self.mishap()
    }

    fn mishap(&mut self) -> Verdict {
        // Mostly short beside the time between mishaps, so that requests get through.
        let spell = match self.random.random_ratio(1, 12) {
            true => millis(&mut self.random, &[700, 2000, 6000]),
            false => about(&mut self.random, self.pace.1 / 2),
        };
        let has_latch = self.world.spec.chip().protection().is_some();
        let mishap = match self.random.random_range(0..18) {
            0 => Mishap::Disk(DiskHealth::Slow),
            1 => Mishap::Disk(DiskHealth::Failing),
            2 => Mishap::Disk(DiskHealth::Hung),
            3..6 => Mishap::Bus(BusHealth::Flaky),
            6 | 7 => Mishap::Bus(BusHealth::Open),
            8 => Mishap::Bus(BusHealth::Stuck),
            9 => Mishap::Bus(BusHealth::Unpowered),
            10 if has_latch => Mishap::Step(Step::Trip),
            10..13 => Mishap::Step(Step::Dip),
            13 | 14 => Mishap::Step(Step::Crash { is_power_cut: self.random.random() }),
            15 => Mishap::Step(Step::Shutdown),
            _ => {
                self.routine = self.change_of_set(spell);
                return Ok(());
            }
        };
        self.suffer(mishap, spell)
    }

    /// What an operator does between two sets, with steps forgotten, and perhaps with only a loose
    /// plug in place of a new set. Chance alone seldom puts these in order.
    fn change_of_set(&mut self, gap: Duration) -> VecDeque<Chore> {
        let silence = if self.random.random() { BusHealth::Open } else { BusHealth::Unpowered };
        let last = match self.random.random_ratio(1, 3) {
            true => Chore::Suffer(Mishap::Step(Step::Shutdown), Duration::ZERO),
            false => Chore::Call("Initialize"),
        };
        let (stop, end, begin) = (Chore::Call("Stop"), Chore::Call("End"), Chore::Call("Begin"));
        let chores = [stop, end, Chore::Suffer(Mishap::Bus(silence), gap), begin, last];
        chores.into_iter().filter(|_| self.random.random_ratio(4, 5)).collect()
    }

    /// The operator waits for each answer, and for the set to be plugged in.
    fn go_on_with_routine(&mut self) -> Verdict {
        if self.world.checker.calls_waiting() > 0 {
            return Ok(());
        }
        let chore = match self.bus.0 {
            BusHealth::Open | BusHealth::Unpowered => Some(Chore::Call("ReadStatus")),
            _ => self.routine.pop_front(),
        };
        match chore.expect("a routine is under way") {
            Chore::Call(name) => self.traffic.call_by_name(name, &mut self.world, &mut self.random),
            Chore::Suffer(mishap, spell) => self.suffer(mishap, spell),
        }
    }

    fn suffer(&mut self, mishap: Mishap, spell: Duration) -> Verdict {
        let end = self.world.now.instant + spell;
        self.mishaps.push(format!("{mishap:?}"));
        match mishap {
            Mishap::Disk(health) => self.disk = (health, end),
            Mishap::Bus(health) => self.bus = (health, end),
            Mishap::Step(step) => return self.world.take(step),
        }
        self.world.take(Step::Power(self.bus.0 != BusHealth::Unpowered))
    }

    fn mend(&mut self, now: Instant) -> Verdict {
        if self.disk.1 <= now {
            self.disk.0 = DiskHealth::Sound;
        }
        if self.bus.1 <= now {
            self.bus.0 = BusHealth::Sound;
        }
        if self.bus.0 != BusHealth::Unpowered && !self.world.chip.is_powered() {
            self.world.take(Step::Power(true))?;
        }
        Ok(())
    }

    /// Adds what happened, and the fields that were sent.
    fn count(&self, tally: &mut Tally, fields: &mut BTreeSet<(&'static str, String)>) {
        let mut add = |what: &str, count: u64| match tally.get_mut(what) {
            Some(sum) => *sum += count,
            None => _ = tally.insert(what.to_owned(), count),
        };
        add("events", self.world.events);
        add("runs", 1);
        self.mishaps.iter().for_each(|name| add(&format!("mishaps: {name}"), 1));
        for record in &self.world.disk.records {
            add("records", 1);
            let (intent, Some(outcome)) = (&record.intent, &record.outcome) else {
                add("records in doubt", 1);
                continue;
            };
            let tried = outcome.writes.iter().filter(|each| each.outcome != Delivery::NotSent);
            add("writes", tried.map(|each| 1 + u64::from(each.retries)).sum());
            if outcome.result != Ending::Ok {
                add(&format!("errors: {}", outcome.error_reason), 1);
                continue;
            }
            add(&format!("done: {}", intent.action), 1);
            add(&format!("done by: {}", intent.caller), 1);
            add("Stops that were tried again", intent.details.contains_key("retry").into());
            let set = intent.changes.iter().filter(|_| intent.action == "set");
            fields.extend(set.map(|change| (self.world.spec.chip().name, change.field.clone())));
        }
    }
}

#[test]
fn no_seed_breaks_a_rule() {
    let (events, first) = (knob("CRTBENCH_EVENTS", 800_000), knob("CRTBENCH_SEED", 1));
    let (mut tally, mut fields) = Default::default();
    for seed in first.. {
        let mut run = Run::new(seed);
        run.complete().unwrap_or_else(|breach| panic!("CRTBENCH_SEED={seed}: {breach}"));
        run.count(&mut tally, &mut fields);
        if tally["events"] >= events {
            break;
        }
    }
    println!("from seed {first}: {tally:#?}");

    // A run that never got far would break no rule either.
    let actions = "align align_begin align_end align_reading detect_sync initialize lease_acquire \
        lease_break lease_expire lease_release load_mode measure procedure procedure_begin \
        procedure_end procedure_put_back reset_protection resync select_mode service_start \
        set stale start stop trip undo unit_begin unit_end unit_restore";
    let errors = "bus_fault denied expired_in_queue interrupted lease_ended lease_held \
        log_unavailable request_id_reused stale tripped";
    let done = actions.split(' ').map(|action| format!("done: {action}"));
    let roles = ROLES.iter().map(|role| format!("done by: {}", role.name()));
    for seen in done.chain(roles).chain(errors.split(' ').map(|each| format!("errors: {each}"))) {
        assert!(tally.contains_key(&seen), "the runs had no `{seen}`");
    }
    for chip in Chip::all() {
        for field in chip.map.controls.iter().filter(|field| field.is_settable()) {
            let key = (chip.name, field.name.clone());
            assert!(fields.contains(&key), "the runs never set {key:?}");
        }
    }
}

#[test]
fn a_seed_replays_its_run_exactly() {
    let log = |seed| {
        let mut run = Run::new(seed);
        run.complete().unwrap();
        (run.world.events, digest(&run.world.disk.records))
    };
    assert_eq!(log(7), log(7));
    assert_ne!(log(7), log(12));
}
