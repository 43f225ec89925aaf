//! Carries out a plan: the intent, then the wire, then the outcome.

use std::time::Duration;

use crtbench_proto::v1::ErrorReason;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::Worker;
use super::status::Alarm;
use crate::audit::{Attempt, Delivery};
use crate::bus::BusError;
use crate::chip::{Plan, Reading, Step, Wait, Write};
use crate::station::device::Job;
use crate::station::wire::{Report, Terms};
use crate::station::{Failure, Receipt, State};
use crate::text;

/// How often a wait looks at the status.
const WAIT_POLL: Duration = Duration::from_millis(10);

/// What a plan is for, which decides the state that it leads to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Goal {
    Adjust,
    Load { leaves_running: bool },
    Start,
    Reset,
}

/// A plan, with what its record and its reply are to say.
pub(super) struct Order {
    pub goal: Goal,
    pub plan: Plan,
    /// The video mode that the values will belong to, if that changes.
    pub mode: Option<String>,
    pub details: Vec<(&'static str, String)>,
    pub note: String,
}

impl Order {
    pub fn new(goal: Goal, plan: Plan) -> Self {
        Self { goal, plan, mode: None, details: Vec::new(), note: String::new() }
    }
}

/// How far a plan got.
#[derive(Default)]
pub(super) struct Progress {
    /// For the writes so far.
    pub attempts: Vec<Attempt>,
    pub status: Option<Reading>,
    /// Whether the outcome has the registers even if nothing was sent.
    pub shows_registers: bool,
    /// Whether it was turned down after its intent and before its first byte.
    pub called_off: bool,
}

impl Progress {
    pub fn touched_the_bus(&self) -> bool {
        self.attempts.iter().any(|attempt| attempt.outcome != Delivery::NotSent)
    }

    /// Which registers went out, for an error's message.
    pub fn account(&self, plan: &Plan) -> String {
        let outcomes = self.attempts.iter().map(|attempt| attempt.outcome);
        let writes: Vec<_> =
            plan.writes().zip(outcomes.chain(std::iter::repeat(Delivery::NotSent))).collect();
        let registers = |wanted: Delivery| {
            let writes = writes.iter().filter(|(_, outcome)| *outcome == wanted);
            let registers =
                writes.flat_map(|(write, _)| (write.bytes[0]..).take(write.bytes.len() - 1));
            Some(text::list(registers.map(|register| format!("{register:02X}h"))))
                .filter(|list| !list.is_empty())
        };
        let [acked, failed, unsent] = [Delivery::Acked, Delivery::Failed, Delivery::NotSent]
            .map(|outcome| registers(outcome).unwrap_or_else(|| "none".into()));
        format!("Registers acknowledged: {acked}; failed: {failed}; not sent: {unsent}")
    }
}

/// A plan in progress.
struct Run {
    goal: Goal,
    was_running: bool,
    /// A Stop cuts a Start short, and waits for anything else: the rest are brief.
    halt: Option<CancellationToken>,
    progress: Progress,
}

impl Worker {
    pub(super) async fn execute(&mut self, job: &Job, order: Order) -> Result<Receipt, Failure> {
        let Order { goal, plan, mode, details, note } = order;
        let mut intent = self.plan_intent(&job.request, &plan);
        intent.mode = mode.unwrap_or(intent.mode);
        intent.add_details(details);
        let planned_in = self.memory.state.clone();
        // If the server dies half-way, the next one must know that the outputs may be on.
        let starting = (goal == Goal::Start).then(|| {
            let mut memory = self.memory.clone();
            memory.state = State::Running;
            memory
        });
        let (mut begun, commit) = self.begin(intent, starting.as_ref());
        begun.seq = match self.patiently(commit).await {
            Ok(seq) => seq,
            Err(cause) => return self.turn_back(&job.request, begun, cause).await,
        };
        if let Err(failure) = self.check_still_stands(&job.request, &planned_in) {
            let progress = Progress { called_off: true, ..Progress::default() };
            return self.answer(begun, progress, Err(failure.on(self.name()))).await;
        }
        let mut run = Run {
            goal,
            was_running: self.memory.state == State::Running,
            halt: (goal == Goal::Start).then(|| job.overtaken.clone()),
            progress: Progress { shows_registers: plan.steps.is_empty(), ..Progress::default() },
        };
        let result = self.run_plan(&mut run, &plan).await;
        let result = self.conclude(&run, &plan, result);
        // Even after a fault: what did go out no longer belongs to the old mode.
        if result.is_ok() || run.progress.touched_the_bus() {
            self.memory.mode.clone_from(&begun.intent.mode);
        }
        Ok(Receipt { note, ..self.answer(begun, run.progress, result).await? })
    }

    async fn run_plan(&mut self, run: &mut Run, plan: &Plan) -> Result<(), Failure> {
        if plan.held.is_some() {
            self.memory.shadow.held.clone_from(&plan.held);
        }
        if run.goal == Goal::Start {
            // A Start can be long, and its outputs are on well before it ends.
            self.memory.state = State::Running;
            self.publish(None);
        }
        for step in &plan.steps {
            match step {
                Step::Send(writes) => {
                    let terms = Terms { halt: run.halt.clone(), ..Terms::default() };
                    let report = self.wire.send(self.chip().map.address(), writes, terms).await;
                    self.take_in(writes, report, &mut run.progress)?;
                }
                Step::Pause(time) => self.pause(run, *time).await?,
                Step::Check => self.check(run).await.map(drop)?,
                Step::Await(wait) => self.wait_for(run, wait).await?,
            }
        }
        Ok(())
    }

    /// Brings the shadow up to date with what the wire did.
    pub(super) fn take_in(
        &mut self,
        writes: &[Write],
        report: Report,
        progress: &mut Progress,
    ) -> Result<(), Failure> {
        let acked =
            report.attempts.iter().take_while(|each| each.outcome == Delivery::Acked).count();
        let map = &self.chip().map;
        for write in &writes[..acked] {
            self.memory.shadow.sent.latch(map, &write.bytes);
        }
        progress.attempts.extend(report.attempts);
        match report.error {
            Some(error) => {
                self.memory.state.doubt(&format!("a write failed ({error})"));
                Err(self.bus_failure(&error))
            }
            None if acked < writes.len() => Err(interrupted()),
            None => Ok(()),
        }
    }

    pub(super) fn bus_failure(&self, error: &BusError) -> Failure {
        let (address, bus) = (self.chip().map.address(), &self.device.identity.bus);
        let message = format!(
            "the chip at {address} on bus `{bus}` failed to answer ({error}); check its power and \
             its wiring, then run Resync or Initialize"
        );
        Failure::new(ErrorReason::BusFault, message)
    }

    async fn pause(&mut self, run: &Run, time: Duration) -> Result<(), Failure> {
        let halt = run.halt.clone().unwrap_or_default();
        halt.run_until_cancelled(sleep(time)).await.ok_or_else(interrupted)?;
        if run.goal == Goal::Start && self.lease_calls_for_stop() {
            return Err(Failure::new(
                ErrorReason::LeaseEnded,
                "the lease expired during the Start",
            ));
        }
        Ok(())
    }

    async fn check(&mut self, run: &mut Run) -> Result<Reading, Failure> {
        let seen = self.read_status(None, false).await.map_err(|error| self.bus_failure(&error))?;
        run.progress.status = Some(seen.reading.clone());
        match (seen.alarm, run.goal) {
            (None, _) | (Some(_), Goal::Reset) => {}
            // The load is about to replace whatever the reset left.
            (Some(Alarm::Reset), Goal::Load { .. }) if !run.was_running => {}
            (Some(Alarm::Reset), _) => self.memory.state.require_known(self.chip())?,
            (Some(Alarm::Trip), _) => self.memory.state.require_untripped(self.chip())?,
        }
        Ok(seen.reading)
    }

    async fn wait_for(&mut self, run: &mut Run, wait: &Wait) -> Result<(), Failure> {
        let Wait { flags, until, within, hint } = *wait;
        let give_up = Instant::now() + within;
        loop {
            let reading = self.check(run).await?;
            let map = &self.chip().map;
            let lagging = text::list(flags.iter().filter(|flag| map.flag(flag, &reading) != until));
            if lagging.is_empty() {
                return Ok(());
            }
            if Instant::now() >= give_up {
                let message = format!("{lagging} did not become {until} within {within:?}; {hint}");
                return Err(Failure::new(ErrorReason::NotReady, message));
            }
            self.pause(run, WAIT_POLL).await?;
        }
    }

    /// Moves to the state that the run has led to.
    fn conclude(
        &mut self,
        run: &Run,
        plan: &Plan,
        result: Result<(), Failure>,
    ) -> Result<(), Failure> {
        if let Err(mut failure) = result {
            match run.goal {
                Goal::Start
                    if !run.progress.touched_the_bus() && self.memory.state == State::Running =>
                {
                    self.memory.state = State::Stopped;
                }
                Goal::Start if run.progress.touched_the_bus() => {
                    self.owe_stop("a Start did not finish")
                }
                Goal::Load { .. } if run.was_running => {
                    self.owe_stop("a load of a running chip failed")
                }
                _ => {}
            }
            if failure.reason == ErrorReason::BusFault {
                failure.message = format!("{}. {}", failure.message, run.progress.account(plan));
            }
            return Err(failure.on(self.name()));
        }
        self.memory.shadow.held.clone_from(&plan.held);
        self.memory.state = match run.goal {
            Goal::Adjust => return Ok(()),
            Goal::Start | Goal::Load { leaves_running: true } => State::Running,
            Goal::Load { leaves_running: false } => State::Stopped,
            Goal::Reset => self.memory.state.after_reset(),
        };
        self.owed_stop = None;
        self.fell_silent = false;
        Ok(())
    }
}

fn interrupted() -> Failure {
    Failure::new(ErrorReason::Interrupted, "a Stop interrupted it")
}
