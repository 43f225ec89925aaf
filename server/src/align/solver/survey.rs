//! Measures the slopes, by moving one control at a time.

use std::ops::RangeInclusive;

use super::{Next, Obstacle, Purpose, Solver};
use crate::align::Control;
use crate::align::model::Model;

/// A probe moves a control by this share of its range.
const PROBE: f64 = 0.125;
/// A later probe aims for a change of this many times the noise.
const FINE_PROBE: f64 = 25.0;
/// A change is real once it is this many times the noise of a reading.
const SIGNIFICANT: f64 = 6.0;
/// A weak control cannot go from no effect to this many times the noise in one probe. A gun that
/// lights can.
const LIT: f64 = 4.0 * SIGNIFICANT;
/// How far a guarded control may move while the meter shows nothing of it.
const BLIND_CODES: i32 = 3;

/// Whether a guarded control that has moved so far, with this effect in multiples of the noise, may
/// move again. One with fine steps shows a little for each code.
pub(crate) fn may_go_further(moved: i32, effect: f64) -> bool {
    moved.abs() < BLIND_CODES || effect >= 0.5 * f64::from(moved.abs())
}

impl Solver {
    pub(super) fn survey(&mut self, here: usize) -> Next {
        if self.inherited.take().is_some() {
            self.model = Model::blank(&self.problem);
        }
        (self.surveys, self.stalls) = (self.surveys + 1, 0);
        self.cost_at_survey = self.cost(self.best());
        self.probe(0, here)
    }

    /// Slopes are best measured where the next step will start. That may take a write to get back to.
    pub(super) fn survey_at_best(&mut self, here: usize) -> Next {
        let best = self.best();
        let is_within = |spare: fn(&Control) -> i32| {
            let codes = self.samples[best].setting.iter().zip(&self.setting);
            codes
                .zip(&self.problem.controls)
                .all(|((there, here), own)| (there - here).abs() + spare(own) <= own.max_step)
        };
        if best == here || is_within(Control::probe_size) {
            self.survey(best)
        } else if is_within(|_| 0) {
            self.purpose = Purpose::Return;
            Next::Read(self.samples[best].setting.clone())
        } else {
            self.survey(here)
        }
    }

    /// A gun has lit. What was read while it was dark says nothing of the slopes from here on.
    fn begin_again(&mut self, here: usize) -> Next {
        self.samples = vec![self.samples.swap_remove(here)];
        self.samples[0].is_idle = false;
        self.flat.fill(None);
        self.surveys = 0;
        self.survey(0)
    }

    /// Goes the way that has more room, without crossing a seam. If that showed nothing last time,
    /// it goes the other way: a gun that is cut off lights in only one direction.
    fn probe(&mut self, control: usize, from: usize) -> Next {
        let mut setting = self.samples[from].setting.clone();
        let (own, code) = (&self.problem.controls[control], setting[control]);
        let stretch = own.stretch_around(code);
        let room = |direction: i32| {
            if direction > 0 { stretch.end() - code } else { code - stretch.start() }
        };
        let roomier = if room(1) >= room(-1) { 1 } else { -1 };
        let untried = self.flat[control].map(|tried| -tried).filter(|&way| room(way) > 0);
        let direction = untried.unwrap_or(roomier);
        // Once the slope is roughly known, a small probe measures it here, and not round a bend.
        let enough =
            (FINE_PROBE * self.noise.max()).max(1.0) / self.model.slopes.column(control).amax();
        let size = enough.ceil().min(f64::from(own.probe_size())) as i32;
        setting[control] = own.toward(code, direction * size.max(1));
        self.purpose = Purpose::Probe { control, from, direction };
        Next::Read(setting)
    }

    pub(super) fn review_probe(
        &mut self,
        control: usize,
        from: usize,
        direction: i32,
        here: usize,
    ) -> Next {
        let (before, now) = (&self.samples[from], &self.samples[here]);
        let (own, code) = (&self.problem.controls[control], now.setting[control]);
        let (moved, change) = (code - before.setting[control], &now.mean - &before.mean);
        let effect = change.component_div(&self.noise).amax();
        if effect < SIGNIFICANT {
            let mut further = now.setting.clone();
            self.is_puzzled = true;
            self.samples[here].is_idle = here != from && here != 0;
            further[control] = own.toward(code, direction * 2 * moved.abs());
            let may_go_on = match (self.guarded[control], self.flat[control]) {
                (true, _) => may_go_further(moved, effect),
                (false, Some(_)) => true,
                (false, None) => 3 * moved.abs() < own.span(),
            };
            if further[control] != code && may_go_on {
                return Next::Read(further);
            }
        }
        let has_lit = match self.flat[control] {
            Some(_) => effect >= SIGNIFICANT,
            None => effect > LIT && moved.abs() > own.probe_size(),
        };
        if has_lit && !std::mem::replace(&mut self.was_dark[control], true) {
            return self.begin_again(here);
        }
        let is_flat = effect < SIGNIFICANT || moved == 0;
        if is_flat && self.guarded[control] {
            return Next::GiveUp(Obstacle::NoEffect(control));
        }
        // The other controls may meet the targets without this one.
        self.flat[control] = is_flat.then_some(direction);
        let slopes = if is_flat { change * 0.0 } else { change / f64::from(moved) };
        self.model.slopes.set_column(control, &slopes);
        let is_worse = is_flat || self.cost(from) < self.cost(here);
        let next_from = if is_worse && moved.abs() <= own.max_step { from } else { here };
        if control + 1 < self.problem.controls.len() {
            return self.probe(control + 1, next_from);
        }
        self.step(here)
    }
}

impl Control {
    fn probe_size(&self) -> i32 {
        (PROBE * f64::from(self.span())).ceil() as i32
    }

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
