//! One alignment, from its first record to its verdict.

use std::sync::Arc;

use crtbench_proto::Named;
use crtbench_proto::v1::{self, AlignEnding, ErrorReason};
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio_util::sync::CancellationToken;

use super::meter::{self, Ask, Meter};
use super::{Conclusion, Halt};
use crate::align::{Next, Obstacle, Recipe, Solver};
use crate::audit::{Document, Measurement};
use crate::chip::{Assignment, Code, Field, Image, Settings};
use crate::device::{AlignAction, AlignStep, Command, Failure, Receipt, State};
use crate::runtime::{Context, Device, Request, Runtime, View};
use crate::text;
use crate::workflow::tasks::carry_on;

pub(super) struct Run {
    runtime: Arc<Runtime>,
    device: Arc<Device>,
    recipe: Recipe,
    meter: Meter,
    context: Context,
    solver: Arc<Mutex<Solver>>,
    /// The device as it was at first.
    start: View,
    /// The registers as this alignment has left them.
    image: Image,
    stopped: CancellationToken,
    winding_up: CancellationToken,
    readings: u32,
    last_reading: Vec<Measurement>,
    _turn: OwnedSemaphorePermit,
}

/// Sensitivities belong to a chip and to what a recipe turns and reads, whatever its aims.
fn key(device: &Device, recipe: &Recipe) -> String {
    let (chip, is_simulated) = (device.identity.chassis.chip.name, device.identity.sim.is_some());
    let controls: Vec<_> = recipe.controls.iter().map(|field| &field.name).collect();
    let targets: Vec<_> = recipe.targets.iter().map(|(name, _)| name).collect();
    format!(
        "sensitivities/{}",
        serde_json::json!([chip, is_simulated, recipe.name, controls, targets])
    )
}

fn halt(failure: Failure) -> Halt {
    let ending = match failure.reason {
        ErrorReason::Tripped => AlignEnding::Tripped,
        ErrorReason::Interrupted | ErrorReason::ShuttingDown => AlignEnding::Interrupted,
        _ => AlignEnding::WriteFailed,
    };
    (ending, failure.cause().to_owned())
}

impl Run {
    pub async fn new(
        runtime: Arc<Runtime>,
        device: Arc<Device>,
        recipe: Recipe,
        meter: Meter,
        context: Context,
        turn: OwnedSemaphorePermit,
        winding_up: CancellationToken,
    ) -> Result<Self, Failure> {
        let stored: Option<Option<_>> =
            runtime.read_log().await?.0.document(&key(&device, &recipe)).await?;
        let (stopped, start) = (device.next_stop(), device.view());
        let problem =
            recipe.problem(&device.identity.chassis, |field| start.shadow.sent.get(field));
        Ok(Self {
            solver: Arc::new(Mutex::new(Solver::new(problem, stored.flatten().as_ref()))),
            image: start.shadow.sent.clone(),
            runtime,
            device,
            recipe,
            meter,
            context,
            start,
            stopped,
            winding_up,
            readings: 0,
            last_reading: Vec::new(),
            _turn: turn,
        })
    }

    pub async fn begin(&mut self) -> Result<(), Failure> {
        let codes = self.settings().into_iter().map(|(name, code)| format!("{name}={code}"));
        let receipt = self.submit(AlignAction::Begin, vec![("from", text::list(codes))]).await?;
        carry_on(&mut self.context, &receipt, "alignment").map(drop)
    }

    pub async fn complete(mut self) -> Conclusion {
        let (ending, cause, restored, seq) = match self.converge().await {
            Ok(seq) => (AlignEnding::Passed, String::new(), false, seq),
            Err((ending, mut cause)) => {
                let restored = self.restore().await;
                cause += &match &restored {
                    Ok(()) => ". The controls are as they were".to_owned(),
                    Err((_, why)) => format!(". The starting values could not be put back: {why}"),
                };
                let seq = self.record_verdict(AlignAction::Fail, ending, &cause).await;
                (ending, cause, restored.is_ok(), seq.unwrap_or_default())
            }
        };
        let learnt = self.solver.lock().to_store(ending == AlignEnding::Passed);
        let log = &self.runtime.recorder.log;
        log.remember(Document::new(key(&self.device, &self.recipe), &learnt));
        log.sync().await;
        self.image = self.device.view().shadow.sent;
        Conclusion {
            ending,
            cause,
            settings: self.settings(),
            recipe: self.recipe.name,
            readings: self.readings,
            measurements: self.last_reading,
            restored,
            used_stored: self.solver.lock().trusts_stored(),
            seq,
        }
    }

    /// Gives the record of the pass.
    async fn converge(&mut self) -> Result<u64, Halt> {
        loop {
            let values = self.read().await?;
            self.readings += 1;
            self.last_reading = meter::measurements(&self.recipe, values.iter().copied());
            let details = vec![("reading", self.readings.to_string())];
            self.submit(AlignAction::Reading(self.last_reading.clone()), details)
                .await
                .map_err(halt)?;
            // On a thread of its own, since a large recipe would hold up the other workflows.
            let solver = self.solver.clone();
            let next = tokio::task::spawn_blocking(move || solver.lock().take(&values)).await;
            match next.map_err(|_| halt(Failure::shutting_down()))? {
                Next::Read(setting) => {
                    let codes = setting.into_iter().map(i32::cast_unsigned).collect();
                    self.write(codes, AlignAction::Write, Vec::new()).await?;
                }
                Next::Met => {
                    return self.record_verdict(AlignAction::Pass, AlignEnding::Passed, "").await;
                }
                Next::GiveUp(obstacle) => return Err(self.explain(obstacle)),
            }
        }
    }

    /// A trip or a Stop ends the wait for the meter.
    async fn read(&mut self) -> Result<Vec<f64>, Halt> {
        let aims = self.recipe.targets.iter().map(|(_, target)| target.value);
        let targets = meter::measurements(&self.recipe, aims);
        let ask = Ask { number: self.readings + 1, settings: self.settings(), targets };
        let (device, chip) = (&self.device, self.device.identity.chassis.chip);
        let mishap = async {
            let (_, mut changes) = device.subscribe();
            loop {
                let state = device.view().state;
                state.require_untripped(chip).and_then(|()| state.require_known(chip))?;
                if self.start.state == State::Running && state != State::Running {
                    return Err(Failure::new(ErrorReason::Interrupted, "the device was stopped"));
                }
                let _ = changes.recv().await;
            }
        };
        let interrupted = |cause: &str| Err((AlignEnding::Interrupted, cause.to_owned()));
        let values = tokio::select! {
            biased;
            failed = mishap => failed.map_err(halt),
            () = self.stopped.cancelled() => interrupted("the device was stopped"),
            () = self.winding_up.cancelled() => interrupted("the server is shutting down"),
            values = self.meter.read(&self.recipe, ask, &self.start) => values,
        }?;
        // Otherwise a trip since the last poll would pass for a bad reading, or go unseen by a pass.
        device.read_status().await.map_err(halt)?;
        Ok(values)
    }

    async fn write(
        &mut self,
        codes: Vec<Code>,
        action: fn(Vec<Assignment>) -> AlignAction,
        details: Vec<(&'static str, String)>,
    ) -> Result<(), Halt> {
        let mut changes: Vec<_> = self.recipe.controls.iter().copied().zip(codes).collect();
        changes.retain(|(field, code)| self.image.get(field) != *code);
        if changes.is_empty() {
            return Ok(());
        }
        let assign = |&(field, code): &(&Field, Code)| Assignment::code(field, code);
        let sent = self.submit(action(changes.iter().map(assign).collect()), details).await;
        // Only a refusal is sure to have sent nothing.
        let reason = sent.as_ref().err().map(|failure| failure.reason);
        if matches!(reason, None | Some(ErrorReason::InDoubt | ErrorReason::BusFault)) {
            changes.into_iter().for_each(|(field, code)| self.image.set(field, code));
        }
        sent.map(drop).map_err(halt)
    }

    async fn restore(&mut self) -> Result<(), Halt> {
        let codes_in = |image: &Image| -> Vec<_> {
            self.recipe.controls.iter().map(|field| image.get(field)).collect()
        };
        let (codes, now) = (codes_in(&self.start.shadow.sent), self.device.view());
        // With nothing to send, the device would not be asked.
        if codes == codes_in(&self.image)
            && (codes != codes_in(&now.shadow.sent) || now.unit != self.start.unit)
        {
            return Err((AlignEnding::Interrupted, "somebody else changed them meanwhile".into()));
        }
        self.write(codes, AlignAction::Restore, vec![("back_to", "the start".into())]).await
    }

    async fn record_verdict(
        &mut self,
        action: AlignAction,
        ending: AlignEnding,
        cause: &str,
    ) -> Result<u64, Halt> {
        let verdict = if ending == AlignEnding::Passed { "pass" } else { "fail" };
        let mut details =
            vec![("verdict", verdict.into()), ("readings", self.readings.to_string())];
        if !cause.is_empty() {
            details.extend([("ending", ending.name()), ("cause", cause.to_owned())]);
        }
        self.submit(action, details).await.map(|receipt| receipt.record.seq).map_err(halt)
    }

    async fn submit(
        &mut self,
        action: AlignAction,
        mut details: Vec<(&'static str, String)>,
    ) -> Result<Receipt, Failure> {
        // Any control may sway a reading, but only its own stand in the way of putting those back.
        let fields = match action {
            AlignAction::Restore(_) => self.recipe.controls.clone(),
            _ => self.device.identity.chassis.chip.map.controls.iter().collect(),
        };
        let expected =
            fields.into_iter().map(|field| (field.name.clone(), self.image.get(field))).collect();
        details.push(("recipe", self.recipe.name.clone()));
        let (unit, mode) = (self.start.unit.clone(), self.start.mode.clone());
        let command = Command::Align(Box::new(AlignStep { action, expected, unit, mode, details }));
        let request = Request { command, context: self.context.clone() };
        self.runtime.submit(&self.device.identity.name, request).await
    }

    fn settings(&self) -> Settings {
        self.recipe
            .controls
            .iter()
            .map(|field| (field.name.clone(), self.image.get(field)))
            .collect()
    }

    fn explain(&self, obstacle: Obstacle) -> Halt {
        let control = |index: usize| &self.recipe.controls[index].name;
        match obstacle {
            Obstacle::Unreachable { target, nearest, at_limits } => {
                let (name, aim) = &self.recipe.targets[target];
                let nearest = v1::Measurement::from(meter::measurement(name, aim, nearest));
                let limits = match text::list(at_limits.into_iter().map(control)) {
                    none if none.is_empty() => none,
                    names => format!(", with {names} at a limit"),
                };
                let cause = format!(
                    "{name} cannot be brought to {} ± {}: at the best setting it read {}{limits}",
                    aim.value,
                    aim.tolerance,
                    nearest.rounded()
                );
                (AlignEnding::Unreachable, cause)
            }
            Obstacle::NoEffect(index) => {
                let hint = match self.start.state {
                    State::Running => "check the meter and the recipe",
                    _ => "the device is stopped, so there may be no picture",
                };
                (
                    AlignEnding::NoEffect,
                    format!("{} has no effect on any reading; {hint}", control(index)),
                )
            }
            Obstacle::OutOfReadings => {
                let cause =
                    format!("the targets were not surely met in {} readings", self.readings);
                (AlignEnding::OutOfReadings, cause)
            }
        }
    }
}
