//! One pass over an EEPROM, a transaction at a time: any writes, and then a read of the whole part.

use std::time::{Duration, Instant};

use crate::chip::Address;
use crate::device::BusError;
use crate::device::transfer::RETRIES;
use crate::eeprom::{Geometry, TRANSACTION};
use crate::record::{Attempt, Delivery};

/// How long a part may stay busy. Most take 5 ms, the oldest 10, and Linux allows 25.
const PATIENCE: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub(crate) enum Transaction<'a> {
    Write(Address, &'a [u8]),
    /// Select a location and read from it. A part starts no write unless a stop follows, so these
    /// must be joined by a repeated start.
    Read(Address, Vec<u8>, usize),
    /// Read a byte, to see whether the part acknowledges. Not every adapter can send an address
    /// alone, and a refused write would not tell a busy part from a protected one.
    Poll(Address),
}

#[derive(Clone, Debug)]
pub(crate) struct Pass {
    geometry: Geometry,
    /// Each has its bus address first.
    writes: Vec<Vec<u8>>,
    /// One for each write.
    pub(super) attempts: Vec<Attempt>,
    acked: usize,
    /// Why the writes were given up.
    pub(super) write_error: Option<BusError>,
    /// What has been read so far, or why the rest cannot be.
    pub(super) contents: Result<Vec<u8>, BusError>,
    /// Since when the part may be busy. A failure counts too, since it may have started a write.
    busy_since: Option<Instant>,
    /// Of the transaction in hand.
    failures: u32,
}

impl Pass {
    pub(super) fn new(geometry: Geometry, writes: Vec<Vec<u8>>) -> Self {
        Self {
            geometry,
            attempts: vec![Attempt::default(); writes.len()],
            writes,
            acked: 0,
            write_error: None,
            contents: Ok(Vec::new()),
            busy_since: None,
            failures: 0,
        }
    }

    pub fn next(&self) -> Option<Transaction<'_>> {
        let read = self.contents.as_ref().ok()?.len();
        if self.busy_since.is_some() {
            return Some(Transaction::Poll(self.geometry.address));
        }
        if let Some(write) = self.next_write() {
            return Some(Transaction::Write(Address(write[0]), &write[1..]));
        }
        let (address, location) =
            (read < self.geometry.part.size).then(|| self.geometry.locate(read))?;
        Some(Transaction::Read(address, location, TRANSACTION))
    }

    /// Takes the bytes that the transaction from `next` read, if any, and when it began and ended.
    pub fn take(&mut self, result: Result<Vec<u8>, BusError>, began: Instant, ended: Instant) {
        if let Some(since) = self.busy_since {
            // A poll that began in time proves nothing, however long the host then stalled.
            match result {
                Ok(_) => self.busy_since = None,
                Err(error) if error.may_pass() && began < since + PATIENCE => {}
                Err(error) => self.contents = Err(error),
            }
            return;
        }
        let is_write = self.next_write().is_some();
        if is_write {
            let outcome = if result.is_ok() { Delivery::Acked } else { Delivery::Failed };
            self.attempts[self.acked] = Attempt { outcome, retries: self.failures };
        }
        self.busy_since = (is_write || result.is_err()).then_some(ended);
        let failures = std::mem::take(&mut self.failures);
        match result {
            Ok(_) if is_write => self.acked += 1,
            Ok(bytes) => self.contents.iter_mut().for_each(|all| all.extend(&bytes)),
            Err(error) if error.may_pass() && failures < RETRIES => self.failures = failures + 1,
            Err(error) if is_write => self.write_error = Some(error),
            Err(error) => self.contents = Err(error),
        }
    }

    /// Ends it where it stands.
    pub fn cut_short(&mut self) {
        self.contents = Err(BusError::Other("the server is shutting down".into()));
    }

    fn next_write(&self) -> Option<&Vec<u8>> {
        self.writes.get(self.acked).filter(|_| self.write_error.is_none())
    }
}
