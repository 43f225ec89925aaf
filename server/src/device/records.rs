//! Puts requests into the log's terms, and a record back into a reply.

use std::sync::Arc;

use crtbench_proto::Named;
use crtbench_proto::v1::ErrorReason;
use jiff::Timestamp;

use super::admit::Task;
use super::job::Job;
use super::{Context, Facts, Failure, Receipt, Spec, Trust};
use crate::chip::Change;
use crate::record::{Attempt, Bytes, Delivery, Ending, FieldChange, Intent, Outcome, Record};
use crate::{limits, text};

/// An intent that sends nothing. Texts are clipped here, for requests that skip the checks.
pub(crate) fn intent<Time>(
    station: &str,
    device: Option<&Spec>,
    action: &str,
    context: &Context<Time>,
    time: Timestamp,
) -> Intent {
    Intent {
        time,
        station: station.to_owned(),
        device: device.map(|device| device.name.clone()).unwrap_or_default(),
        chip: device.map(|device| device.chip().name.to_owned()).unwrap_or_default(),
        simulated: device.is_some_and(|device| device.simulated),
        action: action.to_owned(),
        caller: context.caller.clone(),
        reason: text::clip(&context.reason, limits::REASON_LENGTH),
        ..Intent::default()
    }
}

/// Room is left for a device's name, which a request to several appends.
pub(crate) fn stored_id<Time>(context: &Context<Time>) -> String {
    text::clip(&context.request_id, 2 * limits::NAME_LENGTH)
}

/// An intent about a device, with its unit and its video mode.
pub(super) fn device_intent(
    spec: &Spec,
    facts: &Facts,
    action: &str,
    context: &Context,
    time: Timestamp,
) -> Intent {
    let intent = intent(&spec.station, Some(spec), action, context, time);
    Intent { unit: facts.unit.clone(), mode: facts.mode.clone(), ..intent }
}

/// As `device_intent`, and with the request's id.
pub(super) fn request_intent(
    spec: &Spec,
    facts: &Facts,
    Job { request, background, .. }: &Job,
    time: Timestamp,
) -> Intent {
    let intent = device_intent(spec, facts, request.command.action(), &request.context, time);
    Intent {
        request_id: stored_id(&request.context),
        digest: request.digest(&spec.name, &background.also_asked),
        ..intent
    }
}

/// Adds what a task will send and say.
pub(super) fn with_task(mut intent: Intent, task: &mut Task, facts: &Facts) -> Intent {
    let change = |change: &Change| FieldChange {
        field: change.field.name.clone(),
        old: (facts.trust() != Trust::Blank).then_some(change.old),
        new: change.new,
    };
    intent.add_details(task.details.drain(..));
    Intent {
        changes: task.plan.changes.iter().map(change).collect(),
        writes: task.plan.writes().map(|write| Bytes(write.bytes.clone())).collect(),
        measurements: std::mem::take(&mut task.measurements),
        unit: task.unit.take().unwrap_or(intent.unit),
        mode: task.mode.take().unwrap_or(intent.mode),
        ..intent
    }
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

/// The record of a request that was turned down before it had a plan.
pub(crate) fn refusal(mut intent: Intent, state: String, failure: &Failure) -> Record {
    if failure.is_transient() {
        (intent.request_id, intent.digest) = Default::default();
    }
    Record { seq: 0, intent, outcome: Some(Outcome { state, ..failed(Ending::Refused, failure) }) }
}

/// Which registers went out, for an error's message.
pub(super) fn account(intent: &Intent, attempts: &[Attempt]) -> String {
    let registers = |wanted: Delivery| {
        let writes = intent.writes.iter().zip(attempts).filter(|(_, each)| each.outcome == wanted);
        let registers = writes.flat_map(|(Bytes(bytes), _)| (bytes[0]..).take(bytes.len() - 1));
        Some(text::list(registers.map(|register| format!("{register:02X}h"))))
            .filter(|list| !list.is_empty())
    };
    let [acked, failed, unsent] = [Delivery::Acked, Delivery::Failed, Delivery::NotSent]
        .map(|outcome| registers(outcome).unwrap_or_else(|| "none".into()));
    format!("Registers acknowledged: {acked}; failed: {failed}; not sent: {unsent}")
}

/// The reply to a request with this digest, whose id the log has in `record`.
pub(crate) fn first_result(record: Record, digest: &str) -> Result<Receipt, Failure> {
    let seq = record.seq;
    let failure = match &record.outcome {
        _ if record.intent.digest != digest => Failure::new(
            ErrorReason::RequestIdReused,
            format!("the request id was used for a different request, record {seq}; use a new one"),
        ),
        None => Failure::new(
            ErrorReason::InDoubt,
            format!(
                "record {seq} has this request id and no outcome, so its bytes may or may not \
                 have gone out"
            ),
        ),
        Some(outcome) if outcome.result == Ending::Ok => {
            return Ok(Receipt { repeated: true, ..Arc::new(record).into() });
        }
        Some(outcome) => Failure {
            reason: ErrorReason::from_name(&outcome.error_reason).unwrap_or_default(),
            message: outcome.error.clone(),
            device: record.intent.device.clone(),
            field: record.intent.details.get("field").cloned().unwrap_or_default(),
            seq: None,
        },
    };
    Err(Failure { seq: Some(seq), ..failure })
}
