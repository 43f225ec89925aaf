//! The shapes of `--json` and of an export. Scripts rely on them: add keys, and change none.

use crtbench_client::{Error, Named, v1};
use serde_json::{Value, json};

use crate::words;

pub fn text_or_null(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

pub fn device(device: &v1::Device) -> Value {
    let reading = device.status.as_ref();
    let flags = reading
        .iter()
        .flat_map(|status| &status.flags)
        .map(|(name, &on)| (name.clone(), json!(on)));
    let codes = reading
        .iter()
        .flat_map(|status| &status.codes)
        .map(|(name, &code)| (name.clone(), json!(code)));
    json!({
        "name": device.name,
        "chip": device.chip,
        "bus": device.bus,
        "address": device.address,
        "simulated": device.simulated,
        "state": device.state().name(),
        "cause": text_or_null(&device.cause),
        "lease": device.lease.as_ref().map(lease),
        "unit": text_or_null(&device.unit),
        "mode": text_or_null(&device.mode),
        "settings": device.settings,
        "held": device.held,
        "status": Value::Object(flags.chain(codes).collect()),
        "status_raw": reading.map(|status| hex::encode(&status.raw)),
        "status_time": reading.map(|status| words::time(status.time)),
    })
}

pub fn device_with_nominal(state: &v1::Device, chip: &v1::DescribeResponse) -> Value {
    let entry = |field: &v1::Field| {
        let code = *state.settings.get(&field.name)?;
        Some((field.name.clone(), nominal(code, field.nominal.get(&code)?)))
    };
    let mut value = device(state);
    value["nominal"] = Value::Object(chip.controls.iter().filter_map(entry).collect());
    value
}

fn nominal(code: u32, nominal: &v1::Nominal) -> Value {
    json!({
        "code": code,
        "value": nominal.value,
        "unit": nominal.unit,
        "text": nominal.text,
        "interpolated": nominal.interpolated,
    })
}

pub fn lease(lease: &v1::Lease) -> Value {
    json!({
        "id": lease.id,
        "caller": lease.caller,
        "label": lease.label,
        "expires": words::time(lease.expire_time),
    })
}

pub fn description(chip: &v1::DescribeResponse) -> Value {
    let bus = chip.map.clone().unwrap_or_default();
    json!({
        "chip": chip.chip,
        "help": chip.help,
        "address": bus.address,
        "max_clock_hz": bus.max_clock_hz,
        "auto_increment": bus.auto_increment,
        "controls": Value::from_iter(chip.controls.iter().map(field)),
        "status": Value::from_iter(chip.status.iter().map(field)),
    })
}

fn field(field: &v1::Field) -> Value {
    let map = field.map.clone().unwrap_or_default();
    let is_control = map.class() != v1::FieldClass::Unspecified;
    let choices = field.choices.iter().map(|choice| (choice.name.clone(), json!(choice.code)));
    json!({
        "name": field.name,
        "label": field.label,
        "place": is_control.then_some(field.place),
        "help": field.help,
        "kind": field.kind().name(),
        "bits": map.bits,
        "max": field.max,
        "choices": Value::Object(choices.collect()),
        "forbidden": map.forbidden,
        "class": is_control.then(|| map.class().name()),
        "group": is_control.then(|| map.group().name()),
        "power_on": map.power_on,
        "default": field.default_code,
        "limits": field.limits.map(|limits| [limits.min, limits.max]),
        "scale": map.scale.as_ref().map(|scale| {
            json!({ "unit": scale.unit, "at_min": scale.at_min, "at_max": scale.at_max })
        }),
        "nominal": Value::from_iter(field.nominal.iter().map(|(&code, each)| nominal(code, each))),
    })
}

pub fn record(record: &v1::Record) -> Value {
    let change = |change: &v1::FieldChange| json!({ "field": change.field, "old": change.old, "new": change.new });
    let write = |write: &v1::BusWrite| {
        json!({
            "bytes": hex::encode(&write.bytes),
            "outcome": write.outcome().name(),
            "retries": write.retries,
        })
    };
    json!({
        "seq": record.seq,
        "time": words::time(record.time),
        "station": record.station,
        "device": text_or_null(&record.device),
        "chip": text_or_null(&record.chip),
        "simulated": record.simulated,
        "caller": record.caller,
        "unit": text_or_null(&record.unit),
        "mode": text_or_null(&record.mode),
        "action": record.action,
        "reason": text_or_null(&record.reason),
        "request_id": text_or_null(&record.request_id),
        "digest": text_or_null(&record.digest),
        "details": record.details,
        "changes": Value::from_iter(record.changes.iter().map(change)),
        "writes": Value::from_iter(record.writes.iter().map(write)),
        "measurements": Value::from_iter(record.measurements.iter().map(measurement)),
        "result": record.result().name(),
        "error": text_or_null(&record.error),
        "error_reason": text_or_null(&record.error_reason.to_lowercase()),
        "state": text_or_null(&words::state_after(record)),
        "registers": text_or_null(&hex::encode(&record.registers)),
        "held": text_or_null(&hex::encode(&record.held)),
        "status": text_or_null(&hex::encode(&record.status)),
    })
}

pub fn measurement(measurement: &v1::Measurement) -> Value {
    json!({
        "name": measurement.name,
        "value": measurement.value,
        "unit": text_or_null(&measurement.unit),
        "low": measurement.low,
        "high": measurement.high,
    })
}

pub fn profile(profile: &v1::Profile) -> Value {
    json!({
        "name": profile.name,
        "version": profile.version,
        "chip": profile.chip,
        "mode": text_or_null(&profile.mode),
        "settings": profile.settings,
        "caller": profile.caller,
        "time": words::time(profile.time),
        "reason": text_or_null(&profile.reason),
    })
}

pub fn step(step: &v1::Step) -> Value {
    json!({
        "number": step.number,
        "name": step.name,
        "kind": step.kind,
        "mode": text_or_null(&step.mode),
        "is_optional": step.is_optional,
    })
}

pub fn retirement(retired: &v1::Retirement) -> Value {
    json!({ "caller": retired.caller, "time": words::time(retired.time), "reason": retired.reason })
}

pub fn receipt(receipt: &v1::Receipt) -> Value {
    let mut value = record(&receipt.record.clone().unwrap_or_default());
    value["note"] = json!(text_or_null(&receipt.note));
    value["repeated"] = json!(receipt.repeated);
    if let Some(end) = receipt.record.as_ref().filter(|record| record.action == "unit_end") {
        value["findings"] = json!(end.findings());
    }
    value
}

pub fn error(error: &anyhow::Error) -> Value {
    let rejection = match error.downcast_ref() {
        Some(Error::Rejected(rejection)) => Some(rejection),
        _ => None,
    };
    json!({
        "message": format!("{error:#}"),
        "reason": rejection.map(|rejection| rejection.reason.name()),
        "device": rejection.map(|rejection| &rejection.device),
        "field": rejection.map(|rejection| &rejection.field),
        "seq": rejection.map(|rejection| rejection.seq),
    })
}
