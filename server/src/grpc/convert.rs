//! The station's types as messages, and back.

use std::collections::BTreeMap;

use crtbench_proto::Named;
use crtbench_proto::v1::{self, DeviceState, FieldClass, FieldKind, RequestResult, WriteOutcome};
use jiff::Timestamp;

use super::error::bad_request;
use crate::audit::{Attempt, Delivery, Ending, Record};
use crate::chip::{Assignment, Chassis, Chip, Code, Field, Reading, Value};
use crate::runtime::ActiveLease;
use crate::station::{Failure, Receipt, Trust, View};

pub(super) fn timestamp(time: Timestamp) -> prost_types::Timestamp {
    prost_types::Timestamp { seconds: time.as_second(), nanos: time.subsec_nanosecond() }
        .normalized()
}

pub(super) fn parse_time(time: prost_types::Timestamp) -> Result<Timestamp, Failure> {
    Timestamp::new(time.seconds, time.nanos).map_err(|_| bad_request("a time is out of range"))
}

pub(super) fn parse_duration(time: prost_types::Duration) -> Result<std::time::Duration, Failure> {
    time.try_into().map_err(|_| bad_request("a duration cannot be negative"))
}

/// An assignment with no value becomes one that no field takes, so its refusal is recorded too.
pub(super) fn assignments(messages: Vec<v1::Assignment>) -> Vec<Assignment> {
    use v1::assignment::Value as Given;
    let assignment = |v1::Assignment { field, value }| Assignment {
        field,
        value: match value {
            Some(Given::Code(code)) => Value::Code(code.into()),
            Some(Given::Name(name)) => Value::Name(name),
            Some(Given::Step(step)) => Value::Step(step),
            None => Value::Name(String::new()),
        },
    };
    messages.into_iter().map(assignment).collect()
}

pub(super) fn codes<'a>(
    fields: impl IntoIterator<Item = &'a Field>,
    bytes: &[u8],
) -> BTreeMap<String, Code> {
    fields.into_iter().map(|field| (field.name.clone(), field.decode(bytes))).collect()
}

pub(super) fn device(view: &View) -> v1::Device {
    let (identity, shadow) = (&view.identity, &view.shadow);
    let chip = identity.chassis.chip;
    let controls = || chip.map.controls.iter().filter(|_| view.state.trust() != Trust::Blank);
    let levels = controls().filter(|field| field.is_held_by_stop());
    v1::Device {
        name: identity.name.clone(),
        chip: chip.name.to_owned(),
        bus: identity.bus.clone(),
        address: chip.map.bus.address,
        simulated: identity.sim.is_some(),
        state: view.state.code().into(),
        cause: view.state.cause().to_owned(),
        settings: codes(controls(), shadow.sent.bytes()),
        held: shadow.held.as_ref().map(|held| codes(levels, held.bytes())).unwrap_or_default(),
        status: view.status.as_ref().map(|(reading, time)| status(chip, reading, *time)),
        lease: view.tenure.as_ref().map(lease),
        unit: view.unit.clone(),
        mode: view.mode.clone(),
    }
}

fn status(chip: &Chip, reading: &Reading, time: Timestamp) -> v1::StatusReading {
    let (flags, others): (Vec<_>, Vec<_>) =
        chip.map.status.iter().partition(|field| field.kind == FieldKind::Switch);
    v1::StatusReading {
        time: Some(timestamp(time)),
        raw: reading.0.clone(),
        flags: codes(flags, &reading.0).into_iter().map(|(name, code)| (name, code == 1)).collect(),
        codes: codes(others, &reading.0),
    }
}

pub(super) fn lease(active: &ActiveLease) -> v1::Lease {
    let lease = active.lease.clone();
    let expire_time = Some(timestamp(active.end_time()));
    v1::Lease { id: lease.id, caller: lease.caller, label: lease.label, expire_time }
}

/// With a chassis, the description has that board's defaults and limits.
pub(super) fn description(chip: &Chip, chassis: Option<&Chassis>) -> v1::DescribeResponse {
    let field = |field: &Field| v1::Field {
        name: field.name.clone(),
        help: field.help.clone(),
        kind: field.kind.into(),
        max: field.max(),
        choices: field.choices.clone(),
        map: Some(field.map.clone()),
        default_code: None,
        limits: None,
        nominal: field.map.scale.iter().flat_map(|scale| scale.nominal(field.max())).collect(),
        label: field.label.clone(),
        place: field.place,
    };
    let control = |control: &Field| v1::Field {
        default_code: match chassis {
            Some(chassis) => Some(chassis.defaults().get(control)),
            None => (control.class() != FieldClass::Guarded).then(|| control.initial()),
        },
        limits: chassis
            .and_then(|chassis| chassis.limits(control))
            .map(|bounds| v1::Limits { min: *bounds.start(), max: *bounds.end() }),
        ..field(control)
    };
    v1::DescribeResponse {
        chip: chip.name.to_owned(),
        help: chip.map.help.clone(),
        map: Some(chip.map.bus.clone()),
        controls: chip.map.controls.iter().map(control).collect(),
        status: chip.map.status.iter().map(field).collect(),
    }
}

pub(super) fn receipt(receipt: Receipt) -> v1::Receipt {
    let Receipt { record: whole, note, repeated } = receipt;
    v1::Receipt { record: Some(record(std::sync::Arc::unwrap_or_clone(whole))), note, repeated }
}

pub(super) fn record(record: Record) -> v1::Record {
    let Record { seq, intent, outcome } = record;
    let result = match outcome.as_ref().map(|outcome| outcome.result) {
        Some(Ending::Ok) => RequestResult::Ok,
        Some(Ending::Refused) => RequestResult::Refused,
        Some(Ending::Failed) => RequestResult::Failed,
        None => RequestResult::InDoubt,
    };
    let outcome = outcome.unwrap_or_default();
    let measurements: Vec<_> = intent.measurements.into_iter().map(Into::into).collect();
    let changes = intent.changes.into_iter();
    let writes = intent.writes.into_iter().enumerate();
    v1::Record {
        seq,
        time: Some(timestamp(intent.time)),
        station: intent.station,
        device: intent.device,
        chip: intent.chip,
        simulated: intent.simulated,
        caller: intent.caller,
        action: intent.action,
        reason: intent.reason,
        request_id: intent.request_id,
        unit: intent.unit,
        changes: changes
            .map(|each| v1::FieldChange { field: each.field, old: each.old, new: each.new })
            .collect(),
        writes: writes
            .map(|(index, bytes)| bus_write(bytes.0, outcome.writes.get(index)))
            .collect(),
        result: result.into(),
        error: outcome.error,
        details: intent.details,
        error_reason: outcome.error_reason.to_uppercase(),
        state: DeviceState::from_name(&outcome.state).unwrap_or_default().into(),
        registers: outcome.registers,
        status: outcome.status,
        digest: intent.digest,
        mode: intent.mode,
        held: outcome.held,
        rounded_values: measurements.iter().map(v1::Measurement::rounded).collect(),
        measurements,
    }
}

fn bus_write(bytes: Vec<u8>, attempt: Option<&Attempt>) -> v1::BusWrite {
    let outcome = match attempt.map(|attempt| attempt.outcome) {
        Some(Delivery::Acked) => WriteOutcome::Acked,
        Some(Delivery::Failed) => WriteOutcome::Failed,
        Some(Delivery::NotSent) => WriteOutcome::NotSent,
        None => WriteOutcome::InDoubt,
    };
    v1::BusWrite {
        bytes,
        outcome: outcome.into(),
        retries: attempt.map_or(0, |attempt| attempt.retries),
    }
}
