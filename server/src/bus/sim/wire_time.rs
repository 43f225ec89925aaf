//! Makes simulated transactions take real time.

use std::num::NonZeroU64;
use std::thread;
use std::time::{Duration, Instant};

pub(super) struct WireTime {
    bit: Duration,
    /// How far the last sleep overran. The next is that much shorter, so the mean is exact.
    overrun: Option<Duration>,
}

impl WireTime {
    pub fn new(clock_hz: u32) -> Self {
        Self { bit: Duration::from_secs(1) / clock_hz, overrun: None }
    }

    /// Sleeps for a start, the address and `length` bytes with their acknowledges, and a stop.
    pub fn spend(&mut self, length: usize) {
        let overrun = self.overrun.unwrap_or_else(|| {
            // The default slack, 50 µs, is most of a write at 400 kHz. Without this it only jitters.
            let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1));
            Duration::ZERO
        });
        let time = self.bit * (2 + 9 * (1 + length as u32));
        let (began, sleep) = (Instant::now(), time - overrun);
        thread::sleep(sleep);
        // Capped, so that a stall of the host is not repaid by a wire faster than any real one.
        self.overrun = Some(began.elapsed().saturating_sub(sleep).min(self.bit * 18));
    }
}
