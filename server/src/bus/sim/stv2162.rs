//! A simulated STV2162.

use super::model::{Core, Model, pack};

const POWER_ON_RESET: u8 = 0x80;
/// The datasheet gives no version; this stands in for one.
const VERSION: u8 = 1;

pub(super) struct Stv2162;

impl Model for Stv2162 {
    fn address(&self) -> u8 {
        0x8c >> 1
    }

    /// No power-on values are published, so all but the standby register hold a junk pattern.
    fn power_on(&self, core: &mut Core) {
        core.registers = vec![0x2a; 0x18];
        core.registers[0x00] = 0;
        core.latched = POWER_ON_RESET;
    }

    fn written(&self, core: &mut Core, register: usize) {
        if register == 0x00 && !core.bit(0x00, 4) {
            core.tripped = false;
        }
    }

    /// How the reset flag clears is not published. Here a read clears it, which is the hardest
    /// case for the server: it is shown only once.
    fn status(&self, core: &mut Core) -> Option<Vec<u8>> {
        let locked = core.line_locked();
        let flags = std::mem::take(&mut core.latched)
            | pack(&[
                core.tripped,
                locked,
                !core.signal.field_50hz,
                core.field_locked(),
                !core.warm(),
                !core.signal.horizontal,
                locked,
            ]);
        // A stand-in for the loop: each counter follows its gun's cut-off, and blue's is fixed.
        let cutoffs = [core.registers[0x13] & 0x3f, core.registers[0x14] & 0x3f, 32];
        let counters = cutoffs.map(|cutoff| if core.warm() { 225 + u16::from(cutoff) } else { 0 });
        let low_bits = pack(&counters.map(|counter| counter & 1 == 1));
        let [red, green, blue] = counters.map(|counter| (counter >> 1) as u8);
        Some(vec![flags, low_bits << 5 | VERSION, red, green, blue])
    }

    fn outputs_on(&self, core: &Core) -> bool {
        core.bit(0x00, 4) && !core.tripped
    }

    fn drives_tube(&self, core: &Core) -> bool {
        let (video_active, loop_reset) = (core.bit(0x00, 5), core.bit(0x15, 7));
        // A frozen loop never makes the first count that shows the tube to be warm.
        let frozen_cold = core.bit(0x16, 6) && !core.warm();
        self.outputs_on(core) && video_active && !loop_reset && !frozen_cold
    }
}
