//! The B+ supply, on the two chips that regulate one.

use rand::{Rng, RngExt};

use crate::chip::Settings;

pub(super) struct Supply {
    control: &'static str,
    volts_at_zero: f64,
    volts_for_a_code: f64,
}

impl Supply {
    pub fn new(chip: &str, random: &mut impl Rng) -> Option<Self> {
        let (control, volts_at_zero) = match chip {
            "stv6888" => ("b_ref", 60.0),
            "stv2162" => ("s_voltage", 110.0),
            _ => return None,
        };
        // The resistors that feed B+ back to the chip have a tolerance.
        let scale = random.random_range(0.97..1.03);
        Some(Self { control, volts_at_zero: scale * volts_at_zero, volts_for_a_code: scale * 0.5 })
    }

    pub fn volts(&self, settings: &Settings) -> Option<f64> {
        Some(self.volts_at_zero + self.volts_for_a_code * f64::from(*settings.get(self.control)?))
    }
}
