//! A machine with its disk, its bus and its chip, and the steps that they can take.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crtbench_proto::v1::Role;
use jiff::Timestamp;

use super::checker::{Checker, Verdict};
use super::disk::{Disk, Written};
use crate::bus::sim::Silicon;
use crate::chip::{Reading, Settings};
use crate::device::{
    Background, BusError, Call, CallId, Command, Context, Effect, Event, Facts, Fetch, Machine,
    Now, OpId, ProcedureStep, Request, Revocable, Spec, StreamId, Transfer, Warrant,
};
use crate::unit::{self, Report, Review};

/// Longer than a full queue of Starts that each wait in vain, and the slowest retry of a Stop.
const QUIET: Duration = Duration::from_secs(1000);

/// One thing that can happen.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Step {
    /// The bus makes its next transaction. A write that times out reaches the chip all the same.
    Transact(Option<BusError>),
    Commit,
    FailCommit,
    LookUp {
        can_read: bool,
    },
    /// The machine hears the oldest answer of the bus, or of the log.
    HearBus,
    HearLog,
    /// Time passes until the machine's timer.
    Timer,
    Trip,
    Power(bool),
    /// The chip loses its registers, too briefly for any poll to see.
    Dip,
    Crash {
        is_power_cut: bool,
    },
    Shutdown,
}

#[derive(Clone, Hash)]
enum Work {
    Send(Transfer),
    Read(Fetch),
}

#[derive(Clone, Hash)]
struct BusJob {
    work: Work,
    /// The permit that it was given. A Stop needs none.
    permit: Option<u64>,
}

/// What the server's process holds, and a crash loses.
#[derive(Clone, Hash)]
struct Process {
    machine: Machine,
    timer: Option<Instant>,
    bus: VecDeque<BusJob>,
    permit: u64,
    is_permit_cancelled: bool,
    look_ups: VecDeque<(OpId, String)>,
    bus_answers: VecDeque<Event>,
    log_answers: VecDeque<Event>,
    published: Facts,
}

impl Process {
    fn new(machine: Machine) -> Self {
        let (bus, look_ups, bus_answers, log_answers) = Default::default();
        let published = machine.facts().clone();
        let (timer, permit, is_permit_cancelled) = (None, 0, false);
        Self {
            machine,
            timer,
            bus,
            permit,
            is_permit_cancelled,
            look_ups,
            bus_answers,
            log_answers,
            published,
        }
    }
}

#[derive(Clone)]
pub(super) struct World {
    pub spec: Arc<Spec>,
    pub now: Now,
    pub chip: Silicon,
    pub disk: Disk,
    pub checker: Checker,
    /// How many events the machine has handled.
    pub events: u64,
    /// Whether to print each event and its effects.
    pub is_traced: bool,
    /// Present if it is one of a station's several: the replies and the news that have not been
    /// passed on yet. Such a machine stays closed until the station calls `exit`.
    pub outbox: Option<Vec<Effect>>,
    process: Process,
}

impl World {
    /// Any `origin` gives the same run.
    pub fn new(spec: Arc<Spec>, origin: Instant) -> Self {
        let now = Now { instant: origin, utc: Timestamp::UNIX_EPOCH };
        let mut world = Self {
            chip: Silicon::new(spec.chip().name, origin).unwrap(),
            disk: Disk::default(),
            checker: Checker::new(spec.clone()),
            events: 0,
            is_traced: false,
            outbox: None,
            process: Process::new(Machine::new(spec.clone(), None, now)),
            spec,
            now,
        };
        world.handle(Event::Timer).unwrap();
        world
    }

    /// The device as a client's Get shows it.
    pub fn published(&self) -> &Facts {
        &self.process.published
    }

    pub fn timer(&self) -> Option<Instant> {
        self.process.timer
    }

    /// The steps that need no fault and no time.
    pub fn ready(&self) -> impl Iterator<Item = Step> + use<> {
        let Process { bus, look_ups, bus_answers, log_answers, .. } = &self.process;
        let steps = [
            (Step::HearBus, !bus_answers.is_empty()),
            (Step::HearLog, !log_answers.is_empty()),
            (Step::Transact(None), !bus.is_empty()),
            (Step::Commit, self.disk.has_work()),
            (Step::LookUp { can_read: true }, !look_ups.is_empty()),
        ];
        steps.into_iter().filter_map(|(step, is_ready)| is_ready.then_some(step))
    }

    /// Lets time pass, but never beyond the machine's timer.
    pub fn pass_time(&mut self, until: Instant) -> Verdict {
        let until = self.timer().map_or(until, |timer| timer.min(until)).max(self.now.instant);
        self.now = Now { instant: until, utc: self.now.utc + (until - self.now.instant) };
        self.chip.set_time(until);
        self.checker.check_deadlines(until)
    }

    /// A request arrives. Its reason tells it from every other, bar a repeat of itself.
    pub fn call(&mut self, id: CallId, request: Request, stream: Option<StreamId>) -> Verdict {
        self.call_with(id, request, stream, None)
    }

    /// As `call`, for a request that may be a step of a procedure.
    pub fn call_with(
        &mut self,
        id: CallId,
        request: Request,
        stream: Option<StreamId>,
        step: Option<Box<ProcedureStep>>,
    ) -> Verdict {
        let earlier_values = match &request.command {
            Command::BeginUnit(serial) => {
                let mut own =
                    self.disk.records.iter().rev().filter(|each| each.intent.unit == *serial);
                own.find_map(|record| unit::settings_after(record)).unwrap_or_default()
            }
            _ => Settings::new(),
        };
        let review = matches!(request.command, Command::EndUnit(..)).then(|| {
            let (mut report, facts) = (Report::default(), self.published());
            let own = self.disk.records.iter().filter(|each| each.intent.unit == facts.unit);
            own.for_each(|record| report.add(record));
            let mut review = Review::new(&report, &self.spec.station, &self.spec.name);
            review.saw_trip = facts.state().is_tripped();
            Box::new(review)
        });
        let background = Background { earlier_values, review, step, ..Background::default() };
        self.call_as_given(Call { id, request, stream, background })
    }

    pub fn call_as_given(&mut self, call: Call) -> Verdict {
        self.checker.called(call.id, &call.request, self.now);
        self.handle(Event::Request(Box::new(call)))
    }

    pub fn read_status(&mut self, id: CallId) -> Verdict {
        self.checker.asked_for_status(id);
        self.handle(Event::ReadStatus(id))
    }

    pub fn renew(&mut self, id: u64, caller: &str) -> bool {
        self.process.machine.renew(id, caller, self.now).is_ok()
    }

    pub fn take(&mut self, step: Step) -> Verdict {
        if self.is_traced {
            println!("{:.6} {step:?}", self.now.utc);
        }
        let process = &mut self.process;
        match step {
            Step::Transact(fault) => self.transact(fault),
            Step::Commit => self.commit()?,
            Step::FailCommit => process.log_answers.extend(self.disk.fail()),
            Step::LookUp { can_read } => {
                let Some((op, id)) = process.look_ups.pop_front() else { return Ok(()) };
                let found = can_read.then(|| self.disk.find(&id)).ok_or("it is damaged".into());
                self.handle(Event::Found(op, found))?;
            }
            Step::HearBus => {
                process.bus_answers.pop_front().map_or(Ok(()), |each| self.handle(each))?
            }
            Step::HearLog => {
                process.log_answers.pop_front().map_or(Ok(()), |each| self.handle(each))?
            }
            Step::Timer => {
                let Some(time) = self.timer() else { return Ok(()) };
                self.pass_time(time)?;
                self.process.timer = None;
                self.handle(Event::Timer)?;
            }
            Step::Trip => self.chip.trip(),
            Step::Power(on) => self.chip.set_power(on),
            Step::Dip => [false, true].into_iter().for_each(|on| self.chip.set_power(on)),
            Step::Crash { is_power_cut } => self.restart(is_power_cut)?,
            Step::Shutdown => self.handle(Event::Shutdown)?,
        }
        Ok(())
    }

    pub fn handle(&mut self, event: Event) -> Verdict {
        self.events += 1;
        if self.is_traced {
            println!("  event {event:?}");
        }
        for effect in self.process.machine.handle(self.now, event) {
            if self.is_traced {
                println!("    {effect:?}");
            }
            self.carry_out(effect)?;
        }
        if self.is_closed() && self.outbox.is_none() { self.exit() } else { Ok(()) }
    }

    pub fn is_closed(&self) -> bool {
        self.process.machine.is_closed()
    }

    /// The server closes its log and ends, and the next one starts.
    pub fn exit(&mut self) -> Verdict {
        while self.disk.has_work() {
            self.commit()?;
        }
        self.checker.exited()?;
        self.restart(false)
    }

    /// Mends every fault and lets the world come to rest. Nothing may then be left undone.
    pub fn settle(&mut self) -> Verdict {
        self.chip.set_power(true);
        let end = self.now.instant + QUIET;
        loop {
            self.run_ready(true)?;
            let verdict = self.checker.check_all_done();
            if verdict.is_ok() || self.timer().is_none_or(|time| time > end) {
                return verdict;
            }
            self.take(Step::Timer)?;
        }
    }

    /// With a sound bus, a Stop must switch the chip off even though the disk never answers.
    pub fn stop_past_a_hung_disk(&mut self, id: CallId) -> Verdict {
        self.chip.set_power(true);
        let (caller, reason) = ("viewer".into(), format!("Stop {id:?}"));
        let context = Context { caller, reason, role: Role::Viewer, ..Context::default() };
        self.call(id, Request { command: Command::Stop, context }, None)?;
        let restarts = self.checker.restarts;
        loop {
            self.run_ready(false)?;
            if !self.checker.is_waiting(id) {
                let is_off = !self.chip.outputs_on() || self.checker.restarts != restarts;
                return is_off.then_some(()).ok_or("unsent Stop: a hung disk held it up".into());
            }
            self.timer().ok_or("unsent Stop: it waits for a hung disk for ever")?;
            self.take(Step::Timer)?;
        }
    }

    pub fn run_ready(&mut self, with_disk: bool) -> Verdict {
        let is_allowed =
            |step: &Step| with_disk || !matches!(step, Step::Commit | Step::LookUp { .. });
        while let Some(step) = self.ready().find(is_allowed) {
            self.take(step)?;
        }
        Ok(())
    }

    fn carry_out(&mut self, effect: Effect) -> Verdict {
        if let Some(outbox) = &mut self.outbox
            && matches!(effect, Effect::Reply(..) | Effect::ReplyStatus(..) | Effect::Publish(..))
        {
            outbox.push(effect.clone());
        }
        let process = &mut self.process;
        let permit = |for_stop: bool| (!for_stop).then_some(process.permit);
        match effect {
            Effect::Append(append) => self.disk.queue.push_back(append),
            Effect::LookUp(op, id) => process.look_ups.push_back((op, id)),
            Effect::Transmit(writes, warrant) => {
                let (revocable, permit) = match warrant {
                    Warrant::Synced(revocable) => (revocable, permit(false)),
                    Warrant::Stop => (Revocable::Never, permit(true)),
                };
                process.bus.push_back(BusJob {
                    work: Work::Send(Transfer::new(writes, revocable)),
                    permit,
                });
            }
            Effect::Read { retries, for_stop } => {
                let permit = permit(for_stop);
                process.bus.push_back(BusJob { work: Work::Read(Fetch::new(retries)), permit });
            }
            Effect::Revoke => {
                (process.permit, process.is_permit_cancelled) = (process.permit + 1, false)
            }
            Effect::Reply(id, reply) => self.checker.replied(id, &reply, &self.disk.records)?,
            Effect::ReplyStatus(id, _) => self.checker.answered(id).map(drop)?,
            Effect::Publish(facts, _) => process.published = *facts,
            Effect::PublishStatus(_) => {}
            Effect::Wake(time) => process.timer = Some(time),
        }
        Ok(())
    }

    fn transact(&mut self, fault: Option<BusError>) {
        let process = &mut self.process;
        let Some(BusJob { work, permit }) = process.bus.pop_front() else { return };
        let is_revoked =
            permit.is_some_and(|own| own != process.permit || process.is_permit_cancelled);
        let rest = match work {
            Work::Send(mut transfer) => {
                if let Some(bytes) = transfer.next(is_revoked) {
                    let result = match fault {
                        None => self.chip.receive(bytes),
                        Some(BusError::Timeout) => {
                            self.chip.receive(bytes).and(Err(BusError::Timeout))
                        }
                        Some(error) => Err(error),
                    };
                    self.checker.wrote(bytes, result.is_ok(), self.disk.records.len());
                    transfer.take(result);
                }
                if transfer.next(is_revoked).is_none() {
                    process.is_permit_cancelled |= !is_revoked && transfer.revokes_the_rest();
                    return process.bus_answers.push_back(Event::Sent(transfer.finish()));
                }
                Work::Send(transfer)
            }
            Work::Read(mut fetch) => {
                let mut bytes = vec![0; self.spec.chip().map.status_length()];
                let result = fault.map_or_else(|| self.chip.transmit(&mut bytes), Err);
                let result = result.map(|()| Reading(bytes));
                self.checker.read(&result, self.now);
                if !result.as_ref().is_err_and(|error| fetch.retry(error, is_revoked)) {
                    return process.bus_answers.push_back(Event::Status(result));
                }
                Work::Read(fetch)
            }
        };
        process.bus.push_front(BusJob { work: rest, permit });
    }

    fn commit(&mut self) -> Verdict {
        let mut written = Vec::new();
        self.process.log_answers.extend(self.disk.commit(&mut written));
        self.check_written(written)
    }

    pub fn commit_oldest_deferred(&mut self) -> Verdict {
        let mut written = Vec::new();
        self.disk.commit_oldest_deferred(&mut written);
        self.check_written(written)
    }

    fn check_written(&mut self, written: Vec<Written>) -> Verdict {
        written.into_iter().try_for_each(|each| match each {
            Written::Intent(record) => self.checker.logged_intent(&record),
            Written::Outcome(record) => self.checker.logged_outcome(&record),
        })
    }

    fn restart(&mut self, is_power_cut: bool) -> Verdict {
        let was_behind = self.disk.has_work();
        let saved = self.disk.crash(is_power_cut);
        self.checker.restarted(self.disk.finished(), was_behind)?;
        self.process = Process::new(Machine::new(self.spec.clone(), saved, self.now));
        self.handle(Event::Timer)
    }
}

impl std::hash::Hash for World {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        (self.now, &self.chip, &self.disk, &self.checker, &self.process).hash(hasher);
    }
}
