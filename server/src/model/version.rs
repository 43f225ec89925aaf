//! A model as it is stored: its own file, and all that it takes from elsewhere.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::file::{self, File};
use super::{Model, Turn, mapped, values};
use crate::align::Recipe;
use crate::chip::{Chip, Settings};
use crate::record::Intent;
use crate::toml_file::{self, Fault};
use crate::versioned::{Kind, Versioned};
use crate::{encoding, limits, text};

pub(crate) type ModelVersion = Versioned<ModelContent>;

/// What makes one version differ from another. It is saved as JSON, so a new field needs a default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ModelContent {
    #[serde(rename = "model_text")]
    pub text: String,
    /// By the names that it gives them.
    pub(super) files: BTreeMap<String, Attached>,
    /// The built-in recipes that it uses, as they were, so that an upgrade changes no version.
    pub(super) built_in: BTreeMap<String, String>,
    /// What its files of starting values were read as, by device and mode, for the same reason.
    pub(super) values: BTreeMap<String, BTreeMap<String, Settings>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Attached {
    Text(String),
    Hex(#[serde(with = "hex")] Vec<u8>),
}

impl Attached {
    /// TOML is kept as text, so that the way in which an editor saves it makes no new version.
    fn new(name: &str, bytes: Vec<u8>) -> Self {
        match encoding::decode(&bytes) {
            Ok(text) if name.to_lowercase().ends_with(".toml") => Self::Text(text),
            Ok(text) if text.as_bytes() == bytes => Self::Text(text),
            Ok(_) | Err(_) => Self::Hex(bytes),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Hex(bytes) => bytes,
        }
    }
}

pub(super) fn built_in_key(chip: &str, recipe: &str) -> String {
    format!("{recipe}-{chip}")
}

impl ModelContent {
    /// Checks a model's file and those that it names. It also gives notes on what may surprise.
    pub fn read(
        file: &[u8],
        files: BTreeMap<String, Vec<u8>>,
    ) -> Result<(Self, Model, Vec<String>), String> {
        if files.values().map(Vec::len).sum::<usize>() > limits::MODEL_FILES_SIZE {
            return Err(format!("its files are over {} KiB", limits::MODEL_FILES_SIZE / 1024));
        }
        let mut content = Self { text: file::text(file)?, ..Self::default() };
        let mut notes = content.attach(files).map_err(|fault| fault.in_words(&content.text))?;
        let model = content.model()?;
        notes.extend(
            model.turns().into_iter().filter_map(|turn| common_controls_note(&model, turn)),
        );
        notes.extend(mapped::unstored_note(&model));
        Ok((content, model, notes))
    }

    pub fn model(&self) -> Result<Model, String> {
        let model = toml_file::parse(&self.text).and_then(|file| super::check::model(file, self));
        model.map_err(|fault| fault.in_words(&self.text))
    }

    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        self.files.iter().map(|(name, file)| (name.clone(), file.bytes().to_vec())).collect()
    }

    pub(super) fn file(&self, name: &file::Text) -> Result<&[u8], Fault> {
        let missing = || Fault::at(name, format!("the file {name} did not come with the model"));
        self.files.get(name.get_ref()).map(Attached::bytes).ok_or_else(missing)
    }

    fn attach(&mut self, mut given: BTreeMap<String, Vec<u8>>) -> Result<Vec<String>, Fault> {
        let file: File = toml_file::parse(&self.text)?;
        for name in file.named()? {
            let found = given.remove_entry(name.get_ref());
            self.files
                .extend(found.map(|(name, bytes)| (name.clone(), Attached::new(&name, bytes))));
            self.file(&name)?;
        }
        if let Some(name) = given.keys().next() {
            let cause = format!("the model names no file {}", text::clip(name, 64));
            return Err(Fault::at(&file.name, cause));
        }
        let mut notes = Vec::new();
        for device in &file.device {
            let chip = Chip::named(device.chip.get_ref());
            let chip = chip.map_err(|cause| Fault::at(&device.chip, cause))?;
            self.keep_built_in(chip, &file);
            if let Some(name) = device.values_file() {
                let (values, own_notes) =
                    values::read(self.file(&name)?, &name, device, (chip, &file.modes))?;
                self.values.insert(device.name.get_ref().clone(), values);
                notes.extend(own_notes);
            }
        }
        Ok(notes)
    }

    fn keep_built_in(&mut self, chip: &Chip, file: &File) {
        for &(name, recipe) in Recipe::all_built_in(chip.name) {
            if file.step.iter().flat_map(|step| &step.recipe).any(|used| used.get_ref() == name) {
                self.built_in.insert(built_in_key(chip.name, name), recipe.into());
            }
        }
    }
}

/// A field that was left out of `per_mode` by mistake would fail every unit in the second mode.
fn common_controls_note(model: &Model, Turn { step, mode, is_repeat }: Turn) -> Option<String> {
    if !is_repeat || mode != model.modes.get(1).map(String::as_str) {
        return None;
    }
    let (device, recipe) = (&model.devices[step.action.adjusted()?], model.recipe_of(step)?);
    Some(format!(
        "line {}: {} turns {} in the first mode only, since `per_mode` does not list them; the later \
         modes must meet its targets without them",
        step.line,
        step.name,
        recipe.controls_besides(&device.per_mode)?
    ))
}

impl Kind for ModelContent {
    const NAME: &str = "model";

    /// A later version may be for other chips.
    fn subject(&self) -> &str {
        ""
    }

    fn describe(&self, mut intent: Intent) -> Intent {
        let Self { text, files, built_in, values } = self;
        let rest = serde_json::json!({ "built_in": built_in, "files": files, "values": values });
        intent.add_details([("model_text", text.clone()), ("model_files", rest.to_string())]);
        intent
    }
}
