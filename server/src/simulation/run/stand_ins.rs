//! Stand-ins for the operator, the meter, the solver, the procedures and the EEPROM. Chance decides
//! how each turns out, but they make the same kinds of request and record as the real ones.

use std::collections::BTreeMap;
use std::future::pending;
use std::time::{Duration, Instant};

use crtbench_proto::v1::{self, ErrorReason};
use rand::RngExt;

use super::bench::{OPERATOR, Simulated};
use super::models::LIMIT;
use crate::align::{Criterion, Recipe};
use crate::chip::{Assignment, Procedure, Settings};
use crate::device::{
    AlignAction, AlignStep, Command, Context, EXPECTED_TRIP, Failure, ProcedureAction,
    ProcedureStep, Recalled, Receipt, Request, Source,
};
use crate::eeprom::entry::{self, StoredValue};
use crate::model::{Setback, Storage};
use crate::record::{self, Ending, Intent, Measurement, Record};
use crate::simulation::health::about;
use crate::simulation::world::Step;
use crate::text;
use crate::unit::code_to_store;
use crate::workflow::run::bench::{Bench, Job, Outcome, Reply};

/// Why a stand-in did not let an attempt pass.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Flaw {
    BadSet,
    BadStation,
}

/// What really happened in one run, whatever the run made of it.
#[derive(Default)]
pub(super) struct Truth {
    /// The chance that an attempt has a flaw.
    pub flaw_rate: f64,
    pub attempts: Vec<(v1::Step, Option<Flaw>)>,
    /// The steps whose right answer is no.
    pub denials: Vec<String>,
    /// The generator's mode.
    pub signal: String,
    /// When each try at programming began.
    pub programmings: Vec<Instant>,
    /// When the run last asked to end its unit.
    pub verdict_given: Option<Instant>,
}

impl Simulated<'_> {
    pub async fn answer_as_operator(&self, question: v1::Question) -> Reply {
        let flaw = self.draw_flaw(question.kind() != v1::QuestionKind::Instruction);
        if flaw == Some(Flaw::BadStation) {
            return pending().await;
        }
        self.take_a_while().await;
        let yes = self.truth.borrow().denials.contains(&question.step) == flaw.is_some();
        let values = question.quantities.into_iter().map(|name| (name, value(flaw))).collect();
        Reply { yes, values, caller: OPERATOR.into() }
    }

    pub async fn read_meter(
        &self,
        limits: &[Criterion],
        settle: Duration,
        job: Job<'_>,
    ) -> Result<Vec<Measurement>, Setback> {
        self.check_mode();
        let flaw = self.draw_flaw(true);
        self.station().tempt(5.0);
        self.sleep(settle).await;
        if flaw == Some(Flaw::BadStation) {
            return Err(setback(Flaw::BadStation));
        }
        self.read_status(job.device).await?;
        Ok(limits.iter().map(|limit| limit.measurement(value(flaw))).collect())
    }

    /// It tries one setting at random, and puts the first one back unless it passes.
    pub async fn turn_controls(
        &self,
        recipe: &str,
        only: Option<&[String]>,
        job: Job<'_>,
    ) -> Outcome {
        self.check_mode();
        let mut recipe = Recipe::parse(recipe.as_bytes(), self.chassis(job.device)).unwrap();
        recipe.controls.retain(|field| only.is_none_or(|only| only.contains(&field.name)));
        let (start, flaw) = (self.look(job.device), self.draw_flaw(true));
        let (mut first, mut trial) = (Vec::new(), Vec::new());
        for field in &recipe.controls {
            first.push(Assignment::code(field, start.settings[&field.name]));
            trial
                .push(Assignment::code(field, self.station().random.random_range(0..=field.max())));
        }
        let submit = async |action, mut details: Vec<(&'static str, String)>| {
            details.push(("recipe", recipe.name.clone()));
            let (unit, mode) = (start.unit.clone(), start.mode.clone());
            let step = AlignStep { action, expected: Settings::new(), unit, mode, details };
            let (command, context) = (Command::Align(step.into()), job.context.clone());
            self.submit(job.device, Request { command, context }).await
        };
        submit(AlignAction::Begin, vec![("from", text::list(&first))]).await?;
        let search = async {
            submit(AlignAction::Write(trial), Vec::new()).await?;
            self.work_on(&job).await?;
            let readings = recipe.criteria.iter().map(|it| it.measurement(value(flaw))).collect();
            submit(AlignAction::Reading(readings), Vec::new()).await?;
            flaw.map_or(Ok(()), |flaw| Err(setback(flaw)))?;
            Ok::<_, Setback>(submit(AlignAction::Pass, vec![("verdict", "pass".into())]).await?)
        };
        let Err(setback) = search.await else { return Ok("aligned".into()) };
        let _ = submit(AlignAction::Restore(first), Vec::new()).await;
        let details = vec![("verdict", "fail".into()), ("cause", setback.cause.clone())];
        let _ = submit(AlignAction::Fail, details).await;
        Err(setback)
    }

    pub async fn run_procedure(
        &self,
        procedure: Procedure,
        within: Option<Duration>,
        job: Job<'_>,
    ) -> Outcome {
        let flaw = self.draw_flaw(true).map(|_| self.blame(Flaw::BadSet));
        let submit = async |action, details| {
            let step = ProcedureStep { procedure, action, unit: self.serial.into(), details };
            let request = Request { command: step.command(), context: job.context.clone() };
            self.submit_step(job.device, request, Some(step.into())).await
        };
        submit(ProcedureAction::Begin(within), Vec::new()).await?;
        let chassis = self.chassis(job.device);
        let vco = chassis.chip.map.control("h_vco").filter(|_| procedure == Procedure::CentreHVco);
        let work = async {
            if procedure == Procedure::XRayTest {
                return self.test_hold_down(flaw, &job).await;
            }
            let step = self.station().random.random_range(0..=1);
            let codes = vco.map(|it| vec![Assignment::code(it, chassis.defaults().get(it) + step)]);
            if let Some(codes) = &codes {
                submit(ProcedureAction::Borrow(codes.clone()), Vec::new()).await?;
            }
            self.work_on(&job).await?;
            flaw.map_or(Ok(()), |flaw| Err(setback(flaw)))?;
            if let Some(codes) = codes {
                submit(ProcedureAction::Keep(codes), Vec::new()).await?;
            }
            Ok(())
        };
        let worked = work.await;
        if worked.is_err() && vco.is_some() {
            let _ = submit(ProcedureAction::PutBack, Vec::new()).await;
        }
        let verdict = if worked.is_ok() { "pass" } else { "fail" };
        let ended =
            submit(ProcedureAction::End(Vec::new()), vec![("verdict", verdict.into())]).await;
        worked.and(ended.map(|_| "done".into()).map_err(|it| Setback::station_fault(it.message)))
    }

    async fn test_hold_down(&self, flaw: Option<Flaw>, job: &Job<'_>) -> Result<(), Setback> {
        if flaw.is_none() {
            self.station().with(self.place(job.device), |world| world.take(Step::Trip));
        }
        let worked = self.work_on(job).await;
        if self.look(job.device).state.cause() == EXPECTED_TRIP {
            // A real fault may have fired it, and nothing can tell the two apart.
            self.truth.borrow_mut().attempts.last_mut().unwrap().1 = None;
            return Ok(());
        }
        let context = Context::server("a hold-down test did not pass");
        let _ = self.submit(job.device, Request { command: Command::Stop, context }).await;
        worked.and(Err(setback(Flaw::BadSet)))
    }

    pub async fn restore_from_record(
        &self,
        job: Job<'_>,
    ) -> Result<(Receipt, BTreeMap<String, Settings>), Failure> {
        let (report, chip) = (self.report().await?, self.chassis(job.device).chip.name);
        let mut all = report.final_values();
        all.retain(|it| report.is_adjusted(it) && report.fits(it, job.device, chip, true));
        let Some(last) = all.last() else {
            self.blame(Flaw::BadStation);
            return Err(Failure::new(ErrorReason::NotFound, "no earlier visit has left values"));
        };
        let receipt = self.send_all(last.settings.clone(), &last.mode, job).await?;
        Ok((receipt, all.iter().map(|it| (it.mode.clone(), it.settings.clone())).collect()))
    }

    /// The EEPROM holds what the unit's last programming stored, if that was finished.
    pub async fn load_from_eeprom(&self, mode: &str, job: Job<'_>) -> Result<Receipt, Failure> {
        let (chip, values) = (self.chassis(job.device).chip.name, {
            let station = self.station();
            let own = station.lines(1).filter(|it| it.record.intent.unit == self.serial);
            let last = own.filter(|it| it.is(entry::PROGRAM)).last();
            let last = last.filter(|it| entry::after(it.record).is_some());
            last.map(|it| serde_json::from_str::<Vec<StoredValue>>(it.detail(entry::VALUES)))
        });
        let Some(Ok(mut values)) = values else {
            self.blame(Flaw::BadSet);
            return Err(Failure::new(ErrorReason::WrongContents, "it is blank, or corrupt"));
        };
        values.retain(|it| it.chip == chip && ["", job.device].contains(&&*it.device));
        values.retain(|it| ["", mode].contains(&&*it.mode));
        self.send_all(values.into_iter().map(|it| (it.field, it.code)).collect(), mode, job).await
    }

    pub async fn write_eeprom(&self, storage: &Storage) -> Result<Receipt, Failure> {
        self.truth.borrow_mut().programmings.push(self.now());
        let (report, mut values) = (self.report().await?, Vec::new());
        for value in &storage.map.values {
            let (chip, field, mode) = (value.chip.name, &value.field.name, &value.mode);
            let device = if report.has_twins(chip) { value.device.as_str() } else { "" };
            let sources = report.values_to_store((chip, device, true), mode);
            let code = sources.and_then(|sources| code_to_store(&sources, field));
            let code = code.map_err(|cause| Failure::new(ErrorReason::WrongState, cause))?;
            let [chip, device, field, mode] = [chip, device, field, mode].map(Into::into);
            values.push(StoredValue { chip, code, device, field, mode });
        }
        self.take_a_while().await;
        let (device, chip) = (storage.eeprom.clone(), storage.map.part.name.into());
        let mut intent = Intent { device, chip, ..self.intent(entry::PROGRAM) };
        let listed = serde_json::to_string(&values).unwrap();
        intent.add_details([(entry::VALUES, listed), (entry::BITS, "[]".into())]);
        let flaw = self.draw_flaw(false);
        let outcome = Some(match flaw {
            Some(_) => record::Outcome { result: Ending::Failed, ..Default::default() },
            None => {
                let registers = values.iter().map(|it| it.code as u8).collect();
                record::Outcome { registers, ..Default::default() }
            }
        });
        let record = Record { seq: 0, intent, outcome };
        self.note(record.clone(), false).await?;
        match flaw {
            Some(_) => Err(Failure::new(ErrorReason::BusFault, "it is half-written")),
            None => Ok(std::sync::Arc::new(record).into()),
        }
    }

    async fn send_all(
        &self,
        settings: Settings,
        mode: &str,
        job: Job<'_>,
    ) -> Result<Receipt, Failure> {
        let (chip, mode) = (self.chassis(job.device).chip.name.into(), Some(mode.into()));
        let found = Recalled { chip, settings, mode, details: Vec::new(), note: String::new() };
        let command = Command::Recall(Source::Unit(self.serial.into(), None), Ok(found));
        self.submit(job.device, Request { command, context: job.context }).await
    }

    /// Time passes, unless the run is halted, and then the chip's status is read.
    async fn work_on(&self, job: &Job<'_>) -> Result<(), Setback> {
        let waited = job.halted.run_until_cancelled(self.take_a_while()).await;
        waited.ok_or_else(|| Setback::aborted("it was cut short"))?;
        Ok(self.read_status(job.device).await?)
    }

    async fn take_a_while(&self) {
        self.station().tempt(3.0);
        let time = about(&mut self.station().random, Duration::from_millis(80));
        self.sleep(time).await;
    }

    fn draw_flaw(&self, may_be_the_sets: bool) -> Option<Flaw> {
        let rate = self.truth.borrow().flaw_rate;
        let mut station = self.station();
        let is_the_sets = may_be_the_sets && station.random.random_ratio(3, 4);
        let flaw = if is_the_sets { Flaw::BadSet } else { Flaw::BadStation };
        let is_flawed = station.random.random_bool(rate);
        station.tempt(if is_flawed { 30.0 } else { 0.0 });
        is_flawed.then(|| self.blame(flaw))
    }

    fn blame(&self, flaw: Flaw) -> Flaw {
        *self.truth.borrow_mut().attempts.last_mut().unwrap().1.insert(flaw)
    }

    fn check_mode(&self) {
        let truth = self.truth.borrow();
        let (step, _) = truth.attempts.last().unwrap();
        assert_eq!(truth.signal, step.mode, "wrong mode: the signal in step {}", step.name);
        for spec in self.specs {
            assert_eq!(self.look(&spec.name).mode, step.mode, "wrong mode: {}", spec.name);
        }
    }
}

fn value(flaw: Option<Flaw>) -> f64 {
    if flaw.is_some() { 2.0 * LIMIT } else { LIMIT / 2.0 }
}

fn setback(flaw: Flaw) -> Setback {
    match flaw {
        Flaw::BadSet => Setback::bad_set("it is out of reach"),
        Flaw::BadStation => Setback::station_fault("the meter is silent"),
    }
}
