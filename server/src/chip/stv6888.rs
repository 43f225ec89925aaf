//! The STV6888's sequences. It drives the line stage and the B+ converter of a monitor.

use super::timing::{self, SOFT_START, Timing};
use super::{Draft, Protection, Sequences, Wait};

/// Polarity first: at its power-on value, a P-MOS board has its B+ switch held fully on.
const POWER_STAGE: [&str; 4] = ["b_out_pol", "b_out_ph", "h_duty", "b_ref"];
/// From switching the line drive off until the high voltage has gone.
const SOFT_STOP: Timing = Timing { key: "soft_stop_ms", default: 200, bounds: 50..=2000 };
/// More than one frame at the slowest rate, 35 Hz.
const FRAME: Timing = Timing { key: "frame_ms", default: 50, bounds: 30..=200 };
const LOCK: Timing = Timing { key: "lock_ms", default: 3000, bounds: 100..=60_000 };
const TIMINGS: [Timing; 5] = [SOFT_START, LOCK, timing::steady(60), SOFT_STOP, FRAME];

pub(super) struct Stv6888;

impl Sequences for Stv6888 {
    fn load(&self, draft: &mut Draft) {
        draft.stage_outputs_off();
        draft.write_all(&[&["hb_out_en"], &POWER_STAGE[..]].concat());
    }

    fn bring_up(&self, draft: &mut Draft) {
        self.load(draft);
        draft.check();
        draft.send(&[("v_out_en", 1)]);
        draft.send(&[("hb_out_en", 1)]);
    }

    fn resume(&self, draft: &mut Draft) {
        draft.stage(&[("blank_mode", 1)]);
        draft.write_all(&POWER_STAGE);
    }

    fn check_protection(&self, draft: &mut Draft) {
        draft.watch(&SOFT_START);
    }

    fn timings(&self) -> &'static [Timing] {
        &TIMINGS
    }

    fn show(&self, draft: &mut Draft) {
        draft.wait(Wait {
            flags: &["h_locked", "v_locked"],
            until: true,
            within: draft.time(&LOCK),
            hint: "check the sync signals with DetectSync, or run without them by `crtbench start \
                   DEVICE --service`",
        });
        draft.send(&[("blank_mode", 0)]);
    }

    /// Blanking alone would carry `hb_out_en`, and start a drive that an unseen reset had stopped.
    fn stop(&self, draft: &mut Draft) {
        draft.send(&[("blank_mode", 1), ("hb_out_en", 0)]);
        draft.write(&["b_out_pol"]);
        // The vertical ramp outlasts the high voltage, so that the beam never rests on one line.
        draft.pause(&SOFT_STOP);
        draft.send(&[("v_out_en", 0)]);
    }

    /// The level at which the B+ drive rests follows its polarity, which a reset may have lost.
    fn switch_off(&self, draft: &mut Draft) {
        draft.stage_outputs_off();
        draft.write(&["hb_out_en", "b_out_pol"]);
    }

    fn wiring(&self) -> &'static [&'static str] {
        &["b_out_pol"]
    }

    /// A supply dip resets every register, and can fall between two polls.
    fn before_enable(&self, draft: &mut Draft) {
        if draft.is_on("hb_out_en") {
            draft.write_as_guard(&POWER_STAGE);
        }
    }

    fn protection(&self) -> Option<Protection> {
        Some(Protection { flag: "x_ray_alarm", resettable: true })
    }

    fn clear_latch(&self, draft: &mut Draft) {
        draft.strobe("x_ray_reset");
        draft.wait(Wait {
            flags: &["x_ray_alarm"],
            until: false,
            within: draft.time(&FRAME),
            hint: "the X-ray input is still above its threshold",
        });
    }

    fn procedure(&self, name: &str, draft: &mut Draft) -> bool {
        if name != "detect_sync" {
            return false;
        }
        draft.strobe("s_det_reset");
        draft.pause(&FRAME);
        draft.check();
        true
    }
}
