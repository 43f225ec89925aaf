//! The checksums with which a set guards its EEPROM.

use std::ops::RangeInclusive;

use crc::Crc;
use serde::Deserialize;

use crate::eeprom::place;

#[derive(Debug)]
pub(in crate::eeprom) struct Kind {
    pub name: &'static str,
    /// How many of the result's low bytes are stored.
    pub length: usize,
    compute: fn(&[u8]) -> u32,
}

macro_rules! crc {
    ($name:literal, $width:ty, $algorithm:ident) => {
        Kind {
            name: $name,
            length: size_of::<$width>(),
            compute: |bytes| const { Crc::<$width>::new(&crc::$algorithm) }.checksum(bytes).into(),
        }
    };
}

/// The CRCs have the names of the CRC RevEng catalogue.
pub(in crate::eeprom) static KINDS: [Kind; 14] = [
    Kind { name: "sum8", length: 1, compute: sum },
    Kind { name: "negsum8", length: 1, compute: |bytes| sum(bytes).wrapping_neg() },
    Kind { name: "notsum8", length: 1, compute: |bytes| !sum(bytes) },
    Kind { name: "xor8", length: 1, compute: |bytes| bytes.iter().fold(0, |x, y| x ^ y).into() },
    Kind { name: "sum16", length: 2, compute: sum },
    Kind { name: "negsum16", length: 2, compute: |bytes| sum(bytes).wrapping_neg() },
    crc!("crc8-smbus", u8, CRC_8_SMBUS),
    crc!("crc8-maxim-dow", u8, CRC_8_MAXIM_DOW),
    crc!("crc16-arc", u16, CRC_16_ARC),
    crc!("crc16-ibm-3740", u16, CRC_16_IBM_3740),
    crc!("crc16-kermit", u16, CRC_16_KERMIT),
    crc!("crc16-modbus", u16, CRC_16_MODBUS),
    crc!("crc16-xmodem", u16, CRC_16_XMODEM),
    crc!("crc32-iso-hdlc", u32, CRC_32_ISO_HDLC),
];

fn sum(bytes: &[u8]) -> u32 {
    bytes.iter().copied().map(u32::from).sum()
}

/// Which of a checksum's bytes comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::eeprom) enum Order {
    #[default]
    Big,
    Little,
}

#[derive(Clone, Debug)]
pub(in crate::eeprom) struct Checksum {
    pub kind: &'static Kind,
    pub over: RangeInclusive<usize>,
    /// Each copy's first byte, ascending.
    pub at: Vec<usize>,
    pub order: Order,
}

impl Checksum {
    /// Whether some byte of `other` is among those that this one is worked out from.
    pub fn covers(&self, other: &Self) -> bool {
        let next = other.at.partition_point(|at| at + other.kind.length <= *self.over.start());
        other.at.get(next).is_some_and(|at| at <= self.over.end())
    }

    pub fn fault(&self, contents: &[u8]) -> Option<String> {
        let right = self.bytes(contents);
        let &at = self.at.iter().find(|&&at| !contents[at..].starts_with(&right))?;
        Some(format!(
            "the {} at {} is {}, but {} to {} give {}",
            self.kind.name,
            place(at),
            hex::encode_upper(&contents[at..][..right.len()]),
            place(*self.over.start()),
            place(*self.over.end()),
            hex::encode_upper(&right)
        ))
    }

    pub(super) fn store(&self, contents: &mut [u8]) {
        let right = self.bytes(contents);
        self.at.iter().for_each(|&at| contents[at..][..right.len()].copy_from_slice(&right));
    }

    fn bytes(&self, contents: &[u8]) -> Vec<u8> {
        let result = (self.kind.compute)(&contents[self.over.clone()]);
        let mut bytes = result.to_le_bytes()[..self.kind.length].to_vec();
        if self.order == Order::Big {
            bytes.reverse();
        }
        bytes
    }
}
