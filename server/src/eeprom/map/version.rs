//! A map as it is stored.

use crtbench_proto::v1::ImageFormat;
use serde::{Deserialize, Serialize};

use super::Map;
use crate::eeprom::{BLANK, image};
use crate::record::Intent;
use crate::versioned::{Kind, Versioned};

pub(crate) type MapVersion = Versioned<MapContent>;

/// What makes one version differ from another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MapContent {
    pub part: String,
    /// Its file, comments included.
    pub text: String,
    /// What a blank part starts from. It may be empty.
    #[serde(default, with = "hex", skip_serializing_if = "Vec::is_empty")]
    pub golden: Vec<u8>,
}

impl MapContent {
    /// Checks a map's file, and that of its golden image.
    pub fn read(file: &[u8], golden: Option<(&[u8], ImageFormat)>) -> Result<Self, String> {
        let in_map = |cause| format!("the map: {cause}");
        let text = Map::text(file).map_err(in_map)?;
        let map = Map::parse(&text).map_err(in_map)?;
        let golden = golden.map(|(file, format)| map.read_golden(file, format)).transpose()?;
        Ok(Self { part: map.part.name.into(), text, golden: golden.unwrap_or_default() })
    }
}

impl Kind for MapContent {
    const NAME: &str = "map";

    fn subject(&self) -> &str {
        &self.part
    }

    fn describe(&self, mut intent: Intent) -> Intent {
        intent.add_details([("part", self.part.clone()), ("map_text", self.text.clone())]);
        intent
            .add_details((!self.golden.is_empty()).then(|| ("golden", hex::encode(&self.golden))));
        intent
    }
}

impl Map {
    /// An image that a blank part may start from.
    pub fn read_golden(&self, file: &[u8], format: ImageFormat) -> Result<Vec<u8>, String> {
        let golden = image::read(file, format, Some(self.part));
        let golden = golden.map_err(|cause| format!("the golden image: {cause}"))?;
        if golden.iter().all(|&byte| byte == BLANK) {
            return Err("the golden image is blank; read one from a set that works".into());
        }
        match self.wrong_checksums(&golden).first() {
            Some(fault) => Err(format!("the golden image does not fit the map: {fault}")),
            None => Ok(golden),
        }
    }
}
