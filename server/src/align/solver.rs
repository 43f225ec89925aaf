//! Decides, after each reading, where to read next.
//!
//! It moves each control once to measure its slopes, unless an earlier unit's are given, and then
//! takes Newton steps. It gives up only on slopes that it has just measured for a second time.

use std::ops::RangeInclusive;

use super::model::{Model, Sensitivities};
use super::sample::{Errors, Sample, cost};
use super::{Control, Problem, Setting};

/// A probe moves a control by this share of its range.
const PROBE: f64 = 0.125;
/// A change is real once it is this many times the noise of a reading.
const SIGNIFICANT: f64 = 6.0;
/// Steps in a row that may fall far short of their promise.
const MOST_STALLS: usize = 3;
/// Keeps the arithmetic finite whatever a meter says.
const WORST_ERROR: f64 = 1e9;

/// What to do next.
#[derive(Clone, Debug, PartialEq)]
pub enum Next {
    /// Take a reading at this setting, which may be the same one again.
    Read(Setting),
    /// The reading just given meets every target.
    Met,
    /// It cannot be done.
    GiveUp(Obstacle),
}

/// Why it cannot be done. Controls and targets are given by their places in the problem.
#[derive(Clone, Debug, PartialEq)]
pub enum Obstacle {
    /// No setting promises to do better than the best so far.
    Unreachable {
        /// The target that is furthest off at the best setting.
        target: usize,
        /// What it read there.
        nearest: f64,
        /// The controls that are at an end of their range there.
        at_limits: Vec<usize>,
    },
    /// Moving this control changes no reading.
    NoEffect(usize),
    /// The last reading allowed has been taken.
    OutOfReadings,
}

/// Why the last setting was asked for. `from` is the sample to compare its reading with.
#[derive(Clone, Copy)]
enum Purpose {
    Start,
    Probe { control: usize, from: usize, direction: i32 },
    Step { from: usize },
}

/// One alignment in progress.
pub struct Solver {
    problem: Problem,
    noise: Errors,
    model: Model,
    /// An earlier unit's model, for as long as it predicts this one.
    inherited: Option<Model>,
    /// The same, kept through a survey that only the unit's own limits called for.
    stored: Option<Model>,
    /// How many times the slopes have been measured.
    surveys: usize,
    samples: Vec<Sample>,
    setting: Setting,
    purpose: Purpose,
    readings: usize,
    stalls: usize,
}

impl Solver {
    /// The first reading is to be taken with each control at its start.
    pub fn new(problem: Problem, stored: Option<&Sensitivities>) -> Self {
        let inherited = stored.and_then(|stored| Model::recall(&problem, stored));
        let noise =
            problem.targets.iter().map(|target| (target.noise / target.tolerance).max(1e-3));
        Self {
            noise: Errors::from_iterator(problem.targets.len(), noise),
            model: inherited.clone().unwrap_or_else(|| Model::blank(&problem)),
            stored: inherited.clone(),
            inherited,
            surveys: 0,
            samples: Vec::new(),
            setting: problem.controls.iter().map(|control| control.start).collect(),
            purpose: Purpose::Start,
            readings: 0,
            stalls: 0,
            problem,
        }
    }

    /// Takes a finite value for each target, read at the setting last asked for.
    pub fn take(&mut self, reading: &[f64]) -> Next {
        let here = self.record(reading);
        let passes = self.samples[here].passes(&self.noise);
        let next = match self.purpose {
            Purpose::Step { from } => self.review_step(from, here, passes),
            _ if passes => Next::Met,
            Purpose::Start if self.inherited.is_some() => self.step(here),
            Purpose::Start => self.survey(here),
            Purpose::Probe { control, from, direction } => {
                self.review_probe(control, from, direction, here)
            }
        };
        match &next {
            Next::Read(_) if self.readings >= self.problem.max_readings => {
                return Next::GiveUp(Obstacle::OutOfReadings);
            }
            Next::Read(setting) => self.setting.clone_from(setting),
            _ => {}
        }
        next
    }

    /// Whether the stored sensitivities are in use: they were given, and have kept predicting.
    pub fn trusts_stored(&self) -> bool {
        self.inherited.is_some()
    }

    /// What the next unit should start from. Slopes are kept only once they have led to a pass.
    pub fn to_store(&self, has_passed: bool) -> Option<Sensitivities> {
        let is_proven = has_passed && matches!(self.purpose, Purpose::Step { .. });
        let model = if is_proven { &self.model } else { self.stored.as_ref()? };
        Some(model.to_keep(&self.problem, self.inherited.as_ref()))
    }

    fn record(&mut self, reading: &[f64]) -> usize {
        let errors = self.problem.targets.iter().zip(reading).map(|(target, value)| {
            ((value - target.value) / target.tolerance).clamp(-WORST_ERROR, WORST_ERROR)
        });
        let errors = Errors::from_iterator(self.noise.len(), errors);
        self.readings += 1;
        let known = self.samples.iter().position(|each| each.setting == self.setting);
        match known {
            Some(index) => self.samples[index].add(errors),
            None => {
                let may_be_exact = !self.problem.targets.iter().any(|each| each.is_noise_known);
                self.samples.push(Sample::new(self.setting.clone(), errors, may_be_exact));
            }
        }
        known.unwrap_or(self.samples.len() - 1)
    }

    fn survey(&mut self, here: usize) -> Next {
        if self.inherited.take().is_some() {
            self.model = Model::blank(&self.problem);
        }
        (self.surveys, self.stalls) = (self.surveys + 1, 0);
        self.probe(0, here)
    }

    /// Goes the way that has more room, without crossing a seam.
    fn probe(&mut self, control: usize, from: usize) -> Next {
        let mut setting = self.samples[from].setting.clone();
        let (own, code) = (&self.problem.controls[control], setting[control]);
        let stretch = own.stretch_around(code);
        let direction = if stretch.end() - code >= code - stretch.start() { 1 } else { -1 };
        let size = (PROBE * f64::from(own.span())).ceil() as i32;
        setting[control] = own.toward(code, direction * size);
        self.purpose = Purpose::Probe { control, from, direction };
        Next::Read(setting)
    }

    fn review_probe(&mut self, control: usize, from: usize, direction: i32, here: usize) -> Next {
        let (before, now) = (&self.samples[from], &self.samples[here]);
        let (own, code) = (&self.problem.controls[control], now.setting[control]);
        let (moved, change) = (code - before.setting[control], &now.mean - &before.mean);
        if change.component_div(&self.noise).amax() < SIGNIFICANT {
            let mut further = now.setting.clone();
            further[control] = own.toward(code, direction * 2 * moved.abs());
            if further != now.setting && 3 * moved.abs() < own.span() {
                return Next::Read(further);
            }
            // A weak control is not a dead one, unless noise could explain all that it did.
            if change.component_div(&self.noise).amax() < SIGNIFICANT / 2.0 || moved == 0 {
                return Next::GiveUp(Obstacle::NoEffect(control));
            }
        }
        self.model.slopes.set_column(control, &(change / f64::from(moved)));
        if control + 1 == self.problem.controls.len() {
            return self.step(here);
        }
        let goes_back = before.cost() < now.cost() && moved.abs() <= own.max_step;
        self.probe(control + 1, if goes_back { from } else { here })
    }

    fn review_step(&mut self, from: usize, here: usize, passes: bool) -> Next {
        let (before, now) = (&self.samples[from], &self.samples[here]);
        let promised = self.model.predict(before, &now.setting);
        let surprise = (&now.mean - &promised).norm();
        let is_wrong =
            surprise > 0.6 * (&promised - &before.mean).norm() + 1.0 + 4.0 * self.noise.norm();
        let has_stalled =
            before.cost() - now.cost() <= 0.25 * (before.cost() - cost(&promised)).max(0.0);
        let is_close = now.is_marginal(&self.noise);
        self.stalls = if has_stalled && !is_close { self.stalls + 1 } else { 0 };
        self.model.learn(before, now, &self.noise);
        if passes {
            Next::Met
        } else if is_wrong && self.inherited.is_some() {
            self.stored = None;
            self.survey(here)
        } else if self.stalls >= MOST_STALLS {
            self.stuck(here)
        } else {
            self.step(here)
        }
    }

    fn step(&mut self, here: usize) -> Next {
        let reach = |(control, &code): (&Control, &i32)| {
            let (start, end) = control.range.clone().into_inner();
            start.max(code - control.max_step)..=end.min(code + control.max_step)
        };
        let bounds: Vec<_> = self.problem.controls.iter().zip(&self.setting).map(reach).collect();
        let from = self.best();
        let setting = self.model.best_setting(&self.samples[from], &bounds, &self.samples);
        let known = self.samples.iter().find(|each| each.setting == setting);
        if setting == self.setting && known.is_some_and(|sample| !sample.is_marginal(&self.noise)) {
            return self.stuck(here);
        }
        self.purpose = Purpose::Step { from };
        Next::Read(setting)
    }

    fn stuck(&mut self, here: usize) -> Next {
        if self.surveys < 2 {
            return self.survey(here);
        }
        let Sample { setting, mean, .. } = &self.samples[self.best()];
        let (target, controls) = (mean.iamax(), &self.problem.controls);
        let is_at_limit = |&index: &usize| {
            [controls[index].range.start(), controls[index].range.end()].contains(&&setting[index])
        };
        let aim = self.problem.targets[target];
        Next::GiveUp(Obstacle::Unreachable {
            target,
            nearest: aim.value + mean[target] * aim.tolerance,
            at_limits: (0..controls.len()).filter(is_at_limit).collect(),
        })
    }

    fn best(&self) -> usize {
        let cost = |&index: &usize| self.samples[index].cost();
        (0..self.samples.len()).min_by(|a, b| cost(a).total_cmp(&cost(b))).unwrap_or_default()
    }
}

impl Control {
    /// The codes on this side of the seam, or all of them if that leaves no room to move.
    fn stretch_around(&self, code: i32) -> RangeInclusive<i32> {
        let (start, end) = self.range.clone().into_inner();
        let side = match self.seam {
            Some(seam) if code >= seam => start.max(seam)..=end,
            Some(seam) => start..=end.min(seam - 1),
            None => start..=end,
        };
        if side.start() < side.end() { side } else { start..=end }
    }

    fn toward(&self, code: i32, by: i32) -> i32 {
        let (start, end) = self.stretch_around(code).into_inner();
        (code + by.clamp(-self.max_step, self.max_step)).clamp(start, end)
    }
}
