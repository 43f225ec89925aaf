//! A simulated STV6888.

use super::model::{Core, Model, pack};

const X_RAY_RESET: u8 = 0x80;
const SYNC_DETECT_RESET: u8 = 0x10;

pub(super) struct Stv6888;

impl Model for Stv6888 {
    fn address(&self) -> u8 {
        0x8c >> 1
    }

    fn power_on(&self, core: &mut Core) {
        core.registers = vec![
            0x00, 0x80, 0x00, 0x40, 0x00, 0x00, 0x00, 0x40, 0x40, 0x40, 0x40, 0x00, //
            0x40, 0x40, 0x40, 0x40, 0x80, 0x40, 0x40, 0x00, 0x00, 0x40, 0x63, 0x01,
        ];
    }

    fn auto_increments(&self) -> bool {
        true
    }

    fn written(&self, core: &mut Core, _register: usize) {
        let switches = core.registers[0x16];
        if switches & X_RAY_RESET != 0 {
            core.tripped = false;
        }
        if switches & SYNC_DETECT_RESET != 0 {
            core.latched = 0;
        }
        core.registers[0x16] &= !(X_RAY_RESET | SYNC_DETECT_RESET);
    }

    fn sense(&self, core: &mut Core) {
        let sync = core.signal;
        let extracted = sync.horizontal && sync.vertical && sync.composite;
        core.latched |= pack(&[extracted, sync.horizontal, sync.vertical && !sync.composite]);
    }

    fn status(&self, core: &mut Core) -> Option<Vec<u8>> {
        let (automatic, separate_selected) = (core.bit(0x16, 6), core.bit(0x16, 5));
        let right_input = automatic || separate_selected != core.signal.composite;
        let live = pack(&[
            !core.line_locked(),
            !(core.field_locked() && right_input),
            core.tripped,
            core.signal.horizontal_negative,
            core.signal.vertical_negative,
        ]);
        Some(vec![live << 3 | core.latched])
    }

    fn outputs_on(&self, core: &Core) -> bool {
        (core.bit(0x17, 2) && !core.tripped) || core.bit(0x17, 1)
    }
}
