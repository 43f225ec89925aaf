//! The simulated station, as one run's `Bench`.

use std::cell::{RefCell, RefMut};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use crtbench_proto::v1::run_event::Event;
use crtbench_proto::v1::{self, ErrorReason, Verdict};
use futures_util::future::join_all;
use rand::RngExt;

use super::stand_ins::Truth;
use super::station::{self, Answer, Due, Station};
use crate::align::Criterion;
use crate::chip::{Chassis, Procedure, Settings};
use crate::device::{
    Background, Call, CallId, Command, Context, Failure, ProcedureStep, Receipt, Request, Spec,
    State,
};
use crate::model::entry::Entry;
use crate::model::{Instruments, Setback, Storage};
use crate::record::{self, Intent, Measurement, Record};
use crate::simulation::health::{DiskHealth, about};
use crate::simulation::world::World;
use crate::unit::{Report, Review, RunTerms};
use crate::workflow::run::bench::{Bench, Job, Outcome, Reply, Snapshot};

pub(super) const OPERATOR: &str = "operator";

pub(super) struct Simulated<'a> {
    pub station: &'a RefCell<Station>,
    pub specs: &'a [Arc<Spec>],
    pub serial: &'a str,
    pub truth: RefCell<Truth>,
}

impl Simulated<'_> {
    pub fn station(&self) -> RefMut<'_, Station> {
        self.station.borrow_mut()
    }

    pub fn place(&self, device: &str) -> usize {
        self.specs.iter().position(|spec| spec.name == device).unwrap()
    }

    pub fn intent(&self, action: &str) -> Intent {
        let (station, unit, caller) = (station::NAME.into(), self.serial.into(), OPERATOR.into());
        let (action, time) = (action.into(), self.station().worlds[0].now.utc);
        Intent { action, station, unit, caller, time, simulated: true, ..Intent::default() }
    }

    /// Writes a record that is no chip's, and gives its seq.
    pub async fn note(&self, record: Record, is_kept: bool) -> Result<u64, Failure> {
        self.pause().await;
        let call = self.station().note(record, is_kept);
        let Answer::Noted(seq) = self.answer(call).await else { unreachable!() };
        seq.ok_or_else(|| Failure::unwritable("the disk is full"))
    }

    pub async fn submit_step(
        &self,
        device: &str,
        request: Request,
        step: Option<Box<ProcedureStep>>,
    ) -> Result<Receipt, Failure> {
        self.station().watch.run_asks(&request.command);
        self.call(device, request, |world, call, request| {
            world.call_with(call, request, None, step)
        })
        .await
    }

    async fn call(
        &self,
        device: &str,
        mut request: Request,
        make: impl FnOnce(&mut World, CallId, Request) -> Result<(), String>,
    ) -> Result<Receipt, Failure> {
        self.pause().await;
        let place = self.place(device);
        let call = self.station().admit(place, &mut request);
        self.station().with(place, |world| make(world, call, request));
        let Answer::Reply(reply) = self.answer(call).await else { unreachable!() };
        reply
    }

    async fn answer(&self, call: CallId) -> Answer {
        self.until(|| self.station().answers.remove(&call)).await
    }

    /// A real run has a thread of its own, so anything can come between a decision and its request.
    async fn pause(&self) {
        let time = {
            let mut station = self.station();
            let weight = station.watch.first_stopped().map_or(1.0, |_| station.mishaps.end_weight);
            station.tempt(weight);
            about(&mut station.random, Duration::from_micros(50))
        };
        self.sleep(time).await;
    }
}

impl Bench for Simulated<'_> {
    fn now(&self) -> Instant {
        self.station().now()
    }

    async fn sleep(&self, time: Duration) {
        let end = self.now() + time;
        self.station().plan(Due::Alarm, time);
        self.until(|| (self.now() >= end).then_some(())).await;
    }

    fn chassis(&self, device: &str) -> &Chassis {
        &self.specs[self.place(device)].chassis
    }

    fn look(&self, member: &str) -> Snapshot {
        let station = self.station();
        let world = &station.worlds[self.place(member)];
        let facts = world.published();
        Snapshot {
            state: facts.state(),
            unit: facts.unit.clone(),
            lease: facts.lease.clone(),
            mode: facts.mode.clone(),
            settings: facts.shadow().adjustments(&world.spec.chip().map),
        }
    }

    fn called_off(&self) -> Option<String> {
        self.station().mishaps.called_off.clone()
    }

    fn stopped(&self) -> Option<String> {
        let watch = &mut self.station().watch;
        let place = watch.first_stopped()?;
        watch.knows_of_stop = true;
        Some(self.specs[place].name.clone())
    }

    /// The station gives the run a turn after anything that it could be waiting for.
    async fn until<T>(&self, find: impl Fn() -> Option<T>) -> T {
        poll_fn(|_| find().map_or(Poll::Pending, Poll::Ready)).await
    }

    async fn submit(&self, member: &str, request: Request) -> Result<Receipt, Failure> {
        self.submit_step(member, request, None).await
    }

    async fn read_status(&self, device: &str) -> Result<(), Failure> {
        self.pause().await;
        let call = self.station().next_call();
        self.station().with(self.place(device), |world| world.read_status(call));
        let Answer::Status(result) = self.answer(call).await else { unreachable!() };
        result
    }

    /// The leases are in the order of the devices' names, which is that of the model.
    async fn begin_unit(
        &self,
        on: &[String],
        leases: &[u64],
        context: Context,
    ) -> Result<String, Failure> {
        let parts = on.iter().zip(leases).map(|(device, &lease)| {
            let context = Context { lease: Some(lease), ..context.clone() };
            self.submit(
                device,
                Request { command: Command::BeginUnit(self.serial.into()), context },
            )
        });
        join_all(parts).await.into_iter().try_for_each(|it| it.map(drop)).map(|()| String::new())
    }

    /// As `workflow::units` does it.
    async fn end_unit(
        &self,
        verdict: Verdict,
        terms: &RunTerms,
        context: Context,
    ) -> Result<(), Failure> {
        self.truth.borrow_mut().verdict_given = Some(self.now());
        self.until(|| self.station().strangers.is_empty().then_some(())).await;
        self.station().mishaps.is_judging = true;
        let ended = async {
            let mut devices = Vec::new();
            for name in
                self.specs.iter().map(|it| &it.name).filter(|it| self.look(it).unit == self.serial)
            {
                if verdict == Verdict::Pass && self.look(name).state == State::Running {
                    let _ = self.read_status(name).await;
                }
                devices.push((name, self.look(name).state.is_tripped()));
            }
            let report = self.report().await?;
            let parts = devices.into_iter().map(|(name, saw_trip)| {
                let mut review = Review::new(&report, station::NAME, name).for_run(terms);
                review.saw_trip = saw_trip;
                let background =
                    Background { review: Some(review.into()), ..Background::default() };
                let command = Command::EndUnit(self.serial.into(), verdict);
                self.call(
                    name,
                    Request { command, context: context.clone() },
                    |world, id, request| {
                        world.call_as_given(Call { id, request, stream: None, background })
                    },
                )
            });
            join_all(parts).await.into_iter().try_for_each(|it| it.map(drop))
        };
        let ended = ended.await;
        self.station().mishaps.is_judging = false;
        ended
    }

    async fn report(&self) -> Result<Report, Failure> {
        let report = {
            let mut station = self.station();
            match station.disk.0 == DiskHealth::Failing && station.random.random_ratio(1, 3) {
                true => Err(Failure::new(ErrorReason::LogUnavailable, "the log cannot be read")),
                false => Ok(station.report(self.serial)),
            }
        };
        self.pause().await;
        report
    }

    async fn record(&self, entry: Entry) -> Result<u64, Failure> {
        let mut intent = Intent { mode: entry.mode, ..self.intent(entry.action) };
        intent.add_details(entry.details);
        self.note(Record { seq: 0, intent, outcome: Some(record::Outcome::default()) }, true).await
    }

    fn tell(&self, event: Event) {
        if let Event::StepBegan(v1::StepBegan { step: Some(step), .. }) = event {
            self.truth.borrow_mut().attempts.push((step, None));
        }
    }

    async fn ask(&self, question: v1::Question) -> Result<Reply, String> {
        Ok(self.answer_as_operator(question).await)
    }

    async fn show_mode(&self, _: &str, mode: &str, _: Job<'_>) -> Result<(), Setback> {
        self.pause().await;
        self.truth.borrow_mut().signal = mode.into();
        Ok(())
    }

    async fn align(
        &self,
        recipe: &str,
        only: Option<&[String]>,
        _: &Instruments,
        job: Job<'_>,
    ) -> Outcome {
        self.turn_controls(recipe, only, job).await
    }

    async fn measure(
        &self,
        limits: &[Criterion],
        settle: Duration,
        _: &Instruments,
        job: Job<'_>,
    ) -> Result<(Vec<Measurement>, String), Setback> {
        Ok((self.read_meter(limits, settle, job).await?, "meter".into()))
    }

    async fn procedure(&self, which: Procedure, within: Option<Duration>, job: Job<'_>) -> Outcome {
        self.run_procedure(which, within, job).await
    }

    async fn restore(
        &self,
        job: Job<'_>,
    ) -> Result<(Receipt, BTreeMap<String, Settings>), Failure> {
        self.restore_from_record(job).await
    }

    async fn load(&self, _: &Storage, mode: &str, job: Job<'_>) -> Result<Receipt, Failure> {
        self.load_from_eeprom(mode, job).await
    }

    async fn program(&self, storage: &Storage, _: Context) -> Result<Receipt, Failure> {
        self.write_eeprom(storage).await
    }
}
