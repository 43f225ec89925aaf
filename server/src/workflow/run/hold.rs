//! A run's hold on its devices, and the one way in which it lets go of them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crtbench_proto::v1::run_event::Event;
use crtbench_proto::v1::{self, ErrorReason, FindingKind, Role, RunEnding, Verdict};
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::bench::Bench;
use crate::device::{Command, Context, Failure, Lease, Receipt, Request};
use crate::model::entry::Entry;
use crate::model::{self, Model, Setback};
use crate::unit::{Report, RunTerms};
use crate::{limits, text};

/// The pause between tries at an ending that the log cannot take.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// What a run uses. It is saved as JSON, so a new field needs a default.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Members {
    /// In the order of the model.
    pub devices: Vec<String>,
    pub eeproms: Vec<String>,
    /// Those EEPROMs that share no bus with its devices, so that the unit must be begun on them.
    pub lone_eeproms: Vec<String>,
}

impl Members {
    pub fn all(&self) -> impl Iterator<Item = &String> {
        self.devices.iter().chain(&self.eeproms)
    }
}

pub(super) struct Hold<'a, B> {
    pub bench: &'a B,
    /// As it began.
    pub run: v1::Run,
    pub members: &'a Members,
    leases: Mutex<BTreeMap<String, u64>>,
    /// The answer to the last Stop of each device.
    stops: Mutex<BTreeMap<String, Result<Receipt, Failure>>>,
    /// Its followers have been told that it cannot end yet.
    has_waited: AtomicBool,
}

/// Such as `m17@3`.
pub(super) fn label(run: &v1::Run) -> String {
    format!("{}@{}", run.model, run.version)
}

/// What a run's leases say of their holder, by which they are known again after a crash.
pub(super) fn lease_label(run: &v1::Run) -> String {
    format!("run {} of {}", run.id, label(run))
}

/// A run as the record has it, with what stood against its unit.
pub(super) fn result_in(report: &Report, run: v1::Run) -> v1::RunResult {
    let visit = report.run_like(&run).and_then(|(_, visit)| visit);
    v1::RunResult {
        run: Some(run),
        verdict: visit.map_or(Verdict::Unspecified, |place| report.visits[place].verdict).into(),
        findings: visit.map(|place| report.findings_of(place)).unwrap_or_default(),
        stored: report.stored(),
    }
}

impl<'a, B: Bench> Hold<'a, B> {
    pub fn new(bench: &'a B, run: v1::Run, members: &'a Members) -> Self {
        let (leases, stops, has_waited) = Default::default();
        Self { bench, run, members, leases, stops, has_waited }
    }

    /// The starter's own, with no more than an operator may do.
    pub fn context(&self, why: &str) -> Context {
        let (caller, reason) = (self.run.caller.clone(), format!("{}: {why}", label(&self.run)));
        Context { caller, role: Role::Operator, reason, ..Context::default() }
    }

    pub fn lease_of(&self, member: &str) -> Option<u64> {
        self.leases.lock().get(member).copied()
    }

    /// Takes the leases, and begins the unit. It gives a caveat about the serial, if there is one.
    pub async fn take(&self) -> Result<String, Failure> {
        for member in self.members.all() {
            let (duration, label) = (*limits::LEASE_TIME.end(), lease_label(&self.run));
            let command = Command::AcquireLease { duration, label };
            let request = Request { command, context: self.context("the run begins") };
            let granted = self.bench.submit(member, request).await?;
            self.leases.lock().insert(member.clone(), granted.record.seq);
        }
        let leases: Vec<_> = self.leases.lock().values().copied().collect();
        let on = [&self.members.devices[..], &self.members.lone_eeproms].concat();
        self.bench.begin_unit(&on, &leases, self.context("the run begins")).await
    }

    fn own_lease(&self, member: &str) -> Option<Lease> {
        let is_own =
            |it: &Lease| it.label == lease_label(&self.run) && it.caller == self.run.caller;
        self.bench.look(member).lease.filter(is_own)
    }

    fn has_unit(&self, member: &str) -> bool {
        self.bench.look(member).unit == self.run.serial
    }

    /// Stops each device that the run has had, all at once, unless it has stopped that one already.
    pub async fn stop(&self, why: &str) {
        let is_due = |device: &&String| {
            let has_had = self.lease_of(device).is_some()
                || self.own_lease(device).is_some()
                || self.has_unit(device);
            has_had && !self.stops.lock().get(*device).is_some_and(Result::is_ok)
        };
        let mut stops = Vec::new();
        for device in self.members.devices.iter().filter(is_due) {
            let request = Request { command: Command::Stop, context: self.context(why) };
            stops.push(async move {
                let answer = self.bench.submit(device, request).await;
                self.stops.lock().insert(device.clone(), answer);
            });
        }
        join_all(stops).await;
    }

    /// Stops the set, gives the verdict, ends the unit, frees the devices and records the end. Only
    /// a run with a `model`, whose steps had no setback, can pass. `began` is absent after a crash.
    pub async fn let_go(
        &self,
        steps: Result<&Model, (Setback, Option<v1::Step>)>,
        began: Option<Instant>,
    ) -> v1::RunResult {
        self.stop("the run ends").await;
        let (model, mut setback, step) = match steps {
            Ok(model) => (Some(model), None, None),
            Err((setback, step)) => (None, Some(setback), step),
        };
        let freed = match self.end_unit(model, &mut setback).await {
            Ok(()) => self.free().await,
            Err(failure) => {
                setback =
                    setback.filter(|it| it.is_trip).or(Some(Setback::aborted(&failure.message)));
                Err(failure)
            }
        };
        // A trip can come while the verdict is on its way, so the record has the last word.
        let report = self.read_report().await;
        match &report {
            Ok(report) => self.review(model, report, &mut setback),
            Err(failure) => _ = setback.get_or_insert_with(|| failure.clone().into()),
        }

        let (mut run, step) = (self.run.clone(), step.unwrap_or_default());
        run.set_ending(setback.as_ref().map_or(RunEnding::Passed, |it| it.ending));
        run.cause = setback.map(|it| it.cause).unwrap_or_default();
        (run.failed_step, run.failed_mode, run.warnings) = (step.name, step.mode, self.warnings());
        run.stop_failed = self.stops.lock().values().any(Result::is_err);
        run.duration = began.and_then(|began| (self.bench.now() - began).try_into().ok());
        match freed.and(report.as_ref().map_err(Clone::clone)) {
            Ok(_) => self.record_end(&mut run).await,
            Err(_) => run.warnings.push("the server will end the run when it next starts".into()),
        }
        result(report, run)
    }

    /// Adds what the record has against the run. A trip explains whatever came with it, and says
    /// that the set is bad.
    fn review(&self, model: Option<&Model>, report: &Report, setback: &mut Option<Setback>) {
        if let (Some(model), None) = (model, &setback) {
            *setback = model::judge(model, model.turns().len(), report, &self.run).err();
        }
        let is_own = |it: &v1::Finding| {
            it.kind() == FindingKind::Trip && it.station == self.run.station && it.seq > self.run.id
        };
        let trip = result_in(report, self.run.clone()).findings.into_iter().find(is_own);
        if let Some(trip) = trip.filter(|_| setback.as_ref().is_none_or(|it| !it.is_trip)) {
            *setback = Some(Setback::trip(trip.text));
        }
    }

    /// Each try looks at the record again, since the last may have waited long for the log.
    async fn end_unit(
        &self,
        model: Option<&Model>,
        setback: &mut Option<Setback>,
    ) -> Result<(), Failure> {
        let is_on_bench = || self.members.all().any(|member| self.has_unit(member));
        while is_on_bench() {
            let report = self.read_report().await?;
            if let Some(failure) = self.stops.lock().values().find_map(|it| it.as_ref().err()) {
                let cause = format!("the set could not be stopped: {failure}");
                setback.get_or_insert_with(|| Setback::station_fault(cause));
            }
            self.review(model, &report, setback);
            let verdict = match setback.as_ref().map(|it| it.ending) {
                None => Verdict::Pass,
                Some(RunEnding::Failed) => Verdict::Fail,
                Some(_) => Verdict::Abort,
            };
            let accepted = model.map(|model| model::findings_to_accept(model, &report, &self.run));
            let terms =
                RunTerms { model: label(&self.run), accepted: accepted.unwrap_or_default() };
            match self.bench.end_unit(verdict, &terms, self.context("the run ends")).await {
                Ok(()) => return Ok(()),
                // Something was found since the judgement, such as a late trip.
                Err(failure) if failure.reason == ErrorReason::Findings => {
                    *setback = Some(Setback::bad_set(failure.message));
                }
                Err(failure) => self.wait_out(failure).await?,
            }
        }
        Ok(())
    }

    async fn read_report(&self) -> Result<Report, Failure> {
        loop {
            match self.bench.report().await {
                Ok(report) => return Ok(report),
                Err(failure) => self.wait_out(failure).await?,
            }
        }
    }

    async fn free(&self) -> Result<(), Failure> {
        for member in self.members.all() {
            while let Some(lease) = self.own_lease(member) {
                let context = Context { lease: Some(lease.id), ..self.context("the run ends") };
                let request = Request { command: Command::ReleaseLease, context };
                if let Err(failure) = self.bench.submit(member, request).await {
                    self.wait_out(failure).await?;
                }
            }
        }
        Ok(())
    }

    /// A full disk must not leave a unit on the bench for good. Only a shutdown ends the tries.
    async fn wait_out(&self, failure: Failure) -> Result<(), Failure> {
        if failure.reason == ErrorReason::ShuttingDown {
            return Err(failure);
        }
        if !self.has_waited.swap(true, Ordering::Relaxed) {
            self.bench
                .tell(Event::Note(format!("the run cannot end yet, and keeps trying: {failure}")));
        }
        self.bench.sleep(RETRY_PAUSE).await;
        Ok(())
    }

    fn warnings(&self) -> Vec<String> {
        let warning = |(device, answer): (&String, &Result<Receipt, Failure>)| match answer {
            Ok(receipt) => {
                (!receipt.note.is_empty()).then(|| format!("{device}: {}", receipt.note))
            }
            Err(failure) => {
                Some(format!("its outputs may still be on; switch the set off. {failure}"))
            }
        };
        self.stops.lock().iter().filter_map(warning).map(|words| text::reveal(&words)).collect()
    }

    async fn record_end(&self, run: &mut v1::Run) {
        if let Err(failure) = self.bench.record(Entry::end(run)).await {
            run.warnings.push(format!("the run's end is not on record yet: {}", failure.cause()));
        }
    }
}

fn result(report: Result<Report, Failure>, mut run: v1::Run) -> v1::RunResult {
    match report {
        Ok(report) => {
            run.steps = report.run_like(&run).map(|(own, _)| own.steps.clone()).unwrap_or_default();
            result_in(&report, run)
        }
        Err(failure) => {
            run.warnings.push(failure.message);
            v1::RunResult { run: Some(run), ..v1::RunResult::default() }
        }
    }
}

/// Ends a run that the last server left open. Nothing resumes: it is aborted, unless its unit had
/// been given its verdict already. `report` is of this station's records.
pub(crate) async fn recover(
    bench: &impl Bench,
    (run, members): (v1::Run, &Members),
    model: Option<&Model>,
    report: &Report,
) -> v1::RunResult {
    let recorded = report.run_like(&run).map_or(&run, |(own, _)| own);
    let last = recorded.steps.last().filter(|it| it.ending() == RunEnding::Failed).cloned();
    let is_whole = |model: &&Model| model::judge(model, model.turns().len(), report, &run).is_ok();
    let steps = match (result_in(report, run.clone()).verdict(), model.filter(is_whole), last) {
        (Verdict::Pass, Some(model), _) => Ok(model),
        (Verdict::Fail, _, Some(last)) => Err((Setback::bad_set(last.summary), last.step)),
        (Verdict::Fail, _, None) => Err((Setback::bad_set("its record has findings"), None)),
        _ => Err((Setback::aborted("the server went down during the run"), None)),
    };
    Box::pin(Hold::new(bench, run, members).let_go(steps, None)).await
}
