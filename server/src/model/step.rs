//! Checks one step.

use std::sync::Arc;
use std::time::Duration;

use crtbench_proto::v1::ImageFormat;
use toml::Spanned;

use super::file::{self, File, Text};
use super::version::built_in_key;
use super::{Action, Answer, Ask, Instruments, Kind, Model, ModelContent, Modes, Step, Storage};
use crate::align::{Criterion, Recipe, TargetEntry};
use crate::chip::{Chassis, Procedure, Settings};
use crate::eeprom::Map;
use crate::toml_file::{Fault, within};
use crate::{limits, text};

const USUAL_SETTLE_MS: u32 = 100;
/// A set should not be left running for an operator who has walked away.
const USUAL_ANSWER_MS: u32 = 600_000;
const HOUR_MS: u32 = 3_600_000;
const MOST_RETRIES: u32 = 10;

/// Each kind, its `do`, and the keys that it takes beside `name`, `retries` and `optional`.
const KINDS: [(Kind, &str, &str); 10] = [
    (Kind::Start, "start", "device, service"),
    (Kind::Set, "set", "device, values, mode, each_mode"),
    (Kind::Wait, "wait", "ms, mode, each_mode"),
    (Kind::Align, "align", "device, recipe, instrument, generator, mode, each_mode"),
    (
        Kind::Measure,
        "measure",
        "device, limits, instrument, generator, pattern, settle_ms, mode, each_mode",
    ),
    (Kind::Ask, "ask", "text, answer, low, high, unit, timeout_ms, mode, each_mode"),
    (Kind::Procedure, "procedure", "device, procedure, timeout_ms, mode, each_mode"),
    (Kind::Load, "load", "device, eeprom, map"),
    (Kind::Program, "program", "eeprom, map, golden"),
    (Kind::Restore, "restore", "device"),
];

impl Kind {
    pub fn name(self) -> &'static str {
        KINDS.iter().find(|(kind, ..)| *kind == self).map_or("", |(_, name, _)| name)
    }
}

/// One step of a file, and the model as far as it has been checked.
pub(super) struct Reader<'a> {
    pub given: &'a file::Step,
    pub file: &'a File,
    pub model: &'a Model,
    pub content: &'a ModelContent,
}

impl Reader<'_> {
    pub fn step(&self) -> Result<Step, Fault> {
        let (given, kind) = (self.given, self.kind()?);
        let (action, usual_name) = self.action(kind)?;
        let step = Step {
            number: self.model.steps.len() as u32 + 1,
            name: self.name(usual_name.as_deref().unwrap_or(kind.name()))?,
            kind,
            action,
            modes: self.modes(kind)?,
            retries: within("retries", &given.retries, 0..=MOST_RETRIES)?.unwrap_or(0),
            is_optional: is_on(&given.optional),
            line: text::line_at(&self.content.text, given.kind.span().start),
        };
        if step.action.is_hold_down_test() && (step.is_optional || step.retries > 0) {
            let cause = "a hold-down test is neither optional nor retried: a set that fails it has \
                         not shown that anything limits its high voltage";
            return Err(self.fault(cause));
        }
        Ok(step)
    }

    fn fault(&self, cause: impl ToString) -> Fault {
        Fault::at(&self.given.kind, cause)
    }

    fn required<'b, T>(&self, key: &str, value: &'b Option<T>) -> Result<&'b T, Fault> {
        value.as_ref().ok_or_else(|| self.fault(format!("`{}` needs `{key}`", self.given.kind)))
    }

    fn kind(&self) -> Result<Kind, Fault> {
        let wanted = self.given.kind.get_ref();
        let Some(&(kind, name, keys)) = KINDS.iter().find(|(_, name, _)| name == wanted) else {
            return Err(self.fault(text::unknown("kind of step", wanted, KINDS.map(|it| it.1))));
        };
        let keys = format!("{keys}, name, retries, optional");
        match self.given.keys().find(|(key, _)| keys.split(", ").all(|own| own != *key)) {
            Some((key, offset)) => Err(Fault {
                offset,
                cause: format!("`{name}` has no key `{key}`; it takes {keys}"),
            }),
            None => Ok(kind),
        }
    }

    /// Results are counted by name, so no two steps share one.
    fn name(&self, usual: &str) -> Result<String, Fault> {
        if let Some(name) = &self.given.name {
            text::check_name("step", name.get_ref(), &[]).map_err(|it| Fault::at(name, it))?;
            return Ok(name.to_string());
        }
        let chosen = self.file.step.iter().flat_map(|step| &step.name).map(Text::get_ref);
        let taken: Vec<_> = chosen.chain(self.model.steps.iter().map(|step| &step.name)).collect();
        let (mut name, mut count) = (usual.to_owned(), 1);
        while taken.contains(&&name) {
            count += 1;
            name = format!("{usual} {count}");
        }
        Ok(name)
    }

    fn modes(&self, kind: Kind) -> Result<Modes, Fault> {
        let (given, modes) = (self.given, &self.model.modes);
        match (&given.mode, is_on(&given.each_mode)) {
            (Some(mode), true) => Err(Fault::at(mode, "give `mode` or `each_mode`, not both")),
            (Some(mode), false) if modes.contains(mode.get_ref()) => {
                Ok(Modes::One(mode.to_string()))
            }
            (Some(mode), false) => {
                let known = modes.iter().map(String::as_str);
                Err(Fault::at(mode, text::unknown("mode", mode.get_ref(), known)))
            }
            (None, true) if modes.is_empty() => {
                Err(self.fault("`each_mode` needs the model's `modes`"))
            }
            (None, true) => Ok(Modes::Each),
            (None, false) => Ok(match kind {
                Kind::Start | Kind::Set | Kind::Align | Kind::Measure | Kind::Procedure => {
                    Modes::One(self.model.first_mode().into())
                }
                Kind::Wait | Kind::Ask | Kind::Load | Kind::Program | Kind::Restore => Modes::Any,
            }),
        }
    }

    /// What it does, and a better name for that than its kind's.
    fn action(&self, kind: Kind) -> Result<(Action, Option<String>), Fault> {
        let action = match kind {
            Kind::Start => {
                Action::Start { devices: self.devices()?, in_service: is_on(&self.given.service) }
            }
            Kind::Set => self.set()?,
            Kind::Wait => {
                let time = within("ms", &self.given.ms, 1..=HOUR_MS)?;
                Action::Wait(millis(*self.required("ms", &time)?))
            }
            Kind::Align => return self.align(),
            Kind::Measure => self.measure()?,
            Kind::Ask => Action::Ask(self.ask()?),
            Kind::Procedure => return self.procedure(),
            Kind::Load => self.load()?,
            Kind::Program => Action::Program(self.storage()?),
            Kind::Restore => Action::Restore { devices: self.devices()? },
        };
        Ok((action, None))
    }

    /// The one that is named, or else all.
    fn devices(&self) -> Result<Vec<usize>, Fault> {
        let mut names = self.model.devices.iter().map(|device| device.name.as_str());
        let Some(name) = &self.given.device else { return Ok((0..names.len()).collect()) };
        let unknown = text::unknown("[[device]]", name.get_ref(), names.clone());
        let place = names.position(|own| own == name.get_ref());
        Ok(vec![place.ok_or_else(|| Fault::at(name, unknown))?])
    }

    fn device(&self) -> Result<usize, Fault> {
        match self.devices()?[..] {
            [only] => Ok(only),
            _ => Err(self.fault("the model has several devices, so name this step's `device`")),
        }
    }

    fn instruments(&self) -> Result<Instruments, Fault> {
        let generator = self.given.generator.as_ref().or(self.file.generator.as_ref());
        Ok(Instruments {
            meter: self.required("instrument", &self.given.instrument)?.to_string(),
            generator: generator.map(Text::to_string),
        })
    }

    fn set(&self) -> Result<Action, Fault> {
        let (device, given) = (self.device()?, self.required("values", &self.given.values)?);
        let mut values = Settings::new();
        for (name, value) in given.get_ref() {
            let field = self.model.devices[device].chip.settable(name).map_err(|it| it.message);
            let code = field.and_then(|field| super::values::code(field, value.get_ref()));
            values.insert(name.clone(), code.map_err(|cause| Fault::at(value, cause))?);
        }
        if values.is_empty() {
            return Err(Fault::at(given, "give at least one value"));
        }
        Ok(Action::Set { device, values })
    }

    fn align(&self) -> Result<(Action, Option<String>), Fault> {
        let (place, name) = (self.device()?, self.required("recipe", &self.given.recipe)?);
        let (device, chip) = (&self.model.devices[place], self.model.devices[place].chip.name);
        let file = match self.content.built_in.get(&built_in_key(chip, name.get_ref())) {
            _ if file::is_file(name.get_ref()) => self.content.file(name)?,
            Some(built_in) => built_in.as_bytes(),
            None => {
                let known = Recipe::all_built_in(chip).iter().map(|(name, _)| *name);
                let unknown = text::unknown("built-in recipe", name.get_ref(), known);
                return Err(Fault::at(name, format!("{unknown} (a file's name ends in .toml)")));
            }
        };
        let recipe = Recipe::parse(file, &Chassis::unlimited(device.chip));
        let recipe = recipe.map_err(|cause| Fault::at(name, format!("{name}: {cause}")))?;
        let has_own = recipe.controls.iter().any(|field| device.per_mode.contains(&field.name));
        if is_on(&self.given.each_mode) && self.model.modes.len() > 1 && !has_own {
            return Err(self.fault(format!(
                "{name} turns only fields that are common to all modes, so each mode would undo \
                 the one before; list its controls in `per_mode`, or remove `each_mode`"
            )));
        }
        let text = crate::encoding::decode(file).map_err(|cause| Fault::at(name, cause))?;
        let action =
            Action::Align { device: place, recipe: text, instruments: self.instruments()? };
        Ok((action, Some(recipe.name)))
    }

    fn measure(&self) -> Result<Action, Fault> {
        let given = self.required("limits", &self.given.limits)?;
        let mut entries: Vec<_> = given.get_ref().iter().collect();
        if !(1..=limits::MEASUREMENTS).contains(&entries.len()) {
            return Err(Fault::at(
                given,
                format!("give from 1 to {} limits", limits::MEASUREMENTS),
            ));
        }
        entries.sort_by_key(|(_, entry)| entry.span().start);
        if let Some(name) = &self.given.pattern {
            text::check_name("pattern", name.get_ref(), &[]).map_err(|it| Fault::at(name, it))?;
        }
        let pattern = self.given.pattern.as_ref().map_or("", |name| name.get_ref());
        let criterion = |(name, entry): (&String, &Spanned<TargetEntry>)| {
            entry.get_ref().check_limits(name, pattern).map_err(|cause| Fault::at(entry, cause))
        };
        let settle_ms = within("settle_ms", &self.given.settle_ms, 0..=60_000)?;
        Ok(Action::Measure {
            device: self.devices()?[0],
            limits: entries.into_iter().map(criterion).collect::<Result<_, _>>()?,
            settle: millis(settle_ms.unwrap_or(USUAL_SETTLE_MS)),
            instruments: self.instruments()?,
        })
    }

    fn ask(&self) -> Result<Ask, Fault> {
        let (given, text) = (self.given, self.required("text", &self.given.text)?);
        let words = text.get_ref().split_whitespace().collect::<Vec<_>>().join(" ");
        if !(1..=limits::REASON_LENGTH).contains(&words.chars().count()) {
            let cause = format!("`text` takes from 1 to {} characters", limits::REASON_LENGTH);
            return Err(Fault::at(text, cause));
        }
        let answer = match given.answer.as_ref().map(|it| (it, it.get_ref().as_str())) {
            None | Some((_, "done")) => Answer::Done,
            Some((_, word @ ("yes" | "no"))) => Answer::YesOrNo(word == "yes"),
            Some((_, "number")) => Answer::Number(self.number()?),
            Some((other, _)) => {
                let cause = "`answer` takes \"done\", \"number\", or the one that passes of \"yes\" \
                             and \"no\"";
                return Err(Fault::at(other, cause));
            }
        };
        let for_a_number = given.keys().find(|(key, _)| ["low", "high", "unit"].contains(key));
        if let Some((key, offset)) = for_a_number.filter(|_| !matches!(answer, Answer::Number(_))) {
            return Err(Fault { offset, cause: format!("`{key}` needs answer = \"number\"") });
        }
        let timeout = self.timeout(1..=HOUR_MS)?.unwrap_or(millis(USUAL_ANSWER_MS));
        Ok(Ask { text: text::reveal(&words), answer, timeout })
    }

    fn number(&self) -> Result<Criterion, Fault> {
        let given = self.given;
        let unnamed = || self.fault("a number is recorded under the step's `name`, so give it one");
        let name = given.name.as_ref().ok_or_else(unnamed)?;
        let [low, high] = [&given.low, &given.high].map(|it| it.as_ref().map(|it| *it.get_ref()));
        let entry = TargetEntry::between(low, high, given.unit.as_ref().map(Text::to_string));
        entry.check_limits(name.get_ref(), "").map_err(|cause| Fault::at(name, cause))
    }

    fn timeout(&self, range: std::ops::RangeInclusive<u32>) -> Result<Option<Duration>, Fault> {
        Ok(within("timeout_ms", &self.given.timeout_ms, range)?.map(millis))
    }

    fn procedure(&self) -> Result<(Action, Option<String>), Fault> {
        const ALL: [Procedure; 3] = [Procedure::G2, Procedure::CentreHVco, Procedure::XRayTest];
        let (device, name) = (self.device()?, self.required("procedure", &self.given.procedure)?);
        let is_meant = |own: &Procedure| text::squash(own.name()) == text::squash(name.get_ref());
        let unknown = || text::unknown("procedure", name.get_ref(), ALL.map(Procedure::name));
        let procedure = ALL.into_iter().find(is_meant).ok_or_else(|| Fault::at(name, unknown()))?;
        let chip = self.model.devices[device].chip;
        let (is_able, longest) = match procedure {
            Procedure::G2 => (chip.g2_method().is_some(), HOUR_MS),
            Procedure::CentreHVco => (Chassis::new(chip).vco_method().is_some(), 0),
            Procedure::XRayTest => (chip.reports_x_ray(), 600_000),
        };
        if !is_able {
            return Err(Fault::at(name, format!("the {} has no procedure {name}", chip.name)));
        }
        if let Some(given) = self.given.timeout_ms.as_ref().filter(|_| longest == 0) {
            return Err(Fault::at(given, format!("{name} takes no `timeout_ms`")));
        }
        let within = self.timeout(100..=longest)?;
        Ok((Action::Procedure { device, procedure, within }, Some(procedure.name().into())))
    }

    fn load(&self) -> Result<Action, Fault> {
        let (storage, mut devices) = (self.storage()?, self.devices()?);
        devices.retain(|&place| storage.values_of(&self.model.devices[place]).next().is_some());
        if devices.is_empty() {
            return Err(self.fault(format!("{} has no value to load", storage.file)));
        }
        Ok(Action::Load { devices, storage })
    }

    fn storage(&self) -> Result<Storage, Fault> {
        let eeprom = self.required("eeprom", &self.given.eeprom)?.to_string();
        let name = self.required("map", &self.given.map)?;
        let in_map = |cause| Fault::at(name, format!("{name}: {cause}"));
        let text = Map::text(self.content.file(name)?).map_err(in_map)?;
        let map = Map::parse(&text).map_err(in_map)?;
        let golden = self.given.golden.as_ref().map(|name| {
            let golden = map.read_golden(self.content.file(name)?, ImageFormat::Unspecified);
            golden.map_err(|cause| Fault::at(name, format!("{name}: {cause}")))
        });
        let golden = golden.transpose()?.unwrap_or_default();
        Ok(Storage { eeprom, file: name.to_string(), text, map: Arc::new(map), golden })
    }
}

fn is_on(key: &Option<Spanned<bool>>) -> bool {
    key.as_ref().is_some_and(|given| *given.get_ref())
}

fn millis(time: u32) -> Duration {
    Duration::from_millis(time.into())
}
