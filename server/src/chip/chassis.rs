//! A chip on a particular board: its defaults, its limits, and the checks on a request.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use crtbench_proto::v1::{ErrorReason, FieldClass, FieldKind};

use super::timing::{STEADY_KEY, Timing};
use super::{Chip, Code, Field, Image, Shadow, VcoMethod};
use crate::text;

/// What a request asks of one field.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    /// A register code, not yet known to fit.
    Code(i64),
    /// A selector's choice, or on or off.
    Name(String),
    /// An amount to add to the code last sent.
    Step(i32),
}

impl Value {
    /// What a TOML file gives for this field.
    pub(crate) fn from_toml(field: &str, given: &toml::Value) -> Result<Self, String> {
        match given {
            toml::Value::Integer(code) => Ok(Self::Code(*code)),
            toml::Value::Boolean(on) => Ok(Self::Name(on.to_string())),
            toml::Value::String(name) => Ok(Self::Name(name.clone())),
            _ => Err(format!("{field} takes a whole number or a name")),
        }
    }
}

/// A field's name with its new value, unchecked.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Assignment {
    /// The field's name.
    pub field: String,
    /// Its new value.
    pub value: Value,
}

impl Assignment {
    pub(crate) fn code(field: &Field, code: Code) -> Self {
        Self { field: field.name.clone(), value: Value::Code(code.into()) }
    }
}

impl fmt::Display for Assignment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let field = &self.field;
        match &self.value {
            Value::Code(code) => write!(f, "{field}={code}"),
            Value::Name(name) => write!(f, "{field}={name}"),
            Value::Step(step @ 0..) => write!(f, "{field}+={step}"),
            Value::Step(step) => write!(f, "{field}-={}", step.unsigned_abs()),
        }
    }
}

/// Why a field cannot take a value, and what it can take.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct FieldError {
    /// The kind of fault.
    pub reason: ErrorReason,
    /// The name as the request gave it.
    pub field: String,
    /// The whole explanation.
    pub message: String,
}

fn refuse<T>(reason: ErrorReason, field: &str, message: String) -> Result<T, FieldError> {
    Err(FieldError { reason, field: text::clip(field, 64), message })
}

impl Chip {
    /// The control with this name, if a request may name it.
    pub fn settable(&self, name: &str) -> Result<&Field, FieldError> {
        let Some(field) = self.map.control(name) else {
            let controls = self.map.controls.iter().filter(|field| field.is_settable());
            let message = if self.map.status.iter().any(|flag| flag.name == name) {
                format!("{name} is a status field, which can only be read")
            } else {
                text::unknown("field", name, controls.map(|field| field.name.as_str()))
            };
            return refuse(ErrorReason::UnknownField, name, message);
        };
        let owner = match field.class() {
            FieldClass::Sequence => "switches an output, so only Start and Stop may change it",
            FieldClass::Strobe => "is a strobe, which only its own command may send",
            _ => return Ok(field),
        };
        refuse(ErrorReason::NotSettable, name, format!("{name} {owner}"))
    }
}

impl Field {
    /// The code that a value stands for, if the chip can take it. A step starts from `current`.
    pub fn code_for(&self, value: &Value, current: Option<Code>) -> Result<Code, FieldError> {
        let name = &self.name;
        let wanted = match (value, current) {
            (Value::Code(code), _) => *code,
            (Value::Name(word), _) => self.code_named(word)?.into(),
            (Value::Step(step), Some(current)) => i64::from(current) + i64::from(*step),
            (Value::Step(_), None) => {
                let message = format!("{name} needs a value here, not a step");
                return refuse(ErrorReason::BadRequest, name, message);
            }
        };
        let (reason, fault) = match (Code::try_from(wanted), value) {
            (Ok(code), _) if self.map.forbidden.contains(&code) => {
                (ErrorReason::BadValue, "is a forbidden code")
            }
            (Ok(code), _) if code <= self.max() => return Ok(code),
            (_, Value::Step(_)) => (ErrorReason::OutsideLimits, "would be the step's result"),
            _ => (ErrorReason::BadValue, "is out of range"),
        };
        refuse(reason, name, format!("{name}={wanted} {fault}; it takes {}", self.allowed()))
    }

    fn code_named(&self, word: &str) -> Result<Code, FieldError> {
        let typed = text::squash(word);
        let choice = self.choices.iter().find(|choice| text::squash(&choice.name) == typed);
        match (self.kind, typed.as_str(), choice) {
            (_, _, Some(choice)) => Ok(choice.code),
            (FieldKind::Switch, "on" | "true", _) => Ok(1),
            (FieldKind::Switch, "off" | "false", _) => Ok(0),
            _ => {
                let (name, word) = (&self.name, text::clip(word, 64));
                let message = format!("{name} cannot be `{word}`; it takes {}", self.allowed());
                refuse(ErrorReason::BadValue, name, message)
            }
        }
    }

    fn allowed(&self) -> String {
        match self.kind {
            FieldKind::Selector => text::list(
                self.choices.iter().map(|choice| format!("{} ({})", choice.code, choice.name)),
            ),
            FieldKind::Switch => "0 (off) or 1 (on)".to_owned(),
            _ => format!("a whole number from 0 to {}", self.max()),
        }
    }
}

/// A chip together with what its board allows.
#[derive(Clone, Debug)]
pub struct Chassis {
    /// The chip.
    pub chip: &'static Chip,
    defaults: Image,
    limits: BTreeMap<&'static str, RangeInclusive<Code>>,
    /// In milliseconds, where they are not the chip's own.
    times: BTreeMap<&'static str, u32>,
}

impl Chassis {
    /// The chip's own defaults, with every guarded field fixed.
    pub fn new(chip: &'static Chip) -> Self {
        let (limits, times) = Default::default();
        Self { chip, defaults: Image::initial(&chip.map), limits, times }
    }

    /// Gives a wait or a pause the board's own length.
    pub(crate) fn set_time(&mut self, key: &str, milliseconds: i64) -> Result<(), String> {
        let timings = self.chip.sequences.timings();
        if timings.is_empty() {
            return Err(format!("the {}'s sequences have no waits to time", self.chip.name));
        }
        let timing = timings.iter().find(|timing| timing.key == key);
        let Timing { key, bounds, .. } = timing
            .ok_or_else(|| text::unknown("time", key, timings.iter().map(|timing| timing.key)))?;
        let time = u32::try_from(milliseconds).ok().filter(|time| bounds.contains(time));
        let time = time.ok_or_else(|| {
            format!("{key} takes from {} to {}, not {milliseconds}", bounds.start(), bounds.end())
        })?;
        self.times.insert(key, time);
        Ok(())
    }

    pub(super) fn time(&self, timing: &Timing) -> Duration {
        Duration::from_millis(self.times.get(timing.key).copied().unwrap_or(timing.default).into())
    }

    /// How long a good status must last to be believed.
    pub(crate) fn steady_time(&self) -> Duration {
        let timing = self.chip.sequences.timings().iter().find(|timing| timing.key == STEADY_KEY);
        timing.map(|timing| self.time(timing)).unwrap_or_default()
    }

    pub(crate) fn vco_method(&self) -> Option<VcoMethod> {
        self.chip.sequences.vco_method(self)
    }

    /// A board that allows whatever some board might, to check a file that is for any station.
    pub(crate) fn unlimited(chip: &'static Chip) -> Self {
        let mut chassis = Self::new(chip);
        let guarded = chip.map.controls.iter().filter(|field| field.class() == FieldClass::Guarded);
        for field in guarded.filter(|field| !chip.is_wiring(field)) {
            chassis.limit(&field.name, 0, field.max().into()).expect("that is its own range");
        }
        chassis
    }

    /// Bounds a field. The chip's own default moves to the nearest code within the bounds.
    pub fn limit(&mut self, name: &str, min: i64, max: i64) -> Result<(), FieldError> {
        let field = self.chip.settable(name)?;
        if self.chip.is_wiring(field) && min != max {
            let message =
                format!("{name} is fixed by the board; give it in `defaults`, not `limits`");
            return refuse(ErrorReason::NotSettable, name, message);
        }
        let bounds = Code::try_from(min).ok().zip(Code::try_from(max).ok());
        let bounds = bounds.filter(|&(_, max)| max <= field.max()).map(|(min, max)| min..=max);
        let usable =
            bounds.iter().cloned().flatten().filter(|code| !field.map.forbidden.contains(code));
        let nearest = usable.min_by_key(|code| code.abs_diff(field.initial()));
        let Some((bounds, nearest)) = bounds.zip(nearest) else {
            let message = format!(
                "[{min}, {max}] is no range for {name}, which takes {}; give the lower bound first",
                field.allowed()
            );
            return refuse(ErrorReason::BadValue, name, message);
        };
        self.defaults.set(field, nearest);
        self.limits.insert(&field.name, bounds);
        Ok(())
    }

    /// Gives a field the board's own default. Any limits on it must be given first.
    pub fn default_to(&mut self, name: &str, value: &Value) -> Result<(), FieldError> {
        let field = self.chip.settable(name)?;
        let code = field.code_for(value, None)?;
        check_leaves_outputs_off(field, code)?;
        if self.limits.contains_key(name) {
            self.check_limits(field, code)?;
        }
        self.defaults.set(field, code);
        Ok(())
    }

    /// What Initialize writes unless the request says otherwise.
    pub fn defaults(&self) -> &Image {
        &self.defaults
    }

    /// The shadow of a chip that nothing has been sent to.
    pub fn blank_shadow(&self) -> Shadow {
        Shadow { sent: self.defaults.clone(), held: None }
    }

    /// The bounds in force on a field. A guarded field with none is fixed at its default.
    pub fn limits(&self, field: &Field) -> Option<RangeInclusive<Code>> {
        let default = self.defaults.get(field);
        let fixed = (field.class() == FieldClass::Guarded).then_some(default..=default);
        self.limits.get(field.name.as_str()).cloned().or(fixed)
    }

    /// Whether the configuration allows a field only one code.
    pub(crate) fn is_fixed(&self, field: &Field) -> bool {
        self.limits(field).is_some_and(|codes| codes.start() == codes.end())
    }

    /// Checks a whole request. Steps are taken from `current`, and refused without it.
    pub(super) fn resolve(
        &self,
        assignments: &[Assignment],
        current: Option<&Image>,
    ) -> Result<Vec<(&'static Field, Code)>, FieldError> {
        let mut codes: Vec<(&Field, Code)> = Vec::new();
        for Assignment { field: name, value } in assignments {
            let field = self.chip.settable(name)?;
            if codes.iter().any(|(earlier, _)| earlier.name == *name) {
                return refuse(ErrorReason::BadRequest, name, format!("{name} is given twice"));
            }
            let code = field.code_for(value, current.map(|image| image.get(field)))?;
            self.check_limits(field, code)?;
            codes.push((field, code));
        }
        Ok(codes)
    }

    /// Whether the chip can take a code that comes from storage, and the board allows it.
    pub(crate) fn check_code(&self, field: &Field, code: Code) -> Result<(), FieldError> {
        self.check_limits(field, field.code_for(&Value::Code(code.into()), None)?)
    }

    pub(super) fn check_limits(&self, field: &Field, code: Code) -> Result<(), FieldError> {
        let Some(bounds) = self.limits(field).filter(|bounds| !bounds.contains(&code)) else {
            return Ok(());
        };
        let (name, (min, max)) = (&field.name, bounds.into_inner());
        let message = if self.limits.contains_key(name.as_str()) {
            format!("{name}={code} is outside the configured limits, {min} to {max}")
        } else if self.chip.is_wiring(field) {
            format!(
                "{name}={code} is not allowed: the field is guarded, and fixed at {min} by the board"
            )
        } else {
            format!(
                "{name}={code} is not allowed: the field is guarded, and fixed at {min} until the \
                 server's configuration gives it limits"
            )
        };
        refuse(ErrorReason::OutsideLimits, name, message)
    }
}

/// A load ends with the outputs off, so it must not be asked to unblank or unmute.
pub(super) fn check_leaves_outputs_off(field: &Field, code: Code) -> Result<(), FieldError> {
    if !field.is_output_switch() || field.map.off == Some(code) {
        return Ok(());
    }
    let name = &field.name;
    let message = format!("{name}={code} would switch an output on; leave that to Start");
    refuse(ErrorReason::NotSettable, name, message)
}

/// Refuses a field that would light a stopped screen, or that a procedure is to put back.
pub(super) fn check_not_held(field: &Field, shadow: &Shadow) -> Result<(), FieldError> {
    if shadow.held.is_none() || !field.waits_while_held() {
        return Ok(());
    }
    let name = &field.name;
    let message = if field.map.borrowed {
        format!("a procedure is using {name}, and will put it back; end the procedure first")
    } else if field.map.may_light {
        format!("{name} could light the screen that Stop has darkened; run Start first")
    } else {
        format!("Stop is holding {name} at 0 to keep the screen dark; run Start first")
    };
    refuse(ErrorReason::WrongState, name, message)
}
