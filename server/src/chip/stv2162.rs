//! The STV2162's sequences. It switches a television's main supply and sets its B+.

use std::time::Duration;

use super::{Draft, Protection, Sequences, Wait};

/// The real time depends on a capacitor on the board.
const SOFT_START: Duration = Duration::from_millis(200);

pub(super) struct Stv2162;

impl Sequences for Stv2162 {
    /// Standby goes first: in ascending order, a running image would switch on before B+ is set.
    fn load(&self, draft: &mut Draft) {
        // Standby clears the overload latch, so look at it first.
        draft.check();
        draft.stage_outputs_off();
        draft.write_all(&["vid_off", "s_on"]);
    }

    fn start(&self, draft: &mut Draft) {
        self.load(draft);
        draft.send(&[("s_on", 1)]);
        draft.pause(SOFT_START);
        draft.send(&[("vid_act", 1)]);
        draft.wait(Wait {
            flags: &["tube_cold"],
            until: false,
            within: Duration::from_secs(30),
            hint: "check the heater and the screen grid, and that res_cut and dis_cut are off",
        });
        draft.send(&[("vid_off", 0)]);
    }

    fn stop(&self, draft: &mut Draft) {
        draft.send(&[("vid_off", 1)]);
        draft.send(&[("vid_act", 0)]);
        draft.send(&[("s_on", 0)]);
    }

    fn switch_off(&self, draft: &mut Draft) {
        draft.check();
        draft.stage_outputs_off();
        draft.write(&["vid_off", "s_on"]);
    }

    /// After a reset, s_on would start the supply with whatever B+ the latches now hold.
    fn before_enable(&self, draft: &mut Draft) {
        draft.check();
    }

    fn protection(&self) -> Option<Protection> {
        Some(Protection { flag: "overload", resettable: true })
    }

    /// Standby has already cleared it.
    fn clear_latch(&self, draft: &mut Draft) {
        draft.wait(Wait {
            flags: &["overload"],
            until: false,
            within: SOFT_START,
            hint: "the chip reports an overload even in standby",
        });
    }

    fn reset_flag(&self) -> Option<&'static str> {
        Some("pon_reset")
    }
}
