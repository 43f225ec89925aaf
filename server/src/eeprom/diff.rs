//! Where two images differ.

use crtbench_proto::v1::{DiffImagesResponse, ImageDifference};

use super::{Map, differing, in_hex};

/// The most bytes in one run, so that it fits on a line.
const RUN: usize = 16;

/// Both images, and the map if there is one, must be of one part.
pub(crate) fn diff(a: &[u8], b: &[u8], map: Option<&Map>) -> DiffImagesResponse {
    let unexplained = a.iter().zip(b).map(|(a, b)| a ^ b).collect();
    let mut found = Differences { images: [a, b], unexplained, all: Vec::new() };
    let mut notes = Vec::new();
    if let Some(map) = map {
        for slot in map.slots() {
            found.take(slot.name(), slot.mode(), slot.masks(), |image| slot.show(image));
        }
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
