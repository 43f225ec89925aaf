//! What one image holds, by its map.

use std::collections::{BTreeMap, BTreeSet};

use crtbench_proto::v1::{DescribeImageResponse, ImageEntry};

use super::map::Slot;
use super::{BLANK, Map, place};

/// The map, if there is one, must be of the image's part.
pub(crate) fn describe(content: Vec<u8>, map: Option<&Map>) -> DescribeImageResponse {
    let slots = map.into_iter().flat_map(Map::slots);
    let mut entries: Vec<_> = slots.map(|slot| entry(slot, &content)).collect();
    entries.sort_by_key(|entry| entry.at[0]);
    let notes = match map {
        // Its wrong checksums would only hide the cause.
        _ if content.iter().all(|&byte| byte == BLANK) => vec!["the image is blank".into()],
        Some(map) => [map.wrong_checksums(&content), odd_copies(map, &content)].concat(),
        None => Vec::new(),
    };
    DescribeImageResponse { content, entries, notes }
}

fn entry(slot: Slot, content: &[u8]) -> ImageEntry {
    // A value's low and high bits may share a byte, or come in either order.
    let at: BTreeSet<_> = slot.masks().into_iter().map(|(at, _)| at as u32).collect();
    ImageEntry {
        at: at.into_iter().collect(),
        name: slot.name(),
        label: slot.label().into(),
        mode: slot.mode().into(),
        value: slot.show(content),
    }
}

/// One note for each value or serial that has a copy unlike its first.
fn odd_copies(map: &Map, content: &[u8]) -> Vec<String> {
    let mut copies = BTreeMap::<_, Vec<_>>::new();
    for slot in map.slots() {
        let subject = match slot {
            Slot::Value(value, _) => value.to_string(),
            Slot::Serial(..) => "the serial".into(),
            // Each of its copies is held to the bytes that it covers instead.
            Slot::Checksum(..) => continue,
        };
        copies.entry(subject).or_default().push((slot.show(content), slot.at()));
    }
    let note = |(subject, all): (String, Vec<(String, usize)>)| {
        let odd = all.iter().find(|(shown, _)| *shown != all[0].0)?;
        let [first, odd] = [&all[0], odd].map(|(shown, at)| format!("{shown} at {}", place(*at)));
        Some(format!("the copies of {subject} disagree: it is {first}, and {odd}"))
    };
    copies.into_iter().filter_map(note).collect()
}
