//! A simulated CXA1870S.

use super::model::{Core, Model, pack};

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
        Some(vec![pack(&[locked, !core.warm(), !locked, core.tripped]) << 4])
    }

    fn outputs_on(&self, core: &Core) -> bool {
        core.bit(0x0c, 3)
    }

    /// The cut-off pulses need the ramp, the picture and all three guns.
    fn drives_tube(&self, core: &Core) -> bool {
        self.outputs_on(core) && core.registers[0x07] & 0xf0 == 0xf0 && !core.tripped
    }
}
