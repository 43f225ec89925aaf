//! Whether a measurement passes, and how it is rounded for people.

use crate::v1::Measurement;

/// The figures that are shown of a value with no tolerance.
const FIGURES: usize = 7;
/// The figures that are shown of a value, however wide its limits are.
const LEAST_FIGURES: usize = 3;
/// Enough for any limit that somebody chose, and too few for the error of a subtraction.
const LIMIT_FIGURES: usize = 12;
/// Beyond this many places, a number is easier to read with an exponent.
const MOST_PLACES: usize = 12;

impl Measurement {
    /// Whether the value lies within its limits, if it has any.
    pub fn passes(&self) -> Option<bool> {
        let bounds = self.low.unwrap_or(f64::MIN)..=self.high.unwrap_or(f64::MAX);
        self.low.or(self.high).map(|_| bounds.contains(&self.value))
    }

    /// The value to two figures of its tolerance, or with none, to seven figures of its own. It has
    /// more where fewer would put it on the other side of a limit.
    pub fn rounded(&self) -> String {
        let tolerance = self.low.zip(self.high).map(|(low, high)| high / 2.0 - low / 2.0);
        // The margin keeps 0.0999…, which was meant as 0.1, from getting one more place.
        let places = tolerance.map(|each| (1.0 - (each * 1.001).log10().floor()).max(0.0) as usize);
        let choices: Vec<_> = match places {
            Some(places) if self.is_dwarfed(places) => {
                (LEAST_FIGURES..17).map(|figures| to_figures(self.value, figures)).collect()
            }
            Some(places @ ..=MOST_PLACES) if self.value.abs() < 1e15 => {
                (places..=MOST_PLACES).map(|places| to_places(self.value, places)).collect()
            }
            _ => (FIGURES..17).map(|figures| to_figures(self.value, figures)).collect(),
        };
        let Self { low, high, .. } = *self;
        let is_faithful = |text: &String| {
            let shown = |value| Self { value, low, high, ..Self::default() }.passes();
            text.parse().is_ok_and(|value| shown(value) == self.passes())
        };
        choices.into_iter().find(is_faithful).unwrap_or_else(|| shortest(self.value))
    }

    /// The low and the high limit, each empty if there is none.
    pub fn rounded_limits(&self) -> [String; 2] {
        let round = |limit| to_figures(limit, LIMIT_FIGURES);
        [self.low, self.high].map(|limit| limit.map(round).unwrap_or_default())
    }

    /// Whether wide limits would leave it too few figures. An error, whose limits lie on both sides
    /// of zero, needs none.
    fn is_dwarfed(&self, places: usize) -> bool {
        let is_error = self.low() < 0.0 && self.high() > 0.0;
        !is_error && self.value.abs().log10() + (places as f64) < (LEAST_FIGURES - 1) as f64
    }
}

fn to_places(value: f64, places: usize) -> String {
    let text = format!("{value:.places$}");
    if text.parse() == Ok(0.0) { text.replace('-', "") } else { text }
}

/// No digit before the point is lost.
fn to_figures(value: f64, figures: usize) -> String {
    let is_long = value.abs() >= 10f64.powi(figures as i32);
    let text = if is_long { format!("{value:.0}") } else { format!("{value:.*e}", figures - 1) };
    shortest(text.parse().unwrap_or(value))
}

fn shortest(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        1e-7..1e15 => value.to_string(),
        _ => format!("{value:e}"),
    }
}
