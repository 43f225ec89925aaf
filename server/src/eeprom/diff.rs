//! Where two images differ.

use crtbench_proto::v1::{DiffImagesResponse, ImageDifference};

use super::{Map, differing};

/// The most bytes in one run, so that it fits on a line.
const RUN: usize = 16;

/// Both images, and the map if there is one, must be of one part.
pub(crate) fn diff(a: &[u8], b: &[u8], map: Option<&Map>) -> DiffImagesResponse {
    let unexplained = a.iter().zip(b).map(|(a, b)| a ^ b).collect();
    let mut found = Differences { images: [a, b], unexplained, all: Vec::new() };
    let mut notes = Vec::new();
    if let Some(map) = map {
        found.take_entries(map);
        for (name, image) in [("first", a), ("second", b)] {
            let faults = map.wrong_checksums(image).into_iter();
            notes.extend(faults.map(|fault| format!("in the {name} image, {fault}")));
        }
    }
    found.take_the_rest();
    found.all.sort_by_key(|each| each.at);
    DiffImagesResponse { differences: found.all, bytes: differing(a, b).count() as u32, notes }
}

struct Differences<'a> {
    images: [&'a [u8]; 2],
    /// The bits that differ, and that no entry has accounted for yet.
    unexplained: Vec<u8>,
    all: Vec<ImageDifference>,
}

impl Differences<'_> {
    fn take_entries(&mut self, map: &Map) {
        let whole = |at: usize, length: usize| (at..at + length).map(|at| (at, 0xff)).collect();
        for value in &map.values {
            for copy in &value.copies {
                let masks = copy.iter().map(|bits| (bits.at, bits.mask())).collect();
                self.take(value.name(), &value.mode, masks, |it| {
                    value.decode(copy, it).to_string()
                });
            }
        }
        for checksum in &map.checksums {
            let (name, length) = (format!("checksum {}", checksum.kind.name), checksum.kind.length);
            for &at in &checksum.at {
                self.take(name.clone(), "", whole(at, length), |it| in_hex(&it[at..][..length]));
            }
        }
        for (serial, &at) in
            map.serial.iter().flat_map(|own| own.at.iter().map(move |at| (own, at)))
        {
            let shown = |image: &[u8]| {
                serial.read(at, image).unwrap_or_else(|| in_hex(&image[at..][..serial.length]))
            };
            self.take("serial".into(), "", whole(at, serial.length), shown);
        }
    }

    fn take_the_rest(&mut self) {
        for at in 0..self.unexplained.len() {
            let length = self.unexplained[at..].iter().take(RUN).take_while(|it| **it != 0).count();
            let masks = (at..at + length).map(|at| (at, 0xff)).collect();
            self.take(String::new(), "", masks, |image| in_hex(&image[at..][..length]));
        }
    }

    fn take(
        &mut self,
        name: String,
        mode: &str,
        masks: Vec<(usize, u8)>,
        shown: impl Fn(&[u8]) -> String,
    ) {
        if masks.iter().all(|&(at, mask)| self.unexplained[at] & mask == 0) {
            return;
        }
        masks.iter().for_each(|&(at, mask)| self.unexplained[at] &= !mask);
        let [a, b] = self.images.map(shown);
        self.all.push(ImageDifference { at: masks[0].0 as u32, name, mode: mode.into(), a, b });
    }
}

fn in_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(" ")
}
