//! Requests about a unit, which may be on several devices.

use std::pin::pin;
use std::sync::Arc;

use crtbench_proto::v1::{ErrorReason, FieldClass, Verdict};
use futures_util::TryStreamExt;
use futures_util::future::join_all;

use crate::audit::{Filter, Intent, Linked, Measurement, Record};
use crate::chip::{Field, Settings};
use crate::device::{
    Command, Failure, Receipt, Spec, check_lease, check_serial, check_takes_unit, not_on_bench,
};
use crate::runtime::{self, ActiveLease, Context, Device, Request, Runtime};
use crate::unit::{self, ReportBuilder, Scope};
use crate::{limits, text};

/// As `Runtime::submit`, but a unit that is begun brings the values of its last visit with it.
pub(crate) async fn submit(
    runtime: &Runtime,
    name: &str,
    request: Request,
) -> Result<Receipt, Failure> {
    let (Command::BeginUnit(serial), Ok(device)) = (&request.command, runtime.device(name)) else {
        return runtime.submit(name, request).await;
    };
    let values =
        earlier_values(runtime, &device.spec, serial).await.map_err(|failure| failure.on(name))?;
    device.submit(request, None, values).await
}

/// What this station last sent to the unit's chip, through any of its devices.
async fn earlier_values(
    runtime: &Runtime,
    device: &Spec,
    serial: &str,
) -> Result<Settings, Failure> {
    let is_guarded = |field: &Field| field.class() == FieldClass::Guarded;
    // The device refuses a bad serial, and records that.
    if check_serial(serial).is_err() || !device.chip().map.controls.iter().any(is_guarded) {
        return Ok(Settings::new());
    }
    let (reader, _place) = runtime.recorder.reader().await?;
    let filter = Filter { unit: serial.into(), ..Filter::default() };
    let mut records = pin!(reader.stream(filter, 0).await?);
    let (mut report, mut sent) = (ReportBuilder::new(Scope::VisitsAndValues), Vec::<Record>::new());
    while let Some(Linked { record, .. }) = records.try_next().await? {
        report.add(&record);
        let Intent { chip, simulated, device: name, .. } = &record.intent;
        let is_alike = chip == device.chip().name && *simulated == device.simulated;
        if is_alike && unit::settings_after(&record).is_some() {
            sent.retain(|older| older.intent.device != *name);
            sent.push(record);
        }
    }
    let has_twins = report.finish().has_twins(device.chip().name);
    let last = sent.iter().rfind(|each| !has_twins || each.intent.device == device.name);
    Ok(last.and_then(unit::settings_after).unwrap_or_default())
}

pub(crate) async fn begin(
    runtime: &Runtime,
    serial: &str,
    names: &[String],
    context: Context,
    leases: &[u64],
) -> Result<Vec<Receipt>, Failure> {
    let request = Request { command: Command::BeginUnit(serial.into()), context };
    let known = names.iter().try_for_each(|name| runtime.device(name).map(drop));
    let none = Failure::new(ErrorReason::BadRequest, "name at least one device for the unit");
    if let Some(failure) = known.err().or(names.is_empty().then_some(none)) {
        return Err(runtime.turn_away(&request, failure).await);
    }
    let devices = runtime.devices.iter().filter(|device| names.contains(&device.identity.name));
    submit_to_each(runtime, &devices.collect::<Vec<_>>(), request, leases).await
}

pub(crate) async fn end(
    runtime: &Runtime,
    serial: &str,
    verdict: Verdict,
    context: Context,
    leases: &[u64],
) -> Result<Vec<Receipt>, Failure> {
    let request = Request { command: Command::EndUnit(serial.into(), verdict), context };
    match devices_with(runtime, serial).as_slice() {
        [] => repeat_or_miss(runtime, serial, request).await,
        devices => submit_to_each(runtime, devices, request, leases).await,
    }
}

pub(crate) async fn measure(
    runtime: &Runtime,
    serial: &str,
    measurements: Vec<Measurement>,
    context: Context,
) -> Result<Receipt, Failure> {
    let request = Request { command: Command::Measure(serial.into(), measurements), context };
    let receipts = match devices_with(runtime, serial).first() {
        None => repeat_or_miss(runtime, serial, request).await,
        Some(device) => submit_to_each(runtime, &[device], request, &[]).await,
    };
    Ok(receipts?.swap_remove(0))
}

fn devices_with<'a>(runtime: &'a Runtime, serial: &str) -> Vec<&'a Arc<Device>> {
    let has_it = |device: &&Arc<Device>| !serial.is_empty() && device.view().unit == serial;
    runtime.devices.iter().filter(has_it).collect()
}

/// A device that looks bound to refuse is asked first, so that the others are left alone.
async fn submit_to_each(
    runtime: &Runtime,
    devices: &[&Arc<Device>],
    request: Request,
    leases: &[u64],
) -> Result<Vec<Receipt>, Failure> {
    if let Err(failure) = request.context.check_form(limits::NAME_LENGTH) {
        return Err(runtime.turn_away(&request, failure).await);
    }
    let lease_of = |device: &Device| device.view().tenure.map(|tenure| tenure.lease.id);
    let shown = || leases.iter().copied().chain(request.context.lease);
    // One that has ended goes to any device without another, which then refuses it.
    let ended = shown().find(|&id| runtime.devices.iter().all(|each| lease_of(each) != Some(id)));
    let (mut doubtful, mut rest) = (Vec::new(), Vec::new());
    for device in devices {
        let (view, name) = (device.view(), device.identity.name.as_str());
        let lease = shown().find(|&id| lease_of(device) == Some(id)).or(ended);
        let context = Context { lease, ..request.context.part_for(name) };
        let held = view.tenure.as_ref().map(ActiveLease::held);
        let looks_fine = check_lease(
            held,
            (&context.caller, lease),
            device.spec.policy.lease_required,
            runtime::now(),
        )
        .is_ok()
            && !matches!(&request.command, Command::BeginUnit(serial) if check_takes_unit(&view.state, &view.unit, serial).is_err());
        let part = submit(runtime, name, Request { command: request.command.clone(), context });
        if looks_fine { &mut rest } else { &mut doubtful }.push(part);
    }
    let mut receipts = Vec::new();
    for part in doubtful {
        receipts.push(part.await?);
    }
    let (done, failed): (Vec<_>, Vec<_>) =
        join_all(rest).await.into_iter().partition(Result::is_ok);
    receipts.extend(done.into_iter().flatten());
    match failed.into_iter().find_map(Result::err) {
        Some(mut failure) if !receipts.is_empty() => {
            let done = text::list(receipts.iter().map(|each| &each.record.intent.device));
            failure.message += &format!(". It was done on {done}, and is safe to ask again");
            Err(failure)
        }
        Some(failure) => Err(failure),
        None => Ok(receipts),
    }
}

/// The unit may have gone because of this very request, whose reply was lost.
async fn repeat_or_miss(
    runtime: &Runtime,
    serial: &str,
    request: Request,
) -> Result<Vec<Receipt>, Failure> {
    let mut receipts = Vec::new();
    for Device { identity, .. } in runtime.devices.iter().map(Arc::as_ref) {
        let context = request.context.part_for(&identity.name);
        let part = Request { command: request.command.clone(), context };
        let first = runtime.recorder.look_up(&part.context, &part.digest(&identity.name)).await;
        receipts.extend(first.transpose().map_err(|failure| failure.on(&identity.name))?);
    }
    if receipts.is_empty() {
        return Err(runtime.turn_away(&request, not_on_bench(serial)).await);
    }
    Ok(receipts)
}
