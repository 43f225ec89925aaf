//! Which of a unit's values its EEPROM is to hold, and whether it does.

use std::collections::{BTreeMap, HashSet};

use crtbench_proto::v1::{self, Finding, FindingKind, StoredState};
use sha2::{Digest, Sha256};

use super::{FinalValues, Report, detail, ending, findings, review};
use crate::chip::Code;
use crate::eeprom::Geometry;
use crate::eeprom::entry::{self, StoredValue};
use crate::record::{Ending, Intent, Record};
use crate::text;

/// The part, its address, whether it is simulated, and its name if it has a twin. Any other is the
/// same EEPROM whatever a station calls it.
type Key = (String, String, bool, String);
type Contents = [u8; 32];

#[derive(Default)]
pub(super) struct Eeproms {
    all: BTreeMap<Key, Eeprom>,
    /// The texts of the findings that an engineer has accepted.
    accepted: HashSet<String>,
}

#[derive(Default)]
struct Eeprom {
    /// Where its last write was made.
    last: v1::Stored,
    is_half_written: bool,
    was_to_be_programmed: bool,
    /// A read since has found other bits where programming had put its own.
    is_altered: bool,
    /// Oldest first. A restore can bring any of them back.
    programs: Vec<Program>,
    /// The one that the last write left.
    holds: Option<usize>,
}

struct Program {
    contents: Contents,
    map: String,
    values: Vec<StoredValue>,
    /// Each location with its mask and its byte. The set itself may change any other bit.
    bits: Vec<(usize, u8, u8)>,
}

impl Program {
    fn of(record: &Record) -> Option<Self> {
        let (detail, after) = (|key| detail(&record.intent, key), entry::after(record)?);
        let bits: Vec<(usize, u8)> = serde_json::from_str(detail(entry::BITS)).ok()?;
        let bits = bits.into_iter().map(|(at, mask)| Some((at, mask, *after.get(at)?)));
        let values = serde_json::from_str(detail(entry::VALUES)).ok()?;
        Some(Self {
            contents: Sha256::digest(after).into(),
            map: detail(entry::MAP).into(),
            values,
            bits: bits.collect::<Option<_>>()?,
        })
    }

    fn is_in(&self, contents: &[u8]) -> bool {
        let is_kept = |&(at, mask, byte): &(usize, u8, u8)| {
            contents.get(at).is_some_and(|now| (now ^ byte) & mask == 0)
        };
        self.bits.iter().all(is_kept)
    }
}

fn key(intent: &Intent) -> Key {
    let [address, twin] = [entry::ADDRESS, entry::TWIN].map(|key| detail(intent, key).into());
    (intent.chip.clone(), address, intent.simulated, twin)
}

impl Eeproms {
    /// Takes a write that was not refused.
    pub fn take_write(&mut self, record: &Record) {
        let Intent { station, device, chip, simulated, action, .. } = &record.intent;
        let own = self.all.entry(key(&record.intent)).or_default();
        let (station, eeprom, part) = (station.clone(), device.clone(), chip.clone());
        let (seq, simulated) = (record.seq, *simulated);
        own.last = v1::Stored { station, seq, eeprom, part, simulated, ..Default::default() };
        own.was_to_be_programmed |= action == entry::PROGRAM;
        let is_done = ending(record) == Some(Ending::Ok);
        own.is_half_written = !is_done && (own.is_half_written || entry::is_unfinished(record));
        own.is_altered = false;
        own.programs.extend(Program::of(record).filter(|_| is_done));
        // An image may have the same values and wrong checksums. A backup has the set's own.
        let (after, is_backup) =
            (entry::after(record).unwrap_or_default(), action == entry::RESTORE);
        let contents: Contents = Sha256::digest(after).into();
        own.holds = own
            .programs
            .iter()
            .rposition(|it| it.contents == contents || (is_backup && it.is_in(after)));
    }

    /// Says whether it has shown that the part no longer holds what was programmed.
    pub fn take_read(&mut self, record: &Record) -> bool {
        let own = self.all.get_mut(&key(&record.intent));
        let (Some(own), Some(found)) = (own, entry::after(record)) else { return false };
        let is_altered = own.holds.is_some_and(|place| !own.programs[place].is_in(found));
        !std::mem::replace(&mut own.is_altered, is_altered) && is_altered
    }

    pub fn accept(&mut self, end: &Intent, standing: &[Finding]) {
        let is_own = |text: &&str| standing.iter().any(|each| each.text == *text);
        self.accepted.extend(review::accepted_in(end).filter(is_own).map(str::to_owned));
    }
}

impl Report {
    /// How each of the unit's EEPROMs that has been written stands.
    pub(crate) fn stored(&self) -> Vec<v1::Stored> {
        self.eeproms.all.values().map(|eeprom| self.standing(eeprom)).collect()
    }

    /// The same for one, which has a `twin_name` only if the unit has another like it.
    pub(crate) fn stored_in(
        &self,
        Geometry { part, address, .. }: &Geometry,
        simulated: bool,
        twin_name: Option<&String>,
    ) -> Option<v1::Stored> {
        let key = (
            part.name.into(),
            address.to_string(),
            simulated,
            twin_name.cloned().unwrap_or_default(),
        );
        self.eeproms.all.get(&key).map(|eeprom| self.standing(eeprom))
    }

    /// An image that an engineer has written speaks against nothing, unless it undid programming.
    pub(super) fn stored_findings(&self) -> Vec<Finding> {
        let all = self.eeproms.all.values();
        let all = all.filter(|each| each.is_half_written || each.was_to_be_programmed);
        let faulty =
            all.map(|each| self.standing(each)).filter(|it| it.state() != StoredState::Current);
        let finding = |v1::Stored { station, seq, text, .. }| {
            let finding = findings::finding_at(FindingKind::NotStored, &station, seq, &text);
            Finding { accepted: self.eeproms.accepted.contains(&finding.text), ..finding }
        };
        faulty.map(finding).collect()
    }

    /// The final values of a chip that a map's entry is to be taken from. There are several if it
    /// is common to all modes. `device` and `mode` may be empty.
    pub(crate) fn values_to_store(
        &self,
        (chip, device, simulated): (&str, &str, bool),
        mode: &str,
    ) -> Result<Vec<&FinalValues>, String> {
        if device.is_empty() && self.has_twins(chip) {
            return Err(format!(
                "it has two of the {chip}, so the map must name each value's `device`"
            ));
        }
        let mut all = self.final_values();
        all.retain(|each| (&*each.chip, each.simulated) == (chip, simulated));
        all.retain(|each| self.is_adjusted(each) && (device.is_empty() || each.device == device));
        let Some(&newest) = all.last() else {
            let name = if device.is_empty() {
                chip.into()
            } else {
                format!("{chip} on a device named `{device}`")
            };
            return Err(format!("its {name} has never been adjusted; align it, set it or load it"));
        };
        if all.iter().any(|each| each.in_doubt) {
            return Err(format!(
                "a write to its {chip} failed or has no outcome, so its values are in doubt"
            ));
        }
        if mode.is_empty() && self.is_left_with_defaults(newest) {
            return Err(format!("Initialize has put the defaults over the values of its {chip}"));
        }
        // What was set before any mode was selected is only where the modes started from.
        all.retain(|each| match mode {
            "" => !each.mode.is_empty() || newest.mode.is_empty(),
            mode => each.mode == mode,
        });
        if all.is_empty() {
            return Err(format!(
                "its {chip} has not been adjusted in mode {mode}; align it there, or load that mode"
            ));
        }
        Ok(all)
    }

    fn standing(&self, eeprom: &Eeprom) -> v1::Stored {
        let program = eeprom
            .holds
            .map(|place| &eeprom.programs[place])
            .filter(|_| !eeprom.is_half_written && !eeprom.is_altered);
        let fault = |Program { values, .. }: &Program| {
            values.iter().find_map(|value| self.check_stored(value, eeprom.last.simulated).err())
        };
        let (state, words) = match program.map(fault) {
            None if eeprom.is_half_written => (StoredState::HalfWritten, "is half-written".into()),
            None if eeprom.is_altered => (
                StoredState::NotProgrammed,
                "was read since it was programmed, and holds other values".into(),
            ),
            None => (StoredState::NotProgrammed, "is not programmed with the unit's values".into()),
            Some(None) => (StoredState::Current, "holds the unit's final values".into()),
            Some(Some(fault)) => {
                (StoredState::Outdated, format!("no longer holds the unit's final values: {fault}"))
            }
        };
        v1::Stored {
            state: state.into(),
            text: format!("{} {words}", eeprom.last.eeprom),
            map: program.map(|program| program.map.clone()).unwrap_or_default(),
            ..eeprom.last.clone()
        }
    }

    fn check_stored(&self, value: &StoredValue, simulated: bool) -> Result<(), String> {
        let StoredValue { chip, device, field, mode, code } = value;
        match code_to_store(&self.values_to_store((chip, device, simulated), mode)?, field)? {
            now if now == *code => Ok(()),
            now => Err(format!(
                "{field}{} is stored as {code}, and is now {now}",
                findings::in_mode(mode)
            )),
        }
    }
}

/// The one code that these values have for a field. There must be some.
pub(crate) fn code_to_store(sources: &[&FinalValues], field: &str) -> Result<Code, String> {
    let code = |values: &FinalValues| values.settings.get(field).copied();
    let first = code(sources[0]).ok_or_else(|| format!("it has no value for {field}"))?;
    if sources.iter().all(|each| code(each) == Some(first)) {
        return Ok(first);
    }
    let codes =
        sources.iter().take(4).map(|each| match (code(each).unwrap_or_default(), &*each.mode) {
            (code, "") => format!("{code} with no mode"),
            (code, mode) => format!("{code} in {mode}"),
        });
    Err(format!("{field} has one place in the map, but its modes differ ({})", text::list(codes)))
}
