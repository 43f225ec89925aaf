//! What a simulated chip is made of.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

/// How long the loops take to lock once they have sync. The datasheets give no figure.
const LOCK_TIME: Duration = Duration::from_millis(40);

/// The sync at a chip's inputs.
#[derive(Clone, Copy, Debug, Hash)]
pub struct Signal {
    /// Line sync is present.
    pub horizontal: bool,
    /// Field sync is present.
    pub vertical: bool,
    /// Field sync is mixed into the line sync.
    pub composite: bool,
    /// The line sync is negative.
    pub horizontal_negative: bool,
    /// The field sync is negative.
    pub vertical_negative: bool,
    /// The field rate is 50 Hz, not 60 Hz.
    pub field_50hz: bool,
}

/// The state that every chip has, and its surroundings.
#[derive(Clone, Hash)]
pub(super) struct Core {
    pub now: Instant,
    pub registers: Vec<u8>,
    pub tripped: bool,
    /// Status bits that stay set until something clears them.
    pub latched: u8,
    /// Since when the tube has been driven.
    pub lit_since: Option<Instant>,
    pub signal: Signal,
    pub signal_since: Instant,
    pub warm_up: Duration,
    /// From -100, far too low, to 100, far too high.
    pub screen_grid: i32,
    /// The cut-off loop's counters, in millionths of a count, once one of them has moved.
    pub counters: Option<[u32; 3]>,
    /// The codes of the line oscillator at which it can lock, and since when it has had one.
    pub lock_range: RangeInclusive<u8>,
    pub in_range_since: Option<Instant>,
    pub circuit_id: u8,
}

impl Core {
    pub fn new(now: Instant) -> Self {
        Self {
            now,
            registers: Vec::new(),
            tripped: false,
            latched: 0,
            lit_since: None,
            signal: Signal {
                horizontal: true,
                vertical: true,
                composite: false,
                horizontal_negative: false,
                vertical_negative: false,
                field_50hz: false,
            },
            signal_since: now,
            warm_up: Duration::from_millis(200),
            screen_grid: 0,
            counters: None,
            lock_range: 6..=12,
            in_range_since: None,
            circuit_id: 0,
        }
    }

    pub fn bit(&self, register: usize, bit: u8) -> bool {
        self.registers[register] >> bit & 1 == 1
    }

    pub fn line_locked(&self) -> bool {
        self.signal.horizontal && self.now - self.signal_since >= LOCK_TIME
    }

    pub fn field_locked(&self) -> bool {
        self.signal.vertical && self.now - self.signal_since >= LOCK_TIME
    }

    pub fn warm(&self) -> bool {
        self.lit_since.is_some_and(|since| self.now - since >= self.warm_up)
    }
}

/// Packs flags into a byte, the first into the highest of the bits used.
pub(super) fn pack(flags: &[bool]) -> u8 {
    flags.iter().fold(0, |byte, &flag| byte << 1 | u8::from(flag))
}

/// What sets one type of chip apart.
pub(super) trait Model: Sync {
    fn address(&self) -> u8;

    /// Fills the registers as the supply comes up.
    fn power_on(&self, core: &mut Core);

    /// The subaddress bits that the chip decodes.
    fn subaddress_mask(&self) -> u8 {
        0x1f
    }

    fn auto_increments(&self) -> bool {
        false
    }

    /// Acts on a register that has just been latched.
    fn written(&self, _core: &mut Core, _register: usize) {}

    /// Acts on the signal at its inputs.
    fn sense(&self, _core: &mut Core) {}

    /// Acts on the time that has just passed.
    fn run_for(&self, _core: &mut Core, _time: Duration) {}

    /// The bytes that a read returns, or nothing if the chip does not answer reads.
    fn status(&self, core: &mut Core) -> Option<Vec<u8>>;

    /// Whether any output that Stop switches off is on.
    fn outputs_on(&self, core: &Core) -> bool;

    /// Whether the tube is being driven, which is when it warms up.
    fn drives_tube(&self, core: &Core) -> bool {
        self.outputs_on(core)
    }
}
