//! One procedure, from its first record to its verdict.

use std::sync::Arc;
use std::time::Duration;

use crtbench_proto::Named;
use crtbench_proto::v1::{G2Advice, ProcedureEnding};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::{Conclusion, Progress};
use crate::chip::{Assignment, Chassis, Code, Procedure, Reading, Value};
use crate::device::{Background, Command, Failure, ProcedureAction, ProcedureStep, Receipt};
use crate::device::{State, Trust};
use crate::runtime::{Context, Device, Request, View};
use crate::workflow::tasks::carry_on;

/// Why a procedure cannot go on.
pub(super) enum Halt {
    /// Its caller asked for that, or has gone.
    Ended,
    /// With the cause.
    Tripped(String),
    Interrupted(String),
}

impl From<Failure> for Halt {
    fn from(failure: Failure) -> Self {
        Self::Interrupted(failure.cause().to_owned())
    }
}

impl From<Halt> for Conclusion {
    fn from(halt: Halt) -> Self {
        let summary = match halt {
            Halt::Ended => "its caller ended it, or went away".to_owned(),
            Halt::Tripped(cause) => format!("the device tripped, as {cause}"),
            Halt::Interrupted(cause) => cause,
        };
        Self::new(ProcedureEnding::Interrupted, summary)
    }
}

pub(super) struct Endings {
    pub by_caller: CancellationToken,
    pub by_shutdown: CancellationToken,
}

pub(super) struct Run {
    device: Arc<Device>,
    procedure: Procedure,
    context: Context,
    progress: mpsc::Sender<Progress>,
    endings: Endings,
    stopped: CancellationToken,
    /// The device as it was at first.
    start: View,
}

impl Run {
    pub fn new(
        device: Arc<Device>,
        procedure: Procedure,
        context: Context,
        progress: mpsc::Sender<Progress>,
        endings: Endings,
    ) -> Self {
        let (stopped, start) = (device.next_stop(), device.view());
        Self { device, procedure, context, progress, endings, stopped, start }
    }

    pub fn chassis(&self) -> &Chassis {
        &self.device.identity.chassis
    }

    /// Gives its first record.
    pub async fn begin(&mut self, trip_within: Option<Duration>) -> Result<u64, Failure> {
        let details = trip_within.map(|time| ("within", format!("{time:?}")));
        let receipt = self.submit(ProcedureAction::Begin(trip_within), details).await?;
        let seq = carry_on(&mut self.context, &receipt, "procedure")?;
        self.tell(Progress::Began(receipt));
        Ok(seq)
    }

    /// A caller that does not read must not hold the procedure up.
    pub fn tell(&self, progress: Progress) {
        let _ = self.progress.try_send(progress);
    }

    /// Sends codes that are to be put back.
    pub async fn borrow(&self, codes: &[(&str, Code)]) -> Result<(), Halt> {
        Ok(self.submit(ProcedureAction::Borrow(assignments(codes)), []).await.map(drop)?)
    }

    /// Makes a borrowed field's code its chosen one.
    pub async fn keep(&self, codes: &[(&str, Code)]) -> Result<(), Halt> {
        Ok(self.submit(ProcedureAction::Keep(assignments(codes)), []).await.map(drop)?)
    }

    /// Waits, and then reads the status. Every reason to end is found here.
    pub async fn look_after(&self, time: Duration) -> Result<(Reading, View), Halt> {
        let interrupted = |cause: &str| Err(Halt::Interrupted(cause.to_owned()));
        let waited = tokio::select! {
            biased;
            () = self.stopped.cancelled() => interrupted("the device was stopped"),
            () = self.endings.by_shutdown.cancelled() => interrupted("the server is shutting down"),
            () = self.endings.by_caller.cancelled() => Err(Halt::Ended),
            () = self.progress.closed() => Err(Halt::Ended),
            () = tokio::time::sleep(time) => Ok(()),
        };
        let read = match waited {
            Ok(()) => self.device.read_status().await.map_err(Halt::from),
            Err(halt) => Err(halt),
        };
        // A trip explains whatever came with it, such as a Stop.
        let state =
            read.as_ref().map_or_else(|_| self.device.view().state, |own| own.state.clone());
        if let State::Tripped { cause, .. } = state {
            return Err(Halt::Tripped(cause));
        }
        let view = read?;
        let lease = |view: &View| view.tenure.as_ref().map(|held| held.lease.id);
        let cause = match &view.status {
            _ if state.trust() != Trust::Known => {
                format!("the device went stale: {}", state.cause())
            }
            _ if state != State::Running => "the device was stopped".into(),
            _ if view.unit != self.start.unit => "the unit was ended".into(),
            _ if lease(&view) != lease(&self.start) => "the device's lease changed".into(),
            Some((reading, _)) => return Ok((reading.clone(), view)),
            None => "the chip stopped answering".into(),
        };
        Err(Halt::Interrupted(cause))
    }

    /// Stops the device on the server's own account, and says how that went.
    pub async fn stop(&self, reason: &str) -> String {
        // A second Stop would cancel whatever was asked after the first.
        if self.stopped.is_cancelled() {
            return self.chassis().chip.stop_note().to_owned();
        }
        let request = Request { command: Command::Stop, context: Context::server(reason) };
        match self.device.submit(request, None, Background::default()).await {
            Ok(receipt) => crate::text::clauses(["the device was stopped".into(), receipt.note]),
            Err(failure) => failure.cause().to_owned(),
        }
    }

    /// Puts back what is borrowed, and records the verdict.
    pub async fn end(self, mut conclusion: Conclusion) -> Conclusion {
        if let Some(remark) = self.put_back().await {
            conclusion.summary = format!("{}; {remark}", conclusion.summary);
        }
        let verdict = if conclusion.ending == ProcedureEnding::Passed { "pass" } else { "fail" };
        let mut details = vec![
            ("verdict", verdict.to_owned()),
            ("ending", conclusion.ending.name()),
            ("summary", conclusion.summary.clone()),
        ];
        let advice = Some(conclusion.advice).filter(|advice| *advice != G2Advice::Unspecified);
        details.extend(advice.map(|advice| ("advice", advice.name())));
        details.extend((!conclusion.doubt.is_empty()).then(|| ("doubt", conclusion.doubt.into())));
        let end = ProcedureAction::End(std::mem::take(&mut conclusion.measurements));
        match self.submit(end, details).await {
            Ok(receipt) => conclusion.seq = receipt.record.seq,
            // A pass that is not on record is none.
            Err(failure) => {
                conclusion.ending = ProcedureEnding::Interrupted;
                conclusion.summary += &format!("; that is not on record, as {}", failure.cause());
            }
        }
        Conclusion { restored: self.is_restored(), ..conclusion }
    }

    /// Gives a remark if it took more than a write.
    async fn put_back(&self) -> Option<String> {
        // A Stop puts the fields back itself. The view may not show that yet, and the step then
        // sends nothing.
        if !self.is_borrowed() || self.submit(ProcedureAction::PutBack, []).await.is_ok() {
            return None;
        }
        if self.device.view().state.trust() != Trust::Known {
            return Some("the chip may have lost its registers, and Resync puts them back".into());
        }
        Some(self.stop("a procedure could not put its fields back").await)
    }

    fn is_borrowed(&self) -> bool {
        self.device.view().shadow.is_borrowed(&self.chassis().chip.map)
    }

    fn is_restored(&self) -> bool {
        !self.is_borrowed() && !self.device.owes_stop()
    }

    async fn submit(
        &self,
        action: ProcedureAction,
        details: impl IntoIterator<Item = (&'static str, String)>,
    ) -> Result<Receipt, Failure> {
        let (procedure, unit) = (self.procedure, self.start.unit.clone());
        let step = ProcedureStep { procedure, action, unit, details: Vec::from_iter(details) };
        let request = Request { command: step.command(), context: self.context.clone() };
        let background = Background { step: Some(Box::new(step)), ..Background::default() };
        self.device.submit(request, None, background).await
    }
}

fn assignments(codes: &[(&str, Code)]) -> Vec<Assignment> {
    let assign = |&(field, code): &(&str, Code)| Assignment {
        field: field.to_owned(),
        value: Value::Code(code.into()),
    };
    codes.iter().map(assign).collect()
}
