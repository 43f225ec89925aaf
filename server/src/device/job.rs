//! A request from its arrival to its reply.

use std::time::Instant;

use super::{Background, Call, CallId, Command, Context, Now, Request, StreamId};

#[derive(Clone, Debug, Hash)]
pub(super) struct Job {
    /// Absent for the server's own Stop, and once the caller has been answered.
    pub caller: Option<CallId>,
    pub request: Request,
    pub stream: Option<StreamId>,
    pub background: Background,
    /// A Stop was asked for after this was.
    pub is_overtaken: bool,
    pub is_abandoned: bool,
    /// It does not overlap the other Sets of its stream.
    pub goes_alone: bool,
    /// The chip has been read for it.
    pub has_had_poll: bool,
    /// An owed Stop has been tried for it.
    pub has_had_stop: bool,
    /// For a Stop: when its caller must hear how the device stands.
    pub answer_by: Option<Instant>,
}

impl Job {
    pub fn new(Call { id, request, stream, background }: Call) -> Self {
        Self { caller: Some(id), stream, background, ..Self::of(request) }
    }

    pub fn servers_stop(reason: &str) -> Self {
        Self::of(Request { command: Command::Stop, context: Context::server(reason) })
    }

    fn of(request: Request) -> Self {
        Self {
            caller: None,
            request,
            stream: None,
            background: Background::default(),
            is_overtaken: false,
            is_abandoned: false,
            goes_alone: false,
            has_had_poll: false,
            has_had_stop: false,
            answer_by: None,
        }
    }

    pub fn is_stop(&self) -> bool {
        matches!(self.request.command, Command::Stop)
    }

    pub fn is_late(&self, now: Now) -> bool {
        is_due(self.request.context.deadline, now)
    }
}

pub(super) fn is_due(time: Option<Instant>, now: Now) -> bool {
    time.is_some_and(|time| time <= now.instant)
}
