//! A simulated CXA1870S.

use std::time::Duration;

use super::model::{Core, Model, pack};

const FIELD: Duration = Duration::from_millis(17);
/// Below this screen grid, the loop runs out of range before the guns draw enough.
const LOWEST_GRID: i32 = -10;

pub(super) struct Cxa1870s;

impl Model for Cxa1870s {
    fn address(&self) -> u8 {
        0x88 >> 1
    }

    fn power_on(&self, core: &mut Core) {
        core.registers = vec![0; 0x10];
    }

    fn subaddress_mask(&self) -> u8 {
        0x0f
    }

    fn status(&self, core: &mut Core) -> Option<Vec<u8>> {
        let loop_open = core.registers[0x0c] & 0x03 == 0x03;
        let locked = core.line_locked() && !loop_open;
        // Nothing has discharged the hold capacitors before the first field.
        let is_unmeasured = core.lit_since.is_some_and(|since| core.now - since < FIELD);
        let is_stable = is_unmeasured || (core.warm() && core.screen_grid >= LOWEST_GRID);
        Some(vec![pack(&[locked, !is_stable, !locked, core.tripped]) << 4])
    }

    /// The picture: the ramp alone does not count, since Stop leaves it running.
    fn outputs_on(&self, core: &Core) -> bool {
        core.bit(0x0c, 3) && core.bit(0x07, 7)
    }

    /// The cut-off pulses need the ramp, the picture and all three guns.
    fn drives_tube(&self, core: &Core) -> bool {
        self.outputs_on(core) && core.registers[0x07] & 0xf0 == 0xf0 && !core.tripped
    }
}
