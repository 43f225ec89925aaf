//! Checks that a colour meter's numbers can be a colour.

use super::Sample;

/// In cd/m². A meter's noise on a black screen falls on both sides of zero.
const DARK_NOISE: f64 = 0.01;
/// In cd/m², and far beyond any tube.
const BRIGHTEST: f64 = 100_000.0;

/// CIE x and y, and the luminance Y in cd/m². A dark screen has no colour, so a caller who wants
/// only Y is not refused for the lack of one.
pub(super) fn sample(x: f64, y: f64, luminance: f64, wanted: &[String]) -> Result<Sample, String> {
    if !(-DARK_NOISE..=BRIGHTEST).contains(&luminance) {
        return Err(format!(
            "it gave a luminance of {luminance} cd/m², which cannot be; zero it, and check that \
             the probe is flat on the screen"
        ));
    }
    let mut sample = Sample::default();
    sample.values.insert("Y".into(), luminance.max(0.0));
    sample.units.insert("Y".into(), "cd/m²".into());
    // The bounds of all visible colours. The margin is for the rounding of a pure red.
    let is_colour = x > 0.0 && x < 0.74 && y > 0.0 && y < 0.84 && x + y <= 1.001;
    if is_colour && luminance > 0.0 {
        sample.values.extend([("x".into(), x), ("y".into(), y)]);
    } else if wanted.is_empty() || wanted.iter().any(|name| name == "x" || name == "y") {
        return Err(format!(
            "it gave x = {x} and y = {y} at {luminance} cd/m², which is no colour; check that the \
             screen is lit and that the probe is on it"
        ));
    }
    Ok(sample)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_black_screen_has_a_luminance_but_no_colour() {
        let black = |wanted: &str| sample(-0.063, 0.2, -0.002, &[wanted.into()]);
        assert_eq!(black("Y").unwrap().values, [("Y".to_owned(), 0.0)].into());
        assert!(black("x").unwrap_err().contains("no colour"));
        assert!(sample(0.3, 0.3, f64::NAN, &["Y".into()]).is_err());
    }
}
