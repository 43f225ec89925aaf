//! Requests about a unit, which may be on several devices.

use crtbench_proto::v1::{ErrorReason, FieldClass, Verdict};

use super::history::Archive;
use super::parts::{Part, first_results, part_for, submit_each};
use crate::audit::{Intent, Measurement, Record};
use crate::chip::{Field, Settings};
use crate::device::{Background, Command, Failure, OnFindings, Receipt, Spec, State, not_on_bench};
use crate::limits;
use crate::runtime::{Context, Member, Request, Runtime};
use crate::unit::{self, ReportBuilder, Review, RunTerms, Scope, serial};

/// As `Runtime::submit`, but a request about a unit takes the same path as from the calls below.
pub(crate) async fn submit(
    archive: &Archive,
    name: &str,
    request: Request,
) -> Result<Receipt, Failure> {
    let (runtime, context) = (&*archive.runtime, request.context.clone());
    let Ok(device) = runtime.member(name) else { return runtime.submit(name, request).await };
    let (devices, whole) = (&[device], |_: Member| context.clone());
    let receipts = match &request.command {
        Command::BeginUnit(given) => begin_on(archive, devices, given, &context, whole).await,
        Command::EndUnit(given, verdict) => {
            end_on(archive, devices, given, (*verdict, None), whole).await
        }
        Command::Measure(given, all) => {
            return measure_on(device, given, all.clone(), context).await;
        }
        _ => return runtime.submit(name, request).await,
    };
    Ok(receipts?.swap_remove(0))
}

pub(crate) async fn begin(
    archive: &Archive,
    given: &str,
    names: &[String],
    context: Context,
    leases: &[u64],
) -> Result<Vec<Receipt>, Failure> {
    let runtime = &*archive.runtime;
    let known = names.iter().try_for_each(|name| runtime.member(name).map(drop));
    let none = Failure::new(ErrorReason::BadRequest, "name at least one device for the unit");
    let failure = known.err().or(names.is_empty().then_some(none));
    if let Some(failure) = failure.or(context.check_form(limits::NAME_LENGTH).err()) {
        let request = Request { command: Command::BeginUnit(given.into()), context };
        return Err(runtime.turn_away(&request, failure).await);
    }
    let devices = runtime.members().filter(|device| names.iter().any(|name| name == device.name()));
    let part = |device: Member| part_for(runtime, device, &context, leases);
    begin_on(archive, &devices.collect::<Vec<_>>(), given, &context, part).await
}

pub(crate) async fn end(
    archive: &Archive,
    given: &str,
    verdict: Verdict,
    context: Context,
    leases: &[u64],
) -> Result<Vec<Receipt>, Failure> {
    let (runtime, command) = (&*archive.runtime, |serial| Command::EndUnit(serial, verdict));
    let devices = devices_with(runtime, given);
    if devices.is_empty() || context.check_form(limits::NAME_LENGTH).is_err() {
        return repeat_or_miss(archive, given, command, context).await;
    }
    let part = |device: Member| part_for(runtime, device, &context, leases);
    end_on(archive, &devices, given, (verdict, None), part).await
}

/// Ends the visit that a run began.
pub(super) async fn end_run(
    archive: &Archive,
    serial: &str,
    verdict: Verdict,
    terms: &RunTerms,
    context: Context,
) -> Result<(), Failure> {
    match &devices_with(&archive.runtime, serial)[..] {
        [] => Ok(()),
        all => end_on(archive, all, serial, (verdict, Some(terms)), |_| context.clone())
            .await
            .map(drop),
    }
}

pub(crate) async fn measure(
    archive: &Archive,
    given: &str,
    measurements: Vec<Measurement>,
    context: Context,
) -> Result<Receipt, Failure> {
    let runtime = &*archive.runtime;
    match devices_with(runtime, given).first() {
        Some(&device) if context.check_form(limits::NAME_LENGTH).is_ok() => {
            measure_on(device, given, measurements, part_for(runtime, device, &context, &[])).await
        }
        _ => {
            let command = |serial| Command::Measure(serial, measurements);
            Ok(repeat_or_miss(archive, given, command, context).await?.swap_remove(0))
        }
    }
}

async fn begin_on(
    archive: &Archive,
    devices: &[Member<'_>],
    given: &str,
    context: &Context,
    part: impl Fn(Member) -> Context,
) -> Result<Vec<Receipt>, Failure> {
    let found = match archive.serials.admit(given).await {
        Ok(found) => found,
        Err(failure) => {
            let request =
                Request { command: Command::BeginUnit(given.into()), context: context.clone() };
            return Err(archive.runtime.turn_away(&request, failure).await);
        }
    };
    let notes = [found.caveat(), archive.serials.case_note(&found.serial).await?];
    let (serial, mut parts) = (found.serial, Vec::new());
    for &device in devices {
        let values = match device {
            Member::Device(device) => earlier_values(archive, &device.spec, &serial).await,
            Member::Eeprom(_) => Ok(Settings::new()),
        };
        let earlier_values = values.map_err(|failure| failure.on(device.name()))?;
        let request =
            Request { command: Command::BeginUnit(serial.clone()), context: part(device) };
        parts.push(Part {
            device,
            request,
            background: Background { earlier_values, ..Background::default() },
        });
    }
    let mut receipts = submit_each(parts).await?;
    notes.iter().flatten().for_each(|note| receipts[0].add_note(note));
    Ok(receipts)
}

/// What this station last sent to the unit's chip, through any of its devices.
async fn earlier_values(
    archive: &Archive,
    device: &Spec,
    serial: &str,
) -> Result<Settings, Failure> {
    let is_guarded = |field: &Field| field.class() == FieldClass::Guarded;
    if !device.chip().map.controls.iter().any(is_guarded) {
        return Ok(Settings::new());
    }
    let (mut report, mut sent) = (ReportBuilder::new(Scope::VisitsAndValues), Vec::<Record>::new());
    let take = |record: Record| {
        report.add(&record);
        let Intent { chip, simulated, device: name, .. } = &record.intent;
        let is_alike = chip == device.chip().name && *simulated == device.simulated;
        if is_alike && unit::settings_after(&record).is_some() {
            sent.retain(|older| older.intent.device != *name);
            sent.push(record);
        }
    };
    archive.for_each_own(serial, take).await?;
    let has_twins = report.finish().has_twins(device.chip().name);
    let last = sent.iter().rfind(|each| !has_twins || each.intent.device == device.name);
    Ok(last.and_then(unit::settings_after).unwrap_or_default())
}

async fn end_on(
    archive: &Archive,
    devices: &[Member<'_>],
    given: &str,
    (verdict, run): (Verdict, Option<&RunTerms>),
    part: impl Fn(Member) -> Context,
) -> Result<Vec<Receipt>, Failure> {
    let (serial, policy) = (spelling_on(devices[0], given), devices[0].policy());
    let (mut turns, mut were_tripped) = (Vec::new(), Vec::new());
    for device in devices {
        let Member::Device(chip) = device else {
            were_tripped.push(false);
            continue;
        };
        turns.push(chip.judging.lock().await);
        // Otherwise a trip since the last poll would go unseen by a pass.
        if verdict == Verdict::Pass && device.state() == State::Running {
            let _ = chip.read_status().await;
        }
        were_tripped.push(device.state().is_tripped());
    }
    let runtime = &*archive.runtime;
    let eeproms: Vec<_> = runtime.eeproms.iter().filter(|it| it.view().has_unit(&serial)).collect();
    for eeprom in &eeproms {
        turns.push(eeprom.judging.lock().await);
    }
    let may_refuse = verdict == Verdict::Pass && policy.on_findings == OnFindings::Refuse;
    let (report, incomplete) = archive.prompt_report(&serial, may_refuse).await?;
    let parts = devices.iter().zip(were_tripped).map(|(&device, saw_trip)| {
        let mut review = Review::new(&report, &runtime.recorder.station, device.name());
        (review.saw_trip, review.incomplete) = (saw_trip, incomplete.clone());
        let review = run.into_iter().fold(review, Review::for_run);
        let command = Command::EndUnit(serial.clone(), verdict);
        let background = Background { review: Some(Box::new(review)), ..Background::default() };
        Part { device, request: Request { command, context: part(device) }, background }
    });
    let mut receipts = submit_each(parts.collect()).await?;
    // The unit's records show every torn write but one that had no serial.
    for eeprom in eeproms.iter().filter(|each| each.view().is_half_written_with_no_serial()) {
        let name = &eeprom.spec().name;
        receipts[0]
            .add_note(&format!("{name} was left half-written with no serial, perhaps in this set"));
    }
    Ok(receipts)
}

async fn measure_on(
    device: Member<'_>,
    given: &str,
    measurements: Vec<Measurement>,
    context: Context,
) -> Result<Receipt, Failure> {
    let command = Command::Measure(spelling_on(device, given), measurements);
    let _turn = device.judging().lock().await;
    device.submit(Request { command, context }, Background::default()).await
}

/// The serial as the device has it, if it has this unit.
fn spelling_on(device: Member, given: &str) -> String {
    let own = Some(device.unit()).filter(|own| serial::is_same(own, given.trim()));
    own.unwrap_or_else(|| given.trim().to_owned())
}

/// An older server may have begun two spellings of one label, and each is ended by itself.
fn devices_with<'a>(runtime: &'a Runtime, given: &str) -> Vec<Member<'a>> {
    let units = || runtime.members().map(Member::unit).filter(|own| !own.is_empty());
    let exact = units().find(|own| own == given.trim());
    let serial = exact.or_else(|| units().find(|own| serial::is_same(own, given)));
    runtime.members().filter(|each| Some(each.unit()) == serial).collect()
}

/// For a request that no device is asked. The unit may have gone because of this very request,
/// whose reply was lost.
async fn repeat_or_miss(
    archive: &Archive,
    given: &str,
    command: impl FnOnce(String) -> Command,
    context: Context,
) -> Result<Vec<Receipt>, Failure> {
    let (runtime, found) = (&*archive.runtime, archive.serials.find(given).await);
    let serial = found.as_ref().map_or(given, |found| &found.serial).to_owned();
    let request = Request { command: command(serial.clone()), context };
    if let Err(failure) = request.context.check_form(limits::NAME_LENGTH).and(found) {
        return Err(runtime.turn_away(&request, failure).await);
    }
    let receipts = first_results(runtime, &request).await?;
    if receipts.is_empty() {
        let mut failure = not_on_bench(&serial);
        let mut units = runtime.members().map(Member::unit);
        if let Some(own) = units.find(|own| own.to_lowercase() == serial.to_lowercase()) {
            failure.message =
                format!("unit {serial} is not on the bench, but {own} is; mind the case");
        }
        return Err(runtime.turn_away(&request, failure).await);
    }
    Ok(receipts)
}
