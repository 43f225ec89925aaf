//! The CXA1870S's sequences. The bus cannot stop its line drive, so the high voltage stays on. A
//! running ramp is therefore left running: without it, a raised screen grid would burn a line.

use crtbench_proto::v1::G2Advice;

use super::timing::{self, Timing, WARM_UP};
use super::{Code, Draft, G2Method, Protection, Reading, RegisterMap, Sequences, Wait};

/// Nine fields, since `ik_stable` is also true before the loop has measured anything.
const TIMINGS: [Timing; 2] = [WARM_UP, timing::steady(150)];

const GUNS_ON: [(&str, Code); 3] = [("r_on", 1), ("g_on", 1), ("b_on", 1)];

static G2: G2Method = G2Method {
    set_up: &[&[("black", 1)], &GUNS_ON],
    needs: &[("pix_on", 1)],
    advise,
    is_one_sided: true,
};

fn advise(map: &RegisterMap, reading: &Reading) -> Option<G2Advice> {
    Some(if map.flag("ik_stable", reading) { G2Advice::There } else { G2Advice::Up })
}

pub(super) struct Cxa1870s;

impl Sequences for Cxa1870s {
    /// The picture goes first, in case the ramp is to be sent as off.
    fn load(&self, draft: &mut Draft) {
        draft.stage_outputs_off();
        draft.write_all(&["pix_on", "v_on"]);
    }

    fn bring_up(&self, draft: &mut Draft) {
        self.load(draft);
        draft.check();
        draft.send(&[("v_on", 1)]);
        // Muting would also stop the cut-off pulses, so the wait is behind `black`.
        draft.send(&[("black", 1)]);
        draft.send(&[&[("pix_on", 1)], &GUNS_ON[..]].concat());
    }

    fn resume(&self, draft: &mut Draft) {
        draft.stage(&[&[("black", 1), ("pix_on", 1)], &GUNS_ON[..]].concat());
        draft.write_all(&["v_on", "black"]);
    }

    /// After an unseen dip the ramp is off, and the flag would then ask for ever more G2.
    fn before_borrow(&self, draft: &mut Draft) {
        draft.write(&["v_on"]);
    }

    fn blanks_with(&self) -> Option<&'static str> {
        Some("black")
    }

    fn show(&self, draft: &mut Draft) {
        draft.wait(Wait {
            flags: &["ik_stable"],
            until: true,
            within: draft.time(&WARM_UP),
            hint: "check the heater. To set the screen grid, run `crtbench start DEVICE \
                   --service` and then `crtbench g2 DEVICE`",
        });
        draft.send(&[("black", 0)]);
    }

    fn switch_off(&self, draft: &mut Draft) {
        draft.stage_outputs_off();
        draft.write(&["pix_on"]);
    }

    fn wind_down(&self, _draft: &mut Draft) {}

    fn protection(&self) -> Option<Protection> {
        Some(Protection { flag: "x_ray_alarm", resettable: false })
    }

    fn stop_note(&self) -> &'static str {
        "the bus cannot stop the CXA1870S's line drive, so the high voltage may still be on, and \
         the vertical scan is left as it was"
    }

    fn timings(&self) -> &'static [Timing] {
        &TIMINGS
    }

    fn g2_method(&self) -> Option<&'static G2Method> {
        Some(&G2)
    }
}
