//! A simulated STV2162.

use std::time::Duration;

use super::model::{Core, Model, pack};

const POWER_ON_RESET: u8 = 0x80;
/// The datasheet gives no version; this stands in for one.
const VERSION: u8 = 1;
const FULL_COUNT: u32 = 511;
const MILLION: u32 = 1_000_000;
/// Seven fields at 100 Hz.
const IDENTIFICATION: Duration = Duration::from_millis(70);

pub(super) struct Stv2162;

impl Model for Stv2162 {
    fn address(&self) -> u8 {
        0x8c >> 1
    }

    /// No power-on values are published, so it holds a junk pattern, but is in standby.
    fn power_on(&self, core: &mut Core) {
        core.registers = vec![0x2a; 0x18];
        core.registers[0x00] &= 0x0f;
        core.latched = POWER_ON_RESET;
    }

    fn written(&self, core: &mut Core, register: usize) {
        if register == 0x00 && !core.bit(0x00, 4) {
            core.tripped = false;
        }
    }

    fn sense(&self, core: &mut Core) {
        if !self.drives_tube(core) || core.bit(0x15, 7) {
            core.counters = None;
        }
        let is_in_range = core.lock_range.contains(&(core.registers[0x00] & 0x0f));
        core.in_range_since = is_in_range.then(|| core.in_range_since.unwrap_or(core.now));
    }

    /// A stand-in for the loop. Once the tube is warm, each counter runs towards a level that rises
    /// with its gun's cut-off and falls with the screen grid. Blue's cut-off is fixed.
    fn run_for(&self, core: &mut Core, time: Duration) {
        let is_stopped = core.bit(0x15, 7) || core.bit(0x16, 6);
        let Some(lit) = core.lit_since.filter(|_| core.warm() && !is_stopped) else { return };
        let time = time.min(core.now - lit - core.warm_up);
        // The whole range takes as long as the warm-up did, and at most a count a field.
        let full_run = core.warm_up.clamp(Duration::from_millis(1), Duration::from_millis(5110));
        let reach = (time.div_duration_f64(full_run) * f64::from(FULL_COUNT * MILLION)) as u32;
        let cutoffs = [core.registers[0x13] & 0x3f, core.registers[0x14] & 0x3f, 32];
        let mut counters = core.counters.unwrap_or([FULL_COUNT * MILLION; 3]);
        for (counter, cutoff) in counters.iter_mut().zip(cutoffs) {
            let level = (225 + u32::from(cutoff)).saturating_add_signed(-3 * core.screen_grid);
            let level = level.min(FULL_COUNT) * MILLION;
            *counter = level.clamp(counter.saturating_sub(reach), counter.saturating_add(reach));
        }
        if core.counters.is_some() || counters.iter().any(|&each| each < FULL_COUNT * MILLION) {
            core.counters = Some(counters);
        }
    }

    /// How the reset flag clears is not published. Here a read clears it, which is the hardest
    /// case for the server: it is shown only once.
    fn status(&self, core: &mut Core) -> Option<Vec<u8>> {
        let in_phase = core.in_range_since.filter(|_| core.line_locked());
        let flags = std::mem::take(&mut core.latched)
            | pack(&[
                core.tripped,
                in_phase.is_some_and(|since| core.now - since >= IDENTIFICATION),
                !core.signal.field_50hz,
                core.field_locked(),
                core.counters.is_none(),
                !core.signal.horizontal,
                in_phase.is_some(),
            ]);
        let at_rest = if self.drives_tube(core) { FULL_COUNT } else { 0 };
        let counters = core.counters.map_or([at_rest; 3], |all| all.map(|each| each / MILLION));
        let low_bits = pack(&counters.map(|counter| counter & 1 == 1));
        let [red, green, blue] = counters.map(|counter| (counter >> 1) as u8);
        Some(vec![flags, low_bits << 5 | VERSION, red, green, blue])
    }

    fn outputs_on(&self, core: &Core) -> bool {
        core.bit(0x00, 4) && !core.tripped
    }

    fn drives_tube(&self, core: &Core) -> bool {
        self.outputs_on(core) && core.bit(0x00, 5)
    }
}
