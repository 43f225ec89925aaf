//! The released profiles that this station has seen, and which of them belong to its line.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::profile::Profile;

type Key = (String, u32);

fn key(profile: &Profile) -> Key {
    (profile.name.clone(), profile.version)
}

/// A line, which stays the same one while either of these does.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct LineId {
    /// When its schema was made, which a standby and a backup both keep.
    pub founded: String,
    /// Where its database is, which one that was made afresh keeps.
    pub database: String,
}

/// Saved, so that a station which is moved does not release one line's profiles to another.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Origin {
    line: Option<LineId>,
    /// The versions that came from an earlier line.
    foreign: BTreeSet<Key>,
}

impl Origin {
    pub const KEY: &str = "line/origin";
}

pub(super) struct Holdings {
    versions: BTreeMap<Key, Profile>,
    pub origin: Origin,
}

impl Holdings {
    pub fn new(origin: Origin) -> Self {
        Self { versions: BTreeMap::new(), origin }
    }

    pub fn count(&self) -> usize {
        self.versions.len()
    }

    /// The first meaning of a version is the one that is kept.
    pub fn add(&mut self, profiles: impl IntoIterator<Item = Profile>) {
        for profile in profiles {
            self.versions.entry(key(&profile)).or_insert(profile);
        }
    }

    /// The highest version of a name, or 0.
    pub fn last_version(&self, name: &str) -> u32 {
        let held = self.versions.keys().filter(|(each, _)| each == name);
        held.map(|(_, version)| *version).max().unwrap_or_default()
    }

    /// Whether this station has other values under the same name and version.
    pub fn contradicts(&self, profile: &Profile) -> bool {
        self.versions.get(&key(profile)).is_some_and(|own| own.content != profile.content)
    }

    /// The versions that this line once had, given those that it has now.
    pub fn lost_by(&mut self, line: LineId, present: &[Profile]) -> Vec<Profile> {
        let is_other =
            |last: &LineId| last.founded != line.founded && last.database != line.database;
        if self.origin.line.as_ref().is_some_and(is_other) {
            self.origin.foreign = self.versions.keys().cloned().collect();
        }
        self.origin.line = Some(line);
        for profile in present {
            if !self.contradicts(profile) {
                self.origin.foreign.remove(&key(profile));
            }
        }
        let present: BTreeSet<_> = present.iter().map(key).collect();
        let is_lost = |key: &Key| !present.contains(key) && !self.origin.foreign.contains(key);
        self.versions.iter().filter(|(key, _)| is_lost(key)).map(|(_, own)| own.clone()).collect()
    }
}
