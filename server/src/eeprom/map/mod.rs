//! Where a chassis keeps each value in its EEPROM. `docs/maps.md` describes the file.

mod check;
mod checksum;
mod file;
mod serial;
mod slot;
mod value;
mod version;

pub(super) use checksum::{Checksum, KINDS, Order};
pub(super) use serial::Serial;
pub(super) use slot::Slot;
pub(super) use value::Bits;
pub(crate) use value::Value;
pub(crate) use version::{MapContent, MapVersion};

use super::Part;
use crate::chip::Code;
use crate::{encoding, limits, toml_file};

/// A map that has been checked whole: no two entries share a bit, and each holds any of its codes.
#[derive(Debug)]
pub(crate) struct Map {
    pub part: &'static Part,
    pub values: Vec<Value>,
    /// Each comes after any that it covers.
    pub(super) checksums: Vec<Checksum>,
    pub(super) serial: Option<Serial>,
}

impl Map {
    /// A map's file as text, in the form in which it is stored and compared.
    pub fn text(file: &[u8]) -> Result<String, String> {
        if file.len() > limits::MAP_SIZE {
            return Err(format!("it is over {} KiB", limits::MAP_SIZE / 1024));
        }
        Ok(format!("{}\n", encoding::decode(file)?.trim_end()))
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        toml_file::parse(text).and_then(check::map).map_err(|fault| fault.in_words(text))
    }

    /// The contents with a code for each of `values`, the serial and fresh checksums.
    pub fn apply(&self, old: &[u8], codes: &[Code], serial: &str) -> Result<Vec<u8>, String> {
        let mut new = old.to_vec();
        self.values.iter().zip(codes).for_each(|(value, &code)| value.store(code, &mut new));
        self.serial.iter().try_for_each(|own| own.store(serial, &mut new))?;
        self.checksums.iter().for_each(|checksum| checksum.store(&mut new));
        Ok(new)
    }

    /// Each location of a value or of the serial, with a mask of its bits there.
    pub fn bits(&self) -> Vec<(usize, u8)> {
        let values = self.values.iter().flat_map(|value| value.copies.iter().flatten());
        let serials =
            self.serial.iter().flat_map(|own| own.at.iter().flat_map(|&at| at..at + own.length));
        values.map(|bits| (bits.at, bits.mask())).chain(serials.map(|at| (at, 0xff))).collect()
    }

    /// Whether the map has room for this serial, if it has a place for one.
    pub fn check_serial(&self, serial: &str) -> Result<(), String> {
        self.serial.iter().try_for_each(|own| own.encode(serial).map(drop))
    }

    /// A serial in these contents that is not this one.
    pub fn other_serial(&self, contents: &[u8], serial: &str) -> Option<String> {
        let own = self.serial.as_ref()?;
        own.at.iter().filter_map(|&at| own.read(at, contents)).find(|stored| stored != serial)
    }

    /// Each checksum that these contents do not meet, in words.
    pub fn wrong_checksums(&self, contents: &[u8]) -> Vec<String> {
        self.checksums.iter().filter_map(|checksum| checksum.fault(contents)).collect()
    }
}
