//! Checks a model's head and its devices, and puts the model together.

use super::file::{self, File, Text};
use super::step::Reader;
use super::{Device, Model, ModelContent, Requirement, mapped, order, values};
use crate::chip::Chip;
use crate::toml_file::Fault;
use crate::{limits, text, unit};

pub(super) fn model(file: File, content: &ModelContent) -> Result<Model, Fault> {
    text::check_name("model", file.name.get_ref(), &['/', '@'])
        .map_err(|cause| Fault::at(&file.name, cause))?;
    for (key, count, most) in [
        ("[[device]]", file.device.len(), limits::MODEL_DEVICES),
        ("[[step]]", file.step.len(), limits::MODEL_STEPS),
    ] {
        if !(1..=most).contains(&count) {
            return Err(Fault::at(&file.name, format!("a model has from 1 to {most} of {key}")));
        }
    }
    let mut model = Model {
        name: file.name.get_ref().clone(),
        modes: modes(&file.modes)?,
        generator: file.generator.as_ref().map(|name| name.get_ref().clone()),
        requirement: file.requires.as_ref().map(Requirement::check).transpose()?,
        devices: Vec::new(),
        steps: Vec::new(),
    };
    check_distinct(file.device.iter().map(|device| &device.name))?;
    for given in &file.device {
        model.devices.push(device(given, &model.modes, content)?);
    }
    check_distinct(file.step.iter().flat_map(|step| &step.name))?;
    for given in &file.step {
        model.steps.push(Reader { given, file: &file, model: &model, content }.step()?);
    }
    if model.generator.is_none() && !model.modes.is_empty() {
        model.generator = generator_of_steps(&file)?;
    }
    order::check(&model, &file)?;
    mapped::check(&model, &file)?;
    Ok(model)
}

fn modes(given: &[Text]) -> Result<Vec<String>, Fault> {
    if let Some(extra) = given.get(limits::MODES) {
        return Err(Fault::at(extra, format!("a model has at most {} modes", limits::MODES)));
    }
    for mode in given {
        let checked = match mode.get_ref().as_str() {
            "" => Err("a mode needs a name".into()),
            name => unit::check_mode(name),
        };
        checked.map_err(|cause| Fault::at(mode, cause))?;
    }
    check_distinct(given)?;
    Ok(given.iter().map(|mode| mode.get_ref().clone()).collect())
}

fn check_distinct<'a>(names: impl IntoIterator<Item = &'a Text>) -> Result<(), Fault> {
    let mut seen = Vec::new();
    for name in names {
        if seen.contains(&name) {
            return Err(Fault::at(name, format!("`{name}` is given twice")));
        }
        seen.push(name);
    }
    Ok(())
}

fn device(given: &file::Device, modes: &[String], content: &ModelContent) -> Result<Device, Fault> {
    text::check_name("device", given.name.get_ref(), &[])
        .map_err(|cause| Fault::at(&given.name, cause))?;
    let chip = Chip::named(given.chip.get_ref()).map_err(|cause| Fault::at(&given.chip, cause))?;
    check_distinct(&given.per_mode)?;
    for name in &given.per_mode {
        if modes.is_empty() {
            return Err(Fault::at(name, "`per_mode` needs the model's `modes`"));
        }
        values::adjustment(chip, name.get_ref()).map_err(|cause| Fault::at(name, cause))?;
    }
    let mut device = Device {
        name: given.name.get_ref().clone(),
        chip,
        per_mode: given.per_mode.iter().map(|name| name.get_ref().clone()).collect(),
        values: Default::default(),
        line: text::line_at(&content.text, given.name.span().start),
    };
    device.values = values::check(given, &device, modes, content)?;
    Ok(device)
}

/// The generator that changes the mode, if the model's head names none.
fn generator_of_steps(file: &File) -> Result<Option<String>, Fault> {
    let mut names = file.step.iter().flat_map(|step| &step.generator);
    let first = names.next();
    if let Some(other) = names.find(|name| Some(*name) != first) {
        let cause = "the steps use several generators, so name the one that changes the mode as \
                     `generator`, above the first [[device]]";
        return Err(Fault::at(other, cause));
    }
    if let (None, Some(mode)) = (first, file.modes.get(1)) {
        let cause = "a change of mode goes through a generator, so name one as `generator`, above \
                     the first [[device]]. One of kind `manual` asks the operator";
        return Err(Fault::at(mode, cause));
    }
    Ok(first.map(|name| name.get_ref().clone()))
}
