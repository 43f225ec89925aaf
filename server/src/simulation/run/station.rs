//! Several devices and their one log, in one virtual time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;

use super::log::{Line, Log, Note};
use super::mishaps::Mishaps;
use super::require;
use super::watch::Watch;
use crate::device::{CallId, Command, Effect, Failure, Receipt, Request, Spec};
use crate::record::Record;
use crate::simulation::health::{BusHealth, DiskHealth, about, delay, spoil};
use crate::simulation::knob;
use crate::simulation::world::{Step, World};
use crate::unit::{Report, ReportBuilder, Scope};

pub(super) const NAME: &str = "sim";

pub(super) enum Answer {
    Reply(Result<Receipt, Failure>),
    Status(Result<(), Failure>),
    /// A note's seq, if it was written.
    Noted(Option<u64>),
}

/// Something that is to happen at a set time.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Due {
    Device(usize, Step),
    Commit,
    /// The run's thread gets its turn.
    Run,
    /// A sleep ends.
    Alarm,
    Mishap,
    /// A shutdown has waited long enough for the run.
    Close,
    Exit,
}

/// What a step of the station means for the run.
#[derive(PartialEq)]
pub(super) enum Turn {
    Waits,
    Runs,
    /// The server has gone, and the next one has started.
    Dies,
}

pub(super) struct Station {
    pub random: StdRng,
    pub worlds: Vec<World>,
    pub log: Log,
    /// Each with the time at which it mends. Every device has a bus of its own.
    pub disk: (DiskHealth, Instant),
    pub buses: Vec<(BusHealth, Instant)>,
    pub mishaps: Mishaps,
    pub watch: Watch,
    pub answers: BTreeMap<CallId, Answer>,
    /// The calls of other people that have had no answer yet.
    pub strangers: BTreeSet<CallId>,
    /// How long the run's thread takes to hear of anything, on average.
    pub lag: Duration,
    agenda: Vec<(Due, Instant)>,
    last_call: u64,
}

impl Station {
    pub fn new(specs: &[Arc<Spec>], random: StdRng) -> Self {
        let origin = Instant::now();
        let mut worlds: Vec<_> = specs.iter().map(|it| World::new(it.clone(), origin)).collect();
        for world in &mut worlds {
            (world.outbox, world.is_traced) = (Some(Vec::new()), knob("CRTBENCH_TRACE", 0) == 1);
        }
        Self {
            random,
            log: Log::default(),
            disk: (DiskHealth::Sound, origin),
            buses: vec![(BusHealth::Sound, origin); worlds.len()],
            mishaps: Mishaps::default(),
            watch: Watch::new(worlds.len()),
            answers: BTreeMap::new(),
            strangers: BTreeSet::new(),
            lag: Duration::from_micros(100),
            agenda: Vec::new(),
            last_call: 0,
            worlds,
        }
    }

    pub fn now(&self) -> Instant {
        self.worlds[0].now.instant
    }

    pub fn plan(&mut self, due: Due, after: Duration) {
        self.agenda.push((due, self.now() + after));
    }

    pub fn call_off(&mut self, due: &Due) {
        self.agenda.retain(|(own, _)| own != due);
    }

    pub fn next_call(&mut self) -> CallId {
        self.last_call += 1;
        CallId(self.last_call)
    }

    /// Readies a request for a device. Its checker tells requests apart by their reasons.
    pub fn admit(&mut self, place: usize, request: &mut Request) -> CallId {
        let call = self.next_call();
        request.context.reason += &format!(" (call {})", call.0);
        if matches!(request.command, Command::Stop) {
            self.watch.stop_arrives(place, self.now());
            self.wake();
        }
        call
    }

    pub fn note(&mut self, record: Record, is_kept: bool) -> CallId {
        let call = self.next_call();
        self.log.add(Note { call, record, is_kept });
        call
    }

    pub fn lines(&self, first: u64) -> impl Iterator<Item = Line<'_>> {
        self.log.since(first, &self.worlds)
    }

    pub fn report(&self, serial: &str) -> Report {
        let mut report = ReportBuilder::new(Scope::VisitsAndValues);
        for Line { seq, record, .. } in self.lines(1).filter(|it| it.record.intent.unit == serial) {
            report.add(&Record { seq, ..record.clone() });
        }
        report.finish()
    }

    /// Does something to one device, and passes on what comes of it.
    pub fn with(&mut self, place: usize, act: impl FnOnce(&mut World) -> Result<(), String>) {
        require(act(&mut self.worlds[place]));
        self.log.follow(place, &self.worlds[place]);
        for effect in self.worlds[place].outbox.replace(Vec::new()).unwrap_or_default() {
            if let Effect::Reply(call, reply) = effect {
                self.strangers.remove(&call);
                self.answers.insert(call, Answer::Reply(reply));
            } else if let Effect::ReplyStatus(call, reply) = effect {
                self.answers.insert(call, Answer::Status(reply));
            }
            self.wake();
        }
    }

    pub fn wake(&mut self) {
        if !self.is_planned(&Due::Run) {
            let lag = about(&mut self.random, self.lag);
            self.plan(Due::Run, lag);
        }
    }

    /// Takes whichever step is due first.
    pub fn advance(&mut self) -> Turn {
        self.plan_ready_steps();
        let timers = self.worlds.iter().enumerate();
        let timers = timers.filter_map(|(place, world)| Some((world.timer()?, place))).min();
        let first = self.agenda.iter().enumerate().map(|(index, (_, time))| (*time, index)).min();
        let (due, time) = match (timers, first) {
            (_, Some((time, index))) if timers.is_none_or(|(timer, _)| time < timer) => {
                self.agenda.remove(index)
            }
            (Some((time, place)), _) => (Due::Device(place, Step::Timer), time),
            (None, _) => panic!("endless run: it waits for something that will never come"),
        };
        self.worlds.iter_mut().for_each(|world| require(world.pass_time(time)));
        self.mend();
        self.watch.check_stops_are_prompt(&self.worlds);
        match due {
            Due::Device(place, step) => self.take(place, step),
            Due::Commit => self.commit(),
            Due::Run => return Turn::Runs,
            Due::Alarm => self.wake(),
            Due::Mishap => return self.suffer(),
            Due::Close => self.close(),
            Due::Exit => return self.restart(None),
        }
        Turn::Waits
    }

    /// Lets time pass, with no run.
    pub fn idle(&mut self, time: Duration) {
        let end = self.now() + time;
        self.plan(Due::Alarm, time);
        while self.now() < end {
            self.advance();
        }
    }

    /// The server crashes, with a power cut or without, or else it exits. The next one starts.
    pub fn restart(&mut self, crash_is_power_cut: Option<bool>) -> Turn {
        while crash_is_power_cut.is_none() && self.log.has_work() {
            self.log.commit(&mut self.worlds);
        }
        self.log.crash();
        self.agenda.retain(|(due, _)| *due == Due::Mishap);
        for place in 0..self.worlds.len() {
            self.with(place, |world| match crash_is_power_cut {
                Some(is_power_cut) => world.take(Step::Crash { is_power_cut }),
                None => world.exit(),
            });
        }
        self.strangers.clear();
        self.mishaps.forget_server();
        self.watch.has_restarted = true;
        Turn::Dies
    }

    fn close(&mut self) {
        (0..self.worlds.len()).for_each(|place| self.take(place, Step::Shutdown));
    }

    fn is_planned(&self, due: &Due) -> bool {
        self.agenda.iter().any(|(own, _)| own == due)
    }

    fn plan_ready_steps(&mut self) {
        let mut ready = Vec::from_iter(self.log.has_work().then_some((0, Step::Commit)));
        for (place, world) in self.worlds.iter().enumerate() {
            ready.extend(world.ready().filter(|it| *it != Step::Commit).map(|step| (place, step)));
        }
        for (place, step) in ready {
            let due =
                if step == Step::Commit { Due::Commit } else { Due::Device(place, step.clone()) };
            if !self.is_planned(&due) {
                let time =
                    delay(&step, self.disk, self.buses[place].0, self.now(), &mut self.random);
                self.plan(due, time);
            }
        }
        if self.worlds.iter().all(World::is_closed) && !self.is_planned(&Due::Exit) {
            self.plan(Due::Exit, Duration::from_millis(50));
        }
    }

    fn take(&mut self, place: usize, step: Step) {
        let step = spoil(step, self.disk.0, self.buses[place].0, &mut self.random);
        let chip = &self.worlds[place].chip;
        let before = matches!(step, Step::Transact(_)).then(|| chip.clone());
        self.with(place, |world| world.take(step));
        before.inspect(|before| self.watch.transacted(place, before, &self.worlds[place].chip));
    }

    fn commit(&mut self) {
        let first = self.log.len() + 1;
        let noted = match self.disk.0 {
            DiskHealth::Failing => self.log.fail(&mut self.worlds),
            DiskHealth::Sound | DiskHealth::Slow | DiskHealth::Hung => {
                self.log.commit(&mut self.worlds)
            }
        };
        if let Some((call, seq)) = noted {
            self.answers.insert(call, Answer::Noted(seq));
            self.wake();
        }
        if self.lines(first).any(|line| line.is("trip")) {
            self.watch.set_must_stop("a trip", self.now());
        }
    }

    fn mend(&mut self) {
        let now = self.now();
        if self.disk.1 <= now {
            self.disk.0 = DiskHealth::Sound;
        }
        for place in 0..self.worlds.len() {
            if self.buses[place].1 <= now {
                self.buses[place].0 = BusHealth::Sound;
            }
            let has_power = self.buses[place].0 != BusHealth::Unpowered;
            if has_power != self.worlds[place].chip.is_powered() {
                self.worlds[place].chip.set_power(has_power);
                self.watch.power_changes(place, now);
            }
        }
    }
}
