//! One of a recipe's targets: what passes, and where a station's meter finds the value.

use serde::Deserialize;

use super::{Side, Target};
use crate::record::{Measurement, Number};
use crate::{limits, text};

/// What a meter's noise is taken to be, as a share of the tolerance, if the recipe does not say.
const USUAL_NOISE: f64 = 1.0 / 16.0;
/// A lone limit is cleared by this share of itself, if the recipe gives no aim.
const USUAL_MARGIN: f64 = 0.05;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TargetEntry {
    value: Option<f64>,
    tolerance: Option<f64>,
    low: Option<f64>,
    high: Option<f64>,
    noise: Option<f64>,
    pattern: Option<String>,
    quantity: Option<String>,
    unit: Option<String>,
}

/// A target as the meter and the record know it. The solver knows it as a [`Target`].
#[derive(Clone, Debug)]
pub(crate) struct Criterion {
    pub name: String,
    /// What must be on the screen. It is empty if that does not matter.
    pub pattern: String,
    /// What a station's meter calls it.
    pub quantity: String,
    /// Empty if the recipe does not say.
    pub unit: String,
    low: Option<f64>,
    high: Option<f64>,
    /// Such as "0.313 ± 0.004" or "at least 80".
    pub demand: String,
}

impl Criterion {
    pub fn measurement(&self, value: f64) -> Measurement {
        Measurement {
            name: self.name.clone(),
            unit: self.unit.clone(),
            value: Number(value),
            low: self.low.map(Number),
            high: self.high.map(Number),
        }
    }

    pub(super) fn side(&self) -> Side {
        match (self.low, self.high) {
            (Some(_), None) => Side::AtLeast,
            (None, Some(_)) => Side::AtMost,
            _ => Side::Both,
        }
    }
}

impl TargetEntry {
    pub fn between(low: Option<f64>, high: Option<f64>, unit: Option<String>) -> Self {
        Self { low, high, unit, ..Self::default() }
    }

    /// As `check`, for a measurement that nothing aims at. It may have no limits at all.
    pub fn check_limits(&self, name: &str, pattern: &str) -> Result<Criterion, String> {
        self.check_names(name)?;
        if self.noise.is_some() {
            return Err(format!("{name} is only measured, so it takes no `noise`"));
        }
        if self.value.or(self.tolerance).is_some() {
            return Ok(self.check(name, pattern)?.1);
        }
        let are_finite = self.low.iter().chain(&self.high).all(|limit| limit.is_finite());
        if !are_finite || (self.high.is_some() && self.low > self.high) {
            return Err(format!("{name} needs finite limits, with `low` not above `high`"));
        }
        Ok(self.criterion(name, pattern))
    }

    /// `pattern` is the recipe's, for a target that names none.
    pub fn check(&self, name: &str, pattern: &str) -> Result<(Target, Criterion), String> {
        self.check_names(name)?;
        let (value, tolerance, demand) = self.aim(name)?;
        if !((value.abs() + tolerance).is_finite() && tolerance > 0.0) {
            return Err(match (self.low, self.high) {
                (None, None) => format!("{name} needs a finite value, and a tolerance above 0"),
                (Some(_), Some(_)) => {
                    format!("{name} needs finite limits, with `low` below `high`")
                }
                _ => format!(
                    "{name} needs a finite limit, and a `value` to aim at on its passing side"
                ),
            });
        }
        let noise = self.noise.unwrap_or(tolerance * USUAL_NOISE);
        if !(0.0..=tolerance / 2.0).contains(&noise) {
            return Err(format!("the noise of {name} must be from 0 to half its tolerance"));
        }
        // Without the rounding, 0.313 - 0.004 would be recorded as 0.30900000000000005.
        let tidy = |limit: f64| self.tolerance.and(format!("{limit:.14e}").parse().ok());
        let (low, high) =
            (self.low.or(tidy(value - tolerance)), self.high.or(tidy(value + tolerance)));
        let criterion = Criterion { low, high, demand, ..self.criterion(name, pattern) };
        Ok((Target { value, tolerance, noise, is_noise_known: self.noise.is_some() }, criterion))
    }

    fn check_names(&self, name: &str) -> Result<(), String> {
        text::check_name("target", name, &[])?;
        for (what, given) in [("pattern", &self.pattern), ("quantity", &self.quantity)] {
            given.iter().try_for_each(|given| text::check_name(what, given, &[]))?;
        }
        if self.unit.as_ref().is_some_and(|unit| unit.chars().count() > limits::NAME_LENGTH) {
            let most = limits::NAME_LENGTH;
            return Err(format!("the unit of {name} takes at most {most} characters"));
        }
        Ok(())
    }

    fn criterion(&self, name: &str, pattern: &str) -> Criterion {
        Criterion {
            name: name.to_owned(),
            pattern: self.pattern.as_deref().unwrap_or(pattern).to_owned(),
            quantity: self.quantity.as_deref().unwrap_or(name).to_owned(),
            unit: self.unit.clone().unwrap_or_default(),
            low: self.low,
            high: self.high,
            demand: String::new(),
        }
    }

    /// The aim, its distance from a limit, and the two in words.
    fn aim(&self, name: &str) -> Result<(f64, f64, String), String> {
        let margin =
            |limit: f64| (USUAL_MARGIN * limit.abs()).max(self.noise.unwrap_or(0.0) / USUAL_NOISE);
        Ok(match (self.value, self.tolerance, self.low, self.high) {
            (Some(value), Some(tolerance), None, None) => {
                (value, tolerance, format!("{value} ± {tolerance}"))
            }
            (None, None, Some(low), Some(high)) => {
                (low.midpoint(high), (high - low) / 2.0, format!("between {low} and {high}"))
            }
            (value, None, Some(low), None) => {
                let value = value.unwrap_or(low + margin(low));
                (value, value - low, format!("at least {low}"))
            }
            (value, None, None, Some(high)) => {
                let value = value.unwrap_or(high - margin(high));
                (value, high - value, format!("at most {high}"))
            }
            _ => {
                return Err(format!(
                    "{name} needs `value` and `tolerance`, or `low` and `high`, or just one of \
                     `low` and `high`"
                ));
            }
        })
    }
}
