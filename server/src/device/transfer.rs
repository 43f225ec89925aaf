//! Writes and reads on the wire, one transaction at a time: which is repeated, and which is
//! called off.

use crate::chip::Write;
use crate::record::{Attempt, Delivery};

pub(super) const RETRIES: u32 = 3;

/// Why a transaction failed. None of them says how many bytes arrived.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum BusError {
    /// The address or a data byte was not acknowledged.
    #[error("no acknowledge")]
    Nack,
    /// The clock was held low, or the controller gave up.
    #[error("the bus timed out")]
    Timeout,
    /// Another master was using the bus.
    #[error("another master is using the bus; park the set's microcontroller")]
    ArbitrationLost,
    /// Anything else, which trying again will not cure.
    #[error("{0}")]
    Other(String),
}

impl BusError {
    pub(super) fn may_pass(&self) -> bool {
        !matches!(self, Self::Other(_))
    }
}

/// How much of a transfer a `Revoke` calls off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Revocable {
    /// It is brief, and a chip is better off with all of it.
    Never,
    /// A Set of a stream. It relies on the Sets before it, so a failure revokes those after it.
    UntilBegun,
    /// It switches something on.
    Always,
}

/// What became of a run of writes. It ends at the first failure.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Sent {
    /// One for each write.
    pub attempts: Vec<Attempt>,
    pub error: Option<BusError>,
}

/// A run of writes under way.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Transfer {
    writes: Vec<Write>,
    pub revocable: Revocable,
    acked: usize,
    sent: Sent,
}

impl Transfer {
    pub fn new(writes: Vec<Write>, revocable: Revocable) -> Self {
        let sent = Sent { attempts: vec![Attempt::default(); writes.len()], error: None };
        Self { writes, revocable, acked: 0, sent }
    }

    /// The bytes of the next transaction, if there is to be one.
    pub fn next(&self, is_revoked: bool) -> Option<&[u8]> {
        let write = self.writes.get(self.acked)?;
        let is_called_off = match self.revocable {
            Revocable::Never => false,
            Revocable::UntilBegun => is_revoked && self.acked == 0 && !self.has_failed(),
            Revocable::Always => is_revoked,
        };
        let may_repeat = |error: &BusError| {
            write.repeatable && error.may_pass() && self.sent.attempts[self.acked].retries < RETRIES
        };
        (!is_called_off && self.sent.error.as_ref().is_none_or(may_repeat)).then_some(&write.bytes)
    }

    /// Whether the last transaction failed.
    pub fn has_failed(&self) -> bool {
        self.sent.error.is_some()
    }

    /// Whether, now that it is over, the transfers that rely on it must not begin.
    pub fn revokes_the_rest(&self) -> bool {
        self.revocable == Revocable::UntilBegun && self.has_failed()
    }

    /// Takes the result of the transaction that `next` gave.
    pub fn take(&mut self, result: Result<(), BusError>) {
        let attempt = &mut self.sent.attempts[self.acked];
        attempt.retries += u32::from(self.sent.error.is_some());
        attempt.outcome = if result.is_ok() { Delivery::Acked } else { Delivery::Failed };
        self.acked += usize::from(result.is_ok());
        self.sent.error = result.err();
    }

    pub fn finish(self) -> Sent {
        self.sent
    }
}

/// A status read under way.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Fetch {
    retries_left: u32,
}

impl Fetch {
    pub fn new(retries: bool) -> Self {
        Self { retries_left: if retries { RETRIES } else { 0 } }
    }

    /// Whether to read again after this error.
    pub fn retry(&mut self, error: &BusError, is_revoked: bool) -> bool {
        let retries = self.retries_left > 0 && error.may_pass() && !is_revoked;
        self.retries_left -= u32::from(retries);
        retries
    }
}
