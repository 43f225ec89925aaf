//! What the server knows about EEPROMs. Nothing here does I/O.
//!
//! | module | knows |
//! |---|---|
//! | `part` | each part's size, and how a location goes on the wire |
//! | `image` | the files that hold a part's contents |
//! | `map` | where a chassis keeps each value, and its checksums |
//! | `describe` | what one image holds, by its map |
//! | `diff`, `propose` | what changed between images, and which entry of a map would explain it |
//! | `entry` | how a read or a write stands in the log |

mod describe;
mod diff;
pub(crate) mod entry;
pub(crate) mod image;
mod map;
mod part;
mod propose;
#[cfg(test)]
mod tests;

pub(crate) use describe::describe;
pub(crate) use diff::diff;
pub(crate) use map::{Map, MapContent, MapVersion, Value};
pub(crate) use part::{BLANK, Geometry, Part, TRANSACTION};
pub(crate) use propose::propose;

/// A location as a map gives it.
pub(crate) fn place(at: usize) -> String {
    format!("{at:#04X}")
}

/// Such as `0A FF`.
fn in_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(" ")
}

/// The locations at which two images of one size differ.
pub(crate) fn differing<'a>(one: &'a [u8], other: &'a [u8]) -> impl Iterator<Item = usize> + 'a {
    (0..one.len()).filter(|&at| one[at] != other[at])
}
