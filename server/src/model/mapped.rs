//! Checks a model's maps against its devices and modes, so that no unit finds the mistake.

use std::collections::BTreeSet;

use super::file::File;
use super::{Action, Device, Kind, Model, Storage};
use crate::eeprom::Value;
use crate::toml_file::Fault;

impl Storage {
    /// The map's entries for one of the model's devices.
    pub fn values_of(&self, device: &Device) -> impl Iterator<Item = &Value> {
        self.map.values.iter().filter(|value| is_for(value, device))
    }
}

fn is_for(value: &Value, device: &Device) -> bool {
    value.chip.name == device.chip.name && ["", &device.name].contains(&value.device.as_str())
}

pub(super) fn check(model: &Model, file: &File) -> Result<(), Fault> {
    let visited: BTreeSet<_> = model.turns().iter().filter_map(|turn| turn.mode).collect();
    for (step, given) in model.steps.iter().zip(&file.step) {
        let (Some(storage), Some(name)) = (step.action.storage(), &given.map) else { continue };
        for value in &storage.map.values {
            if let Some(cause) = fault(model, &visited, value, step.kind == Kind::Program) {
                return Err(Fault::at(name, format!("{name} has {value}, but {cause}")));
            }
        }
    }
    Ok(())
}

/// `visited` are the modes in which some step runs.
fn fault(
    model: &Model,
    visited: &BTreeSet<&str>,
    value: &Value,
    is_to_be_stored: bool,
) -> Option<String> {
    let mut owners = model.devices.iter().enumerate().filter(|(_, own)| is_for(value, own));
    let (place, device) = match (owners.next(), owners.next()) {
        (Some(only), None) => only,
        (Some(_), Some(_)) => {
            return Some("the model has two of that chip; name its `device`".into());
        }
        // An earlier station may have adjusted it.
        (None, _) if !is_to_be_stored || model.requirement.is_some() => return None,
        (None, _) => {
            return Some(
                "the model has no such [[device]], and `requires` no other station".into(),
            );
        }
    };
    let mode = value.mode.as_str();
    if mode.is_empty() && device.per_mode.contains(&value.field.name) && model.modes.len() > 1 {
        return Some("it is in `per_mode`, so it needs a place for each mode".into());
    }
    let is_restored = model.steps.iter().any(
        |step| matches!(&step.action, Action::Restore { devices } if devices.contains(&place)),
    );
    if !(mode.is_empty() || is_restored || model.modes.contains(&value.mode)) {
        return Some(format!("the model has no mode {mode}"));
    }
    if !is_to_be_stored || model.fetches(place) {
        return None;
    }
    if !["", model.first_mode()].contains(&mode) && !visited.contains(mode) {
        return Some(format!("no step runs in mode {mode}"));
    }
    let has_values = !model.modes.is_empty()
        || device.all_starting_values().next().is_some()
        || model.steps.iter().any(|step| step.action.adjusted() == Some(place));
    (!has_values).then(|| format!("nothing in the model gives {} any value", device.name))
}
