//! The STV2162's sequences. It switches a television's main supply and sets its B+.

use std::ops::RangeInclusive;

use crtbench_proto::v1::G2Advice;

use super::timing::{self, SOFT_START, Timing, WARM_UP};
use super::{
    Chassis, Code, Draft, G2Method, Protection, REGULATING, Reading, RegisterMap, Sequences,
    VcoMethod, Wait,
};

/// How long standby is given to clear the overload latch.
const RESET: Timing = Timing { key: "reset_ms", default: 200, bounds: 50..=1000 };
/// `vid_id` needs seven fields, which are 140 ms of a 50 Hz signal.
const VCO_DWELL: Timing = Timing { key: "vco_dwell_ms", default: 200, bounds: 150..=5000 };
const TIMINGS: [Timing; 5] = [SOFT_START, WARM_UP, timing::steady(300), RESET, VCO_DWELL];

const COUNTERS: [&str; 3] = ["r_cutoff_counter", "g_cutoff_counter", "b_cutoff_counter"];
/// Where the counters should be centred. The datasheet gives no target.
const G2_RIGHT: RangeInclusive<Code> = 224..=288;
/// Counters that are further apart than this leave no G2 at which all three can regulate well.
const WIDEST_SPREAD: Code = 448;

static G2: G2Method = G2Method {
    set_up: &[&[("dis_cut", 0), ("fuf", 1), ("res_cut", 1)], &[("res_cut", 0)]],
    needs: &[],
    advise,
    is_one_sided: false,
};

/// A counter falls as its gun draws current, so high counters mean a low G2.
fn advise(map: &RegisterMap, reading: &Reading) -> Option<G2Advice> {
    let mut counts = COUNTERS.map(|name| map.status_code(name, reading));
    counts.sort_unstable();
    let [lowest, _, highest] = counts;
    Some(match lowest.midpoint(highest) {
        _ if map.flag("tube_cold", reading) => G2Advice::Up,
        _ if highest - lowest > WIDEST_SPREAD => return None,
        middle if middle > *G2_RIGHT.end() || highest > *REGULATING.end() => G2Advice::Up,
        middle if middle < *G2_RIGHT.start() || lowest < *REGULATING.start() => G2Advice::Down,
        _ => G2Advice::There,
    })
}

pub(super) struct Stv2162;

impl Sequences for Stv2162 {
    /// Standby goes first: in ascending order, a running image would switch on before B+ is set.
    fn load(&self, draft: &mut Draft) {
        // Standby clears the overload latch, so look at it first.
        draft.check();
        draft.stage_outputs_off();
        draft.write_all(&["vid_off", "s_on"]);
    }

    fn bring_up(&self, draft: &mut Draft) {
        self.load(draft);
        draft.send(&[("s_on", 1)]);
        draft.watch(&SOFT_START);
        draft.send(&[("vid_act", 1)]);
    }

    /// `tube_cold` clears at the first count of any gun, so the wait is also for the counters.
    fn show(&self, draft: &mut Draft) {
        draft.wait(Wait {
            flags: &["tube_cold"],
            until: false,
            within: draft.time(&WARM_UP),
            hint: "check the heater, and that res_cut and dis_cut are off. To set the screen grid, \
                   run `crtbench start DEVICE --service` and then `crtbench g2 DEVICE`",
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
            within: draft.time(&RESET),
            hint: "the chip reports an overload even in standby",
        });
    }

    fn reset_flag(&self) -> Option<&'static str> {
        Some("pon_reset")
    }

    fn timings(&self) -> &'static [Timing] {
        &TIMINGS
    }

    fn counters(&self) -> &'static [&'static str] {
        &COUNTERS
    }

    fn g2_method(&self) -> Option<&'static G2Method> {
        Some(&G2)
    }

    fn vco_method(&self, chassis: &Chassis) -> Option<VcoMethod> {
        let dwell = chassis.time(&VCO_DWELL);
        Some(VcoMethod { field: "h_vco", flags: &["vid_id", "sync_vid"], dwell })
    }
}
