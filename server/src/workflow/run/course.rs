//! One run, from its first step to its last, and the watch that is kept over its set meanwhile.

use std::pin::pin;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Instant;

use crtbench_proto::v1::run_event::Event;
use crtbench_proto::v1::{self, Role, RunEnding};
use futures_util::future::{Either, join, select};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::bench::{Bench, Job, Outcome};
use super::hold::{Hold, Members};
use super::modes::Modes;
use crate::device::{Command, Context, EXPECTED_TRIP, Receipt, Request, State};
use crate::model::entry::Entry;
use crate::model::{self, Kind, Model, Setback, Turn};
use crate::text;

pub(super) struct Course<'a, B> {
    pub hold: Hold<'a, B>,
    pub bench: &'a B,
    pub model: &'a Model,
    /// Each request dates from then, so the devices refuse to switch on after any later Stop.
    asked_at: Mutex<Instant>,
    /// How many of its devices have been initialized, so that their states are this set's.
    pub initialized: AtomicUsize,
    /// For each device: whether it was tripped already, perhaps by a set that has gone.
    were_tripped: Vec<bool>,
    /// A hold-down test has passed, and the run itself has stopped the set.
    has_stopped: AtomicBool,
    /// The first thing that went wrong outside a step. The Stops that follow must not hide it.
    mishap: OnceLock<Setback>,
    pub halted: CancellationToken,
    step: Mutex<Option<v1::Step>>,
}

/// Takes a run, whose beginning is on record, to its end.
pub(crate) async fn drive<B: Bench>(
    bench: &B,
    (run, members): (v1::Run, &Members),
    model: &Model,
    asked_at: Instant,
) -> v1::RunResult {
    let began = bench.now();
    let course = Course {
        hold: Hold::new(bench, run, members),
        bench,
        model,
        asked_at: Mutex::new(asked_at),
        initialized: 0.into(),
        were_tripped: members.devices.iter().map(|it| bench.look(it).state.is_tripped()).collect(),
        has_stopped: false.into(),
        mishap: OnceLock::new(),
        halted: CancellationToken::new(),
        step: Mutex::default(),
    };
    let steps = course.take_steps_watched().await;
    let steps = steps.map(|()| model).map_err(|setback| (setback, course.step.lock().take()));
    Box::pin(course.hold.let_go(steps, Some(began))).await
}

impl<B: Bench> Course<'_, B> {
    /// On a mishap the set is stopped at once. The step in hand is not dropped, since it may have
    /// something to put back, or a write to finish.
    async fn take_steps_watched(&self) -> Result<(), Setback> {
        // The future is large, and a debug build would copy it up the stack at each level.
        let (steps, watch) =
            (Box::pin(self.take_steps()), pin!(self.bench.until(|| self.mishap())));
        let taken = match select(watch, steps).await {
            Either::Right((taken, _)) => taken,
            Either::Left((mishap, steps)) => {
                self.halted.cancel();
                join(self.hold.stop(&mishap.cause), steps).await.1
            }
        };
        taken.map_err(|own| self.explain(own)).and_then(|()| self.check())
    }

    async fn take_steps(&self) -> Result<(), Setback> {
        self.check()?;
        self.note(self.hold.take().await?);
        let mut modes = Modes::initialize(self).await?;
        self.check()?;
        for (place, turn) in self.model.turns().into_iter().enumerate() {
            *self.step.lock() = Some(turn.into());
            if turn.step.kind == Kind::Program {
                modes.enter_first(self).await?;
            }
            if let Some(mode) = turn.mode {
                modes.enter(self, mode).await?;
            }
            if turn.step.kind == Kind::Program || turn.step.action.is_hold_down_test() {
                modes.update_modes_not_entered(self).await?;
            }
            self.take_turn(place, turn, &mut modes).await?;
        }
        *self.step.lock() = None;
        modes.update_modes_not_entered(self).await?;
        self.read_statuses().await
    }

    async fn take_turn(
        &self,
        place: usize,
        turn: Turn<'_>,
        modes: &mut Modes,
    ) -> Result<(), Setback> {
        let adjusted = turn.step.action.adjusted();
        let before = adjusted.map(|place| (place, self.bench.look(self.name(place)).settings));
        for attempt in 1.. {
            if turn.step.kind == Kind::Program {
                // What the record has against the unit is no fault of this step.
                let step = self.step.lock().take();
                self.read_statuses().await?;
                model::judge(self.model, place, &self.bench.report().await?, &self.hold.run)?;
                *self.step.lock() = step;
            }
            let Err(setback) = self.attempt(turn, attempt, modes).await? else { break };
            let is_last = attempt > turn.step.retries;
            if setback.is_final() || self.mishap().is_some() || (is_last && !turn.step.is_optional)
            {
                return Err(setback);
            }
            // A Start that fails ends in the device's own Stop, which is not to refuse the next.
            // Anybody else's Stop before now is a mishap.
            let now = self.bench.now();
            self.check()?;
            *self.asked_at.lock() = now;
            if is_last {
                break;
            }
        }
        match before {
            Some((place, before)) => modes.share_common_fields(self, place, &before).await,
            None => Ok(()),
        }
    }

    /// Gives how the step went. It is an error if that cannot be recorded.
    async fn attempt(
        &self,
        turn: Turn<'_>,
        attempt: u32,
        modes: &mut Modes,
    ) -> Result<Outcome, Setback> {
        self.check()?;
        let (step, began) = (Some(v1::Step::from(turn)), self.bench.now());
        self.bench.tell(Event::StepBegan(v1::StepBegan { step: step.clone(), attempt }));
        let outcome = Box::pin(self.perform(turn, modes)).await.map_err(|own| self.explain(own));
        let (ending, summary) = match &outcome {
            Ok(summary) => (RunEnding::Passed, text::reveal(&text::clip(summary, 1000))),
            Err(setback) => (setback.ending, setback.cause.clone()),
        };
        let (ending, duration) = (ending.into(), (self.bench.now() - began).try_into().ok());
        let mut result = v1::StepResult { step, attempt, ending, summary, duration, seq: 0 };
        let recorded = self.bench.record(Entry::step(self.hold.run.id, &result)).await;
        result.seq = *recorded.as_ref().unwrap_or(&0);
        self.bench.tell(Event::StepEnded(result));
        recorded?;
        Ok(outcome)
    }

    /// Otherwise a trip since the last poll would go unseen.
    async fn read_statuses(&self) -> Result<(), Setback> {
        if !self.has_stopped.load(Ordering::Relaxed) {
            for device in &self.hold.members.devices {
                self.bench.read_status(device).await?;
            }
        }
        self.check()
    }

    fn mishap(&self) -> Option<Setback> {
        if let (None, Some(found)) = (self.mishap.get(), self.find_mishap()) {
            let _ = self.mishap.set(found);
        }
        self.mishap.get().cloned()
    }

    fn find_mishap(&self) -> Option<Setback> {
        let has_stopped = self.has_stopped.load(Ordering::Relaxed);
        let devices = &self.hold.members.devices;
        let initialized = self.initialized.load(Ordering::Relaxed);
        let states = devices.iter().take(initialized);
        let faults = states.filter_map(|device| match self.bench.look(device).state {
            State::Tripped { cause, .. } if cause != EXPECTED_TRIP => {
                Some(Setback::trip(format!("{device} tripped: {cause}")))
            }
            State::Stale { cause, .. } if !has_stopped => {
                Some(Setback::station_fault(format!("{device} went stale: {cause}")))
            }
            State::Tripped { .. } | State::Stale { .. } => None,
            State::Uninitialized | State::Stopped | State::Running => None,
        });
        // Initialize lights some chips. Whose trip this is, the record will say.
        let rest = devices.iter().zip(&self.were_tripped).skip(initialized);
        let early_trips =
            rest.filter(|(_, was_tripped)| !**was_tripped).filter_map(|(device, _)| {
                let State::Tripped { cause, .. } = self.bench.look(device).state else {
                    return None;
                };
                Some(Setback::station_fault(format!(
                    "{device} tripped before it was initialized: {cause}"
                )))
            });
        let stop =
            || self.bench.stopped().filter(|_| !has_stopped).map(|it| format!("{it} was stopped"));
        let is_lost = |member: &&String| {
            let held = self.bench.look(member).lease.map(|lease| lease.id);
            self.hold.lease_of(member).is_some_and(|own| held != Some(own))
        };
        let lost = || {
            self.hold.members.all().find(is_lost).map(|it| format!("its lease on {it} was broken"))
        };
        let abort = || self.bench.called_off().or_else(stop).or_else(lost).map(Setback::aborted);
        faults.chain(early_trips).min_by_key(|setback| !setback.is_trip).or_else(abort)
    }

    /// Which says more: a step's own setback, or a mishap that came with it.
    fn explain(&self, own: Setback) -> Setback {
        let Some(mishap) = self.mishap() else { return own };
        let keeps_own = match mishap.ending {
            _ if mishap.is_trip || own.is_trip => !mishap.is_trip,
            // A hold-down test that fails stops its device.
            RunEnding::Aborted => own.ending == RunEnding::Failed,
            other => own.ending == other,
        };
        if keeps_own { own } else { mishap }
    }

    pub fn check(&self) -> Result<(), Setback> {
        self.mishap().map_or(Ok(()), Err)
    }

    /// Stops the whole set, and lets the steps that need no picture go on.
    pub async fn stop_for_good(&self, why: &str) {
        self.has_stopped.store(true, Ordering::Relaxed);
        self.hold.stop(why).await;
    }

    pub fn name(&self, device: usize) -> &str {
        &self.model.devices[device].name
    }

    pub fn note(&self, note: String) {
        if !note.is_empty() {
            self.bench.tell(Event::Note(note));
        }
    }

    /// The context of the run's next request, unless the run is over. Whatever it asks, an engineer
    /// has put into the model, so it has an engineer's role whoever started it.
    pub fn context(&self, member: &str) -> Result<Context, Setback> {
        self.check()?;
        let step = self.step.lock().as_ref().map(|step| format!("step {}", step.name));
        Ok(Context {
            role: Role::Engineer,
            lease: self.hold.lease_of(member),
            first_tried: Some(*self.asked_at.lock()),
            ..self.hold.context(step.as_deref().unwrap_or("the run begins"))
        })
    }

    pub fn job(&self, device: usize) -> Result<Job<'_>, Setback> {
        let device = self.name(device);
        Ok(Job { device, context: self.context(device)?, halted: &self.halted })
    }

    pub async fn submit(&self, device: usize, command: Command) -> Result<Receipt, Setback> {
        let Job { device, context, .. } = self.job(device)?;
        Ok(self.bench.submit(device, Request { command, context }).await?)
    }
}
