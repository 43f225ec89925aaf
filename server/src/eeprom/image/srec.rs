//! Motorola S-records.

use super::{Cells, pack, read_lines, unpack};

/// Only the count itself.
const UNCOUNTED: usize = 1;
const TOTAL: u8 = 0xff;

/// No last record is required, since srecord writes none unless it has a start address.
pub(super) fn read(text: &str, cells: &mut Cells) -> Result<(), String> {
    let (mut count, mut has_ended) = (0, false);
    read_lines(text, |line| {
        if has_ended {
            return Err("it comes after the record that ends the file".into());
        }
        let record = line.strip_prefix(['S', 's']).and_then(|rest| rest.split_at_checked(1));
        let (kind, digits) = record.ok_or("an S-record begins with `S` and its type")?;
        let address_bytes = match kind {
            "0" | "1" | "5" | "9" => 2,
            "2" | "6" | "8" => 3,
            "3" | "7" => 4,
            _ => return Err("an S-record's type is from 0 to 3, or from 5 to 9".into()),
        };
        let body = unpack(digits, UNCOUNTED, TOTAL)?;
        let (address, data) = body.split_at_checked(address_bytes).ok_or("it has no address")?;
        let address = address.iter().fold(0, |high, &byte| high << 8 | u64::from(byte));
        match kind {
            "0" => {}
            "1" | "2" | "3" => {
                cells.put(address, data)?;
                count += 1;
            }
            "5" | "6" if address == count => {}
            "5" | "6" => return Err(format!("it counts {address} records, but there are {count}")),
            _ => has_ended = true,
        }
        Ok(())
    })
}

pub(super) fn write<'a>(records: impl Iterator<Item = (u16, &'a [u8])>) -> String {
    let line = |kind: u8, address: u16, data: &[u8]| {
        format!("S{kind}{}", pack(&[&address.to_be_bytes(), data].concat(), UNCOUNTED, TOTAL))
    };
    let data: Vec<_> = records.map(|(at, data)| line(1, at, data)).collect();
    [line(0, 0, b"crtbench"), data.concat(), line(5, data.len() as u16, &[]), line(9, 0, &[])]
        .concat()
}
