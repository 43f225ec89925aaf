//! One alignment, from its first record to its verdict.

use std::time::Duration;

use crtbench_proto::Named;
use crtbench_proto::v1::{AlignEnding, ErrorReason};
use serde_json::json;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::meter::{Ask, Meter, hung_up};
use super::search::{Request, Search};
use super::steps::{Steps, halt};
use super::{Conclusion, Halt, Progress, Reader, Taken, explain};
use crate::align::{Memory, Verdict, WarmUp};
use crate::audit::{Document, Measurement};
use crate::device::{AlignAction, Failure, State};

/// With no `settle_ms`, patience still lengthens a wait by this.
const LEAST_PATIENCE: Duration = Duration::from_millis(2);
const MOST_NOTES: usize = 16;

pub(super) struct Run {
    steps: Steps,
    reader: Reader,
    memory: Memory,
    used_stored: bool,
    stopped: CancellationToken,
    winding_up: CancellationToken,
    readings: u32,
    last_reading: Vec<Measurement>,
    notes: Vec<String>,
    _turn: OwnedSemaphorePermit,
}

/// Where the station keeps the sensitivities, and the meter's habits. Sensitivities belong to a chip
/// and to what a recipe turns and reads, whatever its aims. Habits belong to a meter as well.
fn keys(Steps { device, recipe, .. }: &Steps, reader: &Reader) -> [String; 2] {
    let (chip, is_simulated) = (device.identity.chassis.chip.name, device.identity.sim.is_some());
    let controls: Vec<_> = recipe.controls.iter().map(|field| &field.name).collect();
    let targets: Vec<_> = recipe.targets.iter().map(|(name, _)| name).collect();
    let meter = match reader {
        Reader::Caller(Meter::Remote { .. }) => ["caller", &device.identity.name],
        Reader::Caller(Meter::Simulated) => ["simulator", ""],
        Reader::Station(meter, _) => ["station", meter.name()],
    };
    let task = json!([chip, is_simulated, recipe.name, controls, targets]);
    [format!("sensitivities/{task}"), format!("habits/{}", json!([meter, task]))]
}

impl Run {
    pub async fn new(
        steps: Steps,
        reader: Reader,
        turn: OwnedSemaphorePermit,
        winding_up: CancellationToken,
    ) -> Result<Self, Failure> {
        let stopped = steps.device.next_stop();
        let ([sensitivities, habits], (mut log, _slot)) =
            (keys(&steps, &reader), steps.runtime.read_log().await?);
        let memory = Memory {
            sensitivities: log.document::<Option<_>>(&sensitivities).await?.flatten(),
            habits: log.document(&habits).await?.unwrap_or_default(),
        };
        Ok(Self {
            steps,
            reader,
            used_stored: memory.sensitivities.is_some(),
            memory,
            stopped,
            winding_up,
            readings: 0,
            last_reading: Vec::new(),
            notes: Vec::new(),
            _turn: turn,
        })
    }

    pub async fn begin(&mut self) -> Result<(), Failure> {
        self.steps.begin().await
    }

    pub async fn complete<T>(mut self, finish: fn(Conclusion, Vec<String>) -> T) -> T {
        let (ending, cause, restored, seq) = match self.align().await {
            Ok(seq) => (AlignEnding::Passed, String::new(), false, seq),
            Err((ending, mut cause)) => {
                let restored = self.steps.restore_controls().await;
                cause += &match &restored {
                    Ok(()) => ". The controls are as they were".to_owned(),
                    Err((_, why)) => format!(". The starting values could not be put back: {why}"),
                };
                if let Err((_, why)) = self.steps.restore_conditions().await {
                    cause += &format!(". The recipe's conditions could not be put back: {why}");
                }
                let seq = self.record_verdict(AlignAction::Fail, ending, &cause).await;
                (ending, cause, restored.is_ok(), seq.unwrap_or_default())
            }
        };
        let ([sensitivities, habits], log) =
            (keys(&self.steps, &self.reader), &self.steps.runtime.recorder.log);
        log.remember(Document::new(sensitivities, &self.memory.sensitivities));
        log.remember(Document::new(habits, &self.memory.habits));
        log.sync().await;
        let conclusion = Conclusion {
            ending,
            cause,
            settings: self.steps.settings_on_device(),
            recipe: self.steps.recipe.name,
            readings: self.readings,
            measurements: self.last_reading,
            restored,
            used_stored: self.used_stored,
            seq,
        };
        finish(conclusion, self.notes)
    }

    /// Gives the record of the pass.
    async fn align(&mut self) -> Result<u64, Halt> {
        self.steps.hold_conditions().await?;
        if let Some(warm_up) = self.steps.recipe.warm_up {
            self.warm_up(warm_up).await?;
        }
        self.converge().await?;
        self.steps.restore_conditions().await?;
        self.record_verdict(AlignAction::Pass, AlignEnding::Passed, "").await
    }

    async fn warm_up(&mut self, warm_up: WarmUp) -> Result<(), Halt> {
        let task = self.steps.task();
        let (began, mut wait, mut readings) =
            (Instant::now(), self.steps.recipe.settle, Vec::new());
        while !warm_up.is_over(&task, &readings) {
            if began.elapsed() > warm_up.timeout && readings.len() >= WarmUp::READINGS {
                let why = format!("the set was still warming up after {:?}", warm_up.timeout);
                return Err(explain::not_steady(&why));
            }
            readings.push(self.read(wait, false, Some(("warm_up", "true".into()))).await?);
            wait = warm_up.period();
        }
        Ok(())
    }

    async fn converge(&mut self) -> Result<(), Halt> {
        let mut search = Search::begin(self.steps.task(), self.memory.clone());
        let served = self.serve(&mut search).await;
        let shutting_down = || halt(Failure::shutting_down());
        let (outcome, memory) = search.end().await.ok_or_else(shutting_down)?;
        (self.memory, self.used_stored) = (memory, outcome.used_stored);
        if let Some(fault) =
            outcome.noticed.filter(|&fault| outcome.verdict != Verdict::NotSteady(fault))
        {
            self.notes.push(format!("it took more readings, because {}", explain::fault(fault)));
        }
        served?;
        match outcome.verdict {
            Verdict::Pass => Ok(()),
            Verdict::Fail(obstacle) => Err(explain::obstacle(&self.steps, obstacle, self.readings)),
            Verdict::NotSteady(fault) => Err(explain::not_steady(explain::fault(fault))),
            Verdict::Abandoned => Err(shutting_down()),
        }
    }

    async fn serve(&mut self, search: &mut Search) -> Result<(), Halt> {
        while let Some(Request { setting, care, reply }) = search.next().await {
            self.steps.turn_to(&setting).await?;
            let settle = self.steps.recipe.settle;
            let wait = settle + settle.max(LEAST_PATIENCE) * care.patience;
            let _ = reply.send(self.read(wait, care.is_doubted, None).await?);
        }
        Ok(())
    }

    /// Takes a reading, and records it.
    async fn read(
        &mut self,
        wait: Duration,
        is_doubted: bool,
        detail: Option<(&'static str, String)>,
    ) -> Result<Vec<f64>, Halt> {
        let Taken { values, mut details, mut warnings } =
            self.take_reading(wait, is_doubted).await?;
        self.readings += 1;
        self.last_reading = self.measurements(values.iter().copied());
        details.push(("reading", self.readings.to_string()));
        details.extend(detail);
        details.extend(
            (wait != self.steps.recipe.settle).then(|| ("waited_ms", wait.as_millis().to_string())),
        );
        warnings.dedup();
        details.extend((!warnings.is_empty()).then(|| ("warnings", warnings.join("; "))));
        self.steps
            .record(AlignAction::Reading(self.last_reading.clone()), details)
            .await
            .map_err(halt)?;
        for warning in warnings {
            if self.notes.len() < MOST_NOTES && !self.notes.contains(&warning) {
                self.notes.push(warning);
            }
        }
        if let Reader::Station(_, progress) = &self.reader {
            let (settings, measurements) = (self.steps.settings(), self.last_reading.clone());
            let _ = progress.send(Progress { number: self.readings, settings, measurements });
        }
        Ok(values)
    }

    /// A trip or a Stop ends the wait for the meter.
    async fn take_reading(&mut self, wait: Duration, is_doubted: bool) -> Result<Taken, Halt> {
        let Steps { recipe, device, start, .. } = &self.steps;
        let targets = self.measurements(recipe.targets.iter().map(|(_, target)| target.value));
        let ask =
            (wait, Ask { number: self.readings + 1, settings: self.steps.settings(), targets });
        let chip = device.identity.chassis.chip;
        let mishap = async {
            let (_, mut changes) = device.subscribe();
            loop {
                let state = device.view().state;
                state.require_untripped(chip).and_then(|()| state.require_known(chip))?;
                if start.state == State::Running && state != State::Running {
                    return Err(Failure::new(ErrorReason::Interrupted, "the device was stopped"));
                }
                let _ = changes.recv().await;
            }
        };
        let reading = async {
            match &mut self.reader {
                Reader::Caller(meter) => {
                    Ok(Taken { values: meter.read(recipe, ask, start).await?, ..Taken::default() })
                }
                Reader::Station(meter, progress) => {
                    tokio::select! {
                        biased;
                        () = progress.closed() => Err(hung_up()),
                        taken = meter.read(ask, start, is_doubted) => taken,
                    }
                }
            }
        };
        let interrupted = |cause: &str| Err((AlignEnding::Interrupted, cause.to_owned()));
        let taken = tokio::select! {
            biased;
            failed = mishap => failed.map_err(halt),
            () = self.stopped.cancelled() => interrupted("the device was stopped"),
            () = self.winding_up.cancelled() => interrupted("the server is shutting down"),
            taken = reading => taken,
        }?;
        // Otherwise a trip since the last poll would pass for a bad reading, or go unseen by a pass.
        device.read_status().await.map_err(halt)?;
        Ok(taken)
    }

    fn measurements(&self, values: impl Iterator<Item = f64>) -> Vec<Measurement> {
        let criteria = self.steps.recipe.criteria.iter();
        criteria.zip(values).map(|(own, value)| own.measurement(value)).collect()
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
        details.extend((!self.notes.is_empty()).then(|| ("notes", self.notes.join(". "))));
        self.steps.record(action, details).await.map(|receipt| receipt.record.seq).map_err(halt)
    }
}
