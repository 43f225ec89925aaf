//! What a part is to hold, and what the bytes that come back from it mean.

use crtbench_proto::v1::{ErrorReason, FieldClass};

use super::authorize::half_written;
use super::state::Backup;
use super::{Pass, Program, Spec};
use crate::device::{BusError, Failure};
use crate::eeprom::{BLANK, Part, differing, entry, place};
use crate::record::{FieldChange, Record};
use crate::text;

/// What a write is to leave, with what its record and its reply are to say.
#[derive(Default)]
pub(super) struct Plan {
    pub contents: Vec<u8>,
    pub changes: Vec<FieldChange>,
    pub details: Vec<(&'static str, String)>,
    pub notes: Vec<String>,
}

pub(super) fn plan_program(spec: &Spec, program: &Program, old: &[u8]) -> Result<Plan, Failure> {
    let Program { serial, map, values, golden, force, .. } = program;
    let (mut details, mut notes) = (program.details.clone(), vec![program.note.clone()]);
    let wrong = |message: String| Failure::new(ErrorReason::WrongContents, message);

    let is_blank = old.iter().all(|&byte| byte == BLANK);
    if is_blank && golden.is_empty() {
        return Err(wrong(
            "it is blank, and the set needs more than the map's values; store the map with a \
             golden image, give one with --golden, or name one as `golden` in a model's step"
                .into(),
        ));
    }
    let base = if is_blank { golden } else { old };
    details.extend(is_blank.then(|| ("started_from", "the golden image".into())));
    if let Some(fault) = map.wrong_checksums(base).first() {
        if !force {
            return Err(wrong(format!(
                "{fault}, so this is probably not the set's map; an engineer can go ahead with --force"
            )));
        }
        notes.push(format!("{fault}, and was put right"));
    }
    // A new part may come with the golden image already, and so with its placeholder.
    let placeholder = (!golden.is_empty()).then(|| map.other_serial(golden, serial)).flatten();
    if let Some(other) =
        map.other_serial(base, serial).filter(|it| placeholder.as_ref() != Some(it))
    {
        if !force {
            let swap = if spec.simulated {
                "; `crtbench sim inject NAME erase` fits a new part"
            } else {
                ""
            };
            let message = format!(
                "it holds the serial {other}, so this may not be unit {serial}; an engineer can go \
                 ahead with --force{}",
                swap.replace("NAME", &spec.name)
            );
            return Err(Failure::new(ErrorReason::WrongUnit, message));
        }
        notes.push(format!("it held the serial {other}"));
    }

    let mut changes = Vec::new();
    for (value, new) in map.values.iter().zip(values.iter().map(|value| value.code)) {
        let old = Some(value.read(old).0).filter(|_| !is_blank);
        let guarded = old.filter(|&old| old != new && value.field.class() == FieldClass::Guarded);
        notes
            .extend(guarded.map(|old| format!("{value} is guarded, and went from {old} to {new}")));
        changes.extend((old != Some(new)).then(|| FieldChange {
            field: value.field.name.clone(),
            new,
            old,
        }));
    }
    let codes: Vec<_> = values.iter().map(|value| value.code).collect();
    let contents = map.apply(base, &codes, serial).map_err(wrong)?;
    details.push((entry::VALUES, serde_json::json!(values).to_string()));
    details.push((entry::BITS, serde_json::json!(map.bits()).to_string()));
    details.extend(force.then(|| ("forced", "yes".into())));
    Ok(Plan { contents, changes, details, notes })
}

/// `record` is the one with this `seq`, and `unit` is the one that the part is in now.
pub(super) fn plan_restore(
    spec: &Spec,
    (seq, record): (u64, Option<Record>),
    unit: &str,
    allow_other_unit: bool,
) -> Result<Plan, Failure> {
    let found = record.as_ref().and_then(|record| Some((&record.intent, entry::before(record)?)));
    let (source, contents) = found.ok_or_else(|| {
        Failure::new(ErrorReason::NotFound, format!("record {seq} holds no contents of an EEPROM"))
    })?;
    let part = Part::of_size(contents.len()).ok_or_else(|| Failure::unreadable("it is damaged"))?;
    spec.require_part(part, &format!("the backup in record {seq}"))?;
    if source.simulated != spec.simulated {
        let message = format!("of it and the part in record {seq}, only one is simulated");
        return Err(Failure::new(ErrorReason::WrongChip, message));
    }

    let named = |unit: &str| match unit {
        "" => "a set with no serial".to_owned(),
        unit => format!("unit {unit}"),
    };
    let (from, is_own) = (named(&source.unit), source.unit == unit && source.device == spec.name);
    if !is_own && !allow_other_unit {
        return Err(Failure::new(
            ErrorReason::WrongUnit,
            format!(
                "the backup in record {seq} is of `{}` in {from}, and it is now in {}; name \
                 another record with --seq, or if this one belongs in it, give --allow-other-unit",
                source.device,
                named(unit)
            ),
        ));
    }
    let mut details = vec![("from", format!("record {seq}"))];
    details.extend((!is_own).then(|| ("backup_of", format!("{} in {from}", source.device))));
    Ok(Plan { contents, details, ..Plan::default() })
}

/// Refuses a backup with no serial, if the part is not as the writes since have left it.
pub(super) fn check_same_set(spec: &Spec, backup: &Backup, now: &[u8]) -> Result<(), Failure> {
    if backup.may_be_of(now, spec.geometry.page) {
        return Ok(());
    }
    let message = format!(
        "it is not as the write after record {} left it, and no serial shows that this is the same \
         set; if it is, give --allow-other-unit",
        backup.seq
    );
    Err(Failure::new(ErrorReason::WrongUnit, message))
}

/// The contents that two passes agree on.
pub(super) fn agreed(spec: &Spec, first: Vec<u8>, second: &Pass) -> Result<Vec<u8>, Failure> {
    let second = second.contents.as_ref().map_err(|error| silent(spec, error))?;
    let Some(at) = differing(&first, second).next() else { return Ok(first) };
    let message = format!(
        "two reads gave {:02X} and {:02X} for {}; check the wiring, and that the set's \
         microcontroller is parked",
        first[at],
        second[at],
        place(at)
    );
    Err(Failure::new(ErrorReason::NotVerified, message))
}

/// Only reading back proves a write, whatever was acknowledged.
pub(super) fn verify(spec: &Spec, old: &[u8], new: &[u8], pass: &Pass) -> Result<(), Failure> {
    let unfinished = |failure: Failure| Failure {
        message: text::clauses([failure.message.clone(), half_written(spec)]),
        ..failure
    };
    let found = pass.contents.as_ref().map_err(|error| unfinished(silent(spec, error)))?;
    let Some(at) = differing(found, new).next() else { return Ok(()) };
    let fault = pass.write_error.as_ref().filter(|error| **error != BusError::Nack);
    if found == old {
        return Err(match fault {
            Some(error) => Failure::new(ErrorReason::BusFault, format!("{error}; it is unchanged")),
            None => Failure::new(
                ErrorReason::WriteProtected,
                "it stored nothing, so it is probably write-protected; see whether the set holds \
                 its WP pin high. It is unchanged",
            ),
        });
    }
    let cause = match fault {
        Some(error) => error.to_string(),
        None if differing(found, new).all(|at| found[at] == old[at]) => {
            "those kept their old values, so check its wiring, and whether they are write-protected"
                .into()
        }
        None => "check its supply, and its `part` and `page` in the configuration".into(),
    };
    let message = format!(
        "{} bytes read back wrong, the first at {} as {:02X} and not {:02X}; {cause}",
        differing(found, new).count(),
        place(at),
        found[at],
        new[at]
    );
    Err(unfinished(Failure::new(ErrorReason::NotVerified, message)))
}

pub(super) fn silent(spec: &Spec, error: &BusError) -> Failure {
    let (part, address, bus) = (spec.geometry.part.name, spec.geometry.address, &spec.bus);
    let message = match error {
        BusError::Nack | BusError::Timeout => format!(
            "the {part} at {address} on bus `{bus}` failed to answer, or stayed busy ({error}); \
             check its power, its wiring and its `part`"
        ),
        BusError::ArbitrationLost | BusError::Other(_) => error.to_string(),
    };
    Failure::new(ErrorReason::BusFault, message)
}
