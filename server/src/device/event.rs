//! What goes into a device's machine, and what comes out.

use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;

use super::{
    BusError, Facts, Failure, ProcedureStep, Receipt, Request, Revocable, SavedState, Sent,
};
use crate::chip::{Reading, Settings, Write};
use crate::record::{Intent, Record};
use crate::unit::Review;

/// The time of an event.
#[derive(Clone, Copy, Debug, Hash)]
pub(crate) struct Now {
    /// For every wait and deadline.
    pub instant: Instant,
    /// For the records. It can jump.
    pub utc: Timestamp,
}

/// Ties a reply to its call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct CallId(pub u64);

/// Shared by the Sets of one stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct StreamId(pub u64);

/// Ties the log's answer to what the machine asked of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct OpId(pub(super) u64);

/// A request as it arrives.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Call {
    pub id: CallId,
    pub request: Request,
    pub stream: Option<StreamId>,
    pub background: Background,
}

/// What a workflow adds to a request: mostly what the unit's earlier records say.
#[derive(Clone, Debug, Default, Hash)]
pub(crate) struct Background {
    /// For `BeginUnit`: what the unit was last sent on an earlier visit.
    pub earlier_values: Settings,
    /// For `EndUnit`.
    pub review: Option<Box<Review>>,
    /// For a `Procedure` that is one of several steps.
    pub step: Option<Box<ProcedureStep>>,
    /// Arguments that the command has no place for. They are part of the request's digest.
    pub also_asked: String,
}

impl Background {
    /// Whether it is for the `EndUnit` of a run, which needs no lease.
    pub fn ends_run(&self) -> bool {
        self.review.as_ref().is_some_and(|review| review.is_of_run())
    }
}

/// Something that has happened. The log answers its appends in their order, and so does the bus
/// its transmits and reads.
#[derive(Clone, Debug, Hash)]
pub(crate) enum Event {
    Request(Box<Call>),
    ReadStatus(CallId),
    /// Nobody is waiting for this call's reply any more.
    HungUp(CallId),
    StreamClosed(StreamId),
    /// An append is committed, and this is its record's seq.
    Synced(OpId, u64),
    SyncFailed(OpId, LogFault),
    /// The answer to a `LookUp`, or why the log cannot be read.
    Found(OpId, Result<Option<Box<Record>>, String>),
    Sent(Sent),
    Status(Result<Reading, BusError>),
    /// The time of the last `Wake` has come. It is also the first event.
    Timer,
    Shutdown,
}

/// Why the log did not commit an append.
#[derive(Clone, Debug, Hash, thiserror::Error)]
pub(crate) enum LogFault {
    #[error("the request id is already in the log")]
    RepeatedId,
    #[error("there were too many refusals to record each one")]
    TooManyRefusals,
    #[error("{0}")]
    Unavailable(String),
}

/// Something that must be done, in the order given.
#[derive(Clone, Debug)]
pub(crate) enum Effect {
    Append(Append),
    /// Find the record with this request id.
    LookUp(OpId, String),
    Transmit(Vec<Write>, Warrant),
    /// Read the chip's status. A read for a Stop goes first on its bus, and cannot be revoked.
    Read {
        retries: bool,
        for_stop: bool,
    },
    /// Call off every transmit so far, as far as each is revocable, and the retries of a read.
    Revoke,
    Reply(CallId, Result<Receipt, Failure>),
    /// Answer a `ReadStatus` with the device as last published.
    ReplyStatus(CallId, Result<(), Failure>),
    /// Show the device to readers and watchers, with the record that changed it.
    Publish(Box<Facts>, Option<Arc<Record>>),
    /// Show the chip's status, or that it has none because it is silent.
    PublishStatus(Option<Reading>),
    /// Send `Timer` at this time, in place of any earlier `Wake`.
    Wake(Instant),
}

/// Why bytes may go on the wire.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Warrant {
    /// Their intent is on the disk.
    Synced(Revocable),
    /// The one exception: a Stop goes ahead of other devices, and does not wait for a dead disk.
    Stop,
}

/// Something for the log, with the state to save in the same transaction.
#[derive(Clone, Debug, Hash)]
pub(crate) struct Append {
    pub op: OpId,
    pub entry: Entry,
    pub saved: Option<Box<SavedState>>,
    /// Whether the machine wants to hear how it went.
    pub is_watched: bool,
}

/// An entry says what the log is to do if it cannot take it now.
#[derive(Clone, Debug, Hash)]
pub(crate) enum Entry {
    /// Dropped. If it `follows` the intent before it, it is also dropped whenever that one is.
    Intent { intent: Arc<Intent>, follows: bool },
    /// Written later, and even if its request id has been used.
    StopIntent(Arc<Intent>),
    /// Written later, unless the intent `of` was dropped.
    Outcome { of: OpId, record: Arc<Record> },
    /// Something that the server saw or did by itself. It is written later.
    Notice(Arc<Record>),
    /// Dropped, and also if there have been too many refusals.
    Refusal(Arc<Record>),
}
