//! What speaks against a pass. `docs/units.md` says what clears each kind.
//!
//! A finding outlasts its visit, or ending a unit and scanning it again would wipe its record clean.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crtbench_proto::v1::{self, Finding, FindingKind, Verdict};

use super::adjust::{controls_of, is_unsure};
use super::report::Open;
use super::{ChipKey, chooses, detail, ending, review};
use crate::eeprom::entry::is_of_eeprom;
use crate::record::{Ending, Intent, Measurement, Record};
use crate::text;

/// A unit can have any number of measurements, and each end of a visit records the list.
const MOST_LISTED: usize = 20;

/// The kind, the chip, the mode, and the recipe or the measurement. The gravest kinds come first.
type Key = (FindingKind, Option<ChipKey>, String, String);

struct Standing {
    finding: Finding,
    subject: Subject,
}

/// What a later record is compared with, to tell whether it clears a finding.
enum Subject {
    Chip { visit: usize },
    FailedVisit,
    Alignment { controls: BTreeSet<String> },
    Measurement { low: Option<f64>, high: Option<f64> },
}

/// The findings that no later record has cleared.
#[derive(Default)]
pub(super) struct Findings(BTreeMap<Key, Standing>);

impl Findings {
    /// Takes a record of this visit that was not refused. Says whether it made a finding.
    pub fn take(&mut self, record: &Record, chip: &ChipKey, visit: usize) -> bool {
        let (intent, action) = (&record.intent, record.intent.action.as_str());
        let finding = match action {
            "align_begin" | "align_end" => return self.take_alignment(record, chip),
            "procedure_begin" | "procedure_end" => return self.take_procedure(record, chip, visit),
            "trip" if is_expected(intent) => return false,
            "trip" => trip(record),
            _ if is_unsure(record) => {
                let text = format!(
                    "a write to {} failed or has no outcome, so its values are in doubt",
                    intent.device
                );
                finding(FindingKind::InDoubt, record, text)
            }
            _ => {
                self.clear_by(record, chip, visit);
                return false;
            }
        };
        let key = key(finding.kind(), Some(chip), "", "");
        self.0.insert(key, Standing { finding, subject: Subject::Chip { visit } });
        true
    }

    /// As `take`, for a record's measurements, which were taken in this mode. Unless the chips held
    /// that mode's `own_values`, they clear nothing.
    pub fn take_measurements(&mut self, record: &Record, mode: &str, own_values: bool) -> bool {
        let take = |each: &_| self.take_measurement(record, mode, each, own_values);
        record.intent.measurements.iter().map(take).filter(|&is_bad| is_bad).count() > 0
    }

    fn clear_by(&mut self, record: &Record, chip: &ChipKey, visit: usize) {
        let done = record.outcome.as_ref().filter(|outcome| outcome.result == Ending::Ok);
        let (intent, Some(outcome)) = (&record.intent, done.filter(|_| !self.0.is_empty())) else {
            return;
        };
        for kind in [FindingKind::Trip, FindingKind::InDoubt] {
            let key = key(kind, Some(chip), "", "");
            let Some(&Subject::Chip { visit: own }) = self.0.get(&key).map(|each| &each.subject)
            else {
                continue;
            };
            let is_cleared = match (kind, intent.action.as_str()) {
                (FindingKind::Trip, _) => own != visit && outcome.state == "running",
                (_, "resync") => true,
                // In a later visit, a bare Initialize leaves the doubtful values in the report.
                (_, action) => chooses(intent) || (action == "initialize" && own == visit),
            };
            if is_cleared {
                self.0.remove(&key);
            }
        }
    }

    /// Takes the end of a visit on one chip.
    pub fn judge(&mut self, end: &Record, chip: ChipKey, verdict: Verdict) {
        let key = key(FindingKind::FailedVisit, Some(&chip), "", "");
        match verdict {
            Verdict::Pass => _ = self.0.remove(&key),
            Verdict::Fail => {
                let text = format!("it failed, and its {} has not passed since", chip.0);
                let finding = finding(FindingKind::FailedVisit, end, text);
                self.0.insert(key, Standing { finding, subject: Subject::FailedVisit });
            }
            Verdict::Abort | Verdict::Unspecified => {}
        }
        accept(&end.intent, self.0.values_mut().map(|each| &mut each.finding));
    }

    /// Whether one of these records of a station has made a finding that stands.
    pub fn has_any_from(&self, station: &str, seqs: Range<u64>) -> bool {
        self.0.values().any(|it| it.finding.station == station && seqs.contains(&it.finding.seq))
    }

    /// The name of the measurement that a standing finding is about, if it is about one.
    pub fn measured_in(&self, finding: &Finding) -> Option<&str> {
        let ((kind, .., name), _) = self.0.iter().find(|(_, each)| each.finding == *finding)?;
        (*kind == FindingKind::OutOfLimits).then_some(name)
    }

    /// Those of a visit that has these chips, together with its devices' own.
    pub fn list(&self, mut listed: Vec<Finding>, chips: &BTreeSet<ChipKey>) -> Vec<Finding> {
        // The visit's own verdict will take the place of an earlier one on the same chip.
        let is_judged_anew = |(kind, chip, ..): &Key| {
            *kind == FindingKind::FailedVisit && chip.iter().any(|chip| chips.contains(chip))
        };
        let mut standing = self.0.iter().filter(|(key, _)| !is_judged_anew(key));
        listed.extend(standing.by_ref().take(MOST_LISTED).map(|(_, each)| each.finding.clone()));
        listed.sort_by_key(Finding::kind);
        let more = standing.count() + listed.len().saturating_sub(MOST_LISTED);
        listed.truncate(MOST_LISTED);
        listed.extend((more > 0).then(|| Finding {
            kind: FindingKind::More.into(),
            text: format!("there are {more} more findings"),
            ..Finding::default()
        }));
        listed
    }

    /// An alignment is a finding from its beginning, since a crash leaves it with no end.
    fn take_alignment(&mut self, record: &Record, chip: &ChipKey) -> bool {
        let (intent, kind) = (&record.intent, FindingKind::FailedAlignment);
        let recipe = detail(intent, "recipe");
        let own = key(kind, Some(chip), &intent.mode, recipe);
        let controls = match self.0.remove(&own).map(|each| each.subject) {
            Some(Subject::Alignment { controls }) if intent.action == "align_end" => controls,
            _ => controls_of(intent),
        };
        let how = match (detail(intent, "verdict"), detail(intent, "cause")) {
            ("pass", _) => {
                self.clear_alignments(chip, &intent.mode, &controls);
                return false;
            }
            ("", _) => "has not ended".to_owned(),
            (_, cause) if detail(intent, "ending") == "not_steady" => {
                format!("gave no verdict: {}", text::clip(cause, 200))
            }
            (_, cause) => format!("failed: {}", text::clip(cause, 200)),
        };
        let text =
            format!("the alignment {recipe} of {}{} {how}", intent.device, in_mode(&intent.mode));
        let finding = finding(kind, record, text);
        self.0.insert(own, Standing { finding, subject: Subject::Alignment { controls } });
        true
    }

    /// As an alignment, a procedure is a finding until it passes.
    fn take_procedure(&mut self, record: &Record, chip: &ChipKey, visit: usize) -> bool {
        let (intent, kind) = (&record.intent, FindingKind::FailedProcedure);
        let (name, is_begin) = (detail(intent, "procedure"), intent.action == "procedure_begin");
        let own = key(kind, Some(chip), "", name);
        // Stop is a natural way to leave the G2 indicator.
        let is_there = detail(intent, "advice") == "there" && detail(intent, "doubt").is_empty();
        if detail(intent, "verdict") == "pass" || is_there {
            self.0.remove(&own);
            return false;
        }
        if is_begin && ending(record) == Some(Ending::Failed) {
            return false;
        }
        let how = match is_begin {
            true => "has not ended".to_owned(),
            false => format!("did not pass: {}", text::clip(detail(intent, "summary"), 200)),
        };
        let finding =
            finding(kind, record, format!("the procedure {name} of {} {how}", intent.device));
        self.0.insert(own, Standing { finding, subject: Subject::Chip { visit } });
        true
    }

    fn clear_alignments(&mut self, chip: &ChipKey, mode: &str, passed: &BTreeSet<String>) {
        let [first, last] = ["", "\u{10ffff}"]
            .map(|recipe| key(FindingKind::FailedAlignment, Some(chip), mode, recipe));
        let is_covered = |_: &Key, each: &mut Standing| match &each.subject {
            Subject::Alignment { controls } => controls.is_subset(passed),
            Subject::Chip { .. } | Subject::FailedVisit | Subject::Measurement { .. } => false,
        };
        self.0.extract_if(first..=last, is_covered).for_each(drop);
    }

    fn take_measurement(
        &mut self,
        record: &Record,
        mode: &str,
        measurement: &Measurement,
        may_clear: bool,
    ) -> bool {
        let (intent, kind) = (&record.intent, FindingKind::OutOfLimits);
        let key = key(kind, None, mode, &measurement.name);
        let mut taken = v1::Measurement::from(measurement.clone());
        // Leaving a limit out is no way to pass it.
        if let Some(&Subject::Measurement { low, high }) =
            self.0.get(&key).map(|each| &each.subject)
        {
            (taken.low, taken.high) = (taken.low.or(low), taken.high.or(high));
        }
        if taken.passes() != Some(false) {
            if may_clear {
                self.0.remove(&key);
            }
            return false;
        }
        // An alignment's readings are mostly off their targets, and its verdict speaks for them.
        if intent.action == "align_reading" {
            return false;
        }
        let [low, high] = taken.rounded_limits();
        let breach = match taken.low.is_some_and(|low| taken.value < low) {
            true => format!("below its limit of {low}"),
            false => format!("above its limit of {high}"),
        };
        let value = format!("{} {}", taken.rounded(), taken.unit);
        let text = format!("{}{} is {}, {breach}", taken.name, in_mode(mode), value.trim_end());
        let subject = Subject::Measurement { low: taken.low, high: taken.high };
        self.0.insert(key, Standing { finding: finding(kind, record, text), subject });
        true
    }
}

/// How a device stands as its visit ends. These hold for one visit only: the device may have been
/// given the unit by mistake, and a chip forgets its service codes with its supply.
pub(super) fn of_device(Open { begin, working, .. }: &Open) -> Option<Finding> {
    let (device, (codes, seq)) = (&begin.intent.device, &working.service);
    if !working.was_loaded && !is_of_eeprom(&begin.intent) {
        let text = format!("{device} was never initialized");
        return Some(finding(FindingKind::NotInitialized, begin, text));
    }
    (!codes.is_empty()).then(|| {
        let codes = text::list(codes);
        let text = format!("{device} is left with {codes}, which is only for service work");
        finding_at(FindingKind::ServiceCode, &begin.intent.station, *seq, &text)
    })
}

/// Whether a trip is one that a hold-down test was waiting for.
pub(super) fn is_expected(trip: &Intent) -> bool {
    trip.details.contains_key("procedure")
}

pub(super) fn trip(record: &Record) -> Finding {
    finding(FindingKind::Trip, record, trip_text(&record.intent.device, &record.intent.reason))
}

pub(super) fn trip_text(device: &str, cause: &str) -> String {
    format!("{device} tripped: {cause}")
}

/// Marks the findings that the engineer who ended a visit was shown, and accepted.
pub(super) fn accept<'a>(end: &Intent, findings: impl IntoIterator<Item = &'a mut Finding>) {
    let accepted: Vec<_> = review::accepted_in(end).collect();
    if !accepted.is_empty() {
        findings.into_iter().for_each(|each| each.accepted |= accepted.contains(&&*each.text));
    }
}

fn key(kind: FindingKind, chip: Option<&ChipKey>, mode: &str, name: &str) -> Key {
    (kind, chip.cloned(), mode.to_owned(), name.to_owned())
}

pub(super) fn in_mode(mode: &str) -> String {
    if mode.is_empty() { String::new() } else { format!(" in mode {mode}") }
}

fn finding(kind: FindingKind, Record { seq, intent, .. }: &Record, text: String) -> Finding {
    finding_at(kind, &intent.station, *seq, &text)
}

/// Its text is one line, whatever a caller put in a unit of measurement or a meter's error.
pub(super) fn finding_at(kind: FindingKind, station: &str, seq: u64, text: &str) -> Finding {
    Finding {
        kind: kind.into(),
        text: text::reveal(&format!("{text} ({station} record {seq})")),
        station: station.to_owned(),
        seq,
        accepted: false,
    }
}
