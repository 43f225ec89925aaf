//! One field's place in an EEPROM, and how its code is written there.

use std::fmt;

use crate::chip::{Chip, Code, Field};
use crate::eeprom::place;
use crate::text;

/// Adjacent bits of one byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::eeprom) struct Bits {
    pub at: usize,
    pub low: u8,
    pub width: u8,
}

impl Bits {
    pub fn mask(self) -> u8 {
        (0xff >> (8 - self.width)) << self.low
    }

    pub fn get(self, contents: &[u8]) -> u32 {
        ((contents[self.at] & self.mask()) >> self.low).into()
    }

    fn set(self, number: u32, contents: &mut [u8]) {
        let byte = &mut contents[self.at];
        *byte = (*byte & !self.mask()) | ((number << self.low) as u8 & self.mask());
    }
}

/// A map's entry for one field. The number that is stored is the code plus `offset`, in two's
/// complement if that is negative, and then with every bit flipped if it is to `invert`.
#[derive(Clone)]
pub(crate) struct Value {
    pub chip: &'static Chip,
    pub field: &'static Field,
    /// Empty if it is common to all modes.
    pub mode: String,
    /// Empty unless the set has two of the chip.
    pub device: String,
    /// Each has the number's low bits, and perhaps then its high ones.
    pub(in crate::eeprom) copies: Vec<Vec<Bits>>,
    pub(in crate::eeprom) invert: bool,
    pub(in crate::eeprom) offset: i32,
}

impl Value {
    /// The field with this name, if a map may have it.
    pub(in crate::eeprom) fn field_of(
        chip: &'static Chip,
        name: &str,
    ) -> Result<&'static Field, String> {
        let field = chip.settable(name).map_err(|error| error.message)?;
        let cause = || format!("{name} switches an output, so is not among a unit's values");
        field.is_adjustment().then_some(field).ok_or_else(cause)
    }

    /// Such as `stv6888.v_size`.
    pub fn name(&self) -> String {
        let owner = if self.device.is_empty() { self.chip.name } else { &self.device };
        format!("{}.{}", text::clip(owner, 64), self.field.name)
    }

    /// The code in its first copy, and what is amiss with the others.
    pub fn read(&self, contents: &[u8]) -> (Code, Option<String>) {
        let code = |copy: &Vec<Bits>| self.decode(copy, contents);
        let first = &self.copies[0];
        let odd = self.copies.iter().find(|copy| code(copy) != code(first)).map(|odd| {
            let [first, odd] =
                [first, odd].map(|it| format!("{} at {}", code(it), place(it[0].at)));
            format!("the copies of {self} disagree: it is {first}, and {odd}")
        });
        (code(first), odd)
    }

    /// It may be beyond the field's codes, if the bits have room for more.
    pub(in crate::eeprom) fn decode(&self, copy: &[Bits], contents: &[u8]) -> Code {
        let stored =
            copy.iter().rev().fold(0, |high, bits| high << bits.width | bits.get(contents));
        let number = if self.invert { !stored } else { stored };
        number.wrapping_sub(self.offset.cast_unsigned()) & ((1 << self.width()) - 1)
    }

    pub(super) fn store(&self, code: Code, contents: &mut [u8]) {
        let number = code.wrapping_add_signed(self.offset);
        for copy in &self.copies {
            let mut rest = if self.invert { !number } else { number };
            for bits in copy {
                bits.set(rest, contents);
                rest >>= bits.width;
            }
        }
    }

    pub(in crate::eeprom) fn check_width(&self) -> Result<(), String> {
        let (width, lowest) = (self.width(), i64::from(self.offset));
        let highest = lowest + i64::from(self.field.max());
        let (count, is_signed) = (1_i64 << width, lowest < 0);
        let room = if is_signed { -count / 2..count / 2 } else { 0..count };
        if room.contains(&lowest) && room.contains(&highest) {
            return Ok(());
        }
        Err(format!(
            "{self} is stored as {lowest} to {highest}, but its {width} bits hold only {} to {}",
            room.start,
            room.end - 1
        ))
    }

    fn width(&self) -> u8 {
        self.copies[0].iter().map(|bits| bits.width).sum()
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name())?;
        if self.mode.is_empty() { Ok(()) } else { write!(f, " in mode {}", self.mode) }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self} at {:?}", self.copies)
    }
}
