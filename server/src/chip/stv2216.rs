//! The STV2216's sequences. It powers up running and unblanked.

use super::{Draft, Sequences};

pub(super) struct Stv2216;

impl Sequences for Stv2216 {
    /// hout_safety stays as last sent: restarting the line drive may bypass its soft start.
    fn load(&self, draft: &mut Draft) {
        draft.stage(&[("mute", 1), ("rgb_blanking", 1)]);
        draft.write_all(&["mute", "rgb_blanking"]);
    }

    fn start(&self, draft: &mut Draft) {
        draft.send(&[("hout_safety", 0)]);
        draft.send(&[("rgb_blanking", 0)]);
        draft.send(&[("mute", 0)]);
    }

    fn switch_off(&self, draft: &mut Draft) {
        draft.stage_outputs_off();
        draft.write(&["mute", "rgb_blanking", "hout_safety"]);
    }

    fn wind_down(&self, _draft: &mut Draft) {}
}
