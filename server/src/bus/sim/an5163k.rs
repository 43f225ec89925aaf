//! A simulated AN5163K.

use super::model::{Core, Model};

pub(super) struct An5163k;

impl Model for An5163k {
    fn address(&self) -> u8 {
        0x8a >> 1
    }

    fn power_on(&self, core: &mut Core) {
        core.registers = vec![
            0x41, 0x41, 0x81, 0x41, 0x41, 0x81, 0x81, 0x81, 0x81, 0x81, 0x09, 0x09, 0x09, 0x01,
        ];
    }

    fn status(&self, _core: &mut Core) -> Option<Vec<u8>> {
        None
    }

    fn outputs_on(&self, core: &Core) -> bool {
        let (brightness, contrast) = (core.registers[0x02], core.registers[0x03]);
        brightness != 0 || contrast != 0
    }
}
