//! A map as a flat list, for showing what an image holds.

use super::{Bits, Checksum, Map, Serial, Value};
use crate::eeprom::in_hex;

/// One copy of one of a map's entries. The number is the location of its first byte.
#[derive(Clone, Copy)]
pub(in crate::eeprom) enum Slot<'a> {
    Value(&'a Value, &'a [Bits]),
    Checksum(&'a Checksum, usize),
    Serial(&'a Serial, usize),
}

impl Map {
    pub(in crate::eeprom) fn slots(&self) -> impl Iterator<Item = Slot<'_>> {
        let values =
            self.values.iter().flat_map(|it| it.copies.iter().map(|copy| Slot::Value(it, copy)));
        let checksums =
            self.checksums.iter().flat_map(|it| it.at.iter().map(|&at| Slot::Checksum(it, at)));
        let serials =
            self.serial.iter().flat_map(|it| it.at.iter().map(|&at| Slot::Serial(it, at)));
        values.chain(checksums).chain(serials)
    }
}

impl<'a> Slot<'a> {
    /// Such as `stv6888.v_size`, `checksum sum8` or `serial`.
    pub fn name(self) -> String {
        match self {
            Self::Value(value, _) => value.name(),
            Self::Checksum(checksum, _) => format!("checksum {}", checksum.kind.name),
            Self::Serial(..) => "serial".into(),
        }
    }

    pub fn label(self) -> &'a str {
        match self {
            Self::Value(value, _) => &value.field.label,
            Self::Checksum(..) => "Checksum",
            Self::Serial(..) => "Serial number",
        }
    }

    pub fn mode(self) -> &'a str {
        match self {
            Self::Value(value, _) => &value.mode,
            Self::Checksum(..) | Self::Serial(..) => "",
        }
    }

    /// The location that the map gives for it. A value's high bits may lie before that.
    pub fn at(self) -> usize {
        match self {
            Self::Value(_, copy) => copy[0].at,
            Self::Checksum(_, at) | Self::Serial(_, at) => at,
        }
    }

    /// Each of its locations, with a mask of its bits there.
    pub fn masks(self) -> Vec<(usize, u8)> {
        match self {
            Self::Value(_, copy) => copy.iter().map(|bits| (bits.at, bits.mask())).collect(),
            Self::Checksum(checksum, at) => whole_bytes(at, checksum.kind.length),
            Self::Serial(serial, at) => whole_bytes(at, serial.length),
        }
    }

    /// A field's code in decimal, the serial as text, and anything else in hex.
    pub fn show(self, contents: &[u8]) -> String {
        match self {
            Self::Value(value, copy) => value.decode(copy, contents).to_string(),
            Self::Checksum(checksum, at) => in_hex(&contents[at..][..checksum.kind.length]),
            Self::Serial(serial, at) => serial
                .read(at, contents)
                .unwrap_or_else(|| in_hex(&contents[at..][..serial.length])),
        }
    }
}

fn whole_bytes(at: usize, length: usize) -> Vec<(usize, u8)> {
    (at..at + length).map(|at| (at, 0xff)).collect()
}
