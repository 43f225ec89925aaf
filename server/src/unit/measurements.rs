//! Finds the measurements that a later one has replaced, without a search for each.

use std::collections::{BTreeMap, HashSet};
use std::hash::BuildHasher;

use super::Reported;

/// Notes the measurements in a list that may repeat an earlier one's name and mode.
#[derive(Default)]
pub(super) struct Repeats {
    /// Hashes, because copies of the names would cost nearly as much as the list.
    seen: HashSet<u64>,
    /// Places in the list, ascending.
    places: Vec<usize>,
}

impl Repeats {
    /// Adds to the list, of which at most a fifth is then replaced measurements.
    pub fn push(&mut self, list: &mut Vec<Reported>, new: Reported) {
        if !self.seen.insert(self.seen.hasher().hash_one(key(&new))) {
            self.places.push(list.len());
        }
        list.push(new);
        if self.places.len() * 5 > list.len() {
            self.drop_replaced(list);
        }
    }

    /// Leaves only the last under each name and mode.
    pub fn drop_replaced(&mut self, list: &mut Vec<Reported>) {
        if self.places.is_empty() {
            return;
        }
        let mut last = BTreeMap::new();
        for place in self.places.drain(..) {
            last.insert(key(&list[place]), place);
        }
        let is_last = |(place, each)| last.get(&key(each)).is_none_or(|&last| last <= place);
        let mut keep = list.iter().enumerate().map(is_last).collect::<Vec<_>>().into_iter();
        list.retain(|_| keep.next() == Some(true));
    }
}

fn key(each: &Reported) -> (&str, &str) {
    (&each.measurement.name, &each.mode)
}
