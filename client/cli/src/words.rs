//! Messages as text for people.

use std::collections::BTreeMap;

use crtbench_client::v1::{self, FieldKind, RequestResult, WriteOutcome};
use crtbench_client::{DeviceState, Named};
use jiff::Timestamp;

/// A full load names every field and register, which would bury the rest of a line.
const MOST_ITEMS: usize = 6;

pub fn join(items: impl IntoIterator<Item = impl ToString>, separator: &str) -> String {
    let items = items.into_iter().map(|item| item.to_string());
    items.filter(|item| !item.is_empty()).collect::<Vec<_>>().join(separator)
}

fn timestamp(time: Option<prost_types::Timestamp>) -> Timestamp {
    time.and_then(|time| Timestamp::new(time.seconds, time.nanos).ok()).unwrap_or_default()
}

/// RFC 3339, exactly as the log has it.
pub fn time(time: Option<prost_types::Timestamp>) -> String {
    format!("{:.6}", timestamp(time))
}

pub fn short_time(time: Option<prost_types::Timestamp>) -> String {
    timestamp(time).strftime("%F %T").to_string()
}

pub fn bytes(bytes: &[u8]) -> String {
    join(bytes.iter().map(|byte| format!("{byte:02x}")), " ")
}

/// A code with its name, if it has one.
pub fn value(field: &v1::Field, code: u32) -> String {
    match field.choices.iter().find(|choice| choice.code == code) {
        Some(choice) => format!("{code} ({})", choice.name),
        None if field.kind() == FieldKind::Switch => {
            format!("{code} ({})", if code == 1 { "on" } else { "off" })
        }
        None => code.to_string(),
    }
}

/// The codes that a field takes on its device.
pub fn range(field: &v1::Field) -> String {
    match field.limits.unwrap_or(v1::Limits { min: 0, max: field.max }) {
        v1::Limits { min, max } if min == max => format!("{min} only"),
        v1::Limits { min, max } => format!("{min}-{max}"),
    }
}

/// The figures from which a level's other nominal values are worked out, each after its code.
pub fn scale(field: &v1::Field) -> String {
    let points = field.nominal.iter().filter(|(_, nominal)| !nominal.interpolated);
    join(points.map(|(code, nominal)| format!("{code}: {}", nominal.text)), ", ")
}

pub fn state(device: &v1::Device) -> String {
    join([device.state().name(), device.cause.clone()], ", as ")
}

pub fn state_after(record: &v1::Record) -> String {
    Some(record.state())
        .filter(|&state| state != DeviceState::Unspecified)
        .map(|state| state.name())
        .unwrap_or_default()
}

pub fn holder(lease: &v1::Lease) -> String {
    let label = if lease.label.is_empty() { String::new() } else { format!(" ({})", lease.label) };
    format!("{}{label} until {} UTC", lease.caller, short_time(lease.expire_time))
}

pub fn bus(name: &str, is_simulated: bool) -> String {
    if is_simulated { format!("{name} (simulated)") } else { name.into() }
}

pub fn retirement(v1::Retirement { caller, time, reason }: &v1::Retirement) -> String {
    format!("by {caller} at {}: {reason}", short_time(*time))
}

/// Whether it is a read or a write of an EEPROM.
pub fn is_eeprom_transfer(record: &v1::Record) -> bool {
    record.action.starts_with("eeprom_") || record.action == "unit_program"
}

pub fn status(device: &v1::Device) -> BTreeMap<&str, String> {
    let flags = device.status.iter().flat_map(|status| &status.flags);
    let codes = device.status.iter().flat_map(|status| &status.codes);
    let flags = flags.map(|(name, on)| (name.as_str(), on.to_string()));
    flags.chain(codes.map(|(name, code)| (name.as_str(), code.to_string()))).collect()
}

/// What a record did, in brief.
pub fn changes(record: &v1::Record) -> String {
    let is_typed = record.action == "set" && record.details.is_empty();
    let is_load = record.changes.len() > MOST_ITEMS && !is_typed;
    let shown =
        || record.changes.iter().filter(|change| !is_load || change.old != Some(change.new));
    if is_load && !(1..=MOST_ITEMS).contains(&shown().count()) {
        return format!("{} fields", record.changes.len());
    }
    let change = |change: &v1::FieldChange| match change.old {
        Some(old) => format!("{} {old} -> {}", change.field, change.new),
        None => format!("{} -> {}", change.field, change.new),
    };
    join(shown().map(change), ", ")
}

/// A record's bytes, in brief.
pub fn writes(record: &v1::Record) -> String {
    let is_clean =
        |write: &&v1::BusWrite| write.outcome() == WriteOutcome::Acked && write.retries == 0;
    let (count, clean) = (record.writes.len(), record.writes.iter().filter(is_clean).count());
    if count > MOST_ITEMS || (is_eeprom_transfer(record) && count > 0) {
        let troubled = if clean < count { format!("{clean} clean") } else { String::new() };
        return join(
            [format!("{count} write{}", if count == 1 { "" } else { "s" }), troubled],
            ", ",
        );
    }
    let write = |write: &v1::BusWrite| match write.retries {
        _ if is_clean(&write) => bytes(&write.bytes),
        0 => format!("{} ({})", bytes(&write.bytes), write.outcome().name()),
        retries => {
            format!("{} ({} on try {})", bytes(&write.bytes), write.outcome().name(), retries + 1)
        }
    };
    join(record.writes.iter().map(write), ", ")
}

pub fn measurement(measurement: &v1::Measurement) -> String {
    let verdict = if measurement.passes() == Some(false) { "(out of limits)" } else { "" };
    join([&measurement.name, &measurement.rounded(), &measurement.unit, verdict], " ")
}

/// `LINK:HASH`.
pub fn link(link: &v1::ChainLink) -> String {
    format!("{}:{}", link.link, hex::encode(&link.hash))
}

/// A pass never appears without saying that it has findings.
pub fn verdict(name: &str, has_findings: bool) -> String {
    if name == "pass" && has_findings { "pass WITH FINDINGS".into() } else { name.into() }
}

/// What a record did, with whatever else its action has to say but its findings.
fn deeds(record: &v1::Record) -> String {
    let subject = match record.action.as_str() {
        "unit_begin" => format!("unit {} begins", record.unit),
        "unit_end" => format!("unit {} ends", record.unit),
        "eeprom_read" if !record.registers.is_empty() => {
            format!("read {} bytes", record.registers.len())
        }
        _ if is_eeprom_transfer(record) && record.result() == RequestResult::Ok => {
            "read back and verified".into()
        }
        "select_mode" | "load_mode" => format!("mode `{}`", record.mode),
        _ => join(record.measurements.iter().map(measurement), ", "),
    };
    // The changes show what was asked, and a file, its hash or a mode's values would bury the rest.
    let detail = |(key, value): (&String, &String)| match key.as_str() {
        "asked" | "source" | "carried" | "findings" => String::new(),
        "address" | "before" | "bits" | "golden" | "map_text" | "read_length" | "values" => {
            String::new()
        }
        _ if value.is_empty() => String::new(),
        "verdict" => format!("verdict {}", verdict(value, !record.findings().is_empty())),
        _ => format!("{key} {value}"),
    };
    if record.result() == RequestResult::Refused {
        return changes(record);
    }
    join([subject, changes(record), join(record.details.iter().map(detail), ", ")], "; ")
}

/// A record's changes, details, reason and error.
pub fn story(record: &v1::Record) -> String {
    join([&deeds(record), &record.findings().join("; "), &record.reason, &record.error], "; ")
}

pub fn receipt(receipt: &v1::Receipt) -> Vec<String> {
    let record = receipt.record.clone().unwrap_or_default();
    let sent = Some(writes(&record))
        .filter(|writes| !writes.is_empty())
        .map(|writes| format!("sent {writes}"));
    let summary = [
        if record.result() == RequestResult::Ok { deeds(&record) } else { record.error.clone() },
        sent.unwrap_or_default(),
        state_after(&record),
        if record.seq == 0 { String::new() } else { format!("record {}", record.seq) },
    ];
    let repeat = if receipt.repeated {
        "this is the first result of that request id; nothing was sent again"
    } else {
        ""
    };
    let notes = [receipt.note.as_str(), repeat].into_iter().filter(|note| !note.is_empty());
    let first = join([record.device.clone(), join(summary, "; ")], ": ");
    [first].into_iter().chain(notes.map(|note| format!("  note: {note}"))).collect()
}
