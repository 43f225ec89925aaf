//! A simulated STV2216.

use super::model::{Core, Model, pack};

pub(super) struct Stv2216;

impl Model for Stv2216 {
    fn address(&self) -> u8 {
        0x8a >> 1
    }

    fn power_on(&self, core: &mut Core) {
        core.registers = vec![
            0x10, 0x20, 0x10, 0x20, 0x20, 0x20, 0x20, 0x20, 0x24, //
            0x20, 0x06, 0x20, 0x20, 0x04, 0x00, 0x20, 0x00, 0x00,
        ];
    }

    /// The signal is taken to be PAL at 50 Hz and NTSC at 60 Hz.
    fn status(&self, core: &mut Core) -> Option<Vec<u8>> {
        let (video, pal) = (core.line_locked(), core.signal.field_50hz);
        let standard = match (video, core.registers[0x0a] & 0x07, pal) {
            (true, 0 | 6 | 7, true) => 0b111,
            (true, 1, true) => 0b011,
            (true, 2, false) => 0b110,
            (true, 3 | 6 | 7, false) => 0b010,
            _ => 0b000,
        };
        let field_50hz = match core.registers[0x0d] >> 3 & 0x03 {
            0b01 => false,
            0b10 => true,
            _ => pal || !video,
        };
        let flags = pack(&[!core.bit(0x0a, 4), !video, field_50hz]);
        Some(vec![core.circuit_id << 6 | standard << 3 | flags])
    }

    /// The picture: the line drive alone does not count, since a load leaves it as it was.
    fn outputs_on(&self, core: &Core) -> bool {
        !core.bit(0x0d, 5) && !core.bit(0x02, 5)
    }
}
