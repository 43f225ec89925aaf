//! The EEPROMs' share of a bus: one short transaction at a time, when no chip is waiting.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::wire::Counted;
use crate::device::eeprom::{Pass, Transaction};

/// Between two polls of a busy part. A bus that fails at once would otherwise keep a core spinning.
const POLL_GAP: Duration = Duration::from_micros(100);

pub(super) struct PassJob {
    pub pass: Pass,
    pub cut_short: CancellationToken,
    pub reply: oneshot::Sender<Pass>,
}

#[derive(Default)]
pub(super) struct Passes {
    pub jobs: VecDeque<PassJob>,
    rests_until: Option<Instant>,
}

impl Passes {
    /// How long it is until the next transaction, if there is to be one.
    pub fn wait(&self) -> Option<Duration> {
        let rest = self.rests_until.map(|time| time.saturating_duration_since(Instant::now()));
        self.jobs.front().map(|_| rest.unwrap_or_default())
    }

    /// Makes at most one transaction.
    pub fn advance(&mut self, bus: &mut Counted) {
        let Some(PassJob { mut pass, cut_short, reply }) = self.jobs.pop_front() else { return };
        if cut_short.is_cancelled() {
            pass.cut_short();
        }
        let (began, mut is_busy) = (Instant::now(), false);
        let result = match pass.next() {
            None => return drop(reply.send(pass)),
            Some(Transaction::Write(address, bytes)) => {
                bus.transact(|bus| bus.write(address, bytes)).map(|()| Vec::new())
            }
            Some(Transaction::Read(address, location, length)) => {
                let mut bytes = vec![0; length];
                bus.transact(|bus| bus.write_read(address, &location, &mut bytes)).map(|()| bytes)
            }
            Some(Transaction::Poll(address)) => {
                bus.poll(address).map(|()| Vec::new()).inspect_err(|_| is_busy = true)
            }
        };
        pass.take(result, began, Instant::now());
        self.rests_until = is_busy.then(|| Instant::now() + POLL_GAP);
        self.jobs.push_back(PassJob { pass, cut_short, reply });
    }
}
