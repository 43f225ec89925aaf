//! Keeps a flood of refused requests from filling the disk.

use tokio::time::Instant;

use crate::limits::{REFUSAL_BURST, REFUSAL_REFILL};

/// A token bucket that counts what it turns away.
pub(super) struct RateLimit {
    /// When the bucket will be full again.
    full_at: Instant,
    withheld: u64,
}

impl RateLimit {
    pub fn new() -> Self {
        Self { full_at: Instant::now(), withheld: 0 }
    }

    /// Whether one more refusal may be recorded.
    pub fn take(&mut self) -> bool {
        let now = Instant::now();
        let full_at = self.full_at.max(now) + REFUSAL_REFILL;
        let allowed = full_at - now <= REFUSAL_REFILL * REFUSAL_BURST;
        if allowed {
            self.full_at = full_at;
        } else {
            self.withheld += 1;
        }
        allowed
    }

    /// How many were turned away since the last time that this was asked.
    pub fn take_withheld(&mut self) -> u64 {
        std::mem::take(&mut self.withheld)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn after_a_burst_it_allows_six_a_minute_and_counts_the_rest() {
        let mut limit = RateLimit::new();
        assert_eq!((0..5000).filter(|_| limit.take()).count(), 1000);
        tokio::time::advance(Duration::from_secs(60)).await;
        assert_eq!((0..5000).filter(|_| limit.take()).count(), 6);
        assert_eq!(limit.take_withheld(), 8994);
        assert_eq!(limit.take_withheld(), 0);
    }
}
