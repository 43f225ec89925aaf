//! The shape of the configuration file, with the place of each value in it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::{Action, OnFindings, Tls, instrument};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub station: Option<Spanned<String>>,
    pub listen: Option<Spanned<String>>,
    pub database: Option<PathBuf>,
    #[serde(default)]
    pub insecure: bool,
    pub tls: Option<Spanned<Tls>>,
    pub credentials: Option<PathBuf>,
    pub poll_ms: Option<Spanned<u32>>,
    #[serde(default)]
    pub on_shutdown: Action,
    #[serde(default)]
    pub lease: Lease,
    #[serde(default)]
    pub unit: Unit,
    pub line: Option<Line>,
    #[serde(default)]
    pub console: Console,
    #[serde(default)]
    pub bus: Vec<Bus>,
    #[serde(default)]
    pub device: Vec<Device>,
    #[serde(default)]
    pub eeprom: Vec<Eeprom>,
    #[serde(default)]
    pub meter: Vec<instrument::Entry>,
    #[serde(default)]
    pub generator: Vec<instrument::Entry>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Lease {
    pub required: bool,
    pub on_expiry: Action,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Unit {
    pub required: bool,
    pub on_findings: OnFindings,
    pub serial_pattern: Option<Spanned<String>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Console {
    pub hosts: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Line {
    pub url: Spanned<String>,
    pub ca: Option<PathBuf>,
    pub password_file: Option<PathBuf>,
    pub address: Option<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Bus {
    pub name: Spanned<String>,
    pub i2c: Option<Spanned<toml::Value>>,
    #[serde(default)]
    pub sim: bool,
    pub clock_hz: Option<Spanned<u32>>,
    pub wire_log: Option<Spanned<PathBuf>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Device {
    pub name: Spanned<String>,
    pub chip: Spanned<String>,
    pub bus: Spanned<String>,
    #[serde(default)]
    pub defaults: BTreeMap<String, Spanned<toml::Value>>,
    #[serde(default)]
    pub limits: BTreeMap<String, Spanned<Vec<i64>>>,
    #[serde(default)]
    pub timing: BTreeMap<String, Spanned<i64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Eeprom {
    pub name: Spanned<String>,
    pub bus: Spanned<String>,
    pub part: Spanned<String>,
    pub address: Option<Spanned<i64>>,
    pub page: Option<Spanned<i64>>,
}
