//! Storing maps, and finding the one that a request means.

use std::sync::Arc;

use crtbench_proto::v1::ErrorReason;

use super::{ImageFile, bad_file, fingerprint, flags};
use crate::device::{Failure, Receipt};
use crate::eeprom::{Map, MapContent, MapVersion};
use crate::profile::Reference;
use crate::runtime::{Context, Runtime};
use crate::workflow::library::{Deposit, Library};

pub(crate) type Maps = Library<MapContent>;

const EXAMPLE: &str = include_str!("../../config/sim-map.toml");

/// The map that a request is to use.
pub(crate) enum MapChoice {
    Stored(Reference),
    File(Vec<u8>),
    /// One that a stored model keeps. Its golden image may be empty.
    OfModel {
        text: String,
        golden: Vec<u8>,
        label: String,
    },
}

/// A map, ready for use.
pub(crate) struct Chosen {
    pub map: Arc<Map>,
    /// The station keeps it, by itself or in a model.
    pub is_stored: bool,
    /// It may be empty.
    pub golden: Vec<u8>,
    /// Its name and version, or else its text's hash.
    pub label: String,
    pub text: String,
}

impl MapChoice {
    /// As the caller put it.
    pub(super) fn asked(&self) -> String {
        match self {
            Self::Stored(reference) => format!("--map {reference}"),
            Self::File(file) => format!("--map {}", fingerprint(file)),
            Self::OfModel { label, .. } => format!("--map {label}"),
        }
    }

    /// With `is_for_use`, a retired version is refused.
    pub fn find(&self, maps: &Maps, is_for_use: bool) -> Result<Chosen, Failure> {
        let in_map = |cause| bad_file(format!("the map: {cause}"));
        let (text, stored) = match self {
            Self::Stored(which) => {
                let stored = if is_for_use { maps.usable(which)? } else { maps.get(which)? };
                (stored.content.text.clone(), Some(stored))
            }
            Self::File(file) => {
                let text = Map::text(file).map_err(in_map)?;
                let stored = stored_as(maps, &text)?;
                (text, stored)
            }
            Self::OfModel { text, golden, label } => {
                let (map, text) = (Arc::new(Map::parse(text).map_err(in_map)?), text.clone());
                let (golden, label) = (golden.clone(), label.clone());
                return Ok(Chosen { map, is_stored: true, golden, label, text });
            }
        };
        let label = match &stored {
            Some(stored) => format!("{}@{}", stored.name, stored.version),
            None => fingerprint(text.as_bytes()),
        };
        let (map, is_stored) = (Arc::new(Map::parse(&text).map_err(in_map)?), stored.is_some());
        let golden = stored.map(|stored| stored.content.golden.clone()).unwrap_or_default();
        Ok(Chosen { map, is_stored, golden, label, text })
    }
}

/// The latest version of a map that has this text.
fn stored_as(maps: &Maps, text: &str) -> Result<Option<Arc<MapVersion>>, Failure> {
    let alike = maps.latest().into_iter().filter(|each| each.content.text == text);
    let usable =
        alike.map(|each| maps.usable(&Reference { name: each.name.clone(), version: None }));
    match &usable.flatten().collect::<Vec<_>>()[..] {
        [first, rest @ ..] if rest.iter().any(|other| other.content != first.content) => {
            let message =
                "several stored maps have this text, with different golden images; name one";
            Err(Failure::new(ErrorReason::BadRequest, message))
        }
        all => Ok(all.first().cloned()),
    }
}

pub(crate) async fn import(
    maps: &Arc<Maps>,
    name: String,
    file: &[u8],
    golden: Option<ImageFile>,
    context: Context,
) -> Result<(Arc<MapVersion>, Receipt), Failure> {
    let golden = golden.as_ref().map(|golden| (&*golden.content, golden.format));
    let source = flags([
        Some(fingerprint(file)),
        golden.map(|(image, _)| format!("--golden {}", fingerprint(image))),
    ]);
    let content =
        MapContent::read(file, golden).map_err(|it| bad_file(format!("{it}. Nothing was stored")));
    let content = content.and_then(|content| match name.to_lowercase().ends_with(".toml") {
        true => Err(Failure::new(
            ErrorReason::BadRequest,
            "a name that ends in .toml would be taken for a file",
        )),
        false => Ok(content),
    });
    let (contents, details) = (content.map(|content| vec![content]), Vec::new());
    let deposit = Deposit { action: "map_import", name, source, contents, details, context };
    maps.store_one(deposit).await
}

/// Gives a bench whose EEPROMs are all simulated a map to try. No real part can be written from it.
pub(crate) fn add_example(maps: &Maps, runtime: &Runtime) {
    if runtime.eeproms.is_empty() || runtime.eeproms.iter().any(|each| each.sim.is_none()) {
        return;
    }
    let map = Map::parse(EXAMPLE).expect("a test uses it");
    let codes: Vec<_> = map.values.iter().map(|value| value.field.initial()).collect();
    let golden = map.apply(&vec![0; map.part.size], &codes, "").expect("it has room for no serial");
    maps.add_built_in(
        "example",
        MapContent { part: map.part.name.into(), text: EXAMPLE.into(), golden },
    );
}
