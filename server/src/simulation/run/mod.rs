//! Whole runs in virtual time. One seed picks a model, the units that go through it one after
//! another, all that befalls them, and every delay.
//!
//! | module | is |
//! |---|---|
//! | `models` | the random models |
//! | `station`, `log` | the devices' real machines, with one clock and one log |
//! | `bench`, `stand_ins` | what the run's real core is given to work with |
//! | `mishaps` | what befalls it |
//! | `watch`, `checker` | the rules during a run, and after it |
//!
//! `CRTBENCH_MODELS` and `CRTBENCH_SEED` change how many seeds are tried and where they begin.
//! `CRTBENCH_TRACE=1` prints the model and each step.

mod bench;
mod checker;
mod log;
mod mishaps;
mod models;
mod stand_ins;
mod station;
mod watch;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bench::Simulated;
use checker::Checker;
use crtbench_proto::Named;
use crtbench_proto::v1::{self, RunEnding};
use mishaps::Mishaps;
use models::Outline;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use stand_ins::Truth;
use station::{Due, Station, Turn};
use watch::Watch;

use super::checker::{Verdict, digest};
use super::health::{BusHealth, millis};
use super::{POLICY, knob};
use crate::chip::Chassis;
use crate::device::{Command, EXPECTED_TRIP, Spec};
use crate::model::Model;
use crate::model::entry::{self, Entry};
use crate::record::{Ending, Record};
use crate::workflow::run::bench::Bench;
use crate::workflow::run::course::drive;
use crate::workflow::run::hold::{Members, recover};

const RUNS_OF_A_MODEL: usize = 4;
/// Far longer than any model and its mishaps take.
const PATIENCE: Duration = Duration::from_secs(300);

type Tally = BTreeMap<String, u64>;

/// One model on one station.
struct Shift {
    outline: Outline,
    model: Model,
    specs: Vec<Arc<Spec>>,
    station: RefCell<Station>,
}

impl Shift {
    fn new(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let (outline, model) = models::generate(&mut random);
        if knob("CRTBENCH_TRACE", 0) == 1 {
            println!("{}", outline.text);
        }
        let spec = |device: &models::Device| {
            let (station, name, bus) = (station::NAME.into(), device.name.clone(), "bus".into());
            let chassis = Chassis::unlimited(device.chip);
            Arc::new(Spec { station, name, bus, chassis, simulated: true, policy: POLICY })
        };
        let specs: Vec<_> = outline.devices.iter().map(spec).collect();
        Self { station: Station::new(&specs, random).into(), outline, model, specs }
    }

    fn work(&self, tally: &mut Tally) {
        let mut unit = 0;
        for turn in 0..RUNS_OF_A_MODEL {
            let is_retest = turn > 0 && self.station.borrow_mut().random.random_ratio(2, 3);
            unit += u32::from(!is_retest);
            self.prepare(is_retest);
            let ending = self.run(&format!("SN-{unit}"), tally);
            add(tally, format!("runs: {}", ending.name()), 1);
            add(tally, "retests that passed", (is_retest && ending == RunEnding::Passed).into());
        }
        let station = self.station.borrow();
        add(tally, "events", station.worlds.iter().map(|world| world.events).sum());
        for line in station.lines(1) {
            let is_done = line.record.outcome.as_ref().is_some_and(|it| it.result == Ending::Ok);
            add(tally, format!("done: {}", line.record.intent.action), is_done.into());
            let has_passed = line.is(entry::STEP) && line.detail("ending") == "passed";
            add(tally, format!("steps passed: {}", line.detail("do")), has_passed.into());
            add(tally, "passes on a retry", (has_passed && line.detail("attempt") != "1").into());
            add(tally, "findings excused", (!line.detail("accepted_by").is_empty()).into());
        }
    }

    /// The operator plugs a set in, or leaves it there for a retest, and has any trip reset.
    fn prepare(&self, is_retest: bool) {
        let station = &mut *self.station.borrow_mut();
        station.watch = Watch::new(self.specs.len());
        if !is_retest || station.worlds.iter().any(|world| world.chip.is_tripped()) {
            let gap = millis(&mut station.random, &[200, 200, 3200]);
            let end = station.now() + gap;
            station.buses.fill((BusHealth::Unpowered, end));
            station.idle(gap);
        }
        station.idle(2 * POLICY.poll);
        for (place, spec) in self.specs.iter().enumerate() {
            let state = station.worlds[place].published().state();
            let is_resettable = spec.chip().protection().is_some_and(|latch| latch.resettable);
            if is_resettable && state.is_tripped() && state.cause() != EXPECTED_TRIP {
                station.call_as_stranger(place, Command::ResetProtection);
            }
            let warm_up = millis(&mut station.random, &[0, 50, 300]);
            station.worlds[place].chip.set_warm_up(warm_up);
        }
        settle(station);
        station.watch = Watch::new(self.specs.len());
        station.lag = Duration::from_micros(*[50, 50, 2000].choose(&mut station.random).unwrap());
    }

    fn run(&self, serial: &str, tally: &mut Tally) -> RunEnding {
        let bench = self.bench(serial);
        let (run, asked_at) = (self.begin(&bench), bench.now());
        let devices = self.specs.iter().map(|spec| spec.name.clone()).collect();
        let members = Members { devices, ..Members::default() };
        let rate = *[0.0, 0.005, 0.02, 0.02].choose(&mut bench.station().random).unwrap();
        let end_weight = *[2.0, 20.0].choose(&mut bench.station().random).unwrap();
        bench.station().mishaps = Mishaps { rate, end_weight, left: 4, ..Mishaps::default() };

        let driving = drive(&bench, (run.clone(), &members), &self.model, asked_at);
        let mut told = Vec::from_iter(self.attend(driving));
        let mut restarts = 0;
        while self.is_to_be_recovered(&run, &mut restarts) {
            let report = bench.station().report(serial);
            let recovery = recover(&bench, (run.clone(), &members), Some(&self.model), &report);
            told.extend(self.attend(recovery));
            add(tally, "recoveries", 1);
        }

        let (station, truth) = (&mut *bench.station(), bench.truth.borrow());
        station.mishaps.left = 0;
        station.call_off(&Due::Mishap);
        settle(station);
        station.mishaps.so_far.iter().for_each(|it| add(tally, format!("mishaps: {it:?}"), 1));
        for (step, flaw) in &truth.attempts {
            flaw.inspect(|flaw| add(tally, format!("flaws: {flaw:?} in {}", step.kind), 1));
        }
        let warnings = told.iter().flat_map(|it| &it.run).flat_map(|run| &run.warnings);
        add(
            tally,
            "Stops left owed",
            warnings.filter(|it| it.starts_with("its outputs")).count() as u64,
        );
        Checker::new(station, &self.outline, &truth, &run).check(&told)
    }

    fn bench<'a>(&'a self, serial: &'a str) -> Simulated<'a> {
        let flaw_rate =
            *[0.0, 0.0, 0.2, 0.5].choose(&mut self.station.borrow_mut().random).unwrap();
        let denials = self.outline.steps.iter().filter(|step| step.wants_no);
        let denials = denials.map(|step| step.name.clone()).collect();
        let truth = Truth { flaw_rate, denials, ..Truth::default() }.into();
        Simulated { station: &self.station, specs: &self.specs, serial, truth }
    }

    fn begin(&self, bench: &Simulated) -> v1::Run {
        let about = v1::Run { model: self.model.name.clone(), version: 1, ..Default::default() };
        let seq = self.complete(bench.record(Entry::begin(&about))).unwrap().unwrap();
        let station = bench.station();
        entry::begun(&Record { seq, ..station.lines(seq).next().unwrap().record.clone() })
    }

    /// Gives the run's result, unless the server went down first.
    fn attend(&self, run: impl Future<Output = v1::RunResult>) -> Option<v1::RunResult> {
        let result = self.complete(run)?;
        let station = &mut *self.station.borrow_mut();
        checker::check_outputs(station, &result);
        if station.mishaps.is_shutting_down {
            station.plan(Due::Close, Duration::ZERO);
            while station.advance() != Turn::Dies {}
        }
        Some(result)
    }

    /// The executor. The station says when the work may have something to do, so it needs no waker.
    fn complete<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let (mut work, mut turn) = (Box::pin(work), Turn::Runs);
        let end = self.station.borrow().now() + PATIENCE;
        while turn != Turn::Dies {
            if turn == Turn::Runs
                && let Poll::Ready(done) =
                    work.as_mut().poll(&mut Context::from_waker(Waker::noop()))
            {
                return Some(done);
            }
            let mut station = self.station.borrow_mut();
            assert!(station.now() < end, "endless run: it is still going after {PATIENCE:?}");
            turn = station.advance();
        }
        None
    }

    /// Whether a new server has started, and finds the run open.
    fn is_to_be_recovered(&self, run: &v1::Run, known: &mut u32) -> bool {
        let station = self.station.borrow();
        let is_new = std::mem::replace(known, station.mishaps.restarts) != station.mishaps.restarts;
        is_new && station.lines(run.id).all(|line| !line.is(entry::END))
    }
}

/// Waits until every fault has gone and each device has done all that it owes.
fn settle(station: &mut Station) {
    let end = station.now() + PATIENCE;
    let mended = station.buses.iter().map(|bus| bus.1).fold(station.disk.1, Ord::max);
    loop {
        station.idle(POLICY.poll / 2);
        let done = station.worlds.iter().try_for_each(|world| world.checker.check_all_done());
        let is_busy = station.log.has_work() || station.now() <= mended;
        if (done.is_ok() && !is_busy) || station.now() > end {
            return require(done);
        }
    }
}

/// For the rules that each device's own checker keeps.
#[track_caller]
fn require(verdict: Verdict) {
    verdict.unwrap_or_else(|breach| panic!("{breach}"));
}

fn add(tally: &mut Tally, what: impl Into<String>, count: u64) {
    if count > 0 {
        *tally.entry(what.into()).or_default() += count;
    }
}

#[test]
fn no_run_leaves_an_output_on_or_gives_a_false_pass() {
    let (first, mut tally) = (knob("CRTBENCH_SEED", 1), Tally::new());
    for seed in first..first + knob("CRTBENCH_MODELS", 80) {
        let worked = catch_unwind(AssertUnwindSafe(|| Shift::new(seed).work(&mut tally)));
        assert!(worked.is_ok(), "replay it with CRTBENCH_SEED={seed}");
    }
    println!("from seed {first}: {tally:#?}");

    // Runs that never got far would break no rule either.
    let groups = [
        ("runs", "passed, failed, station_fault, aborted"),
        (
            "steps passed",
            "start, set, wait, align, measure, ask, procedure, load, program, restore",
        ),
        (
            "done",
            "trip, stale, lease_break, reset_protection, select_mode, load_mode, service_start",
        ),
        ("flaws", "BadSet in ask, BadSet in align, BadSet in measure, BadSet in procedure"),
        ("flaws", "BadStation in ask, BadStation in measure, BadStation in program"),
    ];
    let grouped = groups
        .iter()
        .flat_map(|(group, all)| all.split(", ").map(move |it| format!("{group}: {it}")));
    let mishaps = mishaps::ALL.iter().map(|(it, _)| format!("mishaps: {it:?}"));
    let others = [
        "recoveries",
        "retests that passed",
        "passes on a retry",
        "findings excused",
        "Stops left owed",
    ];
    for seen in grouped.chain(mishaps).chain(others.map(Into::into)) {
        assert!(tally.contains_key(&seen), "the runs had no `{seen}`");
    }
}

#[test]
fn a_seed_replays_its_runs_exactly() {
    let log = |seed| {
        let shift = Shift::new(seed);
        shift.work(&mut Tally::new());
        let station = shift.station.borrow();
        digest(&station.lines(1).map(|line| line.record).collect::<Vec<_>>())
    };
    assert_eq!(log(7), log(7));
    assert_ne!(log(7), log(12));
}
