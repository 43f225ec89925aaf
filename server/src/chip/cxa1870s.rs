//! The CXA1870S's sequences. The bus can stop its vertical ramp, but not its line drive.

use std::time::Duration;

use super::{Draft, Protection, Sequences, Wait};

/// The picture goes before the ramp, so that the beam never rests on one line.
const OUTPUTS: [&str; 2] = ["pix_on", "v_on"];

pub(super) struct Cxa1870s;

impl Sequences for Cxa1870s {
    fn load(&self, draft: &mut Draft) {
        draft.stage_outputs_off();
        draft.write_all(&OUTPUTS);
    }

    fn start(&self, draft: &mut Draft) {
        self.load(draft);
        draft.check();
        draft.send(&[("v_on", 1)]);
        // Muting would also stop the cut-off pulses, so the wait is behind `black`.
        draft.send(&[("black", 1)]);
        draft.send(&[("pix_on", 1), ("r_on", 1), ("g_on", 1), ("b_on", 1)]);
        draft.wait(Wait {
            flags: &["ik_stable"],
            until: true,
            within: Duration::from_secs(30),
            hint: "check the heater and the screen grid",
        });
        draft.send(&[("black", 0)]);
    }

    fn switch_off(&self, draft: &mut Draft) {
        draft.stage_outputs_off();
        draft.write(&OUTPUTS);
    }

    fn wind_down(&self, _draft: &mut Draft) {}

    fn protection(&self) -> Option<Protection> {
        Some(Protection { flag: "x_ray_alarm", resettable: false })
    }

    fn stop_note(&self) -> &'static str {
        "the bus cannot stop the CXA1870S's line drive, so the high voltage may still be on"
    }
}
