//! A made-up picture tube for each simulated unit, and a meter to point at it.
//!
//! Spans and directions are inferred from the datasheets where those give one, and were not tried
//! on real chips. The rest is only plausible.

mod colour;
mod raster;
mod supply;
mod switches;

use colour::Guns;
use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};
pub use raster::Raster;
use raster::Yoke;
use sha2::{Digest, Sha256};
use supply::Supply;
use switches::Screen;

use crate::chip::{Chip, Code, Settings};

/// Quantities by name.
pub type Reading = std::collections::BTreeMap<String, f64>;

/// A name, its true value, and the standard deviation of its reading.
type Quantity = (&'static str, f64, f64);

/// The fields that the simulated meter reads all at once, with its names for their x, y and Y.
const GREYS: [(f64, [&str; 3]); 3] = [
    (0.1, ["black_x", "black_y", "black_Y"]),
    (0.3, ["low_x", "low_y", "low_Y"]),
    (0.9, ["high_x", "high_y", "high_Y"]),
];

/// One unit's tube and board, with errors of its own.
pub struct Tube {
    chip: &'static Chip,
    guns: Option<Guns>,
    yoke: Yoke,
    supply: Option<Supply>,
}

/// Where a chip's controls stand.
struct Knobs<'a> {
    chip: &'static Chip,
    settings: &'a Settings,
}

impl Knobs<'_> {
    /// False for a control that the chip lacks.
    fn is(&self, name: &str, code: Code) -> bool {
        self.settings.get(name) == Some(&code)
    }

    /// From -0.5 at the lowest code to 0.5 at the highest, and 0 for a control that the chip
    /// lacks. Past a range switch it falls back by `overlap`.
    fn turn(&self, name: &str, overlap: f64) -> f64 {
        let Some((field, &code)) = self.chip.map.control(name).zip(self.settings.get(name)) else {
            return 0.0;
        };
        let side = field.map.range_switch.map_or(0.0, |switch| f64::from(code >= switch) - 0.5);
        f64::from(code) / f64::from(field.max()) - 0.5 - side * overlap
    }
}

impl Tube {
    /// The same serial number always gives the same tube.
    pub fn of_unit(chip: &'static Chip, serial: &str) -> Self {
        let mut random = StdRng::from_seed(Sha256::digest(serial).into());
        Self {
            chip,
            guns: Guns::new(chip.name, &mut random),
            yoke: Yoke::new(chip.name, &mut random),
            supply: Supply::new(chip.name, &mut random),
        }
    }

    /// The same tube in a video mode. Each mode but the empty one adds geometry errors of its own.
    pub fn in_mode(chip: &'static Chip, serial: &str, mode: &str) -> Self {
        let mut tube = Self::of_unit(chip, serial);
        if !mode.is_empty() {
            let seed = Sha256::new_with_prefix(Sha256::digest(serial)).chain_update(mode);
            tube.yoke.add_errors(&mut StdRng::from_seed(seed.finalize().into()));
        }
        tube
    }

    /// The tube after these writes, oldest first. A frozen cut-off loop keeps what they gave it.
    pub(crate) fn after(mut self, writes: &[Vec<u8>]) -> Self {
        if let Some(guns) = &mut self.guns {
            guns.frozen = switches::frozen_cutoffs(self.chip, writes);
        }
        self
    }

    /// Whether a switch keeps the guns off, even with the drives running.
    pub(crate) fn is_blanked(&self, settings: &Settings) -> bool {
        let knobs = Knobs { chip: self.chip, settings };
        knobs.is_muted() || knobs.screen() == Screen::Blanked
    }

    /// The shape of the picture.
    pub fn raster(&self, settings: &Settings) -> Raster {
        self.yoke.raster(&Knobs { chip: self.chip, settings })
    }

    /// Red, green and blue light for a grey from 0 to 1. Equal parts are D65.
    pub fn light(&self, settings: &Settings, grey: f64) -> [f64; 3] {
        let knobs = Knobs { chip: self.chip, settings };
        self.guns.as_ref().map_or([grey.powf(2.2); 3], |guns| guns.light(&knobs, grey))
    }

    /// What a perfect meter would read.
    pub fn truth(&self, settings: &Settings) -> Reading {
        self.quantities(settings).map(|(name, value, _)| (name.to_owned(), value)).collect()
    }

    /// What the simulated meter reads.
    pub fn read(&self, settings: &Settings, random: &mut impl Rng) -> Reading {
        with_noise(self.quantities(settings), random)
    }

    /// What a colour analyser reads on a grey from 0 to 1: x, y and Y. Nothing without video.
    pub(crate) fn read_grey(
        &self,
        settings: &Settings,
        grey: f64,
        random: &mut impl Rng,
    ) -> Reading {
        with_noise(self.colour(settings, grey, ["x", "y", "Y"]), random)
    }

    fn colour(&self, settings: &Settings, grey: f64, names: [&'static str; 3]) -> Vec<Quantity> {
        let knobs = Knobs { chip: self.chip, settings };
        let values = self.guns.iter().flat_map(|guns| guns.colour(&knobs, grey));
        names.into_iter().zip(values).map(|(name, (value, noise))| (name, value, noise)).collect()
    }

    fn quantities(&self, settings: &Settings) -> impl Iterator<Item = Quantity> {
        let colours =
            GREYS.into_iter().flat_map(|(grey, names)| self.colour(settings, grey, names));
        let volts = self.supply.as_ref().and_then(|supply| supply.volts(settings));
        colours
            .chain(self.raster(settings).quantities())
            .chain(volts.map(|volts| ("b_plus", volts, 0.02)))
    }
}

fn with_noise(quantities: impl IntoIterator<Item = Quantity>, random: &mut impl Rng) -> Reading {
    let noisy = |(name, value, noise): Quantity| (name.to_owned(), value + noise * normal(random));
    quantities.into_iter().map(noisy).collect()
}

/// A standard normal deviate.
pub fn normal(random: &mut impl Rng) -> f64 {
    let radius = (-2.0 * (1.0 - random.random::<f64>()).ln()).sqrt();
    radius * (std::f64::consts::TAU * random.random::<f64>()).cos()
}
