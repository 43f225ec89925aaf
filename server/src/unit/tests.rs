//! The report, against a reference that searches plain lists.

use crtbench_proto::Named;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::audit::{Attempt, Bytes, Delivery, FieldChange, Number, Outcome};

#[derive(Default)]
struct Open {
    chip: String,
    visit: usize,
    begin_seq: u64,
    adjusted: bool,
    reset_to: Option<FinalValues>,
    /// The one mode whose values the chip holds, or else two.
    holds: Vec<String>,
}

struct OpenDevice {
    station: String,
    device: String,
    open: Open,
}

#[derive(Default)]
struct Reference {
    visits: Vec<Visit>,
    measurements: Vec<Reported>,
    chosen: Vec<FinalValues>,
    defaults: Vec<FinalValues>,
    open: Vec<OpenDevice>,
    twins: Vec<String>,
}

fn replace(all: &mut Vec<FinalValues>, new: FinalValues) {
    all.retain(|old| {
        (&old.device, &old.chip, old.simulated, &old.mode)
            != (&new.device, &new.chip, new.simulated, &new.mode)
    });
    all.push(new);
}

fn is_same_chip(twins: &[String], one: &FinalValues, other: &FinalValues) -> bool {
    (&one.chip, one.simulated) == (&other.chip, other.simulated)
        && (one.device == other.device || !twins.contains(&one.chip))
}

impl Reference {
    fn add(&mut self, record: &Record) {
        let Record { intent, outcome, seq } = record;
        let place = self.place(&intent.station, &intent.device);
        match (intent.action.as_str(), outcome.as_ref().map(|outcome| outcome.result), place) {
            (_, Some(Ending::Refused), _) => return,
            ("unit_begin", Some(Ending::Ok), None) => self.begin(intent, *seq),
            ("unit_begin", Some(Ending::Ok), Some(_)) | (_, _, None) => {}
            ("unit_end", Some(Ending::Ok), Some(place)) => self.end(intent, place),
            (_, _, Some(place)) => self.take_values(record, place),
        }
        for measurement in intent.measurements.iter().cloned() {
            let (station, mode) = (intent.station.clone(), intent.mode.clone());
            self.measurements
                .retain(|each| (&each.measurement.name, &each.mode) != (&measurement.name, &mode));
            self.measurements.push(Reported { measurement, station, mode, seq: *seq });
        }
    }

    fn place(&self, station: &str, device: &str) -> Option<usize> {
        self.open.iter().position(|each| each.station == station && each.device == device)
    }

    fn begin(&mut self, intent: &Intent, begin_seq: u64) {
        let Intent { station, device, chip, caller, time: began, .. } = intent.clone();
        let here = || self.open.iter().filter(|each| each.station == station);
        if here().any(|each| each.open.chip == chip) {
            self.twins.push(chip.clone());
        }
        let visit = here().next().map_or(self.visits.len(), |each| each.open.visit);
        if visit == self.visits.len() {
            let (station, devices, verdict) = (station.clone(), Vec::new(), Verdict::Unspecified);
            self.visits.push(Visit { station, devices, caller, began, ended: None, verdict });
        }
        self.visits[visit].devices.push(device.clone());
        let open = Open { chip, visit, begin_seq, ..Open::default() };
        self.open.push(OpenDevice { station, device, open });
    }

    fn end(&mut self, intent: &Intent, place: usize) {
        let Open { visit, reset_to, .. } = self.open.remove(place).open;
        reset_to.into_iter().for_each(|values| replace(&mut self.chosen, values));
        if self.open.iter().all(|each| each.open.visit != visit) {
            self.visits[visit].ended = Some(intent.time);
            self.visits[visit].verdict = Verdict::from_name(&intent.details["verdict"]).unwrap();
        }
    }

    fn take_values(&mut self, record: &Record, place: usize) {
        let (Record { intent, outcome, seq }, open) = (record, &mut self.open[place].open);
        let is_whole = outcome.as_ref().is_some_and(|outcome| outcome.result == Ending::Ok);
        let is_load = ["initialize", "resync", "unit_restore"].contains(&&*intent.action);
        if let Some(mut settings) = settings_after(record).filter(|_| is_whole || !is_load) {
            for field in &Chip::named(&intent.chip).unwrap().map.controls {
                let is_service = |code: &&mut u32| field.map.service == Some(**code);
                let service = settings.get_mut(&field.name).filter(is_service);
                service.into_iter().for_each(|code| *code = field.initial());
            }
            let Intent { station, device, chip, simulated, mode, .. } = intent.clone();
            let (seq, in_doubt) = (*seq, false);
            let mut values =
                FinalValues { station, device, chip, simulated, mode, settings, seq, in_doubt };
            if intent.action == "initialize" {
                open.holds.clear();
            }
            if chooses(intent) {
                let is_trim = intent.action == "set"
                    && !intent.mode.is_empty()
                    && open.holds.iter().any(|mode| *mode != intent.mode);
                let own = self.chosen.iter().rfind(|each| {
                    is_same_chip(&self.twins, each, &values) && each.mode == values.mode
                });
                let sent = values.settings.clone();
                if let Some(own) = own.filter(|_| is_trim) {
                    values.settings.clone_from(&own.settings);
                    for FieldChange { field, new, .. } in &intent.changes {
                        if sent.get(field) == Some(new) {
                            values.settings.insert(field.clone(), *new);
                        }
                    }
                }
                if values.settings != sent {
                    open.holds = vec!["one".into(), "another".into()];
                } else if !values.mode.is_empty() {
                    open.holds = vec![values.mode.clone()];
                }
                (open.adjusted, open.reset_to) = (true, None);
                replace(&mut self.chosen, values);
            } else if intent.action == "initialize" {
                open.reset_to = open.adjusted.then(|| values.clone());
                replace(&mut self.defaults, values);
            }
        }
        let has_failed = |outcome: &Outcome| outcome.writes[0].outcome == Delivery::Failed;
        let is_unsure =
            chooses(intent) && !intent.writes.is_empty() && outcome.as_ref().is_none_or(has_failed);
        if is_unsure || is_whole && intent.action == "resync" {
            let mut all = self.defaults.iter_mut().chain(&mut self.chosen);
            let last =
                all.rfind(|each| each.station == intent.station && each.device == intent.device);
            last.into_iter().for_each(|values| values.in_doubt = is_unsure);
        }
    }

    /// Each with whether it is adjusted, and whether in an open visit.
    fn final_values(&self) -> Vec<(&FinalValues, bool, bool)> {
        let is_same_chip = |one: &_, other: &_| is_same_chip(&self.twins, one, other);
        let mut values: Vec<(&FinalValues, _, _)> = Vec::new();
        for each in &self.chosen {
            values.retain(|(older, ..)| !is_same_chip(older, each) || older.mode != each.mode);
            let open = self.place(&each.station, &each.device).map(|place| &self.open[place].open);
            values.push((each, true, open.is_some_and(|open| open.begin_seq < each.seq)));
        }
        for each in self.defaults.iter().rev() {
            if !values.iter().any(|(other, ..)| is_same_chip(other, each)) {
                values.insert(0, (each, false, false));
            }
        }
        values
    }

    fn show(&self) -> String {
        format!("{:?}", (&self.visits, &self.measurements, self.final_values()))
    }
}

fn show(report: &Report) -> String {
    let with_facts = |each| (each, report.is_adjusted(each), report.is_of_open_visit(each));
    let values: Vec<_> = report.final_values().into_iter().map(with_facts).collect();
    format!("{:?}", (&report.visits, &report.measurements, values))
}

fn random_record(random: &mut StdRng, seq: u64, names: u32) -> Record {
    fn pick<T: Copy>(random: &mut StdRng, choices: &[T]) -> T {
        choices[random.random_range(0..choices.len())]
    }
    let actions = [
        "unit_begin",
        "unit_end",
        "initialize",
        "set",
        "resync",
        "unit_restore",
        "stop",
        "set",
        "select_mode",
    ];
    let chip = Chip::named(pick(random, &["stv6888", "stv6888", "an5163k"])).unwrap();
    let count = pick(random, &[0, 0, 1, 4]);
    let measurement = |_| Measurement {
        name: random.random_range(0..names).to_string(),
        value: Number(random.random()),
        unit: String::new(),
        low: None,
        high: None,
    };
    let mut intent = Intent {
        measurements: (0..count).map(measurement).collect(),
        action: pick(random, &actions).into(),
        chip: chip.name.into(),
        device: pick(random, &["left", "right"]).into(),
        mode: pick(random, &["", "vga", "svga"]).into(),
        simulated: random.random_bool(0.2),
        station: pick(random, &["one", "two"]).into(),
        time: Timestamp::from_second(seq.cast_signed()).unwrap(),
        writes: vec![Bytes(vec![0]); pick(random, &[0, 1, 1])],
        ..Intent::default()
    };
    intent.add_details([("verdict", pick(random, &["pass", "fail"]).into())]);
    intent.add_details(random.random_bool(0.2).then(|| ("asked", String::new())));
    let delivery = pick(random, &[Delivery::Acked, Delivery::Acked, Delivery::Failed]);
    let outcome = Outcome {
        registers: vec![random.random(); pick(random, &[0, 1, 1, 1]) * chip.map.image_length()],
        result: pick(
            random,
            &[Ending::Ok, Ending::Ok, Ending::Ok, Ending::Failed, Ending::Refused],
        ),
        writes: vec![Attempt { outcome: delivery, retries: 0 }],
        ..Outcome::default()
    };
    let mut record = Record { seq, intent, outcome: random.random_bool(0.9).then_some(outcome) };
    let sent = settings_after(&record).into_iter().flatten().take(3);
    let change =
        |(field, code)| FieldChange { field, new: code + pick(random, &[0, 0, 1]), old: None };
    record.intent.changes = sent.map(change).collect();
    record
}

#[test]
fn random_records_add_up_as_in_the_reference_one_by_one_and_in_bulk() {
    for seed in 0..200 {
        let mut random = StdRng::seed_from_u64(seed);
        let (mut reference, mut report) = (Reference::default(), Report::default());
        let mut builder = ReportBuilder::new(Scope::Everything);
        let names = random.random_range(1..40);
        for seq in 1..random.random_range(2..300) {
            let record = random_record(&mut random, seq, names);
            if random.random_bool(0.03) {
                reference.open.retain(|each| each.station != record.intent.station);
                report.abandon(&record.intent.station);
                builder.abandon(&record.intent.station);
            }
            reference.add(&record);
            report.add(&record);
            builder.add(&record);
            if seq % 16 == 0 {
                assert_eq!(show(&report), reference.show(), "seed {seed}, record {seq}");
            }
        }
        assert_eq!(show(&builder.finish()), reference.show(), "seed {seed}");
    }
}
