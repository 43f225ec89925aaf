//! What is known of an EEPROM, which outlasts a restart.

use std::collections::BTreeSet;
use std::time::Instant;

use crc::Crc;
use serde::{Deserialize, Serialize};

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
    /// With no serial, only the contents show whether the same set is still there. These are a
    /// CRC of each page as it was and as it was to be, and the pages that the last write may have torn.
    known: BTreeSet<u32>,
    written: BTreeSet<usize>,
}

/// A write's two images, and the size of the part's pages.
pub(super) struct Change<'a> {
    pub old: &'a [u8],
    pub new: &'a [u8],
    pub page: usize,
}

impl Backup {
    /// Whether a part that holds `now` can be the one that it is of. A write tears one page at most.
    pub fn may_be_of(&self, now: &[u8], page: usize) -> bool {
        let mut odd = page_crcs(now, page).enumerate().filter(|(_, crc)| !self.known.contains(crc));
        let is_torn =
            |(number, _): (usize, _)| self.is_unfinished && self.written.contains(&number);
        !self.unit.is_empty() || (odd.next().is_none_or(is_torn) && odd.next().is_none())
    }
}

fn page_crcs(contents: &[u8], page: usize) -> impl Iterator<Item = u32> {
    static CRC: Crc<u32> = Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
    // Each page's begins from its number, so that equal bytes in another page do not match.
    (0..).zip(contents.chunks(page)).map(|(number, bytes)| {
        let mut digest = CRC.digest_with_initial(number);
        digest.update(bytes);
        digest.finalize()
    })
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
        seq: u64,
        unit: &str,
        change: &Change,
        is_plain_restore: bool,
    ) {
        let &Change { old, new, page } = change;
        let torn = self.half_written(unit).filter(|it| is_plain_restore || it.may_be_of(old, page));
        let again = self.backups.last().filter(|last| is_plain_restore && last.unit == unit);
        let (seq, unit) = torn.or(again).map_or((seq, unit), |kept| (kept.seq, &kept.unit));
        let mut own = Backup { seq, unit: unit.into(), is_unfinished: true, ..Backup::default() };
        if unit.is_empty() {
            own.known = page_crcs(old, page).chain(page_crcs(new, page)).collect();
            own.written = differing(old, new).map(|at| at / page).collect();
        }
        self.backups.retain(|old| old.is_unfinished && !["", &own.unit].contains(&&*old.unit));
        self.backups.push(own);
        self.backups.drain(..self.backups.len().saturating_sub(MOST_BACKUPS));
    }

    pub(super) fn finish_write(&mut self) {
        self.backups.last_mut().into_iter().for_each(|last| last.is_unfinished = false);
    }

    /// Another station has written this unit's part since, so nothing here says how it stands.
    pub(super) fn forget(&mut self, unit: &str) {
        self.backups.retain(|backup| backup.unit != unit);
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
