//! Reads the sheets of an .xlsx or .ods file.
//!
//! A few bytes of either can claim gigabytes: as a part that unpacks to that, as a cell far from
//! the others, or as a count of repeats. So everything is measured before it is held.

mod grid;
mod ods;
mod xlsx;

use std::io::{Cursor, Read};
use std::panic;

use quick_xml::events::Event;
use zip::ZipArchive;

use super::sheet::Sheet;
use crate::limits;

const ZIP: &[u8] = b"PK\x03\x04";
/// The container of an .xls file, and of an .xlsx that has a password.
const COMPOUND_FILE: &[u8] = b"\xd0\xcf\x11\xe0";

#[derive(Default)]
pub(super) struct Workbook {
    pub shown: Vec<Sheet>,
    pub hidden: Vec<Sheet>,
    /// The notes on cells, and the text boxes.
    pub comments: Vec<String>,
}

/// A file of the zip archive, unpacked.
struct Part {
    name: Vec<u8>,
    bytes: Vec<u8>,
}

pub(super) fn is_workbook(bytes: &[u8]) -> bool {
    bytes.starts_with(ZIP) || bytes.starts_with(COMPOUND_FILE)
}

pub(super) fn open(bytes: &[u8]) -> Result<Workbook, String> {
    if bytes.starts_with(COMPOUND_FILE) {
        return Err(
            "the file is an .xls workbook, or has a password; save it as .xlsx with none".into()
        );
    }
    if bytes.len() > limits::WORKBOOK_SIZE {
        return Err(over_limit(format!("{} KiB", limits::WORKBOOK_SIZE / 1024)));
    }
    let parts = unpack(bytes)?;
    let read = || match parts.iter().find(|part| part.name == b"content.xml") {
        Some(content) => ods::read(bytes, &content.bytes),
        None => xlsx::read(bytes, &parts),
    };
    // calamine does unchecked arithmetic on a file's numbers, and a panic there is the file's fault.
    panic::catch_unwind(read).unwrap_or_else(|_| Err(damaged("its contents make no sense")))
}

/// The sizes that an archive declares can be false, so this counts what really comes out.
fn unpack(bytes: &[u8]) -> Result<Vec<Part>, String> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    let (mut parts, mut room) = (Vec::new(), limits::UNPACKED_SIZE);
    for index in 0..archive.len() {
        let file = archive.by_index(index).map_err(damaged)?;
        let mut part = Part { name: file.name_raw().to_vec(), bytes: Vec::new() };
        file.take(room as u64 + 1).read_to_end(&mut part.bytes).map_err(damaged)?;
        room = room.checked_sub(part.bytes.len()).ok_or_else(over_unpacked_size)?;
        parts.push(part);
    }
    Ok(parts)
}

/// Calls `visit` with each event of an XML file. An empty element gives a start and an end.
fn walk(xml: &[u8], mut visit: impl FnMut(Event) -> Result<(), String>) -> Result<(), String> {
    let mut reader = quick_xml::Reader::from_reader(xml);
    reader.config_mut().expand_empty_elements = true;
    loop {
        match reader.read_event().map_err(damaged)? {
            Event::Eof => return Ok(()),
            event => visit(event)?,
        }
    }
}

fn damaged(cause: impl ToString) -> String {
    let cause = crate::text::clip(&cause.to_string(), 120);
    format!(
        "the file cannot be read as an .xlsx or .ods workbook ({cause}); save it again, or as CSV"
    )
}

fn over_limit(limit: String) -> String {
    format!(
        "the workbook is over the limit of {limit}; copy the table to a new one, or save it as CSV"
    )
}

fn over_unpacked_size() -> String {
    over_limit(format!("{} MiB unpacked", limits::UNPACKED_SIZE / 1024 / 1024))
}
