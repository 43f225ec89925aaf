//! Holds a run that has ended against the log, the model as it was written, and what really happened.
//! It uses none of the code that takes a run or judges one.

use std::collections::BTreeMap;
use std::time::Instant;

use crtbench_proto::Named;
use crtbench_proto::v1::{self, RunEnding, Verdict};

use super::log::Line;
use super::mishaps::STRAY;
use super::models::Outline;
use super::stand_ins::{Flaw, Truth};
use super::station::Station;
use super::watch::REACTION;
use crate::record::Ending;

pub(super) struct Checker<'a> {
    station: &'a Station,
    outline: &'a Outline,
    truth: &'a Truth,
    serial: &'a str,
    /// The unit's records: those of its earlier runs, and those from this one's beginning on.
    earlier: Vec<Line<'a>>,
    own: Vec<Line<'a>>,
}

/// At the moment when its caller hears of its end.
pub(super) fn check_outputs(station: &Station, result: &v1::RunResult) {
    let warnings = &result.run.as_ref().unwrap().warnings;
    for place in station.watch.lit(&station.worlds) {
        let name = &station.worlds[place].spec.name;
        let is_told = warnings.iter().any(|it| it.contains("may still be on") && it.contains(name));
        assert!(is_told, "output left on: {name}, with no warning in {:?}", result.run);
    }
}

impl<'a> Checker<'a> {
    pub fn new(
        station: &'a Station,
        outline: &'a Outline,
        truth: &'a Truth,
        run: &'a v1::Run,
    ) -> Self {
        let lines = station.lines(1).filter(|line| line.record.intent.unit == run.serial);
        let (earlier, own) = lines.partition(|line| line.seq < run.id);
        Self { station, outline, truth, serial: &run.serial, earlier, own }
    }

    /// Once every fault has gone and the station has come to rest. `told` has each result that a
    /// caller was given. It gives the ending that is on record.
    pub fn check(&self, told: &[v1::RunResult]) -> RunEnding {
        let lit: Vec<_> = self.station.watch.lit(&self.station.worlds).collect();
        assert!(lit.is_empty(), "output left on: devices {lit:?}, for good");
        let ends: Vec<_> = self.all("run_end").collect();
        assert_eq!(ends.len(), 1, "loose end: a run must have one run_end");
        let (ending, cause) =
            (RunEnding::from_name(ends[0].detail("ending")).unwrap(), ends[0].detail("cause"));
        self.check_let_go(ends[0]);
        self.check_verdict(ending, cause);
        for result in told {
            let run = result.run.as_ref().unwrap();
            // One that the next server has to finish may end otherwise, unless its unit was judged.
            let may_differ = self.station.watch.has_restarted
                && ![Verdict::Pass, Verdict::Fail].contains(&result.verdict())
                && run.ending() != RunEnding::Passed;
            assert!(
                run.ending() == ending || may_differ,
                "false result: {run:?} is on record as {ending:?}: {cause}"
            );
        }
        if self.all("trip").any(Line::is_trip) {
            assert_eq!(ending, RunEnding::Failed, "wrong blame: a trip ended as `{cause}`");
        }
        if ending == RunEnding::Passed {
            self.check_steps();
            self.check_measurements();
            self.check_common_fields();
        }
        self.check_programming(ending, cause);
        if let Some(due) = self.undisturbed_ending() {
            assert_eq!(ending, due, "wrong blame: with no mishap, it ended as `{cause}`");
        }
        ending
    }

    fn all(&self, action: &'a str) -> impl DoubleEndedIterator<Item = &Line<'a>> {
        self.own.iter().filter(move |line| line.is(action))
    }

    fn done(&self, action: &'a str) -> impl DoubleEndedIterator<Item = &Line<'a>> {
        self.all(action).filter(|line| has_ending(line, Ending::Ok))
    }

    fn check_let_go(&self, end: &Line) {
        for world in &self.station.worlds {
            let name = &world.spec.name;
            let is_left_after = |began: &str, endings: &[&str]| {
                let mut lines =
                    self.station.lines(self.own[0].seq).take_while(|it| it.seq < end.seq);
                let lines = lines.by_ref().filter(|it| it.record.intent.device == *name);
                let lines = lines.filter(|it| it.is(began) || endings.iter().any(|own| it.is(own)));
                lines.filter(|it| has_ending(it, Ending::Ok)).last().is_some_and(|it| it.is(began))
            };
            assert!(!is_left_after("unit_begin", &["unit_end"]), "loose end: {name} has the unit");
            let is_held = is_left_after("lease_acquire", &["lease_release", "lease_break"]);
            assert!(!is_held, "loose end: {name} is still leased");
        }
    }

    /// A verdict cannot be taken back, so a trip that comes while it is being given fails only the run.
    fn check_verdict(&self, ending: RunEnding, cause: &str) {
        let Some(last) = self.done("unit_end").next_back() else {
            return assert_ne!(ending, RunEnding::Passed, "false pass: the unit had no visit");
        };
        let due = match ending {
            RunEnding::Passed => Verdict::Pass,
            RunEnding::Failed => Verdict::Fail,
            RunEnding::StationFault | RunEnding::Aborted | RunEnding::Unspecified => Verdict::Abort,
        };
        let first_trip = self.own.iter().find(|line| line.is_trip());
        let is_excused = first_trip.is_some_and(|trip| is_late(trip, self.truth.verdict_given));
        let given = last.detail("verdict");
        assert!(
            given == due.name() || is_excused,
            "wrong verdict: {given} for {ending:?}: {cause}"
        );
    }

    fn check_steps(&self) {
        for step in self.outline.steps.iter().filter(|step| !step.is_optional) {
            let modes = step.modes.iter().map(Some).chain(step.modes.is_empty().then_some(None));
            for mode in modes {
                let is_it =
                    |name: &str, own: &str| name == step.name && mode.is_none_or(|it| *it == own);
                let last = self
                    .all("run_step")
                    .rfind(|it| is_it(it.detail("step"), &it.record.intent.mode));
                let attempt = self.truth.attempts.iter().rfind(|(it, _)| is_it(&it.name, &it.mode));
                let has_passed = last.is_some_and(|it| it.detail("ending") == "passed")
                    && attempt.is_some_and(|(_, flaw)| flaw.is_none());
                assert!(has_passed, "false pass: step {} did not pass in mode {mode:?}", step.name);
            }
        }
    }

    fn check_measurements(&self) {
        let mut last = BTreeMap::new();
        for line in self.earlier.iter().chain(&self.own).filter(|it| is_measurement(it)) {
            let intent = &line.record.intent;
            last.extend(intent.measurements.iter().map(|it| ((&it.name, &intent.mode), it)));
        }
        for ((name, mode), measurement) in last {
            let is_optional =
                self.outline.steps.iter().any(|it| it.name == *name && it.is_optional);
            let is_within = measurement.high.is_none_or(|high| measurement.value <= high);
            assert!(
                is_within || is_optional,
                "false pass: {name} is out of limits in mode `{mode}`"
            );
        }
    }

    fn check_common_fields(&self) {
        let report = self.station.report(self.serial);
        for device in &self.outline.devices {
            let mut all = report.final_values();
            all.retain(|it| it.device == device.name && !it.mode.is_empty());
            for pair in all.windows(2) {
                let differs = |(name, code): &(&String, &u32)| {
                    !device.per_mode.contains(&name.as_str()) && pair[1].settings[*name] != **code
                };
                let (field, modes) =
                    (pair[0].settings.iter().find(differs), [0, 1].map(|it| &pair[it].mode));
                assert!(field.is_none(), "false pass: the common {field:?} differs in {modes:?}");
            }
        }
    }

    /// Only what is found once the programming has begun can fail a unit that was programmed.
    fn check_programming(&self, ending: RunEnding, cause: &str) {
        if self.all("unit_program").next().is_none() {
            return;
        }
        let is_against = |line: &&Line| line.is_trip() || is_stray(line);
        let found =
            self.earlier.iter().find(|it| is_stray(it)).or(self.own.iter().find(is_against));
        let is_sound = found.map_or(ending != RunEnding::Failed, |line| {
            is_late(line, self.truth.programmings.last().copied())
        });
        assert!(is_sound, "bad unit programmed: {ending:?}: {cause}");
    }

    /// How it must end, if nothing but the stand-ins had a say.
    fn undisturbed_ending(&self) -> Option<RunEnding> {
        if !self.station.mishaps.so_far.is_empty() {
            return None;
        }
        let attempts = &self.truth.attempts;
        let fatal = attempts.chunk_by(|a, b| a.0 == b.0).find_map(|tries| {
            let step = self.outline.steps.iter().find(|it| it.name == tries[0].0.name).unwrap();
            let flaw = tries[tries.len() - 1].1?;
            assert_eq!(tries.len() as u32, step.retries + 1, "wrong blame: tries of {}", step.name);
            (!step.is_optional).then_some(flaw)
        });
        // What an earlier run found stands until a step of this one clears it.
        let may_stand = self.earlier.iter().any(is_stray)
            || (!self.earlier.is_empty() && attempts.iter().any(|(_, flaw)| flaw.is_some()));
        match fatal {
            _ if may_stand => None,
            Some(Flaw::BadSet) => Some(RunEnding::Failed),
            Some(Flaw::BadStation) => Some(RunEnding::StationFault),
            None => Some(RunEnding::Passed),
        }
    }
}

/// Whether a record came too late for a decision that was made at this time.
fn is_late(line: &Line, decision: Option<Instant>) -> bool {
    decision.is_some_and(|time| line.time + REACTION > time)
}

fn has_ending(line: &Line, ending: Ending) -> bool {
    line.record.outcome.as_ref().is_some_and(|outcome| outcome.result == ending)
}

fn is_measurement(line: &Line) -> bool {
    line.is("measure") && !has_ending(line, Ending::Refused)
}

fn is_stray(line: &Line) -> bool {
    is_measurement(line) && line.record.intent.measurements.iter().any(|it| it.name == STRAY)
}
