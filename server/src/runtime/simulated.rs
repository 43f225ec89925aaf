//! The tube in front of a simulated chip.

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::Identity;
use crate::chip::Settings;
use crate::tube::{Reading, Tube};

impl Identity {
    /// [`Self::tube_in_mode`], with no mode selected.
    pub fn tube(&self, unit: &str) -> Option<(Tube, Settings)> {
        self.tube_in_mode(unit, "")
    }

    /// This unit's tube in a video mode, and what the chip really holds. Nothing if the chip is real.
    pub fn tube_in_mode(&self, unit: &str, mode: &str) -> Option<(Tube, Settings)> {
        let (chip, seen) = (self.chassis.chip, self.sim.as_ref()?.inspect());
        let fields = chip.map.controls.iter();
        let codes = fields.map(|field| (field.name.clone(), field.decode(&seen.registers)));
        Some((Tube::in_mode(chip, unit, mode).after(&seen.recent_writes), codes.collect()))
    }

    /// [`Self::simulated_reading_in_mode`], with no mode selected.
    pub fn simulated_reading(&self, unit: &str) -> Option<Reading> {
        self.simulated_reading_in_mode(unit, "")
    }

    /// One reading of the simulated meter, with fresh noise.
    pub fn simulated_reading_in_mode(&self, unit: &str, mode: &str) -> Option<Reading> {
        let (tube, settings) = self.tube_in_mode(unit, mode)?;
        Some(tube.read(&settings, &mut StdRng::seed_from_u64(getrandom::u64().ok()?)))
    }

    /// The same on a grey from 0 to 1, whose x, y and Y it gives as well.
    pub(crate) fn simulated_reading_on_grey(
        &self,
        unit: &str,
        mode: &str,
        grey: f64,
    ) -> Option<Reading> {
        let (tube, settings) = self.tube_in_mode(unit, mode)?;
        let mut random = StdRng::seed_from_u64(getrandom::u64().ok()?);
        let mut reading = tube.read(&settings, &mut random);
        reading.extend(tube.read_grey(&settings, grey, &mut random));
        Some(reading)
    }
}
