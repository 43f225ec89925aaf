//! Gives a verdict only on readings that have been checked.
//!
//! A search is the solver's work from one start. Three things in it are checked: a reading that
//! puzzles the solver is taken again; a pass is confirmed, by a meter that has been seen to follow
//! the controls; and before a failure, the first setting must read as it did at first. If a check
//! shows that the solver was misled, a new search begins, with more care.

use super::gauge::{Gauge, Meter};
use super::habits::{Habits, Unsteady};
use super::sample::Errors;
use super::solver::may_go_further;
use super::{Next, Obstacle, Sensitivities, Setting, Solver, Task};

const MOST_SEARCHES: usize = 6;
/// A meter has followed the controls once it has moved by this many times its noise.
const FOLLOWED: f64 = 8.0;

/// What the readings say of a set.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Verdict {
    /// The setting of the last reading meets every target.
    Pass,
    /// The targets were not met.
    Fail(Obstacle),
    /// The readings say nothing of the set.
    NotSteady(Unsteady),
    /// The meter gave no reading.
    Abandoned,
}

/// What one alignment leaves for the next with the same recipe.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Memory {
    /// What the controls do.
    pub sensitivities: Option<Sensitivities>,
    /// What the meter does.
    pub habits: Habits,
}

/// How an alignment went.
#[derive(Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// How it ended.
    pub verdict: Verdict,
    /// What was wrong with the readings on the way, if anything.
    pub noticed: Option<Unsteady>,
    /// An earlier unit's sensitivities served to the end.
    pub used_stored: bool,
}

/// One alignment.
pub struct Alignment<'a> {
    task: &'a Task,
    gauge: Gauge<'a>,
    solver: Solver,
}

/// Why a search ended.
enum Ending {
    Verdict(Verdict),
    /// The solver was given a value that the meter has since taken back.
    Misled,
}

/// The most that each target has moved with the controls in one search.
struct Swing {
    widest: Errors,
    /// How many readings were averaged for each value when the search began.
    averaged: usize,
}

impl Swing {
    fn widen(&mut self, one: &Errors, other: &Errors) {
        self.widest = self.widest.sup(&(one - other).abs());
    }

    fn is_real(&self, gauge: &Gauge) -> bool {
        let noise = gauge.worst_noise() / (self.averaged as f64).sqrt();
        self.widest.component_div(&noise).max() >= FOLLOWED
    }
}

impl From<Verdict> for Ending {
    fn from(verdict: Verdict) -> Self {
        Self::Verdict(verdict)
    }
}

impl<'a> Alignment<'a> {
    /// Reads `meter` until there is a verdict, and brings `memory` up to date.
    pub fn run(task: &'a Task, memory: &mut Memory, meter: &'a mut dyn Meter) -> Outcome {
        let gauge = Gauge::new(meter, task, memory.habits.clone());
        let mut this = Self { task, gauge, solver: Solver::for_task(task.clone(), None) };
        let verdict = this.decide(memory.sensitivities.as_ref());
        let Self { gauge, solver, .. } = this;
        let noticed = gauge.noticed;
        memory.habits = gauge.into_habits();
        // A bad meter is no reason to forget what the controls do.
        if !matches!(verdict, Verdict::NotSteady(_)) {
            memory.sensitivities = solver.to_store(verdict == Verdict::Pass);
        }
        Outcome { verdict, noticed, used_stored: solver.trusts_stored() }
    }

    fn decide(&mut self, stored: Option<&Sensitivities>) -> Verdict {
        for _ in 0..MOST_SEARCHES {
            self.solver = Solver::for_task(self.task_from_here(), stored);
            match (self.search(), self.gauge.habits.fault) {
                (Ok(()), _) => return Verdict::Pass,
                (Err(Ending::Verdict(Verdict::Fail(Obstacle::OutOfReadings))), Some(fault)) => {
                    return Verdict::NotSteady(fault);
                }
                (Err(Ending::Verdict(verdict)), _) => return verdict,
                (Err(Ending::Misled), _) => {}
            }
        }
        Verdict::NotSteady(self.gauge.noticed.unwrap_or(Unsteady::Drifts))
    }

    fn task_from_here(&self) -> Task {
        let mut task = self.task.clone();
        for (control, code) in task.problem.controls.iter_mut().zip(&self.gauge.setting) {
            control.start = *code;
        }
        for (target, noise) in task.problem.targets.iter_mut().zip(&self.gauge.value_noise()) {
            target.noise = noise * target.tolerance;
        }
        task
    }

    /// Ends well only with a confirmed pass.
    fn search(&mut self) -> Result<(), Ending> {
        let (origin, readings_before) = (self.gauge.setting.clone(), self.gauge.readings());
        let averaged = self.gauge.averaged();
        let first = self.gauge.value_at(&origin)?;
        let mut swing = Swing { widest: &first * 0.0, averaged };
        let (mut value, mut was_checked) = (first.clone(), false);
        let obstacle = loop {
            if self.gauge.setting != origin {
                swing.widen(&first, &value);
            }
            let next = self.solver.take_errors(value.clone());
            if self.solver.is_puzzled && !std::mem::replace(&mut was_checked, true) {
                let again = self.gauge.second_opinion()?;
                self.require_same(&value, &again)?;
            }
            let setting = match next {
                Next::Read(setting) => setting,
                Next::GiveUp(obstacle) => break obstacle,
                Next::Met if !self.nudge(&value, &mut swing)? => break Obstacle::NoEffect(0),
                Next::Met => {
                    let Some(steady) = self.gauge.confirm()? else {
                        // The confirmation may have shown that the swing was only noise.
                        return swing.is_real(&self.gauge).then_some(()).ok_or(Ending::Misled);
                    };
                    self.require_same(&value, &steady)?;
                    self.solver.reject();
                    self.gauge.setting.clone()
                }
            };
            value = self.gauge.value_at(&setting)?;
        };
        if self.gauge.is_stuck_since(readings_before) {
            self.gauge.notice(Unsteady::Stuck);
            return Err(Verdict::NotSteady(Unsteady::Stuck).into());
        }
        if !(obstacle == Obstacle::OutOfReadings && self.task.has_own_limit) {
            self.return_to(&origin, &first)?;
        }
        Err(Verdict::Fail(obstacle).into())
    }

    /// Two values of one setting must agree. If no lag or noise explains why not, it was a drift,
    /// and that is waited out.
    fn require_same(&mut self, earlier: &Errors, later: &Errors) -> Result<(), Ending> {
        if self.gauge.agree(earlier, later) {
            return Ok(());
        }
        self.gauge.steady_value()?;
        if self.gauge.noticed.is_none() {
            self.gauge.notice(Unsteady::Drifts);
        }
        Err(Ending::Misled)
    }

    /// Goes back to a setting, which must read as it did before.
    fn return_to(&mut self, setting: &Setting, earlier: &Errors) -> Result<(), Ending> {
        let mut value = self.gauge.value_at(&self.step_toward(setting))?;
        while self.gauge.setting != *setting {
            value = self.gauge.value_at(&self.step_toward(setting))?;
        }
        self.require_same(earlier, &value)
    }

    /// Whether the meter follows the controls. A stuck meter, or one that looks at another set,
    /// would otherwise pass a set that was never read. If the search has not shown it, a control is
    /// moved and put back.
    fn nudge(&mut self, value: &Errors, swing: &mut Swing) -> Result<bool, Ending> {
        if swing.is_real(&self.gauge) {
            return Ok(true);
        }
        let (home, task) = (self.gauge.setting.clone(), self.task);
        for share in [16, 3] {
            for (index, control) in task.problem.controls.iter().enumerate() {
                let (start, end) = control.range.clone().into_inner();
                let direction = if end - home[index] >= home[index] - start { 1 } else { -1 };
                let size =
                    if task.guarded[index] { control.span() } else { control.span() / share };
                let mut away = home.clone();
                away[index] = (home[index] + direction * size.max(1)).clamp(start, end);
                while self.gauge.setting != away {
                    let moved = self.gauge.value_at(&self.step_toward(&away))?;
                    swing.widen(value, &moved);
                    if swing.is_real(&self.gauge) {
                        return self.return_to(&home, value).map(|()| true);
                    }
                    let effect = (value - moved).component_div(&self.gauge.value_noise()).amax();
                    if task.guarded[index]
                        && !may_go_further(self.gauge.setting[index] - home[index], effect)
                    {
                        self.return_to(&home, value)?;
                        break;
                    }
                }
            }
        }
        Ok(false)
    }

    fn step_toward(&self, setting: &Setting) -> Setting {
        let codes = self.gauge.setting.iter().zip(setting).zip(&self.task.problem.controls);
        codes.map(|((now, to), own)| now + (to - now).clamp(-own.max_step, own.max_step)).collect()
    }
}
