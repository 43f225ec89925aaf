//! The AN5163K's sequences. It has no status, no blanking and no drive switch, so
//! "stopped" can only mean a dark screen.

use super::{Draft, Sequences};

const LEVELS: [&str; 2] = ["contrast", "brightness"];

pub(super) struct An5163k;

impl Sequences for An5163k {
    fn load(&self, draft: &mut Draft) {
        draft.stage_outputs_off();
        draft.write_all(&LEVELS);
    }

    fn bring_up(&self, _draft: &mut Draft) {}

    fn show(&self, draft: &mut Draft) {
        draft.send_held();
    }

    fn switch_off(&self, draft: &mut Draft) {
        draft.stage_outputs_off();
        draft.write(&LEVELS);
    }

    fn wind_down(&self, _draft: &mut Draft) {}

    fn always_on(&self) -> bool {
        true
    }

    fn stop_note(&self) -> &'static str {
        "the AN5163K has no output switch: contrast and brightness are at 0 until Start, \
         but the deflection and the high voltage are still on"
    }
}
