//! The tube in front of a simulated chip.

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::Identity;
use crate::chip::Settings;
use crate::tube::{Reading, Tube};

impl Identity {
    /// This unit's tube, and what the chip really holds. Nothing if the chip is real.
    pub fn tube(&self, unit: &str) -> Option<(Tube, Settings)> {
        let (chip, seen) = (self.chassis.chip, self.sim.as_ref()?.inspect());
        let codes = chip
            .map
            .controls
            .iter()
            .map(|field| (field.name.clone(), field.decode(&seen.registers)));
        Some((Tube::of_unit(chip, unit).after(&seen.recent_writes), codes.collect()))
    }

    /// One reading of the simulated meter, with fresh noise.
    pub fn simulated_reading(&self, unit: &str) -> Option<Reading> {
        let (tube, settings) = self.tube(unit)?;
        Some(tube.read(&settings, &mut StdRng::seed_from_u64(getrandom::u64().ok()?)))
    }
}
