//! How slowly the disk syncs, and so how much work should share each sync.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::limits::{SWEEP_WINDOW, WIDEST_SWEEP_WINDOW};

/// The longest sync for which the usual sizes of a stream's window and a checkpoint are enough.
const QUICK: Duration = Duration::from_millis(3);
/// Beyond this, a Stop would wait too long for a checkpoint.
const MOST: usize = WIDEST_SWEEP_WINDOW / SWEEP_WINDOW;

/// The times of the last few syncs.
#[derive(Clone, Default)]
pub(super) struct Slowness(Arc<Mutex<[Duration; 8]>>);

impl Slowness {
    pub fn observe(&self, sync: Duration) {
        let mut times = self.0.lock();
        times.rotate_right(1);
        times[0] = sync;
    }

    /// From 1 to `MOST`. It goes by the quickest sync, since a busy processor delays only some.
    pub fn factor(&self) -> usize {
        let quickest = self.0.lock().iter().copied().min().unwrap_or_default();
        (quickest.div_duration_f32(QUICK).ceil() as usize).clamp(1, MOST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_counts_as_slow_only_while_all_of_its_last_syncs_are() {
        let slowness = Slowness::default();
        for (milliseconds, syncs, factor) in
            [(500, 7, 1), (5, 1, 2), (500, 8, 3), (10, 8, 3), (1, 1, 1), (3, 8, 1)]
        {
            (0..syncs).for_each(|_| slowness.observe(Duration::from_millis(milliseconds)));
            assert_eq!(slowness.factor(), factor, "after {syncs} of {milliseconds} ms");
        }
    }
}
