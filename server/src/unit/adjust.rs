//! Works out each chip's values in each video mode.
//!
//! A mode's values are the chip's, as the last adjustment in that mode left them. There is one
//! exception. Selecting a mode sends nothing, so the chip may still hold the values of another. A
//! trim then changes only its own fields of the mode's values.

use std::collections::{BTreeSet, HashSet};

use super::values::LastValues;
use super::{ChipKey, FinalValues, chooses, detail, ending, shadow_after};
use crate::chip::{Chip, Settings, Shadow};
use crate::record::{Delivery, Ending, Intent, Record};

/// One chip in the course of a visit.
#[derive(Default)]
pub(super) struct Working {
    begin_seq: u64,
    /// What the chip was last sent.
    held: Option<(&'static Chip, Shadow)>,
    /// The mode of its last record.
    pub mode: String,
    holding: Holding,
    /// Whether anybody has chosen a value in this visit.
    is_adjusted: bool,
    /// The defaults, loaded after those values. They stand only if the visit ends with them.
    reset_to: Option<FinalValues>,
    /// The controls of its last alignment.
    aligned: BTreeSet<String>,
    /// Modes whose values are partly an earlier visit's, which this visit's records do not show.
    pub carried: BTreeSet<String>,
    pub was_loaded: bool,
    /// A write that failed or has no outcome, unless the chip has been sent known values since.
    pub doubtful_write: Option<u64>,
}

/// Whose values a chip holds.
#[derive(Default)]
enum Holding {
    /// Such as the defaults, from which any mode may start afresh.
    #[default]
    NoMode,
    Mode(String),
    /// One mode's, with a trim that was meant for another.
    Mixture,
}

impl Working {
    pub fn new(begin_seq: u64) -> Self {
        Self { begin_seq, ..Self::default() }
    }

    fn settings(&self) -> Option<Settings> {
        self.held.as_ref().map(|(chip, shadow)| shadow.adjustments(&chip.map))
    }

    fn holds_another_mode(&self, mode: &str) -> bool {
        match &self.holding {
            _ if mode.is_empty() => false,
            Holding::NoMode => false,
            Holding::Mode(held) => held != mode,
            Holding::Mixture => true,
        }
    }
}

#[derive(Default)]
pub(super) struct Adjustments {
    /// The last for each device and mode.
    pub chosen: LastValues,
    /// For each device, what it was initialized with, in case nobody ever adjusts it.
    defaults: LastValues,
}

impl Adjustments {
    pub fn final_values(&self, chip_of: impl Fn(&FinalValues) -> ChipKey) -> Vec<&FinalValues> {
        let (mut modes, mut values) = (HashSet::new(), Vec::new());
        let chosen = self.chosen.newest_first();
        values.extend(chosen.filter(|each| modes.insert((chip_of(each), &each.mode))));
        let mut chips: HashSet<_> = modes.into_iter().map(|(chip, _)| chip).collect();
        values.extend(self.defaults.newest_first().filter(|each| chips.insert(chip_of(each))));
        values.reverse();
        values
    }

    /// Whether the selected mode has values, and the chip holds another mode's in their place.
    pub fn shows_another_mode(&self, working: &Working, chip: &ChipKey) -> bool {
        let own = self.not_on_chip(working, chip, &working.mode);
        own.is_some_and(|own| working.settings().as_ref() != Some(&own.settings))
    }

    /// Takes a record that was not refused. Gives the mode whose measurements it outdates, if any.
    pub fn take(
        &mut self,
        working: &mut Working,
        record: &Record,
        chip: &ChipKey,
    ) -> Option<String> {
        let (intent, is_whole) = (&record.intent, ending(record) == Some(Ending::Ok));
        let is_load = matches!(intent.action.as_str(), "initialize" | "resync" | "unit_restore");
        working.was_loaded |= is_load && is_whole;
        let outdates = match (intent.action.as_str(), shadow_after(record)) {
            ("align_begin", _) => {
                working.aligned = controls_of(intent);
                false
            }
            ("align_end", _) => self.end_alignment(working, record, chip),
            (_, Some(after)) if is_whole || !is_load => self.write(working, record, chip, after),
            _ => false,
        };
        working.mode.clone_from(&intent.mode);
        self.note_doubt(working, record);
        outdates.then(|| intent.mode.clone())
    }

    /// The visit has ended for this chip. Gives what `take` does.
    pub fn finish(&mut self, working: Working) -> Option<String> {
        let defaults = working.reset_to?;
        let mode = defaults.mode.clone();
        self.chosen.replace(defaults);
        Some(mode)
    }

    /// The mode's values, if the chip holds another mode's.
    fn not_on_chip(&self, working: &Working, chip: &ChipKey, mode: &str) -> Option<&FinalValues> {
        working.holds_another_mode(mode).then(|| self.chosen.of(chip, mode)).flatten()
    }

    /// Says whether it changed its mode's values.
    fn write(
        &mut self,
        working: &mut Working,
        record: &Record,
        chip: &ChipKey,
        after: (&'static Chip, Shadow),
    ) -> bool {
        let (intent, action) = (&record.intent, record.intent.action.as_str());
        let before = working.held.replace(after);
        if action == "initialize" {
            working.holding = Holding::NoMode;
        } else if !chooses(intent) {
            return false;
        }
        let sent = working.settings().unwrap_or_default();
        if !chooses(intent) {
            // Every visit begins with a bare Initialize, which must not hide the visit before.
            let defaults = values(record, sent);
            working.reset_to = working.is_adjusted.then(|| defaults.clone());
            self.defaults.replace(defaults);
            return false;
        }

        let is_whole = ending(record) == Some(Ending::Ok);
        let sends_all = matches!(action, "unit_restore" | "load_mode")
            || (action == "undo" && intent.mode != working.mode);
        let own =
            self.not_on_chip(working, chip, &intent.mode).filter(|_| !(sends_all && is_whole));
        let settings = match own {
            Some(own) => {
                let mut settings = carry(working, own, intent);
                // An alignment that fails puts back the other mode's codes, so only a pass counts.
                if action == "align" {
                    working.holding = Holding::Mixture;
                    return true;
                }
                let arrived =
                    intent.changes.iter().filter(|each| sent.get(&each.field) == Some(&each.new));
                settings.extend(arrived.map(|each| (each.field.clone(), each.new)));
                settings
            }
            None => sent.clone(),
        };
        let has_changed = match self.chosen.of(chip, &intent.mode) {
            Some(last) => last.settings != settings,
            None => before.is_none_or(|(chip, shadow)| shadow.adjustments(&chip.map) != settings),
        };
        self.choose(working, values(record, settings), &sent);
        has_changed
    }

    /// A pass confirms the controls, even those that it never had to write. Says whether the
    /// readings were taken with other values than the mode now has.
    fn end_alignment(&mut self, working: &mut Working, record: &Record, chip: &ChipKey) -> bool {
        let (intent, Some(sent)) = (&record.intent, working.settings()) else { return false };
        let own = self.not_on_chip(working, chip, &intent.mode);
        if detail(intent, "verdict") != "pass" {
            return own.is_some_and(|own| own.settings != sent);
        }
        let mut settings = own.map_or_else(|| sent.clone(), |own| carry(working, own, intent));
        let confirmed = sent.iter().filter(|(field, _)| working.aligned.contains(*field));
        settings.extend(confirmed.map(|(field, code)| (field.clone(), *code)));
        let differs = settings != sent;
        let last = self.chosen.of(chip, &intent.mode);
        if last.is_none_or(|last| last.settings != settings) {
            self.choose(working, values(record, settings), &sent);
        }
        differs
    }

    fn choose(&mut self, working: &mut Working, values: FinalValues, sent: &Settings) {
        if values.settings != *sent {
            working.holding = Holding::Mixture;
        } else if !values.mode.is_empty() {
            working.holding = Holding::Mode(values.mode.clone());
        }
        (working.is_adjusted, working.reset_to, working.doubtful_write) = (true, None, None);
        self.chosen.replace(values);
    }

    fn note_doubt(&mut self, working: &mut Working, record: &Record) {
        let Record { seq, intent, outcome } = record;
        let mut attempts = outcome.iter().flat_map(|outcome| &outcome.writes);
        let is_unsure = chooses(intent)
            && !intent.writes.is_empty()
            && (outcome.is_none() || attempts.any(|each| each.outcome == Delivery::Failed));
        let is_done = |action| ending(record) == Some(Ending::Ok) && intent.action == action;
        if is_unsure || is_done("resync") || is_done("initialize") {
            working.doubtful_write = is_unsure.then_some(*seq);
        }
        if is_unsure || is_done("resync") {
            let (station, device) = (&intent.station, &intent.device);
            let last = self.chosen.newest_from(station, device);
            let last = last.or_else(|| self.defaults.newest_from(station, device));
            last.into_iter().for_each(|values| values.in_doubt = is_unsure);
        }
    }
}

/// The settings of a mode's values, to be built on.
fn carry(working: &mut Working, own: &FinalValues, intent: &Intent) -> Settings {
    if own.station != intent.station || own.seq < working.begin_seq {
        working.carried.insert(own.mode.clone());
    }
    own.settings.clone()
}

/// The controls that an `align_begin` lists, each with its first code.
pub(super) fn controls_of(intent: &Intent) -> BTreeSet<String> {
    let codes = detail(intent, "from").split(", ");
    codes.filter_map(|each| Some(each.split_once('=')?.0.to_owned())).collect()
}

fn values(Record { seq, intent, .. }: &Record, settings: Settings) -> FinalValues {
    FinalValues {
        station: intent.station.clone(),
        device: intent.device.clone(),
        chip: intent.chip.clone(),
        simulated: intent.simulated,
        mode: intent.mode.clone(),
        settings,
        seq: *seq,
        in_doubt: false,
    }
}
