//! A recipe's file, checked against a device. `docs/alignment.md` describes it.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use crtbench_proto::v1::{FieldClass, FieldKind};
use serde::Deserialize;
use toml::Spanned;

use super::{Control, Problem, Target};
use crate::chip::{Chassis, Code, Field};
use crate::toml_file::{self, Fault, within};
use crate::{encoding, limits, text};

const MOST_CONTROLS: usize = 24;
/// What a meter's noise is taken to be, as a share of the tolerance, if the recipe does not say.
const USUAL_NOISE: f64 = 1.0 / 16.0;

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
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TargetEntry {
    value: f64,
    tolerance: f64,
    noise: Option<f64>,
}

/// What to turn, and what the meter should then read.
#[derive(Debug)]
pub struct Recipe {
    /// Its name in the log.
    pub name: String,
    /// Plain levels, in the order of the file.
    pub controls: Vec<&'static Field>,
    /// In the order of the file.
    pub targets: Vec<(String, Target)>,
    /// The wait between a write and its reading.
    pub settle: Duration,
    /// How long a reading may take.
    pub meter_timeout: Duration,
    max_step: Option<u32>,
    max_readings: u32,
}

impl Recipe {
    /// The file that comes with crtbench for this chip.
    pub fn built_in(chip: &str) -> Option<&'static str> {
        Some(match chip {
            "an5163k" => include_str!("../../recipes/white-an5163k.toml"),
            "cxa1870s" => include_str!("../../recipes/white-cxa1870s.toml"),
            "stv2162" => include_str!("../../recipes/white-stv2162.toml"),
            "stv2216" => include_str!("../../recipes/white-stv2216.toml"),
            "stv6888" => include_str!("../../recipes/geometry-stv6888.toml"),
            _ => return None,
        })
    }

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
        let target = |(name, entry): (&String, &Spanned<TargetEntry>)| {
            Ok((
                name.clone(),
                target(name, entry.get_ref()).map_err(|cause| Fault::at(entry, cause))?,
            ))
        };
        let millis = |time: u32| Duration::from_millis(time.into());
        Ok(Self {
            targets: targets.into_iter().map(target).collect::<Result<_, Fault>>()?,
            settle: millis(within("settle_ms", &file.settle_ms, 0..=60_000)?.unwrap_or(100)),
            meter_timeout: millis(
                within("meter_timeout_ms", &file.meter_timeout_ms, 1..=600_000)?.unwrap_or(15_000),
            ),
            max_step: within("max_step", &file.max_step, 1..=65_535)?,
            max_readings: within("max_readings", &file.max_readings, 1..=1000)?
                .unwrap_or(16 + 6 * controls.len() as u32),
            name: file.name.into_inner(),
            controls,
        })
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
                max_step: self.max_step.unwrap_or(field.max().div_ceil(2)).cast_signed(),
                seam: field.map.range_switch.map(Code::cast_signed),
            }
        };
        Problem {
            controls: self.controls.iter().map(control).collect(),
            targets: self.targets.iter().map(|(_, target)| *target).collect(),
            max_readings: self.max_readings as usize,
        }
    }
}

fn codes(field: &Field, chassis: &Chassis) -> RangeInclusive<Code> {
    chassis.limits(field).unwrap_or(0..=field.max())
}

fn control(name: &str, chassis: &Chassis) -> Result<&'static Field, String> {
    let field = chassis.chip.settable(name).map_err(|error| error.message)?;
    let fault = match (field.class(), field.kind) {
        (FieldClass::Guarded, _) => "is guarded, and an alignment turns only plain fields",
        _ if field.is_held_by_stop() => {
            "is what Stop takes to 0 on this chip, so it could not be put back"
        }
        (_, FieldKind::Level) if codes(field, chassis).count() > 1 => return Ok(field),
        (_, FieldKind::Level) => "is fixed by this device's limits",
        _ => "is not a level, so it cannot be turned",
    };
    Err(format!("{name} {fault}"))
}

fn target(name: &str, entry: &TargetEntry) -> Result<Target, String> {
    text::check_name("target", name, &[])?;
    let TargetEntry { value, tolerance, noise } = *entry;
    let noise = noise.unwrap_or(tolerance * USUAL_NOISE);
    if !((value.abs() + tolerance).is_finite() && tolerance > 0.0) {
        return Err(format!("{name} needs a finite value, and a tolerance above 0"));
    }
    if !(0.0..=tolerance / 2.0).contains(&noise) {
        return Err(format!("the noise of {name} must be from 0 to half its tolerance"));
    }
    Ok(Target { value, tolerance, noise, is_noise_known: entry.noise.is_some() })
}
