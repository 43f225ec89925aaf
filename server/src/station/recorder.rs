//! Puts requests into the log's terms, records refusals, and answers repeats from the log.

use std::sync::Arc;

use crtbench_proto::Named;
use crtbench_proto::v1::ErrorReason;
use parking_lot::Mutex;

use super::ration::Ration;
use super::{Command, Context, Failure, Identity, Receipt, Request, State};
use crate::audit::{self, Commit, Ending, IfUnwritable, Intent, Log, Outcome};
use crate::line::Line;
use crate::{limits, text};

pub(super) struct Recorder {
    pub log: Log,
    pub station: String,
    pub line: Option<Arc<Line>>,
    refusals: Mutex<Ration>,
}

impl Recorder {
    pub fn new(log: Log, station: String, line: Option<Arc<Line>>) -> Self {
        Self { log, station, line, refusals: Mutex::new(Ration::new()) }
    }

    /// An intent that sends nothing. Texts are clipped here, for requests that skip the checks.
    pub fn intent(&self, device: Option<&Identity>, action: &str, context: &Context) -> Intent {
        Intent {
            time: audit::now(),
            station: self.station.clone(),
            device: device.map(|device| device.name.clone()).unwrap_or_default(),
            chip: device.map(|device| device.chassis.chip.name.to_owned()).unwrap_or_default(),
            simulated: device.is_some_and(|device| device.sim.is_some()),
            action: action.to_owned(),
            caller: context.caller.clone(),
            reason: text::clip(&context.reason, limits::REASON_LENGTH),
            ..Intent::default()
        }
    }

    /// As `intent`, and with the request's id.
    pub fn request_intent(&self, device: Option<&Identity>, request: &Request) -> Intent {
        let intent = self.intent(device, request.command.action(), &request.context);
        let request_id = stored_id(&request.context);
        self.line.iter().for_each(|line| line.stamp(&intent));
        Intent { request_id, digest: request.digest(&intent.device), ..intent }
    }

    /// Records a refusal, unless there have been too many.
    pub fn refuse(
        &self,
        mut intent: Intent,
        state: Option<&State>,
        failure: &Failure,
    ) -> Option<Commit> {
        if !self.refusals.lock().take() {
            return None;
        }
        if failure.is_transient() {
            (intent.request_id, intent.digest) = Default::default();
        }
        let outcome = Outcome {
            state: state.map(|state| state.code().name()).unwrap_or_default(),
            ..failed(Ending::Refused, failure)
        };
        Some(self.log.note(&intent, &outcome, None, IfUnwritable::Drop))
    }

    /// Records how many refusals were only counted.
    pub fn report_withheld(&self) {
        let count = self.refusals.lock().take_withheld();
        if count > 0 {
            let context = Context::server("there were too many refusals to record each one");
            let mut intent = self.intent(None, "refusals_counted", &context);
            intent.details.insert("count".into(), count.to_string());
            self.log.note(&intent, &Outcome::default(), None, IfUnwritable::Drop);
        }
    }

    /// The first result of a request to a device, if its id is in the log.
    pub async fn first_result(
        &self,
        device: &Identity,
        request: &Request,
    ) -> Option<Result<Receipt, Failure>> {
        let first = self.look_up(&request.context, &request.digest(&device.name)).await?;
        let is_stop = matches!(request.command, Command::Stop);
        let note = if is_stop { device.chassis.chip.stop_note() } else { "" }.to_owned();
        Some(first.map(|receipt| Receipt { note, ..receipt }).map_err(|each| each.on(&device.name)))
    }

    /// The first result of any request, if its id is in the log.
    pub async fn look_up(
        &self,
        context: &Context,
        digest: &str,
    ) -> Option<Result<Receipt, Failure>> {
        if context.request_id.is_empty() {
            return None;
        }
        let found = async { self.log.reader().await?.request(&stored_id(context)).await };
        let record = match found.await {
            Ok(record) => record?,
            Err(error) => return Some(Err(error.into())),
        };
        let seq = record.seq;
        let failure = match &record.outcome {
            _ if record.intent.digest != digest => Failure::new(
                ErrorReason::RequestIdReused,
                format!(
                    "the request id was used for a different request, record {seq}; use a new one"
                ),
            ),
            None => Failure::new(
                ErrorReason::InDoubt,
                format!(
                    "record {seq} has this request id and no outcome, so its bytes may or may not have gone out"
                ),
            ),
            Some(outcome) if outcome.result == Ending::Ok => {
                return Some(Ok(Receipt { repeated: true, ..Arc::new(record).into() }));
            }
            Some(outcome) => Failure {
                reason: ErrorReason::from_name(&outcome.error_reason).unwrap_or_default(),
                message: outcome.error.clone(),
                device: record.intent.device.clone(),
                field: record.intent.details.get("field").cloned().unwrap_or_default(),
                seq: None,
            },
        };
        Some(Err(Failure { seq: Some(seq), ..failure }))
    }

    /// Records a refusal that no worker made, and gives it its seq.
    pub async fn turn_away(&self, intent: Intent, mut failure: Failure) -> Failure {
        let commit = self.refuse(intent, None, &failure);
        // An overloaded server must say so at once, not after the disk.
        if let Some(commit) = commit.filter(|_| !failure.is_transient()) {
            failure.seq = commit.await.ok();
        }
        failure
    }
}

/// Room is left for a device's name, which a request to several appends.
fn stored_id(context: &Context) -> String {
    text::clip(&context.request_id, 2 * limits::NAME_LENGTH)
}

/// The outcome of a request that did not succeed.
pub(super) fn failed(result: Ending, failure: &Failure) -> Outcome {
    Outcome {
        result,
        error: failure.message.clone(),
        error_reason: failure.reason.name(),
        ..Outcome::default()
    }
}
