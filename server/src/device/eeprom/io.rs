//! All that a programmer does outside itself, so that the runtime and the simulation run the very same code.

use super::{Pass, Saved};
use crate::device::{Context, Failure, LogFault, Now, Receipt};
use crate::record::{Intent, Outcome, Record};

/// The clock, the log and the bus.
pub(crate) trait Io {
    /// Ties an outcome to its intent.
    type Ticket;

    fn now(&self) -> Now;
    /// The serials on the chips that share the bus.
    fn neighbours(&self) -> Vec<String>;
    /// Whether the server is shutting down, which would cut a new write short.
    fn is_closing(&self) -> bool;
    /// The first result of a request, if its id is in the log.
    async fn look_up(&self, context: &Context, digest: &str) -> Option<Result<Receipt, Failure>>;
    async fn record(&self, seq: u64) -> Result<Option<Record>, Failure>;
    /// Syncs an intent, with the state if that is given. The log drops both if it cannot.
    async fn begin(
        &self,
        intent: &Intent,
        saved: Option<&Saved>,
    ) -> Result<(Self::Ticket, u64), LogFault>;
    /// Commits an outcome with the state. The log keeps both for later if it cannot.
    async fn finish(
        &self,
        ticket: Self::Ticket,
        outcome: &Outcome,
        saved: &Saved,
    ) -> Result<(), LogFault>;
    /// Records something that has happened regardless, with the state.
    fn notice(&self, intent: &Intent, saved: &Saved);
    /// Records a refusal, and gives it its seq.
    async fn refuse(&self, intent: Intent, failure: Failure) -> Failure;
    async fn run(&self, pass: Pass) -> Pass;
}
