//! The shape of a map's file, with the place of each value in it.

use serde::Deserialize;
use toml::Spanned;

use super::Order;

/// One location, or a list with one for each copy.
pub(super) type Locations = Spanned<toml::Value>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub part: Spanned<String>,
    #[serde(default)]
    pub value: Vec<Value>,
    #[serde(default)]
    pub checksum: Vec<Checksum>,
    pub serial: Option<Serial>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Value {
    pub chip: Spanned<String>,
    pub field: Spanned<String>,
    pub mode: Option<Spanned<String>>,
    pub device: Option<String>,
    pub at: Locations,
    pub bits: Option<Spanned<toml::Value>>,
    pub high: Option<High>,
    #[serde(default)]
    pub invert: bool,
    #[serde(default)]
    pub offset: i32,
    #[serde(default)]
    pub copy: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct High {
    pub at: Locations,
    pub bits: Option<Spanned<toml::Value>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Checksum {
    pub kind: Spanned<String>,
    pub over: Locations,
    pub at: Locations,
    #[serde(default)]
    pub order: Order,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Serial {
    pub at: Locations,
    pub length: Option<Spanned<u32>>,
    pub pad: Option<Spanned<u32>>,
}
