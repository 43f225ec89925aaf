//! The shape of a model's file, with the place of each value in it.

use std::collections::BTreeMap;

use crtbench_proto::v1::NamedFile;
use serde::Deserialize;
use toml::Spanned;

use crate::align::TargetEntry;
use crate::toml_file::{self, Fault};
use crate::{encoding, limits, text};

pub(super) type Text = Spanned<String>;
/// Codes by field. For a device, a table among them holds one mode's.
pub(super) type Codes = BTreeMap<String, Spanned<toml::Value>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub name: Text,
    #[serde(default)]
    pub modes: Vec<Text>,
    pub generator: Option<Text>,
    pub requires: Option<Spanned<Requires>>,
    #[serde(default)]
    pub device: Vec<Device>,
    #[serde(default)]
    pub step: Vec<Step>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Requires {
    pub station: Option<String>,
    pub model: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Device {
    pub name: Text,
    pub chip: Text,
    #[serde(default)]
    pub per_mode: Vec<Text>,
    /// A file's name, or the values themselves.
    pub values: Option<Spanned<toml::Value>>,
    pub radix: Option<Text>,
    pub column: Option<Text>,
    pub sheet: Option<Text>,
}

/// Declares every key that some kind of step takes, and a way to list those that are given.
macro_rules! step {
    ($($key:ident: $type:ty,)*) => {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        pub(super) struct Step {
            #[serde(rename = "do")]
            pub kind: Text,
            $(pub $key: Option<Spanned<$type>>,)*
        }

        impl Step {
            /// Each with the offset of its value.
            pub fn keys(&self) -> impl Iterator<Item = (&'static str, usize)> {
                let all = [$((stringify!($key), self.$key.as_ref().map(|it| it.span().start)),)*];
                all.into_iter().filter_map(|(key, offset)| Some((key, offset?)))
            }
        }
    };
}

step! {
    name: String,
    mode: String,
    each_mode: bool,
    retries: u32,
    optional: bool,
    device: String,
    service: bool,
    values: Codes,
    ms: u32,
    recipe: String,
    instrument: String,
    generator: String,
    pattern: String,
    settle_ms: u32,
    limits: BTreeMap<String, Spanned<TargetEntry>>,
    text: String,
    answer: String,
    low: f64,
    high: f64,
    unit: String,
    timeout_ms: u32,
    procedure: String,
    eeprom: String,
    map: String,
    golden: String,
}

/// A model's file as text, in the form in which it is stored and compared.
pub(super) fn text(file: &[u8]) -> Result<String, String> {
    if file.len() > limits::MODEL_SIZE {
        return Err(format!("it is over {} KiB", limits::MODEL_SIZE / 1024));
    }
    Ok(format!("{}\n", encoding::decode(file)?.trim_end()))
}

/// The other files that a model's file names, each once.
pub(crate) fn named_files(file: &[u8]) -> Result<Vec<NamedFile>, String> {
    let text = text(file)?;
    let names = toml_file::parse(&text).and_then(|file: File| file.named());
    let named = |name: Text| NamedFile {
        line: text::line_at(&text, name.span().start) as u32,
        name: name.into_inner(),
    };
    Ok(names.map_err(|fault| fault.in_words(&text))?.into_iter().map(named).collect())
}

/// A built-in recipe's name has no dot, and a file's has.
pub(super) fn is_file(recipe: &str) -> bool {
    recipe.contains(['.', '/', '\\'])
}

impl Device {
    pub fn values_file(&self) -> Option<Text> {
        let values = self.values.as_ref()?;
        Some(Spanned::new(values.span(), values.get_ref().as_str()?.to_owned()))
    }
}

impl File {
    pub fn named(&self) -> Result<Vec<Text>, Fault> {
        let of_steps = self.step.iter().flat_map(|step| {
            let recipe = step.recipe.clone().filter(|name| is_file(name.get_ref()));
            [recipe, step.map.clone(), step.golden.clone()]
        });
        let mut names: Vec<Text> = Vec::new();
        for name in self.device.iter().map(Device::values_file).chain(of_steps).flatten() {
            let path = name.get_ref();
            if path.is_empty() || path.starts_with(['/', '\\']) || path.contains(':') {
                return Err(Fault::at(&name, "name a file by its path from the model's folder"));
            }
            names.extend((!names.contains(&name)).then_some(name));
        }
        Ok(names)
    }
}
