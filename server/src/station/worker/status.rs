//! Reading a chip's status. Every read goes through here, so no trip or reset is ever dropped.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::Worker;
use crate::bus::BusError;
use crate::chip::Reading;
use crate::station::State;
use crate::station::device::StatusWaiter;
use crate::station::wire::Terms;

/// A chip that times out holds its bus each time, so a silent one is asked less often.
const SILENT_POLL: Duration = Duration::from_millis(500);

/// What a reading has just shown for the first time.
#[derive(Clone, Copy)]
pub(super) enum Alarm {
    Trip,
    Reset,
}

pub(super) struct Seen {
    pub reading: Reading,
    pub alarm: Option<Alarm>,
}

impl Worker {
    pub(super) async fn poll(&mut self, waiter: Option<StatusWaiter>) {
        // The result has been published and handed to the waiters.
        let _ = self.read_status(waiter, false).await;
    }

    pub(super) async fn read_status(
        &mut self,
        waiter: Option<StatusWaiter>,
        for_stop: bool,
    ) -> Result<Seen, BusError> {
        let queued = std::iter::from_fn(|| self.inbox.reads.try_recv().ok());
        let waiters: Vec<_> = waiter.into_iter().chain(queued).collect();

        let map = &self.chip().map;
        let halt = (!for_stop).then(|| self.stop_waiting.clone());
        let terms = Terms { urgent: for_stop, halt, series: None };
        let read = self.wire.read(map.address(), map.status_length(), !self.silent, terms).await;
        self.silent = read.is_err();
        self.fell_silent |= self.silent;
        let period = if self.silent { self.policy.poll.max(SILENT_POLL) } else { self.policy.poll };
        self.next_poll = Some(Instant::now() + period);

        let seen = self.observe(read).await;
        for waiter in waiters {
            let answer = seen.as_ref().map(|_| self.device.view());
            let _ = waiter.send(answer.map_err(|error| self.bus_failure(error)));
        }
        seen
    }

    async fn observe(&mut self, read: Result<Reading, BusError>) -> Result<Seen, BusError> {
        self.device.publish(None, |view| {
            let is_news = view.status.as_ref().map(|(reading, _)| reading) != read.as_ref().ok();
            view.status = read.clone().ok().map(|reading| (reading, Timestamp::now()));
            is_news
        });
        let reading = match read {
            Ok(reading) => reading,
            Err(error) => {
                self.go_stale(&format!("the chip stopped answering ({error})"), &[]).await;
                return Err(error);
            }
        };

        let (chip, mut alarm) = (self.chip(), None);
        if chip.shows_reset(&reading) {
            self.go_stale("the chip reported a power-on reset", &reading.0).await;
            alarm = Some(Alarm::Reset);
        }
        let fresh_trip = chip.shows_trip(&reading) && !self.memory.state.is_tripped();
        if let Some(latch) = chip.protection().filter(|_| fresh_trip) {
            let cause = format!("the chip reported {}", latch.flag);
            self.trips.inc();
            self.memory.state =
                State::Tripped { cause: cause.clone(), shadow: self.memory.state.trust() };
            // Recorded before the Stop, which on some chips clears the only other trace of it.
            self.announce("trip", &cause, &reading.0).await;
            self.owe_stop(&cause);
            alarm = Some(Alarm::Trip);
        }
        Ok(Seen { reading, alarm })
    }

    async fn go_stale(&mut self, cause: &str, status: &[u8]) {
        if self.memory.state.doubt(cause) {
            self.announce("stale", cause, status).await;
        }
    }
}
