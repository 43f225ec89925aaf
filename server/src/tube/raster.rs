//! Where the beam lands.

use rand::{Rng, RngExt};

use super::Knobs;

/// Half the picture's proper width and height, in millimetres.
const HALF: (f64, f64) = (150.0, 112.5);

/// A positive error makes the picture, or the named part of it, larger or further right or up.
#[derive(Clone, Copy)]
enum Aspect {
    Width,
    Height,
    Across,
    Up,
    /// The top and bottom are wider than the middle.
    Pincushion,
    /// The top is wider than the bottom.
    Keystone,
    TopCorner,
    BottomCorner,
    Bow,
    Skew,
    /// The middle is stretched, at the cost of the top and bottom.
    SShape,
    /// The middle rises, which squeezes the top half.
    CShape,
}

/// A chip's geometry controls, each with its span as a share of half the picture.
fn controls(chip: &str) -> &'static [(&'static str, Aspect, f64)] {
    use Aspect::*;
    match chip {
        "stv6888" => &[
            // More east-west voltage narrows a line, here and in the corrections below.
            ("h_size", Width, -0.3),
            ("v_size", Height, 0.5),
            // A later flyback starts each line later, so the video lands further left.
            ("h_pos", Across, -0.44),
            // In doubt: the pincushion's tracking implies up, but the ramp's level implies down.
            ("v_pos", Up, 0.4),
            ("pcc", Pincushion, -0.18),
            ("keyst", Keystone, 0.1),
            ("tcc", TopCorner, -0.15),
            ("bcc", BottomCorner, -0.15),
            // The datasheet's text gives no direction for these two.
            ("pcac", Bow, 0.11),
            ("paral", Skew, 0.11),
            ("s_cor", SShape, 0.13),
            // It advances the middle of a ramp that runs down the screen.
            ("c_cor", CShape, -0.12),
        ],
        "stv2162" => &[
            ("h_width", Width, 0.3),
            ("v_amplitude", Height, 0.9),
            // It delays the flyback too.
            ("h_position", Across, -0.3),
            ("v_dc", Up, 0.3),
            // The parabola narrows the ends, so they widen where it is lowered or flattened.
            ("ew_amplitude", Pincushion, -0.18),
            ("ew_tilt", Keystone, 0.1),
            ("ew_shape", TopCorner, 0.1),
            ("ew_shape", BottomCorner, 0.1),
        ],
        "cxa1870s" => &[
            ("v_size", Height, 0.4),
            ("h_phase", Across, -0.2),
            ("v_shift", Up, -0.2),
            ("v_lin", CShape, -0.12),
        ],
        // These two chips' datasheets give volts and microseconds, but no direction on the screen.
        "stv2216" => {
            &[("v_amplitude", Height, 0.5), ("h_shift", Across, 0.2), ("v_position", Up, 0.2)]
        }
        _ => &[("h_center", Across, 0.15)],
    }
}

/// One unit's deflection: for each control, its true span and the turn that makes it right.
pub(super) struct Yoke(Vec<(&'static str, Aspect, f64, f64)>);

impl Yoke {
    pub fn new(chip: &str, random: &mut impl Rng) -> Self {
        let own = |&(name, aspect, span): &(_, _, f64)| {
            (name, aspect, span * random.random_range(0.9..1.1), random.random_range(-0.15..0.15))
        };
        Self(controls(chip).iter().map(own).collect())
    }

    /// Moves each control's right turn, by too little to take it near an end of its range.
    pub fn add_errors(&mut self, random: &mut impl Rng) {
        for (.., right) in &mut self.0 {
            *right += random.random_range(-0.1..0.1);
        }
    }

    pub fn raster(&self, knobs: &Knobs) -> Raster {
        let mut errors = [0.0; 12];
        for &(name, aspect, span, right) in &self.0 {
            errors[aspect as usize] += span * (knobs.turn(name, 0.0) - right);
        }
        Raster(errors)
    }
}

/// The picture's shape at one setting.
pub struct Raster([f64; 12]);

impl Raster {
    /// Where a point of the picture appears. Both run from -1 to 1 if all is well, with y upward.
    pub fn place(&self, across: f64, up: f64) -> (f64, f64) {
        let error = |aspect: Aspect| self.0[aspect as usize];
        let bend = (error(Aspect::SShape) * up + error(Aspect::CShape)) * (1.0 - up * up);
        let y = (up + bend) * (1.0 + error(Aspect::Height)) + error(Aspect::Up);
        // The east-west corrections follow the vertical ramp, so they grow with the height.
        let corner = error(if y > 0.0 { Aspect::TopCorner } else { Aspect::BottomCorner });
        let flare =
            error(Aspect::Keystone) * y + error(Aspect::Pincushion) * y * y + corner * y.powi(4);
        let lean = error(Aspect::Skew) * y + error(Aspect::Bow) * y * y;
        (across * (1.0 + error(Aspect::Width)) * (1.0 + flare) + error(Aspect::Across) + lean, y)
    }

    /// What a camera would measure, each with its noise. Linearity is in per cent, and the rest in
    /// millimetres.
    pub(super) fn quantities(&self) -> [(&'static str, f64, f64); 13] {
        let width = |up| HALF.0 * (self.place(1.0, up).0 - self.place(-1.0, up).0);
        let centre = |up| HALF.0 * self.place(0.0, up).0;
        let [bottom, lower, middle, upper, top] =
            [-1.0, -0.5, 0.0, 0.5, 1.0].map(|up| HALF.1 * self.place(0.0, up).1);
        [
            ("width", width(0.0), 0.08),
            ("height", top - bottom, 0.08),
            ("h_centre", centre(0.0), 0.05),
            ("v_centre", top.midpoint(bottom), 0.05),
            ("pincushion", width(0.5).midpoint(width(-0.5)) - width(0.0), 0.04),
            ("keystone", width(0.5) - width(-0.5), 0.04),
            ("top_corner", width(1.0) - width(0.0), 0.05),
            ("bottom_corner", width(-1.0) - width(0.0), 0.05),
            ("corners", width(1.0).midpoint(width(-1.0)) - width(0.0), 0.05),
            ("bow", centre(1.0).midpoint(centre(-1.0)) - centre(0.0), 0.04),
            ("skew", centre(1.0) - centre(-1.0), 0.04),
            ("s_linearity", 100.0 * (2.0 * (upper - lower) / (top - bottom) - 1.0), 0.05),
            ("c_linearity", 100.0 * (top + bottom - 2.0 * middle) / (top - bottom), 0.05),
        ]
    }
}
