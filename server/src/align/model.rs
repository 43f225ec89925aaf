//! A linear guess at how the errors follow the controls, corrected by each step.

use std::ops::RangeInclusive;

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::sample::{Errors, Sample};
use super::{Control, Problem, Setting, Side, Sides};

/// How far a slope is likely to be off, as a share of itself.
const SLOPE_DOUBT: f64 = 0.2;
/// How far a seam is likely to jump, as a share of the control's range.
const JUMP_DOUBT: f64 = 0.05;
/// Moving a control across its whole range is as bad as this much error.
const RELUCTANCE: f64 = 0.5;
/// A setting that promises this is not worth refining.
const GOOD_ENOUGH: f64 = 0.15;
/// One unit's share in what is kept for the next.
const MEMORY: f64 = 0.2;

/// What one unit can teach the next. It is saved as JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sensitivities {
    /// For each control and target, the change of the reading for one code.
    pub slopes: Vec<Vec<f64>>,
    /// For each control, the codes that its seam adds.
    pub jumps: Vec<f64>,
}

#[derive(Clone)]
pub(super) struct Model {
    controls: Vec<Control>,
    /// A row for each target and a column for each control.
    pub slopes: DMatrix<f64>,
    jumps: DVector<f64>,
    /// The variance of each jump.
    jump_doubts: DVector<f64>,
}

impl Control {
    pub(super) fn span(&self) -> i32 {
        self.range.end() - self.range.start()
    }

    pub(super) fn is_past_seam(&self, code: i32) -> bool {
        self.seam.is_some_and(|seam| code >= seam)
    }
}

impl Model {
    pub fn blank(problem: &Problem) -> Self {
        let (controls, count) = (problem.controls.clone(), problem.controls.len());
        let doubts = controls.iter().map(|each| (JUMP_DOUBT * f64::from(each.span())).powi(2));
        Self {
            slopes: DMatrix::zeros(problem.targets.len(), count),
            jumps: DVector::zeros(count),
            jump_doubts: DVector::from_iterator(count, doubts),
            controls,
        }
    }

    /// Nothing, unless they are of this problem's shape.
    pub fn recall(
        problem: &Problem,
        Sensitivities { slopes, jumps }: &Sensitivities,
    ) -> Option<Self> {
        let blank = Self::blank(problem);
        let (rows, columns) = blank.slopes.shape();
        let fits = [slopes.len(), jumps.len()] == [columns; 2];
        let slope =
            |row: usize, column: usize| slopes[column][row] / problem.targets[row].tolerance;
        (fits && slopes.iter().all(|column| column.len() == rows)).then(|| Self {
            slopes: DMatrix::from_fn(rows, columns, slope),
            jumps: DVector::from_column_slice(jumps),
            jump_doubts: &blank.jump_doubts / 4.0,
            ..blank
        })
    }

    /// Mostly the earlier model, if there is one, since no one unit is typical.
    pub fn to_keep(&self, problem: &Problem, earlier: Option<&Self>) -> Sensitivities {
        let earlier = earlier.unwrap_or(self);
        let slopes = &earlier.slopes * (1.0 - MEMORY) + &self.slopes * MEMORY;
        let tolerances = || problem.targets.iter().map(|target| target.tolerance);
        let column =
            |index| slopes.column(index).iter().zip(tolerances()).map(|(a, b)| a * b).collect();
        Sensitivities {
            slopes: (0..slopes.ncols()).map(column).collect(),
            jumps: earlier.jumps.lerp(&self.jumps, MEMORY).iter().copied().collect(),
        }
    }

    pub fn predict(&self, from: &Sample, to: &[i32]) -> Errors {
        &from.mean + &self.slopes * (self.positions(to) - self.positions(&from.setting))
    }

    /// Broyden's update, weighted so that large slopes take the blame, and noise takes none.
    pub fn learn(&mut self, from: &Sample, to: &Sample, noise: &Errors) {
        self.learn_jumps(from, to, noise);
        let step = self.positions(&to.setting) - self.positions(&from.setting);
        let surprise = &to.mean - self.predict(from, &to.setting);
        let doubts = self.slope_doubts();
        for row in 0..self.slopes.nrows() {
            let gain = doubts.row(row).component_mul(&step.transpose());
            let expected = gain.tr_dot(&step) + 2.0 * noise[row].powi(2);
            let corrected = self.slopes.row(row) + gain * (surprise[row] / expected);
            self.slopes.set_row(row, &corrected);
        }
    }

    /// A Kalman update of the jumps at the seams that this step crossed.
    fn learn_jumps(&mut self, from: &Sample, to: &Sample, noise: &Errors) {
        let crossed = DVector::from_fn(self.controls.len(), |index, _| {
            let side = |sample: &Sample| self.controls[index].is_past_seam(sample.setting[index]);
            f64::from(side(to)) - f64::from(side(from))
        });
        let step = self.positions(&to.setting) - self.positions(&from.setting);
        let others = self.slope_doubts() * step.map(|codes| codes * codes)
            + noise.map(|each| 2.0 * each * each);
        let effects = &self.slopes * DMatrix::from_diagonal(&crossed);
        let spread = DMatrix::from_diagonal(&self.jump_doubts) * effects.transpose();
        let Some(inverse) = (&effects * &spread + DMatrix::from_diagonal(&others)).try_inverse()
        else {
            return;
        };
        let gain = spread * inverse;
        self.jumps += &gain * (&to.mean - self.predict(from, &to.setting));
        self.jump_doubts.component_mul_assign(&(gain * effects).diagonal().map(|part| 1.0 - part));
    }

    /// Variances. Even a slope that reads as zero may be a little of its control's largest.
    fn slope_doubts(&self) -> DMatrix<f64> {
        self.slopes.map_with_location(|_, column, slope| {
            (SLOPE_DOUBT * slope).powi(2) + (0.03 * self.slopes.column(column).amax()).powi(2)
        })
    }

    /// The most promising setting within `bounds`. What has been read counts for more than a guess.
    pub fn best_setting(
        &self,
        from: &Sample,
        bounds: &[RangeInclusive<i32>],
        known: &[Sample],
        sides: &Sides,
    ) -> Setting {
        let rate = |setting: &Setting| match known.iter().find(|each| each.setting == *setting) {
            Some(sample) => sides.cost(&sample.mean),
            None => sides.cost(&self.predict(from, setting)),
        };
        let mut best = self.one_sided_step(from, bounds, sides);
        let mut lowest = rate(&best);
        // Rounding each control alone can miss the best whole codes, and least squares is not least worst.
        let moves: Vec<_> = (0..best.len()).flat_map(|index| [(index, -1), (index, 1)]).collect();
        let pairs = || moves.iter().flat_map(|&one| moves.iter().map(move |&other| [one, other]));
        while lowest > GOOD_ENOUGH {
            let moved = |[one, other]: [(usize, i32); 2]| {
                let mut setting = best.clone();
                setting[one.0] = best[one.0] + one.1;
                setting[other.0] = best[other.0] + other.1;
                let is_allowed =
                    setting.iter().zip(bounds).all(|(code, range)| range.contains(code));
                is_allowed.then(|| (rate(&setting), setting))
            };
            let ordered = pairs().filter(|[one, other]| one <= other);
            match ordered.filter_map(moved).min_by(|one, other| one.0.total_cmp(&other.0)) {
                Some(better) if better.0 < lowest - 0.005 => (lowest, best) = better,
                _ => break,
            }
        }
        best
    }

    /// A one-sided target is left out of the step for as long as it stays on its free side.
    fn one_sided_step(
        &self,
        from: &Sample,
        bounds: &[RangeInclusive<i32>],
        sides: &Sides,
    ) -> Setting {
        let mut weights =
            Errors::from_fn(sides.0.len(), |row, _| f64::from(sides.0[row] == Side::Both));
        loop {
            let setting = self.newton_step(from, bounds, &weights);
            let misses = sides.misses(&self.predict(from, &setting));
            match (0..weights.len()).find(|&row| weights[row] == 0.0 && misses[row] != 0.0) {
                Some(row) => weights[row] = 1.0,
                None => return setting,
            }
        }
    }

    /// Damped least squares. A control that would leave its bounds stays at them, and the rest
    /// are solved for again.
    fn newton_step(
        &self,
        from: &Sample,
        bounds: &[RangeInclusive<i32>],
        weights: &Errors,
    ) -> Setting {
        let (origin, count) = (self.positions(&from.setting), bounds.len());
        let damping = |index: usize| (RELUCTANCE / f64::from(self.controls[index].span())).powi(2);
        let (mut setting, mut free) = (from.setting.clone(), (0..count).collect::<Vec<_>>());
        while !free.is_empty() {
            let slopes = DMatrix::from_diagonal(weights) * self.slopes.select_columns(&free);
            let damping = DVector::from_iterator(free.len(), free.iter().copied().map(damping));
            let normal = slopes.tr_mul(&slopes) + DMatrix::from_diagonal(&damping);
            let pull = -slopes.tr_mul(&self.predict(from, &setting));
            let step = normal.cholesky().map_or(&pull * 0.0, |normal| normal.solve(&pull));
            let codes = free.iter().zip(&step).map(|(&index, step)| {
                let (code, miss) = self.code_at(index, origin[index] + step, from, &bounds[index]);
                (index, code, miss / f64::from(self.controls[index].span()), miss > 0.5)
            });
            let codes: Vec<_> = codes.collect();
            let beyond = codes.iter().filter(|each| each.3).max_by(|a, b| a.2.total_cmp(&b.2));
            let Some(&(index, code, ..)) = beyond else {
                codes.iter().for_each(|&(index, code, ..)| setting[index] = code);
                break;
            };
            setting[index] = code;
            free.retain(|&other| other != index);
        }
        setting
    }

    /// The code nearest to a position, and by how much it misses. Where two ranges overlap, it
    /// stays in the one that it is in.
    fn code_at(
        &self,
        index: usize,
        position: f64,
        from: &Sample,
        bounds: &RangeInclusive<i32>,
    ) -> (i32, f64) {
        let control = &self.controls[index];
        let side = control.is_past_seam(from.setting[index]);
        let rated = bounds.clone().map(|code| {
            let miss = (self.position(index, code) - position).abs();
            (code, miss, miss + if control.is_past_seam(code) == side { 0.0 } else { 1.0 })
        });
        let (code, miss, _) =
            rated.min_by(|a, b| a.2.total_cmp(&b.2)).expect("bounds are never empty");
        (code, miss)
    }

    fn position(&self, index: usize, code: i32) -> f64 {
        f64::from(code) + f64::from(self.controls[index].is_past_seam(code)) * self.jumps[index]
    }

    fn positions(&self, setting: &[i32]) -> DVector<f64> {
        DVector::from_fn(setting.len(), |index, _| self.position(index, setting[index]))
    }
}
