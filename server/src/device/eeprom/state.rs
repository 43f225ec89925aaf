//! What is known of an EEPROM, which outlasts a restart.

use std::collections::BTreeSet;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Spec;
use crate::device::{Held, Lease};
use crate::eeprom::differing;

/// Sets that left half-written and never came back. The log still has the oldest one's backup.
const MOST_BACKUPS: usize = 64;

/// It is stored as JSON, so a new field needs a default.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Saved {
    pub(super) lease: Option<Lease>,
    /// The unit that was begun on the EEPROM itself.
    pub(super) unit: String,
    /// Those of the writes that did not finish, and at the end that of the last write.
    pub(super) backups: Vec<Backup>,
}

/// What a part held before a write.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Backup {
    /// The read that came before the write, whose own seq is not known until it is synced.
    pub seq: u64,
    pub unit: String,
    pub is_unfinished: bool,
    /// The pages that writes have been sent to since, and a digest of what the last one left. With
    /// no serial, only these show whether the same set is still there.
    pages: BTreeSet<usize>,
    #[serde(with = "hex")]
    left: Vec<u8>,
}

impl Backup {
    /// Whether a part that holds `now` can be the one from which these `contents` were read.
    pub fn may_be_of(&self, contents: &[u8], now: &[u8], page: usize) -> bool {
        match self.is_unfinished {
            true => differing(contents, now).all(|at| self.pages.contains(&(at / page))),
            false => *Sha256::digest(now) == *self.left || contents == now,
        }
    }
}

impl Saved {
    /// What was written to a simulated part says nothing of a real one with the same name.
    pub fn key(spec: &Spec) -> String {
        format!("{}eeprom/{}", if spec.simulated { "simulated_" } else { "" }, spec.name)
    }

    /// The backup of an unfinished write that may have been to this unit's part. A set with no
    /// serial may be any.
    pub(super) fn half_written(&self, unit: &str) -> Option<&Backup> {
        let own = self.backups.iter().rfind(|each| each.is_unfinished && each.unit == unit);
        let may_be_own = |last: &&Backup| unit.is_empty() || last.unit.is_empty();
        own.or(self.backups.last().filter(|last| last.is_unfinished).filter(may_be_own))
    }

    /// The backup that a restore puts back unless it names another.
    pub(super) fn default_backup(&self, unit: &str) -> Option<&Backup> {
        self.half_written(unit).or(self.backups.last())
    }

    /// A write begins, after the read `seq`. Neither torn contents nor those that a plain restore
    /// replaces become the backup, so a restore can always be asked for again.
    pub(super) fn begin_write(
        &mut self,
        (seq, unit): (u64, &str),
        pages: impl Iterator<Item = usize>,
        is_plain_restore: bool,
    ) {
        let again = self.backups.last().filter(|last| is_plain_restore && last.unit == unit);
        let new = || Backup { seq, unit: unit.into(), ..Backup::default() };
        let mut own = self.half_written(unit).or(again).cloned().unwrap_or_else(new);
        own.pages.extend(pages);
        self.backups.retain(|old| old.is_unfinished && !["", &own.unit].contains(&&*old.unit));
        self.backups.push(Backup { is_unfinished: true, ..own });
        self.backups.drain(..self.backups.len().saturating_sub(MOST_BACKUPS));
    }

    pub(super) fn finish_write(&mut self, left: &[u8]) {
        if let Some(last) = self.backups.last_mut() {
            (last.is_unfinished, last.left) = (false, Sha256::digest(left).to_vec());
        }
    }
}

/// An EEPROM at one moment.
#[derive(Clone, Debug)]
pub(crate) struct View {
    pub(super) saved: Saved,
    pub(super) lease_ends: Instant,
    /// The serials on it and on the chips of its bus. More than one is a mistake.
    pub(super) units: Vec<String>,
}

impl View {
    pub fn lease(&self) -> Option<Held<'_>> {
        self.saved.lease.as_ref().map(|lease| Held { lease, ends: self.lease_ends })
    }

    /// The unit that was begun on the EEPROM itself.
    pub fn own_unit(&self) -> &str {
        &self.saved.unit
    }

    /// The unit that it is in, if that is known.
    pub fn unit(&self) -> &str {
        if let [only] = &self.units[..] { only } else { "" }
    }

    pub fn has_unit(&self, serial: &str) -> bool {
        self.units.iter().any(|unit| unit == serial)
    }

    pub fn is_half_written_with_no_serial(&self) -> bool {
        self.saved.half_written("").is_some_and(|backup| backup.unit.is_empty())
    }

    pub fn is_half_written(&self) -> bool {
        self.saved.half_written(self.unit()).is_some()
    }

    pub fn backup_seq(&self) -> Option<u64> {
        self.saved.default_backup(self.unit()).map(|backup| backup.seq)
    }
}
