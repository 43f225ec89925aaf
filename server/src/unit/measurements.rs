//! The last measurement under each name and mode, packed as a reply carries them. As structs and
//! strings they would take four times the room, and the reply would be a copy on top of that.

use std::collections::HashSet;
use std::mem::take;
use std::sync::Arc;

use crtbench_proto::v1;
use prost::Message;
use sha2::{Digest, Sha256};

use super::Reported;
use super::conditions::Conditions;

const PAGE_SIZE: usize = 64 * 1024;

/// Stands for a name and a mode. It is long enough that no two are ever the same.
type Key = [u8; 16];

#[derive(Default)]
pub(crate) struct Measurements {
    pages: Vec<Page>,
    count: usize,
    /// The count when the replaced ones were last dropped.
    distinct: usize,
}

struct Page {
    /// A `ReportResponse` that has only measurements.
    bytes: Vec<u8>,
    /// Each one's key, its length in `bytes`, and the conditions that it was taken in.
    entries: Vec<(Key, u32, Arc<Conditions>)>,
}

impl Measurements {
    /// Replaced measurements stay until the count has doubled, which keeps the work linear.
    pub(super) fn push(&mut self, new: Reported, conditions: Arc<Conditions>) {
        let Reported { measurement, station, mode, seq } = new;
        let digest = Sha256::new()
            .chain_update(mode.len().to_le_bytes())
            .chain_update(&mode)
            .chain_update(&measurement.name)
            .finalize();
        let measurement = Some(measurement.into());
        let one = v1::ReportedMeasurement { measurement, station, mode, seq, outdated: false };
        let bytes =
            v1::ReportResponse { measurements: vec![one], ..Default::default() }.encode_to_vec();
        self.append(*digest.first_chunk().expect("a digest has 32 bytes"), &bytes, conditions);
        if self.count > 2 * self.distinct {
            self.drop_replaced();
        }
    }

    /// Pieces of an encoded `ReportResponse` that take at most `room` bytes, and how many of the
    /// oldest measurements that leaves out.
    pub fn into_newest_pages(mut self, room: usize) -> (Vec<Vec<u8>>, usize) {
        self.drop_replaced();
        let (mut size, mut left_out) =
            (self.pages.iter().map(|page| page.bytes.len()).sum::<usize>(), 0);
        let is_left_out = |page: &Page| {
            let is_too_large = size > room;
            if is_too_large {
                (size, left_out) = (size - page.bytes.len(), left_out + page.entries.len());
            }
            is_too_large
        };
        let pages = self.pages.into_iter().skip_while(is_left_out).map(|page| page.bytes).collect();
        (pages, left_out)
    }

    /// All of them, oldest first, a few to each part.
    pub fn into_parts(mut self) -> impl Iterator<Item = v1::ReportResponse> {
        self.drop_replaced();
        self.pages.into_iter().map(|page| Message::decode(&*page.bytes).expect("`push` made it"))
    }

    pub fn unpack(self) -> Vec<Reported> {
        let all = self.into_parts().flat_map(|part| part.measurements);
        all.map(|v1::ReportedMeasurement { measurement, station, mode, seq, .. }| Reported {
            measurement: measurement.unwrap_or_default().into(),
            station,
            mode,
            seq,
        })
        .collect()
    }

    fn append(&mut self, key: Key, bytes: &[u8], conditions: Arc<Conditions>) {
        if self.pages.last().is_none_or(|last| last.bytes.len() + bytes.len() > PAGE_SIZE) {
            self.pages.last_mut().into_iter().for_each(|full| full.entries.shrink_to_fit());
            self.pages.push(Page { bytes: Vec::with_capacity(PAGE_SIZE), entries: Vec::new() });
        }
        let page = self.pages.last_mut().expect("there is one with room");
        page.bytes.extend_from_slice(bytes);
        page.entries.push((
            key,
            bytes.len().try_into().expect("it came in one request"),
            conditions,
        ));
        self.count += 1;
    }

    fn drop_replaced(&mut self) {
        if self.count > self.distinct {
            self.mark_outdated(|_| false);
        }
    }

    /// It drops the replaced ones on its way.
    pub(super) fn mark_outdated(&mut self, is_outdated: impl Fn(&Conditions) -> bool) {
        let mut are_last = self.are_last_newest_first();
        self.count = 0;
        for Page { bytes, entries } in take(&mut self.pages) {
            let mut rest = &bytes[..];
            for (key, length, conditions) in entries {
                let entry = rest.split_off(..length as usize).expect("the lengths add up");
                match are_last.pop() {
                    Some(true) if is_outdated(&conditions) => {
                        self.append(key, &as_outdated(entry), conditions)
                    }
                    Some(true) => self.append(key, entry, conditions),
                    Some(false) | None => {}
                }
            }
        }
        self.distinct = self.count;
    }

    fn are_last_newest_first(&self) -> Vec<bool> {
        let mut seen = HashSet::with_capacity(self.count);
        let entries = self.pages.iter().flat_map(|page| &page.entries);
        entries.rev().map(|(key, ..)| seen.insert(key)).collect()
    }
}

fn as_outdated(entry: &[u8]) -> Vec<u8> {
    let mut part = v1::ReportResponse::decode(entry).expect("`push` made it");
    part.measurements.iter_mut().for_each(|each| each.outdated = true);
    part.encode_to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reported(name: u64, seq: u64) -> Reported {
        let measurement = v1::Measurement { name: name.to_string(), ..Default::default() }.into();
        Reported { measurement, station: "one".into(), mode: String::new(), seq }
    }

    #[test]
    fn names_that_are_measured_again_and_again_take_no_more_than_twice_the_room() {
        let (mut all, names) = (Measurements::default(), 5000);
        for seq in 0..7 * names {
            all.push(reported(seq % names, seq), Arc::default());
            assert!(all.count <= 2 * names as usize);
        }
        assert!(all.pages.len() > 1);
        assert!(all.unpack().iter().map(|each| each.seq).eq(6 * names..7 * names));
    }
}
