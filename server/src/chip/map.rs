//! A chip's register map, and how codes are packed into bytes.

use std::collections::BTreeMap;
use std::fmt;

use crtbench_proto::v1::{ChipMap, Choice, FieldClass, FieldKind, FieldMap};

use super::Image;

/// A chip's 7-bit address on its bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address(pub u8);

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#04x}", self.0)
    }
}

/// A register's number within a chip.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Subaddress(pub u8);

/// A field's value, as service manuals give it.
pub type Code = u32;

/// Codes, by their fields' names.
pub type Settings = BTreeMap<String, Code>;

/// The bytes of one status read.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Reading(pub Vec<u8>);

/// The adjacent bits that a field has in one byte.
#[derive(Clone, Copy, Debug)]
pub(super) struct Part {
    pub byte: u8,
    pub low: u8,
    pub width: u8,
}

impl Part {
    pub fn mask(self) -> u8 {
        (0xff >> (8 - self.width)) << self.low
    }
}

/// A control or a status field.
#[derive(Debug)]
pub struct Field {
    /// Its name in the API.
    pub name: String,
    /// Its comment in the .proto file.
    pub help: String,
    /// The shape of its value.
    pub kind: FieldKind,
    /// A selector's codes.
    pub choices: Vec<Choice>,
    /// Its options in the .proto file.
    pub map: FieldMap,
    /// What service manuals call it.
    pub aliases: Vec<String>,
    /// What a technician calls it, such as "Width".
    pub(crate) label: String,
    /// Its place in its chip's working order, from 1. It is 0 for a status field.
    pub(crate) place: u32,
    /// Most significant first.
    pub(super) parts: Vec<Part>,
}

impl Field {
    /// The highest code that its bits can hold.
    pub fn max(&self) -> Code {
        (1 << self.parts.iter().map(|part| part.width).sum::<u8>()) - 1
    }

    /// Who may change it.
    pub fn class(&self) -> FieldClass {
        self.map.class()
    }

    /// Whether a request may name it.
    pub fn is_settable(&self) -> bool {
        matches!(self.class(), FieldClass::Plain | FieldClass::Guarded)
    }

    /// Whether it is part of how a set is adjusted, and so of a profile or a unit's final values.
    pub fn is_adjustment(&self) -> bool {
        self.is_settable() && !self.is_output_switch()
    }

    /// Whether it is a level that Stop takes to zero and Start brings back.
    pub fn is_held_by_stop(&self) -> bool {
        self.map.off.is_some() && self.kind == FieldKind::Level
    }

    /// Whether it is a switch that belongs to Start and Stop whenever they run.
    pub fn is_output_switch(&self) -> bool {
        self.map.off.is_some() && self.kind != FieldKind::Level
    }

    /// Whether no Set may name it while its chip's shadow has a `held`.
    pub(crate) fn waits_while_held(&self) -> bool {
        self.is_held_by_stop() || self.map.may_light || self.map.borrowed
    }

    /// The first of these codes that is not only for service work, or else its initial one.
    pub(crate) fn normal(&self, codes: impl IntoIterator<Item = Code>) -> Code {
        codes.into_iter().find(|&code| self.map.service != Some(code)).unwrap_or(self.initial())
    }

    /// Whether it is an output, and is on in these registers.
    pub(crate) fn is_on(&self, image: &Image) -> bool {
        self.map.off.is_some_and(|off| image.get(self) != off)
    }

    /// What Initialize writes if neither the chassis nor the request says.
    pub fn initial(&self) -> Code {
        self.map.initial.or(self.map.power_on).unwrap_or_default()
    }

    /// The registers that hold it.
    pub fn registers(&self) -> impl Iterator<Item = Subaddress> {
        self.parts.iter().map(|part| Subaddress(part.byte))
    }

    /// Its code in these bytes. An active-low flag comes out the right way up.
    pub fn decode(&self, bytes: &[u8]) -> Code {
        let bits = self.parts.iter().fold(0, |code, part| {
            let byte = bytes[usize::from(part.byte)];
            (code << part.width) | Code::from((byte & part.mask()) >> part.low)
        });
        bits ^ Code::from(self.map.active_low)
    }

    pub(super) fn encode(&self, mut code: Code, bytes: &mut [u8]) {
        for part in self.parts.iter().rev() {
            let byte = &mut bytes[usize::from(part.byte)];
            *byte = (*byte & !part.mask()) | ((code << part.low) as u8 & part.mask());
            code >>= part.width;
        }
    }
}

/// All of a chip's fields.
#[derive(Debug)]
pub struct RegisterMap {
    /// What the chip is.
    pub help: String,
    /// How it behaves on the bus.
    pub bus: ChipMap,
    /// In the order of the .proto file.
    pub controls: Vec<Field>,
    /// Empty if the chip must never be read.
    pub status: Vec<Field>,
    /// The registers that a full load writes, ascending.
    pub registers: Vec<Subaddress>,
}

impl RegisterMap {
    /// Where the chip answers.
    pub fn address(&self) -> Address {
        Address(self.bus.address as u8)
    }

    /// How many bytes a status read takes.
    pub fn status_length(&self) -> usize {
        span(self.status.iter().flat_map(Field::registers))
    }

    /// How many bytes an image of the registers takes.
    pub fn image_length(&self) -> usize {
        span(self.registers.iter().copied())
    }

    /// The control with exactly this name.
    pub fn control(&self, name: &str) -> Option<&Field> {
        self.controls.iter().find(|field| field.name == name)
    }

    /// Whether the reading has this status flag true.
    pub fn flag(&self, name: &str, reading: &Reading) -> bool {
        self.status_code(name, reading) == 1
    }

    pub(super) fn status_code(&self, name: &str, reading: &Reading) -> Code {
        let field = self.status.iter().find(|field| field.name == name);
        field.expect("a sequence names its own chip's flags").decode(&reading.0)
    }
}

fn span(bytes: impl Iterator<Item = Subaddress>) -> usize {
    bytes.max().map_or(0, |last| usize::from(last.0) + 1)
}
