//! Records requests that concern no one device, and limits the refusals of all.

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Context;
use super::rate_limit::RateLimit;
use crate::audit::{
    self, IfUnwritable, Intent, Log, LogError, Outcome, Reader, Record, Submission,
};
use crate::device::{self, Failure, Receipt, Spec};

/// Each takes a thread and file descriptors, which a connection for a Stop also needs.
const READERS_FOR_WRITES: usize = 4;

pub(crate) struct Recorder {
    pub log: Log,
    pub station: String,
    /// Sees each intent about a device as it is made.
    pub(super) on_intent: Box<dyn Fn(&Intent) + Send + Sync>,
    refusals: Mutex<RateLimit>,
    readers: Semaphore,
}

impl Recorder {
    pub fn new(
        log: Log,
        station: String,
        on_intent: impl Fn(&Intent) + Send + Sync + 'static,
    ) -> Self {
        Self {
            log,
            station,
            on_intent: Box::new(on_intent),
            refusals: Mutex::new(RateLimit::new()),
            readers: Semaphore::new(READERS_FOR_WRITES),
        }
    }

    /// An intent that sends nothing.
    pub fn intent(&self, device: Option<&Spec>, action: &str, context: &Context) -> Intent {
        device::intent(&self.station, device, action, context, audit::now())
    }

    /// A refusal for the log, unless there have been too many.
    pub(super) fn refusal(&self, Record { intent, outcome, .. }: &Record) -> Option<Submission> {
        let outcome = outcome.as_ref().filter(|_| self.refusals.lock().take())?;
        Some(Submission::note(intent, outcome, None, IfUnwritable::Drop))
    }

    /// Records a refusal that no device made, and gives it its seq.
    pub async fn turn_away(&self, intent: Intent, mut failure: Failure) -> Failure {
        let refusal = self.refusal(&device::refusal(intent, String::new(), &failure));
        let commit = refusal.map(|refusal| self.log.submit(refusal));
        // An overloaded server must say so at once, not after the disk.
        if let Some(commit) = commit.filter(|_| !failure.is_transient()) {
            failure.seq = commit.await.ok();
        }
        failure
    }

    /// Records how many refusals were only counted.
    pub(super) fn record_refusal_count(&self) {
        let count = self.refusals.lock().take_withheld();
        if count > 0 {
            let context = Context::server("there were too many refusals to record each one");
            let mut intent = self.intent(None, "refusals_counted", &context);
            intent.details.insert("count".into(), count.to_string());
            self.log.note(&intent, &Outcome::default(), None, IfUnwritable::Drop);
        }
    }

    /// A reader for a write that depends on the log. It waits for a place of its own kind, since
    /// exports could fill those of the queries.
    pub async fn reader(&self) -> Result<(Reader, SemaphorePermit<'_>), LogError> {
        let place = self.readers.acquire().await.expect("it is never closed");
        Ok((self.log.reader().await?, place))
    }

    /// The first result of a request, if its id is in the log.
    pub async fn look_up<Time>(
        &self,
        context: &device::Context<Time>,
        digest: &str,
    ) -> Option<Result<Receipt, Failure>> {
        if context.request_id.is_empty() {
            return None;
        }
        let found = async {
            let (mut reader, _place) = self.reader().await?;
            reader.request(&device::stored_id(context)).await
        };
        match found.await {
            Ok(record) => Some(device::first_result(record?, digest)),
            Err(error) => Some(Err(error.into())),
        }
    }
}
