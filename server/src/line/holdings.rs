//! The released profiles and maps that this station has seen, and which of them belong to its line.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::release::Release;

type Key = (String, u32);

fn key(release: &Release) -> Key {
    (release.key(), release.version)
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
    versions: BTreeMap<Key, Release>,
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
    pub fn add(&mut self, releases: impl IntoIterator<Item = Release>) {
        for release in releases {
            self.versions.entry(key(&release)).or_insert(release);
        }
    }

    /// The highest version under a name in the table, or 0.
    pub fn last_version(&self, name: &str) -> u32 {
        let held = self.versions.keys().filter(|(each, _)| each == name);
        held.map(|(_, version)| *version).max().unwrap_or_default()
    }

    /// Whether this station has other values under the same name and version.
    pub fn contradicts(&self, release: &Release) -> bool {
        self.versions.get(&key(release)).is_some_and(|own| own.content != release.content)
    }

    /// The versions that this line once had, given those that it has now.
    pub fn lost_by(&mut self, line: LineId, present: &[Release]) -> Vec<Release> {
        let is_other =
            |last: &LineId| last.founded != line.founded && last.database != line.database;
        if self.origin.line.as_ref().is_some_and(is_other) {
            self.origin.foreign = self.versions.keys().cloned().collect();
        }
        self.origin.line = Some(line);
        for release in present {
            if !self.contradicts(release) {
                self.origin.foreign.remove(&key(release));
            }
        }
        let present: BTreeSet<_> = present.iter().map(key).collect();
        let is_lost = |key: &Key| !present.contains(key) && !self.origin.foreign.contains(key);
        self.versions.iter().filter(|(key, _)| is_lost(key)).map(|(_, own)| own.clone()).collect()
    }
}
