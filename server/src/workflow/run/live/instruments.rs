//! A run's use of the station's meters and generators, which it shares with other runs.

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use crtbench_proto::v1::run_event::Event;
use crtbench_proto::v1::{self, AlignEnding, ErrorReason, QuestionKind};
use futures_util::StreamExt;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::{Live, by_tokio};
use crate::align::Criterion;
use crate::audit::Measurement;
use crate::device::Failure;
use crate::instrument::{GeneratorInUse, MeterInUse, Subject};
use crate::model::{Instruments, Setback};
use crate::runtime::View;
use crate::text;
use crate::workflow::align::{self, Conclusion, InUse, Progress, Source};
use crate::workflow::run::MODE_PATTERN;
use crate::workflow::run::bench::{Job, Outcome};
use crate::workflow::run::hold::lease_label;

/// How long a run waits for an instrument that somebody else has, and how often it tries.
const LONGEST_WAIT: Duration = Duration::from_secs(600);
const PERIOD: Duration = Duration::from_millis(20);

impl Live {
    pub(super) async fn show(
        &self,
        generator: &str,
        mode: &str,
        job: Job<'_>,
    ) -> Result<(), Setback> {
        let mut generator = self.generator(generator).await?;
        let device = Some(View { mode: mode.into(), ..self.device(job.device).view() });
        let subject = Subject { device, pattern: MODE_PATTERN.into(), ..Subject::default() };
        let shown =
            self.with_prompts(None, Some(generator.clone()), generator.show(&subject)).await?;
        shown.map_err(|error| Setback::station_fault(error.to_string()))
    }

    pub(super) async fn align_with(
        &self,
        recipe: &str,
        only: Option<&[String]>,
        instruments: &Instruments,
        job: Job<'_>,
    ) -> Outcome {
        let taken = job.halted.run_until_cancelled(self.take(instruments)).await;
        let in_use = taken.ok_or_else(|| Setback::aborted("it was cut short"))??;
        let (meter, generator) = (manual_name(&in_use.meter), in_use.generator.clone());
        let (progress, mut readings) = mpsc::unbounded_channel();
        let source = Source::Run { in_use, progress, only: only.map(<[_]>::to_vec) };
        let (services, mode) = (&self.services, self.device(job.device).view().mode);
        let aligning = async {
            let (own, wanted) = ((self.runtime(), &*services.tasks), (recipe.into(), source));
            let noted = |conclusion, notes| (conclusion, notes);
            let ending =
                align::begin(own, job.device, wanted, by_tokio(job.context), noted).await?;
            while let Some(Some(reading)) = job.halted.run_until_cancelled(readings.recv()).await {
                self.tell_reading(reading, job.device, &mode);
            }
            // That is a hang-up, on which an alignment puts its controls back.
            readings.close();
            ending.await.map_err(|_| Failure::shutting_down())
        };
        let (mut conclusion, notes) = self.with_prompts(meter, generator, aligning).await??;
        if let Some(only) = only.filter(|_| conclusion.ending == AlignEnding::Unreachable) {
            let whole = align::read_recipe(self.device(job.device), recipe.as_bytes())?;
            conclusion.cause.extend(whole.controls_besides(only).map(|common| {
                format!(". It could not turn {common}, which the model has as common to all modes")
            }));
        }
        outcome(conclusion, notes)
    }

    fn tell_reading(
        &self,
        Progress { number, settings, measurements }: Progress,
        device: &str,
        mode: &str,
    ) {
        let (device, mode) = (device.to_owned(), mode.to_owned());
        let measurements = measurements.into_iter().map(Into::into).collect();
        self.feed.tell(Event::Reading(v1::RunReading {
            device,
            mode,
            number,
            settings,
            measurements,
        }));
    }

    pub(super) async fn read(
        &self,
        limits: &[Criterion],
        settle: Duration,
        instruments: &Instruments,
        job: Job<'_>,
    ) -> Result<(Vec<Measurement>, String), Setback> {
        let (in_use, device) = (self.take(instruments).await?, self.device(job.device));
        let (meter, generator) = (manual_name(&in_use.meter), in_use.generator.clone());
        let reading = align::measure(in_use, limits, settle, device.view());
        let read =
            self.with_prompts(meter, generator, reading).await?.map_err(Setback::station_fault)?;
        // Otherwise a trip since the last poll would pass for a bad reading, or go unseen by a good one.
        device.read_status().await?;
        Ok(read)
    }

    /// The generators come first, so that nobody waits for one while holding a meter.
    async fn take(&self, Instruments { meter, generator }: &Instruments) -> Result<InUse, Setback> {
        let (all, user) = (&self.services.instruments, lease_label(&self.run));
        let generator = match generator {
            Some(name) => Some(self.generator(name).await?),
            None => None,
        };
        let meter = match all.unclaimed_meter(meter)? {
            simulated if simulated.is_simulated() => simulated,
            _ => self.when_free(|| all.take_meter(meter, &user)).await?,
        };
        Ok(InUse { meter, generator, generators: all.generator_names() })
    }

    /// A run keeps its generators to its end, or another could change the signal under its set. It
    /// takes all or none, so that two runs never wait for each other.
    async fn generator(&self, name: &str) -> Result<GeneratorInUse, Setback> {
        let (all, user) = (&self.services.instruments, lease_label(&self.run));
        let take = |name: &String| match all.unclaimed_generator(name)? {
            simulated if simulated.is_simulated() => Ok(simulated),
            _ => all.take_generator(name, &user),
        };
        let take_all = || self.when_free(|| self.generator_names.iter().map(take).collect());
        let own = self.generators.get_or_try_init(take_all).await?;
        Ok(own.iter().find(|own| own.name() == name).expect("the model names it").clone())
    }

    async fn when_free<T>(&self, take: impl Fn() -> Result<T, Failure>) -> Result<T, Setback> {
        let (began, mut has_told) = (Instant::now(), false);
        loop {
            match take() {
                Err(busy) if busy.reason == ErrorReason::Busy && began.elapsed() < LONGEST_WAIT => {
                    if !std::mem::replace(&mut has_told, true) {
                        let cause = busy.message.split(';').next().unwrap_or_default();
                        self.feed.tell(Event::Note(format!("waiting, since {cause}")));
                    }
                    sleep(PERIOD).await;
                }
                taken => return Ok(taken?),
            }
        }
    }

    /// Meanwhile, whatever a manual instrument asks of a person is one of the run's questions.
    async fn with_prompts<T>(
        &self,
        manual_meter: Option<String>,
        generator: Option<GeneratorInUse>,
        work: impl Future<Output = T>,
    ) -> Result<T, Setback> {
        let generator = generator.filter(GeneratorInUse::is_manual).map(|it| it.name().to_owned());
        let names: Vec<_> = manual_meter.into_iter().chain(generator).collect();
        if names.is_empty() {
            return Ok(work.await);
        }
        let prompts = self.services.instruments.watch_prompts(names)?;
        tokio::select! {
            done = work => Ok(done),
            never = self.relay(prompts) => match never {},
        }
    }

    async fn relay(
        &self,
        prompts: impl futures_util::Stream<Item = v1::WatchPromptsResponse>,
    ) -> Infallible {
        let mut prompts = pin!(prompts);
        while let Some(news) = prompts.next().await {
            let Some(prompt) = news.prompt.filter(|_| !news.closed) else { continue };
            tokio::select! {
                // The only news while a prompt is open is its closing.
                _ = prompts.next() => {}
                reply = self.feed.ask(question(&prompt)) => {
                    let answer = reply.map(|reply| (reply.values, reply.caller));
                    self.services.instruments.prompts.settle(prompt.id, answer);
                }
            }
        }
        std::future::pending().await
    }
}

fn manual_name(meter: &MeterInUse) -> Option<String> {
    meter.is_manual().then(|| meter.name().to_owned())
}

fn question(v1::Prompt { instrument, pattern, quantities, mode, .. }: &v1::Prompt) -> v1::Question {
    let clause = |words: &str, name: &String| {
        if name.is_empty() { String::new() } else { format!(" {words} {name}") }
    };
    let (kind, text) = match quantities.is_empty() {
        true => (
            QuestionKind::Instruction,
            format!("Show {pattern}{} on {instrument}.", clause("in mode", mode)),
        ),
        false => {
            let wanted = text::list(quantities);
            (
                QuestionKind::Numbers,
                format!("Read {wanted} on {instrument}{}.", clause("with the pattern", pattern)),
            )
        }
    };
    v1::Question { kind: kind.into(), text, quantities: quantities.clone(), ..Default::default() }
}

fn outcome(
    Conclusion { ending, cause, readings, settings, .. }: Conclusion,
    notes: Vec<String>,
) -> Outcome {
    match ending {
        AlignEnding::Passed => {
            let codes = text::list(settings.iter().map(|(field, code)| format!("{field}={code}")));
            Ok(text::clauses([format!("{readings} readings, to {codes}")].into_iter().chain(notes)))
        }
        AlignEnding::Unreachable | AlignEnding::NoEffect | AlignEnding::OutOfReadings => {
            Err(Setback::bad_set(cause))
        }
        AlignEnding::Tripped => Err(Setback::trip(cause)),
        AlignEnding::Interrupted | AlignEnding::HungUp => Err(Setback::aborted(cause)),
        AlignEnding::BadReading
        | AlignEnding::SilentMeter
        | AlignEnding::NotSteady
        | AlignEnding::NoPattern
        | AlignEnding::WriteFailed
        | AlignEnding::Unspecified => Err(Setback::station_fault(cause)),
    }
}
