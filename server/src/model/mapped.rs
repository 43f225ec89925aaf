//! Checks a model's maps against its devices and modes, so that no unit finds the mistake.

use std::collections::BTreeSet;

use super::file::File;
use super::{Action, Device, Kind, Model, Storage};
use crate::eeprom::Value;
use crate::text;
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

/// Warns of adjustments that a set would lose at power-off, since no map has a place for them.
pub(super) fn unstored_note(model: &Model) -> Option<String> {
    let programs = || model.storages().filter(|(step, _)| step.kind == Kind::Program);
    let (line, mut lost) = (programs().next()?.0.line, BTreeSet::new());
    let turns = model.turns();
    let visited: BTreeSet<_> = turns.iter().filter_map(|turn| turn.mode).collect();
    for (place, device) in model.devices.iter().enumerate() {
        let stored = programs().flat_map(|(_, storage)| storage.values_of(device));
        let stored: BTreeSet<_> = stored.map(|value| (&*value.field.name, &*value.mode)).collect();
        for field in adjusted_fields(model, place) {
            if !device.per_mode.contains(&field) {
                let has_place = stored.iter().any(|(name, _)| *name == field);
                lost.extend((!has_place).then(|| format!("{}.{field}", device.name)));
                continue;
            }
            let lacks =
                |mode: &&&str| ["", mode].iter().all(|mode| !stored.contains(&(&field, mode)));
            lost.extend(
                visited
                    .iter()
                    .filter(lacks)
                    .map(|mode| format!("{}.{field} in {mode}", device.name)),
            );
        }
    }
    let lost = text::clip(&text::list(lost), 300);
    (!lost.is_empty()).then(|| {
        format!("line {line}: the map has no place for {lost}, so a set will not keep them")
    })
}

/// The fields that a device's starting values give, and that its alignments turn.
fn adjusted_fields(model: &Model, place: usize) -> BTreeSet<String> {
    let turned = model.steps.iter().filter(|step| step.action.adjusted() == Some(place));
    let turned = turned.filter_map(|step| model.recipe_of(step)).flat_map(|recipe| recipe.controls);
    let given = model.devices[place].all_starting_values().map(|(name, _)| name);
    given.chain(turned.map(|field| field.name.clone())).collect()
}
