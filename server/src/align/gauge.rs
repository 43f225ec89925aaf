//! Turns a meter's readings into values that can be believed, by reading until they agree.

use super::habits::{Habits, Unsteady};
use super::sample::{Errors, GUARD};
use super::series::{Window, scatter};
use super::{Obstacle, Setting, Task, Verdict};

/// Readings with less unrest than this are steady. An honest meter exceeds it once in 500 times.
const STEADY: f64 = 3.2;
/// Readings with more unrest than this call for a closer look. That befalls one pair in twelve.
const CALM: f64 = 1.5;
/// A meter that is not trusted confirms a pass with at least this many readings.
const LONG_CONFIRMATION: usize = 6;
/// A trend is taken to go on for this many readings, and for as many again as it has lasted.
const HORIZON: f64 = 10.0;
/// Readings that take longer than this to agree are drifting, not lagging.
const MOST_LAG: usize = 4;
/// So many readings that will not agree are enough to measure their noise.
const NOISE_READINGS: usize = 12;
/// With more noise than this share of a tolerance, no number of readings is worth taking.
const MOST_NOISE: f64 = 0.7;
const MOST_AVERAGED: f64 = 8.0;
const LONGEST_SERIES: usize = 120;
/// Time between readings is what shows a drift, so those that confirm a pass wait longer.
const CONFIRMING_PATIENCE: u32 = 3;

/// How carefully a reading is to be taken.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Care {
    /// How many further settling times to wait, from 0 to 3.
    pub patience: u32,
    /// The meter may answer with what it saw before.
    pub is_doubted: bool,
}

/// The source of an alignment's readings.
pub trait Meter {
    /// Puts the controls at `setting`, waits, and gives a finite value for each target. `None` ends
    /// the alignment.
    fn read(&mut self, setting: &[i32], care: Care) -> Option<Vec<f64>>;
}

impl<F: FnMut(&[i32], Care) -> Option<Vec<f64>>> Meter for F {
    fn read(&mut self, setting: &[i32], care: Care) -> Option<Vec<f64>> {
        self(setting, care)
    }
}

/// A meter, with what is known of it.
pub(super) struct Gauge<'a> {
    meter: &'a mut dyn Meter,
    task: &'a Task,
    pub habits: Habits,
    /// The last fault that this alignment has seen for itself.
    pub noticed: Option<Unsteady>,
    /// The readings that last confirmed a pass.
    confirmation: Option<Window>,
    pub setting: Setting,
    /// The readings since the last write.
    series: Vec<Errors>,
    readings: usize,
    /// The last reading, and how many in a row have been the very same.
    repeated: (Errors, usize),
}

impl<'a> Gauge<'a> {
    pub fn new(meter: &'a mut dyn Meter, task: &'a Task, habits: Habits) -> Self {
        Self {
            meter,
            task,
            habits,
            noticed: None,
            confirmation: None,
            setting: task.problem.controls.iter().map(|control| control.start).collect(),
            series: Vec::new(),
            readings: 0,
            repeated: (Errors::zeros(0), 0),
        }
    }

    /// What this alignment has taught about the meter.
    pub fn into_habits(mut self) -> Habits {
        let (Some(window), stated) = (&self.confirmation, self.task.problem.noise()) else {
            return self.habits;
        };
        let trends = window.trend.component_div(&window.trend_doubt(&self.noise()));
        if self.noticed.is_none() && window.unrest(&stated) < CALM {
            self.habits.acquit();
        }
        let (variance, freedom) = window.variance(&stated);
        self.habits.learn_variance(variance, freedom);
        self.habits.learn_trends(trends.iter());
        self.habits
    }

    /// The noise of one reading, or more if a confirmation has shown more.
    pub fn worst_noise(&self) -> Errors {
        self.confirmation.iter().fold(self.noise(), |noise, window| window.noise(&noise))
    }

    pub fn readings(&self) -> usize {
        self.readings
    }

    /// Whether every reading after the first `count` has been the very same.
    pub fn is_stuck_since(&self, count: usize) -> bool {
        self.repeated.1 >= self.readings - count
    }

    pub fn notice(&mut self, fault: Unsteady) {
        // Scatter can pass for a lag or a drift by chance, but not the other way round.
        let fault = if self.noticed == Some(Unsteady::Scatters) && fault != Unsteady::Stuck {
            Unsteady::Scatters
        } else {
            fault
        };
        self.noticed = Some(fault);
        self.habits.convict(fault);
    }

    /// The noise of one reading.
    fn noise(&self) -> Errors {
        let mut noise = self.task.problem.noise();
        let measured = self.habits.noise.iter().zip(&self.task.problem.targets);
        for (noise, (measured, target)) in noise.iter_mut().zip(measured) {
            *noise = noise.max(measured / target.tolerance);
        }
        noise
    }

    /// How many readings bring the noise back to what the recipe says.
    pub fn averaged(&self) -> usize {
        let excess = self.noise().component_div(&self.task.problem.noise()).max();
        (excess * excess).clamp(1.0, MOST_AVERAGED).round() as usize
    }

    /// The noise of what [`Self::value_at`] gives.
    pub fn value_noise(&self) -> Errors {
        self.noise() / (self.averaged() as f64).sqrt()
    }

    /// Whether noise can explain the difference between two values.
    pub fn agree(&self, one: &Errors, other: &Errors) -> bool {
        Window::of(&[one.clone(), other.clone()], 0).unrest(&self.value_noise()) < STEADY
    }

    /// What the targets read at a setting. From a meter with no known fault, that is one reading.
    pub fn value_at(&mut self, setting: &Setting) -> Result<Errors, Verdict> {
        let is_repeat = *setting == self.setting && !self.series.is_empty();
        if !is_repeat {
            self.series.clear();
            self.setting.clone_from(setting);
        }
        let count = self.averaged();
        if is_repeat || self.habits.lag == 0 {
            (0..count).try_for_each(|_| self.read(0, false))?;
            return Ok(Window::of(&self.series, self.series.len() - count).mean);
        }
        // The last of the lagging readings is near enough to vouch for the one after it.
        let window = self.settle(self.habits.lag - 1, count.max(2), 0)?;
        Ok(Window::of(&self.series, window.start.max(self.series.len() - count)).mean)
    }

    /// What the targets read here, after enough readings to show a lag that is not yet known.
    pub fn second_opinion(&mut self) -> Result<Errors, Verdict> {
        self.settle(self.habits.lag, self.averaged().max(3), 0).map(|window| window.mean)
    }

    /// What the targets read here, after enough readings to show a slow drift.
    pub fn steady_value(&mut self) -> Result<Errors, Verdict> {
        self.settle(self.habits.lag, 2 * LONG_CONFIRMATION, CONFIRMING_PATIENCE)
            .map(|window| window.mean)
    }

    /// Reads here until the targets are surely met. If they are not, it gives what they read.
    pub fn confirm(&mut self) -> Result<Option<Errors>, Verdict> {
        let (sides, stated) = (&self.task.sides, self.task.problem.noise());
        loop {
            let window = self.settle(self.habits.lag, 2, CONFIRMING_PATIENCE)?;
            if window.unrest(&(&stated * self.habits.usual_noise())) >= CALM {
                self.habits.suspect();
            }
            let is_enough =
                window.is_exact || self.habits.is_trusted() || window.count >= LONG_CONFIRMATION;
            let misses = sides.misses(&window.mean).abs();
            let last = sides.misses(&self.series[self.series.len() - 1]).amax();
            if is_enough && last <= 1.0 && (&misses + self.margin(&window)).max() <= 1.0 {
                self.confirmation = Some(window);
                return Ok(None);
            }
            let is_outside = is_enough && (misses - window.doubt(&self.noise())).max() > 1.0;
            if is_outside || window.is_exact || self.series.len() >= LONGEST_SERIES {
                return Ok(Some(window.mean));
            }
            self.read(CONFIRMING_PATIENCE, false)?;
        }
    }

    /// By how much the mean must clear each limit: for the noise, and for a trend that may go on.
    fn margin(&self, window: &Window) -> Errors {
        let noise = self.noise();
        let may_be_exact = !self.task.problem.targets.iter().any(|each| each.is_noise_known);
        match (window.is_exact, self.habits.is_trusted()) {
            // It is perfect or coarse, and more readings would show nothing new.
            (true, _) if may_be_exact => noise * 0.0,
            (true, _) => GUARD * &noise,
            (false, true) => GUARD * window.doubt(&noise) + 0.5 * window.trend.abs(),
            (false, false) => {
                let trend = window.trend.abs() + 2.0 * window.trend_doubt(&noise);
                GUARD * window.doubt(&noise) + (HORIZON + window.start as f64) * trend
            }
        }
    }

    /// Reads until at least `count` readings agree, none of them among the first `skip`.
    fn settle(&mut self, skip: usize, count: usize, patience: u32) -> Result<Window, Verdict> {
        loop {
            let mut overdue = 0;
            if self.series.len() >= skip + count {
                if let Some(window) = self.steady_window(skip, count) {
                    self.review(window.start);
                    return Ok(window);
                }
                if self.series.len() >= LONGEST_SERIES {
                    self.notice(Unsteady::Drifts);
                    return Err(Verdict::NotSteady(Unsteady::Drifts));
                }
                self.measure_noise()?;
                overdue = (self.series.len() / 3).min(3) as u32;
            }
            self.read(patience.max(overdue), overdue > 0)?;
        }
    }

    /// The longest steady end of the series. It must be half of it, or a lull would pass for rest.
    fn steady_window(&self, skip: usize, count: usize) -> Option<Window> {
        let (noise, length) = (self.noise(), self.series.len());
        let starts = skip..=(length / 2).max(skip).min(length - count);
        let mut windows = starts.map(|start| Window::of(&self.series, start));
        windows.find(|window| window.unrest(&noise) < STEADY && !window.creeps())
    }

    /// Learns from the readings that had to be left out before the steady ones.
    fn review(&mut self, start: usize) {
        let noise = self.noise();
        let is_steady = |start: &usize| Window::of(&self.series, *start).unrest(&noise) < STEADY;
        match (0..start).find(is_steady).unwrap_or(start) {
            0 if start <= self.habits.lag => {}
            lag @ 1..=MOST_LAG => {
                self.habits.lag = self.habits.lag.max(lag);
                self.notice(Unsteady::Lags);
            }
            _ => self.notice(Unsteady::Drifts),
        }
    }

    /// Takes the meter's noise as it is, if that is why its readings will not agree.
    fn measure_noise(&mut self) -> Result<(), Verdict> {
        if self.series.len() < NOISE_READINGS {
            return Ok(());
        }
        let (shown, noise) = (scatter(&self.series[self.series.len() / 3..]), self.noise());
        let excess = shown.component_div(&noise);
        if excess.max() < 2.0 && excess.mean() < 1.4 {
            return Ok(());
        }
        self.notice(Unsteady::Scatters);
        // A few readings can understate it too, so each target takes at least the common excess.
        let noise = shown.sup(&(noise * excess.mean().max(1.0))).map(|noise| noise.min(MOST_NOISE));
        let targets = self.task.problem.targets.iter();
        self.habits.noise = targets.zip(&noise).map(|(aim, noise)| noise * aim.tolerance).collect();
        // A few readings can overstate it, so it takes many to give up.
        if shown.max() > MOST_NOISE && self.series.len() >= 3 * NOISE_READINGS {
            return Err(Verdict::NotSteady(Unsteady::Scatters));
        }
        Ok(())
    }

    fn read(&mut self, patience: u32, is_doubted: bool) -> Result<(), Verdict> {
        if self.readings >= (10 * self.task.problem.max_readings).max(3 * LONGEST_SERIES) {
            return Err(Verdict::Fail(Obstacle::OutOfReadings));
        }
        let is_doubted = is_doubted || self.habits.fault.is_some();
        let care = Care { patience: patience.max(is_doubted.into()), is_doubted };
        let reading = self.meter.read(&self.setting, care).ok_or(Verdict::Abandoned)?;
        let errors = self.task.errors(&reading);
        let count = if errors == self.repeated.0 { self.repeated.1 + 1 } else { 1 };
        (self.repeated, self.readings) = ((errors.clone(), count), self.readings + 1);
        self.series.push(errors);
        Ok(())
    }
}
