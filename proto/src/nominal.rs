//! The physical value of each code of a level, from the few figures that its datasheet gives.

use std::collections::BTreeMap;

use crate::v1::scale::Point;
use crate::v1::{Curve, Nominal, Scale};

/// No scale has steps that need more.
const MOST_PLACES: i32 = 6;

impl Scale {
    /// Every figure that belongs to a code, for a level whose highest code is `max`.
    #[must_use]
    pub fn all_points(&self, max: u32) -> Vec<Point> {
        if self.points_only {
            return self.points.clone();
        }
        let first = Point { code: 0, value: self.at_min };
        let last = Point { code: max, value: self.at_max };
        [&[first][..], &self.points, &[last]].concat()
    }

    /// The value of each code that has one, for a level whose highest code is `max`.
    #[must_use]
    pub fn nominal(&self, max: u32) -> BTreeMap<u32, Nominal> {
        let points = self.all_points(max);
        let (Some(&first), Some(&last)) = (points.first(), points.last()) else {
            return BTreeMap::new();
        };
        let precision = precision(first, last);
        let is_signed = first.value * last.value < 0.0;
        let entry = |code, value: f64, interpolated| {
            let sign = if is_signed && value > 0.0 { "+" } else { "" };
            let space = if self.unit == "°" { "" } else { " " };
            let text = format!("{sign}{value}{space}{}", self.unit);
            (code, Nominal { value, unit: self.unit.clone(), text, interpolated })
        };

        let mut all: BTreeMap<_, _> =
            points.iter().map(|point| entry(point.code, point.value, false)).collect();
        for (&from, &to) in points.iter().zip(&points[1..]) {
            all.extend((from.code..to.code).skip(1).map(|code| {
                let rounded = (self.between(from, to, code) * precision).round() / precision;
                // Adding zero turns -0 into 0.
                entry(code, rounded + 0.0, true)
            }));
        }
        all
    }

    fn between(&self, from: Point, to: Point, code: u32) -> f64 {
        let share = f64::from(code - from.code) / f64::from(to.code - from.code);
        let straight = |from: f64, to: f64| from + (to - from) * share;
        let amplitude = |point: Point| 10f64.powf(point.value / 20.0);
        match self.curve() {
            Curve::Unspecified => straight(from.value, to.value),
            Curve::Amplitude => 20.0 * straight(amplitude(from), amplitude(to)).log10(),
        }
    }
}

/// Ten to the power of the fewest decimal places in which an average step shows.
fn precision(first: Point, last: Point) -> f64 {
    let step = (last.value - first.value).abs() / f64::from(last.code.abs_diff(first.code));
    let places = (0..MOST_PLACES).find(|&places| step * 10f64.powi(places) >= 1.0);
    10f64.powi(places.unwrap_or(MOST_PLACES))
}
