//! The STV2216's sequences. It powers up running and unblanked.

use super::{Draft, Reading, RegisterMap, Sequences, Timing};

/// The bus may bypass the soft start, so the line stage must have run down before it is restarted.
const LEAST_OFF: Timing = Timing { key: "least_off_ms", default: 500, bounds: 100..=10_000 };
/// The chip does not say when its scan and its cut-off loop have settled.
const UNBLANK: Timing = Timing { key: "unblank_ms", default: 300, bounds: 50..=60_000 };

/// By `circuit_id`, from 1. A part that acknowledges a read and then sends nothing reads as 3.
const SIBLINGS: [&str; 3] = ["an STV2112B", "an STV2116A", "an STV2118B, or a chip with no status"];

pub(super) struct Stv2216;

impl Sequences for Stv2216 {
    /// hout_safety stays as last sent: restarting the line drive may bypass its soft start.
    fn load(&self, draft: &mut Draft) {
        // Other chips answer at this address.
        draft.check();
        draft.stage(&[("mute", 1), ("rgb_blanking", 1)]);
        draft.write_all(&["mute", "rgb_blanking"]);
    }

    /// The time off counts from the load: after an unseen dip, it is the load that stops the drive.
    fn bring_up(&self, draft: &mut Draft) {
        self.load(draft);
        if draft.is_on("hout_safety") {
            draft.watch(&LEAST_OFF);
        }
        draft.send(&[("hout_safety", 0)]);
    }

    fn resume(&self, draft: &mut Draft) {
        self.load(draft);
    }

    fn show(&self, draft: &mut Draft) {
        draft.watch(&UNBLANK);
        draft.send(&[("rgb_blanking", 0)]);
        draft.send(&[("mute", 0)]);
    }

    fn switch_off(&self, draft: &mut Draft) {
        draft.stage_outputs_off();
        draft.write(&["mute", "rgb_blanking", "hout_safety"]);
    }

    fn wind_down(&self, _draft: &mut Draft) {}

    fn timings(&self) -> &'static [Timing] {
        &[LEAST_OFF, UNBLANK]
    }

    fn other_part(&self, map: &RegisterMap, reading: &Reading) -> Option<&'static str> {
        SIBLINGS.get(map.status_code("circuit_id", reading).checked_sub(1)? as usize).copied()
    }
}
