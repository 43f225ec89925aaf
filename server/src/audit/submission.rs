//! What the log is asked to commit, and who hears how that went.

use super::chain::Kind;
use super::{Document, IfUnwritable, Intent, LogError, Outcome, Ticket, json};

/// It is given the record's seq, on the writer's thread, so it must not wait for anything.
pub(super) type Reply = Box<dyn FnOnce(Result<u64, LogError>) + Send>;

pub(super) struct Entry {
    pub kind: Kind,
    pub request_id: Option<String>,
    pub body: String,
}

impl Entry {
    fn intent(intent: &Intent) -> Self {
        let request_id = Some(intent.request_id.clone()).filter(|id| !id.is_empty());
        Self { kind: Kind::Intent, request_id, body: json(intent) }
    }

    fn outcome(outcome: &Outcome) -> Self {
        Self { kind: Kind::Outcome, request_id: None, body: json(outcome) }
    }
}

/// The entries of one record that are to be committed together.
pub(crate) struct Submission {
    pub ticket: Ticket,
    pub(super) entries: Vec<Entry>,
    pub(super) document: Option<Document>,
    pub(super) if_unwritable: IfUnwritable,
    pub(super) reply: Option<Reply>,
}

impl Submission {
    pub fn intent(intent: &Intent, document: Option<Document>, fallback: IfUnwritable) -> Self {
        Self::new(Ticket::default(), vec![Entry::intent(intent)], document, fallback)
    }

    pub fn outcome(ticket: Ticket, outcome: &Outcome, document: Option<Document>) -> Self {
        Self::new(ticket, vec![Entry::outcome(outcome)], document, IfUnwritable::Defer)
    }

    /// Both halves of something that sends no bytes.
    pub fn note(
        intent: &Intent,
        outcome: &Outcome,
        document: Option<Document>,
        fallback: IfUnwritable,
    ) -> Self {
        let entries = vec![Entry::intent(intent), Entry::outcome(outcome)];
        Self::new(Ticket::default(), entries, document, fallback)
    }

    fn new(
        ticket: Ticket,
        entries: Vec<Entry>,
        document: Option<Document>,
        if_unwritable: IfUnwritable,
    ) -> Self {
        Self { ticket, entries, document, if_unwritable, reply: None }
    }

    /// Whether the log keeps it if it cannot be written now.
    pub fn can_wait(&self) -> bool {
        matches!(self.if_unwritable, IfUnwritable::Defer)
    }

    pub(super) fn has_intent(&self) -> bool {
        self.entries[0].kind == Kind::Intent
    }

    pub(super) fn answer(&mut self, result: Result<u64, LogError>) {
        if let Some(reply) = self.reply.take() {
            reply(result);
        }
    }

    pub(super) fn discard(&self) {
        let _ = self.ticket.0.set(None);
        if let IfUnwritable::DropSeries(series) = &self.if_unwritable {
            series.cancel();
        }
    }

    pub(super) fn is_discarded(&self) -> bool {
        if matches!(&self.if_unwritable, IfUnwritable::DropSeries(series) if series.is_cancelled())
        {
            self.discard();
        }
        self.ticket.0.get() == Some(&None)
    }
}

/// No submission goes unanswered.
impl Drop for Submission {
    fn drop(&mut self) {
        if let Some(reply) = self.reply.take() {
            reply(Err(super::closed()));
        }
    }
}
