//! Works out each chip's values in each video mode.
//!
//! A mode's values are the chip's, as the last adjustment in that mode left them. There is one
//! exception. Selecting a mode sends nothing, so the chip may still hold the values of another. A
//! trim then changes only its own fields of the mode's values.

use std::collections::{BTreeSet, HashSet};

use super::values::LastValues;
use super::{ChipKey, FinalValues, chooses, detail, ending, shadow_after};
use crate::chip::{Chip, Field, Settings, Shadow};
use crate::record::{Delivery, Ending, Intent, Record};

/// One chip in the course of a visit.
#[derive(Default)]
pub(super) struct Working {
    begin_seq: u64,
    /// What the chip was last sent.
    held: Option<(&'static Chip, Shadow)>,
    /// The last codes other than service codes, of the fields that have one.
    normal: Settings,
    /// The service codes that are set, such as `black=1`, and the record that last changed them.
    pub service: (Vec<String>, u64),
    /// The mode of its last record.
    pub mode: String,
    holding: Holding,
    /// Whether anybody has chosen a value in this visit.
    is_adjusted: bool,
    /// The defaults, loaded after those values. They stand only if the visit ends with them.
    reset_to: Option<FinalValues>,
    alignment: Alignment,
    /// Modes whose values are partly an earlier visit's, which this visit's records do not show.
    pub carried: BTreeSet<String>,
    pub was_loaded: bool,
}

/// An alignment's writes are only trials, until it ends.
#[derive(Default)]
struct Alignment {
    controls: BTreeSet<String>,
    start: Option<Settings>,
    /// The fields that its recipe holds meanwhile, and then puts back.
    conditions: BTreeSet<String>,
    /// What its last write left the chip with.
    trial: Option<FinalValues>,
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

    /// Whether ending the visit now would leave the unit with the defaults.
    pub fn ends_with_defaults(&self) -> bool {
        self.reset_to.is_some()
    }

    pub fn settings(&self) -> Option<Settings> {
        self.held.as_ref().map(|(chip, shadow)| shadow.final_values(&chip.map, &self.normal))
    }

    /// The settings that an alignment's reading speaks for: its conditions are only its method.
    pub fn settings_without_conditions(&self) -> Option<Settings> {
        let mut settings = self.settings()?;
        if let Some(start) = &self.alignment.start {
            let held = start.iter().filter(|(field, _)| self.alignment.conditions.contains(*field));
            settings.extend(held.map(|(field, code)| (field.clone(), *code)));
        }
        Some(settings)
    }

    fn hold(&mut self, (chip, shadow): (&'static Chip, Shadow), seq: u64) {
        // A switch has only one other code.
        let is_wanted = |field: &&Field| field.map.service.is_some() && field.max() > 1;
        for field in chip.map.controls.iter().filter(is_wanted) {
            let codes = [Some(shadow.chosen(field)), self.normal.get(&field.name).copied()];
            self.normal.insert(field.name.clone(), field.normal(codes.into_iter().flatten()));
        }
        let codes = shadow.service_codes(&chip.map);
        if codes != self.service.0 {
            self.service = (codes, seq);
        }
        self.held = Some((chip, shadow));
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

    /// The fields in which the selected mode has other values than the chip holds. Nothing if it
    /// has none, or if the chip's are not known.
    pub fn not_loaded(&self, working: &Working, chip: &ChipKey) -> Option<Vec<String>> {
        let own = self.chosen.of(chip, &working.mode).filter(|own| !own.mode.is_empty())?;
        let sent = working.settings()?;
        let differing = own.settings.iter().filter(|(field, code)| sent.get(*field) != Some(code));
        Some(differing.map(|(field, _)| field.clone()).collect())
    }

    /// Takes a record that was not refused. Says whether it changed any mode's values.
    pub fn take(&mut self, working: &mut Working, record: &Record, chip: &ChipKey) -> bool {
        let (intent, is_whole) = (&record.intent, ending(record) == Some(Ending::Ok));
        let is_load = matches!(intent.action.as_str(), "initialize" | "resync" | "unit_restore");
        working.was_loaded |= is_load && is_whole;
        let has_changed = match (intent.action.as_str(), shadow_after(record)) {
            ("align_begin", _) => {
                let has_changed = self.keep_trial(working, chip);
                working.alignment = Alignment {
                    controls: controls_of(intent),
                    start: working.settings(),
                    conditions: fields_in(detail(intent, "conditions")),
                    trial: None,
                };
                has_changed
            }
            ("align_end", _) if detail(intent, "verdict") == "pass" => {
                self.confirm(working, record, chip)
            }
            ("align_end", _) => self.keep_trial(working, chip),
            (_, Some(after)) if is_whole || !is_load => {
                working.hold(after, record.seq);
                self.write(working, record, chip)
            }
            _ => false,
        };
        working.mode.clone_from(&intent.mode);
        self.note_doubt(record);
        has_changed
    }

    /// The visit has ended for this chip.
    pub fn finish(&mut self, mut working: Working, chip: &ChipKey) {
        self.keep_trial(&mut working, chip);
        working.reset_to.into_iter().for_each(|defaults| self.chosen.replace(defaults));
    }

    /// The mode's values, if the chip holds another mode's.
    fn not_on_chip(&self, working: &Working, chip: &ChipKey, mode: &str) -> Option<&FinalValues> {
        working.holds_another_mode(mode).then(|| self.chosen.of(chip, mode)).flatten()
    }

    fn write(&mut self, working: &mut Working, record: &Record, chip: &ChipKey) -> bool {
        let (intent, action) = (&record.intent, record.intent.action.as_str());
        if action == "initialize" {
            working.holding = Holding::NoMode;
        } else if !chooses(intent) {
            return false;
        }
        let sent = working.settings().unwrap_or_default();
        working.alignment.trial = (action == "align").then(|| values(record, sent.clone()));
        if action == "align" {
            return false;
        }
        if !chooses(intent) {
            // Every visit begins with a bare Initialize, which must not hide the visit before.
            let defaults = values(record, sent);
            working.reset_to = working.is_adjusted.then(|| defaults.clone());
            self.defaults.replace(defaults);
            return false;
        }

        let sends_all = matches!(action, "unit_restore" | "load_mode")
            || (action == "undo" && intent.mode != working.mode);
        let is_trim = !sends_all || ending(record) != Some(Ending::Ok);
        let own = self.not_on_chip(working, chip, &intent.mode).filter(|_| is_trim);
        let mut settings = own.map_or_else(|| sent.clone(), |own| carry(working, own, intent));
        let arrived = intent.changes.iter().filter(|each| sent.get(&each.field) == Some(&each.new));
        settings.extend(arrived.map(|each| (each.field.clone(), each.new)));
        self.choose(working, chip, values(record, settings), &sent)
    }

    /// A pass confirms the controls, even those that it never had to write.
    fn confirm(&mut self, working: &mut Working, record: &Record, chip: &ChipKey) -> bool {
        let (intent, Some(sent)) = (&record.intent, working.settings()) else { return false };
        let own = self.not_on_chip(working, chip, &intent.mode);
        let mut settings = own.map_or_else(|| sent.clone(), |own| carry(working, own, intent));
        let Alignment { controls, trial, .. } = std::mem::take(&mut working.alignment);
        let confirmed = sent.iter().filter(|(field, _)| controls.contains(*field));
        settings.extend(confirmed.map(|(field, code)| (field.clone(), *code)));
        let last = self.chosen.of(chip, &intent.mode);
        if trial.is_none() && last.is_some_and(|last| last.settings == settings) {
            return false;
        }
        let seq = trial.map_or(record.seq, |trial| trial.seq);
        self.choose(working, chip, FinalValues { seq, ..values(record, settings) }, &sent)
    }

    /// An alignment that did not pass changes nothing, unless it left the chip on one of its trials.
    fn keep_trial(&mut self, working: &mut Working, chip: &ChipKey) -> bool {
        let Alignment { start, trial, .. } = std::mem::take(&mut working.alignment);
        let Some(trial) = trial.filter(|trial| Some(&trial.settings) != start.as_ref()) else {
            return false;
        };
        if let Some(own) = self.not_on_chip(working, chip, &trial.mode) {
            note_carried(working, own, &trial.station);
            working.holding = Holding::Mixture;
            return false;
        }
        let sent = trial.settings.clone();
        self.choose(working, chip, trial, &sent)
    }

    /// Says whether the mode had other values until now.
    fn choose(
        &mut self,
        working: &mut Working,
        chip: &ChipKey,
        values: FinalValues,
        sent: &Settings,
    ) -> bool {
        if values.settings != *sent {
            working.holding = Holding::Mixture;
        } else if !values.mode.is_empty() {
            working.holding = Holding::Mode(values.mode.clone());
        }
        (working.is_adjusted, working.reset_to) = (true, None);
        let last = self.chosen.of(chip, &values.mode);
        let has_changed = last.is_none_or(|last| last.settings != values.settings);
        self.chosen.replace(values);
        has_changed
    }

    fn note_doubt(&mut self, record: &Record) {
        let (intent, is_unsure) = (&record.intent, is_unsure(record));
        if is_unsure || (intent.action == "resync" && ending(record) == Some(Ending::Ok)) {
            let (station, device) = (&intent.station, &intent.device);
            let last = self.chosen.newest_from(station, device);
            let last = last.or_else(|| self.defaults.newest_from(station, device));
            last.into_iter().for_each(|values| values.in_doubt = is_unsure);
        }
    }
}

/// Whether it chose values that may or may not have reached the chip.
pub(super) fn is_unsure(Record { intent, outcome, .. }: &Record) -> bool {
    let mut attempts = outcome.iter().flat_map(|outcome| &outcome.writes);
    chooses(intent)
        && !intent.writes.is_empty()
        && (outcome.is_none() || attempts.any(|each| each.outcome == Delivery::Failed))
}

/// The settings of a mode's values, to be built on.
fn carry(working: &mut Working, own: &FinalValues, intent: &Intent) -> Settings {
    note_carried(working, own, &intent.station);
    own.settings.clone()
}

fn note_carried(working: &mut Working, own: &FinalValues, station: &str) {
    if own.station != station || own.seq < working.begin_seq {
        working.carried.insert(own.mode.clone());
    }
}

/// The controls that an `align_begin` lists, each with its first code.
pub(super) fn controls_of(intent: &Intent) -> BTreeSet<String> {
    fields_in(detail(intent, "from"))
}

fn fields_in(codes: &str) -> BTreeSet<String> {
    codes.split(", ").filter_map(|each| Some(each.split_once('=')?.0.to_owned())).collect()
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
