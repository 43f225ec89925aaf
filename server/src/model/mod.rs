//! Models: how a unit of one type is taken through a station. `docs/models.md` describes the file.
//! Nothing here does I/O.
//!
//! | module | does |
//! |---|---|
//! | `file`, `version` | the shape of the file, and what is stored of it |
//! | `check`, `step`, `order`, `mapped` | check it: its head, each step, their order, and its maps |
//! | `values` | starting values, and where a later mode starts from |
//! | `requirement`, `verdict` | what a unit's record must show before a run, and for a pass |
//! | `entry` | a run's records |

mod check;
pub(crate) mod entry;
pub(crate) mod examples;
mod file;
mod mapped;
mod order;
mod requirement;
mod step;
#[cfg(test)]
mod tests;
mod values;
mod verdict;
mod version;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crtbench_proto::v1;
pub(crate) use file::named_files;
use requirement::Requirement;
pub(crate) use requirement::other_failure;
pub(crate) use verdict::{Setback, findings_to_accept, judge};
pub(crate) use version::{ModelContent, ModelVersion};

use crate::align::{Criterion, Recipe};
use crate::chip::{Chassis, Chip, Procedure, Settings};
use crate::eeprom::Map;

/// A model that has been checked whole, but not yet against any station.
pub(crate) struct Model {
    pub name: String,
    /// Empty if it has none.
    pub modes: Vec<String>,
    /// The generator that changes the mode.
    pub generator: Option<String>,
    pub requirement: Option<Requirement>,
    pub devices: Vec<Device>,
    pub steps: Vec<Step>,
}

/// One of the set's chips.
pub(crate) struct Device {
    pub name: String,
    pub chip: &'static Chip,
    /// The fields of which each mode has its own code. The others are common to all.
    pub per_mode: Vec<String>,
    /// Starting values by mode. Those of the empty mode serve every mode that lacks its own.
    values: BTreeMap<String, Settings>,
    pub line: usize,
}

pub(crate) struct Step {
    /// Its place in the file, from 1.
    pub number: u32,
    pub name: String,
    pub kind: Kind,
    pub action: Action,
    modes: Modes,
    pub retries: u32,
    pub is_optional: bool,
    pub line: usize,
}

/// A step's `do`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Start,
    Set,
    Wait,
    Align,
    Measure,
    Ask,
    Procedure,
    Load,
    Program,
    Restore,
}

/// Which modes a step runs in.
#[derive(PartialEq)]
enum Modes {
    /// Whichever the set is in.
    Any,
    One(String),
    Each,
}

/// What a step does. Each device is a place in the model's `devices`.
pub(crate) enum Action {
    Start { devices: Vec<usize>, in_service: bool },
    Set { device: usize, values: Settings },
    Wait(Duration),
    Align { device: usize, recipe: String, instruments: Instruments },
    Measure { device: usize, limits: Vec<Criterion>, settle: Duration, instruments: Instruments },
    Ask(Ask),
    Procedure { device: usize, procedure: Procedure, within: Option<Duration> },
    Load { devices: Vec<usize>, storage: Storage },
    Program(Storage),
    Restore { devices: Vec<usize> },
}

/// The names of a station's instruments.
pub(crate) struct Instruments {
    pub meter: String,
    pub generator: Option<String>,
}

/// A question for the operator.
pub(crate) struct Ask {
    pub text: String,
    pub answer: Answer,
    pub timeout: Duration,
}

pub(crate) enum Answer {
    Done,
    /// The one that passes.
    YesOrNo(bool),
    Number(Criterion),
}

/// An EEPROM, and where it keeps each value.
pub(crate) struct Storage {
    pub eeprom: String,
    /// The name of the map's file.
    pub file: String,
    pub text: String,
    pub map: Arc<Map>,
    /// What a blank part starts from. It may be empty.
    pub golden: Vec<u8>,
}

/// A step in one mode.
#[derive(Clone, Copy)]
pub(crate) struct Turn<'a> {
    pub step: &'a Step,
    /// Absent if the step stays in whichever the set is in. Empty if the model has none.
    pub mode: Option<&'a str>,
    /// The step has run in the first mode already, and has settled the common fields.
    pub is_repeat: bool,
}

impl Model {
    /// Empty if it has none.
    pub fn first_mode(&self) -> &str {
        self.modes.first().map_or("", String::as_str)
    }

    /// What a run does, in order. Neighbouring steps for each mode run together in one mode before
    /// the next, since a change of mode takes time.
    pub fn turns(&self) -> Vec<Turn<'_>> {
        let are_for_each = |a: &Step, b: &Step| a.modes == Modes::Each && b.modes == Modes::Each;
        let mut turns = Vec::new();
        for group in self.steps.chunk_by(are_for_each) {
            let modes = match &group[0].modes {
                Modes::Any => vec![None],
                Modes::One(mode) => vec![Some(mode.as_str())],
                Modes::Each => self.modes.iter().map(|mode| Some(mode.as_str())).collect(),
            };
            for (place, mode) in modes.into_iter().enumerate() {
                turns.extend(group.iter().map(|step| Turn { step, mode, is_repeat: place > 0 }));
            }
        }
        turns
    }

    pub fn storages(&self) -> impl Iterator<Item = (&Step, &Storage)> {
        self.steps.iter().filter_map(|step| Some((step, step.action.storage()?)))
    }

    /// An alignment's recipe, as the most lenient station would read it.
    fn recipe_of(&self, step: &Step) -> Option<Recipe> {
        let Action::Align { device, recipe, .. } = &step.action else { return None };
        Recipe::parse(recipe.as_bytes(), &Chassis::unlimited(self.devices[*device].chip)).ok()
    }

    /// Each generator that it names, once.
    pub fn generators(&self) -> Vec<String> {
        let of_steps =
            self.steps.iter().filter_map(|it| it.action.instruments()?.generator.as_ref());
        self.generator
            .iter()
            .chain(of_steps)
            .cloned()
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    /// Whether a step fetches this device's values from the unit's record or its EEPROM.
    pub fn fetches(&self, device: usize) -> bool {
        self.steps.iter().any(|step| step.action.fetched().contains(&device))
    }
}

impl Action {
    pub fn instruments(&self) -> Option<&Instruments> {
        let (Self::Align { instruments, .. } | Self::Measure { instruments, .. }) = self else {
            return None;
        };
        Some(instruments)
    }

    pub fn storage(&self) -> Option<&Storage> {
        let (Self::Load { storage, .. } | Self::Program(storage)) = self else { return None };
        Some(storage)
    }

    /// The devices whose values it fetches.
    fn fetched(&self) -> &[usize] {
        let (Self::Load { devices, .. } | Self::Restore { devices }) = self else { return &[] };
        devices
    }

    /// The device whose values it may change in the current mode.
    pub fn adjusted(&self) -> Option<usize> {
        let (Self::Set { device, .. }
        | Self::Align { device, .. }
        | Self::Procedure { device, procedure: Procedure::CentreHVco, .. }) = self
        else {
            return None;
        };
        Some(*device)
    }

    pub fn is_hold_down_test(&self) -> bool {
        matches!(self, Self::Procedure { procedure: Procedure::XRayTest, .. })
    }
}

impl From<Turn<'_>> for v1::Step {
    fn from(Turn { step, mode, .. }: Turn) -> Self {
        Self {
            number: step.number,
            name: step.name.clone(),
            kind: step.kind.name().into(),
            mode: mode.unwrap_or_default().into(),
            is_optional: step.is_optional,
        }
    }
}
