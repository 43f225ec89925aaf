//! Intel HEX.

use super::{Cells, pack, read_lines, unpack};

/// The count, the address, the type and the checksum.
const UNCOUNTED: usize = 5;

const DATA: u8 = 0;
const END: u8 = 1;
const SEGMENT: u8 = 2;
const SEGMENT_ENTRY: u8 = 3;
const LINEAR: u8 = 4;
const LINEAR_ENTRY: u8 = 5;

pub(super) fn read(text: &str, cells: &mut Cells) -> Result<(), String> {
    let (mut base, mut has_ended) = (0, false);
    read_lines(text, |line| {
        if has_ended {
            return Err("it comes after the end-of-file record".into());
        }
        let digits = line.strip_prefix(':').ok_or("an Intel HEX record begins with `:`")?;
        let body = unpack(digits, UNCOUNTED, 0)?;
        let word = |high, low| u64::from(u16::from_be_bytes([high, low]));
        match (body[2], &body[3..]) {
            (DATA, data) => cells.put(base + word(body[0], body[1]), data)?,
            (END, []) => has_ended = true,
            (SEGMENT, &[high, low]) => base = word(high, low) << 4,
            (LINEAR, &[high, low]) => base = word(high, low) << 16,
            // Where a program starts means nothing to an EEPROM.
            (SEGMENT_ENTRY | LINEAR_ENTRY, [_, _, _, _]) => {}
            (kind, data) => {
                return Err(format!("no record has type {kind:02X} and {} data bytes", data.len()));
            }
        }
        Ok(())
    })?;
    has_ended
        .then_some(())
        .ok_or_else(|| "it has no end-of-file record, so it was cut short".into())
}

pub(super) fn write<'a>(records: impl Iterator<Item = (u16, &'a [u8])>) -> String {
    let line = |at: u16, kind, data: &[u8]| {
        format!(":{}", pack(&[&at.to_be_bytes()[..], &[kind], data].concat(), UNCOUNTED, 0))
    };
    records.map(|(at, data)| line(at, DATA, data)).chain([line(0, END, &[])]).collect()
}
