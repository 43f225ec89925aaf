//! A recipe's file, checked against a device. `docs/recipes.md` describes it.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use crtbench_proto::v1::{FieldClass, FieldKind};
use serde::Deserialize;
use toml::Spanned;

use super::target::TargetEntry;
use super::warm_up::WarmUpEntry;
use super::{Control, Criterion, Problem, Sides, Target, Task, WarmUp};
use crate::chip::{Chassis, Code, Field, Value};
use crate::toml_file::{self, Fault, within};
use crate::{encoding, limits, text};

const MOST_CONTROLS: usize = 24;
const USUAL_SETTLE_MS: u32 = 100;
/// The STV2162's cut-off loop moves its counters once in each field, so it follows a write slowly.
const LOOP_SETTLE_MS: u32 = 400;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    name: Spanned<String>,
    controls: Spanned<Vec<Spanned<String>>>,
    targets: Spanned<BTreeMap<String, Spanned<TargetEntry>>>,
    settle_ms: Option<Spanned<u32>>,
    meter_timeout_ms: Option<Spanned<u32>>,
    max_step: Option<Spanned<u32>>,
    max_readings: Option<Spanned<u32>>,
    pattern: Option<Spanned<String>>,
    #[serde(default)]
    conditions: BTreeMap<String, Spanned<toml::Value>>,
    warm_up: Option<WarmUpEntry>,
    #[serde(default)]
    simulated_only: bool,
}

/// What to turn, and what the meter should then read.
#[derive(Debug)]
pub struct Recipe {
    /// Its name in the log.
    pub name: String,
    /// Levels, in the order of the file.
    pub controls: Vec<&'static Field>,
    /// In the order of the file.
    pub targets: Vec<(String, Target)>,
    /// The wait between a write and its reading.
    pub settle: Duration,
    /// How long a reading may take.
    pub meter_timeout: Duration,
    /// The same, if the file gives it. A station's meter otherwise goes by its own.
    pub(crate) stated_timeout: Option<Duration>,
    /// One for each target.
    pub(crate) criteria: Vec<Criterion>,
    /// The codes that other fields must hold meanwhile.
    pub(crate) conditions: Vec<(&'static Field, Code)>,
    pub(crate) warm_up: Option<WarmUp>,
    /// Its aims would be a hazard to a real set.
    pub(crate) is_simulated_only: bool,
    max_step: Option<u32>,
    max_readings: Option<u32>,
}

impl Recipe {
    /// Reads a file as it was saved. An error names its line.
    pub fn parse(bytes: &[u8], chassis: &Chassis) -> Result<Self, String> {
        if bytes.len() > limits::PROFILE_SIZE {
            return Err(format!("it is over the limit of {} KiB", limits::PROFILE_SIZE / 1024));
        }
        let text = encoding::decode(bytes)?;
        let recipe = toml_file::parse(&text).and_then(|file| Self::check(file, chassis));
        recipe.map_err(|fault| fault.in_words(&text))
    }

    fn check(file: File, chassis: &Chassis) -> Result<Self, Fault> {
        text::check_name("recipe", file.name.get_ref(), &[])
            .map_err(|cause| Fault::at(&file.name, cause))?;
        let mut controls: Vec<&Field> = Vec::new();
        for name in file.controls.get_ref() {
            let field = control(name.get_ref(), chassis).map_err(|cause| Fault::at(name, cause))?;
            if controls.iter().any(|other| other.name == field.name) {
                return Err(Fault::at(name, format!("{name} is given twice")));
            }
            controls.push(field);
        }
        if !(1..=MOST_CONTROLS).contains(&controls.len()) {
            return Err(Fault::at(
                &file.controls,
                format!("give from 1 to {MOST_CONTROLS} controls"),
            ));
        }
        let mut targets: Vec<_> = file.targets.get_ref().iter().collect();
        if !(1..=limits::MEASUREMENTS).contains(&targets.len()) {
            return Err(Fault::at(
                &file.targets,
                format!("give from 1 to {} targets", limits::MEASUREMENTS),
            ));
        }
        targets.sort_by_key(|(_, entry)| entry.span().start);
        if let Some(given) = &file.pattern {
            text::check_name("pattern", given.get_ref(), &[])
                .map_err(|cause| Fault::at(given, cause))?;
        }
        let pattern = file.pattern.map(Spanned::into_inner).unwrap_or_default();
        let target = |(name, entry): (&String, &Spanned<TargetEntry>)| {
            let (target, criterion) =
                entry.get_ref().check(name, &pattern).map_err(|cause| Fault::at(entry, cause))?;
            Ok(((name.clone(), target), criterion))
        };
        let (targets, criteria) = targets.into_iter().map(target).collect::<Result<_, Fault>>()?;
        let condition = |(name, given): (&String, &Spanned<toml::Value>)| {
            condition(name, given.get_ref(), &controls, chassis)
                .map_err(|cause| Fault::at(given, cause))
        };
        let millis = |time: u32| Duration::from_millis(time.into());
        let stated_timeout =
            within("meter_timeout_ms", &file.meter_timeout_ms, 1..=600_000)?.map(millis);
        let settle_ms = within("settle_ms", &file.settle_ms, 0..=60_000)?;
        Ok(Self {
            targets,
            criteria,
            conditions: file.conditions.iter().map(condition).collect::<Result<_, _>>()?,
            warm_up: file.warm_up.map(WarmUpEntry::check).transpose()?,
            is_simulated_only: file.simulated_only,
            settle: millis(settle_ms.unwrap_or_else(|| usual_settle_ms(&controls, chassis))),
            meter_timeout: stated_timeout.unwrap_or(millis(15_000)),
            stated_timeout,
            max_step: within("max_step", &file.max_step, 1..=65_535)?,
            max_readings: within("max_readings", &file.max_readings, 1..=1000)?,
            name: file.name.into_inner(),
            controls,
        })
    }

    /// The first of its controls that is guarded.
    pub(crate) fn guarded(&self) -> Option<&'static Field> {
        self.controls.iter().copied().find(|field| is_guarded(field))
    }

    /// Names its controls that are not among these, if it has any.
    pub(crate) fn controls_besides(&self, names: &[String]) -> Option<String> {
        let others = self.controls.iter().map(|field| &field.name).filter(|it| !names.contains(it));
        Some(text::list(others)).filter(|list| !list.is_empty())
    }

    /// What an [`Alignment`](super::Alignment) needs, for a device whose fields have these codes now.
    pub fn task(&self, chassis: &Chassis, code: impl Fn(&Field) -> Code) -> Task {
        Task {
            problem: self.problem(chassis, code),
            sides: Sides(self.criteria.iter().map(Criterion::side).collect()),
            guarded: self.controls.iter().map(|field| is_guarded(field)).collect(),
            has_own_limit: self.max_readings.is_some(),
        }
    }

    /// The problem, for a device whose fields have these codes now.
    pub fn problem(&self, chassis: &Chassis, code: impl Fn(&Field) -> Code) -> Problem {
        let control = |&field: &&Field| {
            let (start, (min, max)) = (code(field), codes(field, chassis).into_inner());
            // It keeps to the run of allowed codes that it starts in.
            let forbidden = || field.map.forbidden.iter();
            let min =
                forbidden().filter(|&&each| each < start).map(|each| each + 1).fold(min, Code::max);
            let max =
                forbidden().filter(|&&each| each > start).map(|each| each - 1).fold(max, Code::min);
            Control {
                range: min.min(start).cast_signed()..=max.max(start).cast_signed(),
                start: start.cast_signed(),
                max_step: match is_guarded(field) {
                    true => 1,
                    false => self.max_step.unwrap_or(field.max().div_ceil(2)).cast_signed(),
                },
                seam: field.map.range_switch.map(Code::cast_signed),
            }
        };
        let controls: Vec<_> = self.controls.iter().map(control).collect();
        // A control that moves by single codes needs a reading for each of them.
        let usual = |own: &Control| 6 + if own.max_step == 1 { own.span() as usize } else { 0 };
        let usual = 16 + controls.iter().map(usual).sum::<usize>();
        Problem {
            controls,
            targets: self.targets.iter().map(|(_, target)| *target).collect(),
            max_readings: self.max_readings.map_or(usual, |most| most as usize),
        }
    }
}

fn codes(field: &Field, chassis: &Chassis) -> RangeInclusive<Code> {
    chassis.limits(field).unwrap_or(0..=field.max())
}

fn is_guarded(field: &Field) -> bool {
    field.class() == FieldClass::Guarded
}

fn usual_settle_ms(controls: &[&Field], chassis: &Chassis) -> u32 {
    let turns_cutoff = controls.iter().any(|field| field.name.ends_with("_cutoff"));
    if turns_cutoff && chassis.chip.name == "stv2162" { LOOP_SETTLE_MS } else { USUAL_SETTLE_MS }
}

fn control(name: &str, chassis: &Chassis) -> Result<&'static Field, String> {
    let field = chassis.chip.settable(name).map_err(|error| error.message)?;
    let fault = match field.kind {
        _ if field.is_held_by_stop() => {
            "is what Stop takes to 0 on this chip, so it could not be put back"
        }
        FieldKind::Level if !chassis.is_fixed(field) => return Ok(field),
        FieldKind::Level if is_guarded(field) => {
            "is guarded, and fixed until the server's configuration gives it a range in `limits`"
        }
        FieldKind::Level => "is fixed by this device's limits",
        _ => "is not a level, so it cannot be turned",
    };
    Err(format!("{name} {fault}"))
}

fn condition(
    name: &str,
    given: &toml::Value,
    controls: &[&Field],
    chassis: &Chassis,
) -> Result<(&'static Field, Code), String> {
    let field = chassis.chip.settable(name).map_err(|error| error.message)?;
    let fault = if controls.iter().any(|control| control.name == name) {
        "is a control"
    } else if is_guarded(field) {
        "is guarded"
    } else if field.map.off.is_some() || (field.map.may_light && field.kind != FieldKind::Level) {
        "could light the screen if it were put back after a Stop"
    } else {
        let code =
            field.code_for(&Value::from_toml(name, given)?, None).map_err(|error| error.message)?;
        return chassis
            .check_code(field, code)
            .map(|()| (field, code))
            .map_err(|error| error.message);
    };
    Err(format!("{name} {fault}, so it cannot be a condition"))
}
