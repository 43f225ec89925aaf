//! Decides, after each reading, where to read next.
//!
//! It moves each control once to measure its slopes, unless an earlier unit's are given, and then
//! takes Newton steps. It gives up only once measuring the slopes again has brought no gain.
//! It believes every reading, so a station reaches it only through `Alignment`, which does not.

mod survey;

pub(super) use survey::may_go_further;

use super::model::{Model, Sensitivities};
use super::sample::{Errors, Sample};
use super::{Control, Problem, Setting, Sides, Task};

/// How far the first step may go, as a share of each range. A longer one can put a gun out.
const FIRST_REACH: f64 = 0.35;
/// The slopes are worth measuring again for as long as each time cuts the error to this share.
const GAIN: f64 = 0.8;
/// Steps in a row that may fall far short of their promise.
const MOST_STALLS: usize = 3;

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
    /// The targets cannot be met, and moving this control changes no reading.
    NoEffect(usize),
    /// The last reading allowed has been taken.
    OutOfReadings,
}

/// Why the last setting was asked for. `from` is the sample to compare its reading with.
#[derive(Clone, Copy)]
enum Purpose {
    Start,
    Return,
    Probe { control: usize, from: usize, direction: i32 },
    Step { from: usize },
}

/// One alignment in progress.
pub struct Solver {
    problem: Problem,
    sides: Sides,
    guarded: Vec<bool>,
    noise: Errors,
    /// The share of the usual margin for noise that a pass needs.
    caution: f64,
    model: Model,
    /// An earlier unit's model, for as long as it predicts this one.
    inherited: Option<Model>,
    /// The same, kept through a survey that only the unit's own limits called for.
    stored: Option<Model>,
    /// How many times the slopes have been measured.
    surveys: usize,
    cost_at_survey: f64,
    /// How far from the best setting the slopes are trusted, as a share of each control's range.
    reach: f64,
    /// For each control whose last probe showed nothing, the way in which that probe went.
    flat: Vec<Option<i32>>,
    /// For each control, whether a probe has lit its gun.
    was_dark: Vec<bool>,
    /// The last reading was far from what the write before it should have given.
    pub(super) is_puzzled: bool,
    samples: Vec<Sample>,
    setting: Setting,
    purpose: Purpose,
    readings: usize,
    stalls: usize,
}

impl Solver {
    /// The first reading is to be taken with each control at its start.
    pub fn new(problem: Problem, stored: Option<&Sensitivities>) -> Self {
        Self { caution: 1.0, ..Self::for_task(problem.into(), stored) }
    }

    /// Its caller confirms a pass by a second reading, so the first needs a smaller margin.
    pub(super) fn for_task(task: Task, stored: Option<&Sensitivities>) -> Self {
        let Task { problem, sides, guarded, .. } = task;
        let inherited = stored.and_then(|stored| Model::recall(&problem, stored));
        Self {
            noise: problem.noise(),
            sides,
            guarded,
            caution: std::f64::consts::FRAC_1_SQRT_2,
            flat: vec![None; problem.controls.len()],
            was_dark: vec![false; problem.controls.len()],
            is_puzzled: false,
            cost_at_survey: 0.0,
            reach: FIRST_REACH,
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
        self.take_errors(self.problem.errors(reading))
    }

    pub(super) fn take_errors(&mut self, errors: Errors) -> Next {
        let here = self.record(errors);
        let passes = self.samples[here].passes(&(&self.noise * self.caution), &self.sides);
        self.is_puzzled = false;
        let next = match self.purpose {
            Purpose::Step { from } => self.review_step(from, here, passes),
            _ if passes => Next::Met,
            Purpose::Start if self.inherited.is_some() => self.step(here),
            Purpose::Start | Purpose::Return => self.survey(here),
            Purpose::Probe { control, from, direction } => {
                self.review_probe(control, from, direction, here)
            }
        };
        match &next {
            Next::Read(_) if self.readings >= self.problem.max_readings => {
                let flat = self.first_flat().filter(|_| self.surveys > 1);
                return Next::GiveUp(flat.map_or(Obstacle::OutOfReadings, Obstacle::NoEffect));
            }
            Next::Read(setting) => self.setting.clone_from(setting),
            _ => {}
        }
        next
    }

    /// The setting that was met could not be confirmed, so another must be found.
    pub(super) fn reject(&mut self) {
        let here = self.samples.iter_mut().filter(|each| each.setting == self.setting);
        here.for_each(|sample| sample.is_rejected = true);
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

    fn record(&mut self, errors: Errors) -> usize {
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

    fn review_step(&mut self, from: usize, here: usize, passes: bool) -> Next {
        let (before, now) = (&self.samples[from], &self.samples[here]);
        let promised = self.model.predict(before, &now.setting);
        let surprise = (&now.mean - &promised).norm();
        let is_wrong =
            surprise > 0.6 * (&promised - &before.mean).norm() + 1.0 + 4.0 * self.noise.norm();
        let (was, is) = (self.cost(from), self.cost(here));
        let has_stalled = was - is <= 0.25 * (was - self.sides.cost(&promised)).max(0.0);
        let is_close = now.is_marginal(&self.noise, &self.sides);
        self.is_puzzled = !passes && (is_wrong || (has_stalled && !is_close));
        self.stalls = if has_stalled && !is_close { self.stalls + 1 } else { 0 };
        self.reach = self.reach_after(before, now, is_wrong && has_stalled);
        self.model.learn(before, now, &self.noise);
        if passes {
            Next::Met
        } else if is_wrong && self.inherited.is_some() {
            (self.stored, self.inherited) = (None, None);
            self.model = Model::blank(&self.problem);
            self.survey_at_best(here)
        } else if self.stalls >= MOST_STALLS {
            self.stuck(here)
        } else {
            self.step(here)
        }
    }

    /// A step that went badly halves the reach, unless a seam's jump is to blame.
    fn reach_after(&self, before: &Sample, now: &Sample, went_badly: bool) -> f64 {
        let moves = || before.setting.iter().zip(&now.setting).zip(&self.problem.controls);
        let has_crossed =
            moves().any(|((&from, &to), own)| own.is_past_seam(from) != own.is_past_seam(to));
        let shares =
            moves().map(|((from, to), own)| f64::from((to - from).abs()) / f64::from(own.span()));
        let length = shares.fold(0.0, f64::max);
        if went_badly && !has_crossed { length / 2.0 } else { self.reach.max(2.0 * length) }
    }

    /// Whether the targets would be missed even at the controls' limits, with slopes half as steep again.
    fn is_hopeless(&self) -> bool {
        let ranges: Vec<_> = self.problem.controls.iter().map(|own| own.range.clone()).collect();
        let from = &self.samples[self.best()];
        let end = self.model.best_setting(from, &ranges, &[], &self.sides);
        let (now, then) =
            (self.sides.cost(&from.mean), self.sides.cost(&self.model.predict(from, &end)));
        then - 0.5 * (now - then) > 2.0
    }

    fn step(&mut self, here: usize) -> Next {
        // A voltmeter on the wrong point must not lead B+ to its limit.
        if self.guarded.contains(&true) && self.is_hopeless() {
            return self.stuck(here);
        }
        let reach = |(control, &code): (&Control, &i32)| {
            let (start, end) = control.range.clone().into_inner();
            start.max(code - control.max_step)..=end.min(code + control.max_step)
        };
        let mut bounds: Vec<_> =
            self.problem.controls.iter().zip(&self.setting).map(reach).collect();
        let from = self.best();
        let codes = self.problem.controls.iter().zip(&self.samples[from].setting);
        for (bounds, (own, code)) in bounds.iter_mut().zip(codes) {
            let stride = ((self.reach * f64::from(own.span())).ceil() as i32).max(2);
            let within = |code: i32| code.clamp(*bounds.start(), *bounds.end());
            *bounds = within(code - stride)..=within(code + stride);
        }
        let setting =
            self.model.best_setting(&self.samples[from], &bounds, &self.samples, &self.sides);
        let known = self.samples.iter().find(|each| each.setting == setting);
        if setting == self.setting
            && known.is_some_and(|sample| !sample.is_marginal(&self.noise, &self.sides))
        {
            return self.stuck(here);
        }
        self.purpose = Purpose::Step { from };
        Next::Read(setting)
    }

    fn stuck(&mut self, here: usize) -> Next {
        let flat = self.first_flat();
        // A third survey takes a flat control to the end of its range that the second did not.
        let best = self.best();
        let is_gaining = self.cost(best) < GAIN * self.cost_at_survey;
        if self.surveys < 2 + usize::from(flat.is_some()) || is_gaining {
            return self.survey_at_best(here);
        }
        if let Some(control) = flat {
            return Next::GiveUp(Obstacle::NoEffect(control));
        }
        let Sample { setting, mean, .. } = &self.samples[self.best()];
        let (target, controls) = (self.sides.misses(mean).iamax(), &self.problem.controls);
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

    fn first_flat(&self) -> Option<usize> {
        self.flat.iter().position(Option::is_some)
    }

    fn cost(&self, sample: usize) -> f64 {
        self.sides.cost(&self.samples[sample].mean)
    }

    fn best(&self) -> usize {
        (0..self.samples.len())
            .filter(|&index| !self.samples[index].is_idle)
            .min_by(|&a, &b| self.cost(a).total_cmp(&self.cost(b)))
            .unwrap_or_default()
    }
}
