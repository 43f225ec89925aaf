//! Readings from the station's own meter, on the patterns of its generator.

use std::sync::Arc;
use std::time::Duration;

use crtbench_proto::v1::{AlignEnding, ErrorReason};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::meter::{self, Ask};
use super::{Halt, Taken};
use crate::align::Criterion;
use crate::audit::Measurement;
use crate::chip::Settings;
use crate::device::Failure;
use crate::instrument::{GeneratorInUse, Instruments, MeterInUse, Sample, Subject};
use crate::runtime::View;
use crate::text;

/// One reading, for whoever follows the alignment.
pub(crate) struct Progress {
    pub number: u32,
    pub settings: Settings,
    pub measurements: Vec<Measurement>,
}

/// The instruments that a caller asks for.
pub(crate) struct Wanted {
    pub instruments: Arc<Instruments>,
    pub meter: String,
    /// Empty for none.
    pub generator: String,
    /// Its closing is a hang-up.
    pub progress: mpsc::UnboundedSender<Progress>,
}

/// Instruments that have been taken.
pub(crate) struct InUse {
    pub meter: MeterInUse,
    pub generator: Option<GeneratorInUse>,
    /// The station's generators, for advice.
    pub generators: Vec<String>,
}

pub(super) struct StationMeter {
    meter: MeterInUse,
    generator: Option<GeneratorInUse>,
    generators: Vec<String>,
    criteria: Vec<Criterion>,
    /// How long a reading may take, if that is not left to the meter.
    time_limit: Option<Duration>,
    /// Each pattern that the targets need. The one that is on the screen comes last.
    patterns: Vec<String>,
    shown: Option<String>,
}

impl Wanted {
    pub(super) fn take(&self, user: &str) -> Result<InUse, Failure> {
        let Self { instruments, meter, generator, .. } = self;
        let meter = instruments.take_meter(meter, user)?;
        let generator =
            (!generator.is_empty()).then(|| instruments.take_generator(generator, user));
        Ok(InUse {
            meter,
            generator: generator.transpose()?,
            generators: instruments.generator_names(),
        })
    }
}

/// Reads each of these once, and says which meter did, and with what doubts.
pub(crate) async fn measure(
    in_use: InUse,
    limits: &[Criterion],
    settle: Duration,
    device: View,
) -> Result<(Vec<Measurement>, String), String> {
    let mut meter = StationMeter::new(in_use, limits, None).map_err(|failure| failure.message)?;
    let ask = Ask { number: 1, settings: Settings::new(), targets: Vec::new() };
    let taken = meter.read((settle, ask), &device, false).await.map_err(|(_, cause)| cause)?;
    let read = limits.iter().zip(taken.values).map(|(own, value)| own.measurement(value));
    let source = taken.details.into_iter().filter(|(key, _)| *key != "generator").map(|(_, it)| it);
    Ok((read.collect(), text::clauses([text::list(source)].into_iter().chain(taken.warnings))))
}

impl StationMeter {
    pub fn new(
        InUse { meter, generator, generators }: InUse,
        criteria: &[Criterion],
        time_limit: Option<Duration>,
    ) -> Result<Self, Failure> {
        let mut patterns: Vec<String> = Vec::new();
        for Criterion { pattern, .. } in criteria.iter().rev() {
            if !(pattern.is_empty() || patterns.contains(pattern)) {
                let checked = generator.iter().try_for_each(|generator| generator.check(pattern));
                checked.map_err(|cause| Failure::new(ErrorReason::BadFile, cause))?;
                patterns.push(pattern.clone());
            }
        }
        if patterns.is_empty() {
            patterns.push(String::new());
        }
        let criteria = criteria.to_vec();
        Ok(Self { meter, generator, generators, criteria, time_limit, patterns, shown: None })
    }

    pub fn name(&self) -> &str {
        self.meter.name()
    }

    pub fn is_simulated(&self) -> bool {
        self.meter.is_simulated()
            || self.generator.as_ref().is_some_and(GeneratorInUse::is_simulated)
    }

    /// Waits for `settle`, and reads each pattern once. A doubted meter reads twice after a change
    /// of pattern, since its first answer may be of the pattern before.
    pub async fn read(
        &mut self,
        (settle, ask): (Duration, Ask),
        device: &View,
        is_doubted: bool,
    ) -> Result<Taken, Halt> {
        sleep(settle).await;
        let mut taken = Taken { values: vec![0.0; self.criteria.len()], ..Taken::default() };
        let subject =
            Subject { device: Some(device.clone()), settings: ask.settings, ..Subject::default() };
        for (index, pattern) in self.next_patterns().into_iter().enumerate() {
            let due = self.due_on(&pattern, index == 0);
            let quantities =
                due.iter().map(|&place| self.quantity(&self.criteria[place]).to_owned());
            let subject = Subject { pattern, quantities: quantities.collect(), ..subject.clone() };
            if self.show(&subject).await? && is_doubted && !self.meter.is_manual() {
                self.sample(&subject).await?;
            }
            let sample = self.sample(&subject).await?;
            for place in due {
                let own = &self.criteria[place];
                let value =
                    self.value(&sample, own).map_err(|cause| (AlignEnding::BadReading, cause))?;
                taken.values[place] = meter::checked(ask.number, &own.name, value)?;
            }
            taken.details =
                vec![("instrument", self.name().to_owned()), ("identity", sample.identity)];
            taken.warnings.extend(sample.warnings);
        }
        taken.details.extend(self.generator.iter().map(|own| ("generator", own.name().to_owned())));
        Ok(taken)
    }

    /// The places of the targets to read on a pattern. One that needs none is read on the first.
    fn due_on(&self, pattern: &str, is_first: bool) -> Vec<usize> {
        let is_due = |&place: &usize| match self.criteria[place].pattern.as_str() {
            "" => is_first,
            own => own == pattern || self.is_blind(),
        };
        (0..self.criteria.len()).filter(is_due).collect()
    }

    /// Whether the targets need several patterns, and nothing is there to change them. The meter
    /// must then give each target under its own name, as a command that shows its own patterns can.
    fn is_blind(&self) -> bool {
        self.generator.is_none() && self.patterns.len() > 1 && !self.meter.is_simulated()
    }

    /// Each reading begins with the pattern on which the last one ended.
    fn next_patterns(&mut self) -> Vec<String> {
        self.patterns.reverse();
        if self.is_blind() { vec![String::new()] } else { self.patterns.clone() }
    }

    /// A person is asked for a target by its name, which says more than "x" does.
    fn quantity<'a>(&self, own: &'a Criterion) -> &'a str {
        if self.is_blind() || self.meter.is_manual() { &own.name } else { &own.quantity }
    }

    /// Says whether the pattern had to be changed.
    async fn show(&mut self, subject: &Subject) -> Result<bool, Halt> {
        let is_new = !subject.pattern.is_empty() && self.shown.as_ref() != Some(&subject.pattern);
        let Some(generator) = self.generator.as_mut().filter(|_| is_new) else { return Ok(false) };
        generator
            .show(subject)
            .await
            .map_err(|error| (AlignEnding::NoPattern, error.to_string()))?;
        self.shown = Some(subject.pattern.clone());
        Ok(true)
    }

    async fn sample(&mut self, subject: &Subject) -> Result<Sample, Halt> {
        let limit = self.time_limit.unwrap_or(Duration::MAX);
        match timeout(limit, self.meter.read(subject)).await {
            Ok(Ok(sample)) => Ok(sample),
            Ok(Err(error)) if error.is_timeout() => {
                Err((AlignEnding::SilentMeter, error.to_string()))
            }
            Ok(Err(error)) => Err((AlignEnding::BadReading, error.to_string())),
            Err(_) => {
                let cause =
                    format!("meter `{}` gave no reading in the recipe's {limit:?}", self.name());
                Err((AlignEnding::SilentMeter, cause))
            }
        }
    }

    /// A voltmeter's one `value` serves a recipe's only target.
    fn value(&self, sample: &Sample, own: &Criterion) -> Result<f64, String> {
        let (meter, name, wanted) = (self.name(), &own.name, self.quantity(own));
        let lone = (self.criteria.len() == 1 && own.quantity == *name).then_some("value");
        let mut names = [wanted, name].into_iter().chain(lone);
        let Some((quantity, value)) = names.find_map(|name| sample.values.get_key_value(name))
        else {
            return Err(if self.is_blind() {
                let generators = match text::list(&self.generators) {
                    none if none.is_empty() => "this station has none yet".to_owned(),
                    names => format!("this station has {names}"),
                };
                format!(
                    "the recipe needs several patterns, so name a generator to show them; {generators}"
                )
            } else {
                let given = text::clip(&text::list(sample.values.keys()), 200);
                format!(
                    "meter `{meter}` gave no {wanted}, only {given}; name one as the `quantity` of {name}"
                )
            });
        };
        let plain = |unit: &str| unit.replace('²', "2").replace('^', "");
        match sample.units.get(quantity) {
            Some(unit) if !own.unit.is_empty() && plain(unit) != plain(&own.unit) => Err(format!(
                "meter `{meter}` reads in {unit}, but the recipe has {name} in {}",
                own.unit
            )),
            _ => Ok(*value),
        }
    }
}
