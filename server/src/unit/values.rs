//! The last values for each device, chip and mode, in the order in which they came.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{ChipKey, FinalValues};

/// The device, the chip, whether that is simulated, and the mode.
type Key = (String, String, bool, String);

/// Nothing here searches, since a unit may have any number of modes.
#[derive(Default)]
pub(super) struct LastValues {
    /// By a number that rises with each arrival.
    values: BTreeMap<u64, FinalValues>,
    by_key: HashMap<Key, u64>,
    /// The newest for each chip, whether that is simulated, and mode, from any device.
    by_mode: HashMap<(String, bool, String), u64>,
    /// The newest for each chip and whether that is simulated, from any device in any mode.
    by_chip: HashMap<(String, bool), u64>,
    /// By station and device.
    by_source: HashMap<(String, String), BTreeSet<u64>>,
}

impl LastValues {
    /// Adds these at the end, in place of any with the same key.
    pub fn replace(&mut self, new: FinalValues) {
        let number = self.values.last_key_value().map_or(0, |(last, _)| last + 1);
        let old = self.by_key.insert(key(&new), number);
        if let Some((old, values)) = old.and_then(|old| self.values.remove_entry(&old)) {
            self.by_source.entry((values.station, values.device)).or_default().remove(&old);
        }
        self.by_source.entry((new.station.clone(), new.device.clone())).or_default().insert(number);
        self.by_mode.insert((new.chip.clone(), new.simulated, new.mode.clone()), number);
        self.by_chip.insert((new.chip.clone(), new.simulated), number);
        self.values.insert(number, new);
    }

    /// The newest for this chip in this mode.
    pub fn of(&self, chip: &ChipKey, mode: &str) -> Option<&FinalValues> {
        let ((chip, simulated, twin), mode) = (chip.clone(), mode.to_owned());
        self.values.get(match twin {
            Some(device) => self.by_key.get(&(device, chip, simulated, mode))?,
            None => self.by_mode.get(&(chip, simulated, mode))?,
        })
    }

    /// The newest for this chip in any mode.
    pub fn newest(&self, (chip, simulated, twin): &ChipKey) -> Option<&FinalValues> {
        let last = *self.by_chip.get(&(chip.clone(), *simulated))?;
        let is_own = |each: &&FinalValues| {
            (&each.chip, &each.simulated) == (chip, simulated)
                && twin.iter().all(|device| *device == each.device)
        };
        self.values.range(..=last).rev().map(|(_, each)| each).find(is_own)
    }

    pub fn newest_first(&self) -> impl Iterator<Item = &FinalValues> {
        self.values.values().rev()
    }

    /// The newest that came from this device of this station.
    pub fn newest_from(&mut self, station: &str, device: &str) -> Option<&mut FinalValues> {
        self.values.get_mut(self.by_source.get(&(station.into(), device.into()))?.last()?)
    }

    /// Whether these very values are here, and not merely equal ones.
    pub fn holds(&self, values: &FinalValues) -> bool {
        let own = self.by_key.get(&key(values)).and_then(|number| self.values.get(number));
        own.is_some_and(|own| std::ptr::eq(own, values))
    }
}

fn key(values: &FinalValues) -> Key {
    (values.device.clone(), values.chip.clone(), values.simulated, values.mode.clone())
}
