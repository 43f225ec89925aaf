//! Requests about a unit, which may be on several devices.

use std::sync::Arc;

use crtbench_proto::v1::{ErrorReason, Verdict};
use futures_util::future::join_all;

use super::{Command, Context, Device, Failure, Receipt, Request, Station, lease};
use crate::audit::Measurement;
use crate::{limits, text};

impl Station {
    /// Puts a unit on devices. `leases` are the caller's, beside the one in `context`.
    pub async fn begin_unit(
        &self,
        serial: &str,
        names: &[String],
        context: Context,
        leases: &[u64],
    ) -> Result<Vec<Receipt>, Failure> {
        let request = Request { command: Command::BeginUnit(serial.into()), context };
        let known = names.iter().try_for_each(|name| self.device(name).map(drop));
        let none = Failure::new(ErrorReason::BadRequest, "name at least one device for the unit");
        if let Some(failure) = known.err().or(names.is_empty().then_some(none)) {
            return Err(self.turn_away(None, &request, failure).await);
        }
        let devices = self.devices.iter().filter(|device| names.contains(&device.identity.name));
        self.submit_to_each(&devices.collect::<Vec<_>>(), request, leases).await
    }

    /// Takes a unit off its devices.
    pub async fn end_unit(
        &self,
        serial: &str,
        verdict: Verdict,
        context: Context,
        leases: &[u64],
    ) -> Result<Vec<Receipt>, Failure> {
        let request = Request { command: Command::EndUnit(serial.into(), verdict), context };
        match self.devices_with(serial).as_slice() {
            [] => self.repeat_or_miss(serial, request).await,
            devices => self.submit_to_each(devices, request, leases).await,
        }
    }

    /// Adds measurements to a unit's record, through the first device that has it.
    pub async fn measure(
        &self,
        serial: &str,
        measurements: Vec<Measurement>,
        context: Context,
    ) -> Result<Receipt, Failure> {
        let request = Request { command: Command::Measure(serial.into(), measurements), context };
        let receipts = match self.devices_with(serial).first() {
            None => self.repeat_or_miss(serial, request).await,
            Some(device) => self.submit_to_each(&[device], request, &[]).await,
        };
        Ok(receipts?.swap_remove(0))
    }

    fn devices_with(&self, serial: &str) -> Vec<&Arc<Device>> {
        let has_it = |device: &&Arc<Device>| !serial.is_empty() && device.view().unit == serial;
        self.devices.iter().filter(has_it).collect()
    }

    /// A device that looks bound to refuse is asked first, so that the others are left alone.
    async fn submit_to_each(
        &self,
        devices: &[&Arc<Device>],
        request: Request,
        leases: &[u64],
    ) -> Result<Vec<Receipt>, Failure> {
        if let Err(failure) = request.context.check_form(limits::NAME_LENGTH) {
            return Err(self.turn_away(None, &request, failure).await);
        }
        let lease_of = |device: &Device| device.tenure().map(|tenure| tenure.lease.id);
        let shown = || leases.iter().copied().chain(request.context.lease);
        // One that has ended goes to any device without another, which then refuses it.
        let ended = shown().find(|&id| self.devices.iter().all(|each| lease_of(each) != Some(id)));
        let (mut doubtful, mut rest) = (Vec::new(), Vec::new());
        for device in devices {
            let (view, name) = (device.view(), device.identity.name.as_str());
            let lease = shown().find(|&id| lease_of(device) == Some(id)).or(ended);
            let context = Context { lease, ..request.context.part_for(name) };
            let looks_fine = lease::check(view.tenure.as_ref(), &context, self.lease_required)
                .is_ok()
                && !matches!(&request.command, Command::BeginUnit(serial) if view.check_takes_unit(serial).is_err());
            let part = self.submit(name, Request { command: request.command.clone(), context });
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
        &self,
        serial: &str,
        request: Request,
    ) -> Result<Vec<Receipt>, Failure> {
        let mut receipts = Vec::new();
        for Device { identity, .. } in self.devices.iter().map(Arc::as_ref) {
            let context = request.context.part_for(&identity.name);
            let part = Request { command: request.command.clone(), context };
            receipts.extend(self.recorder.first_result(identity, &part).await.transpose()?);
        }
        if receipts.is_empty() {
            return Err(self.turn_away(None, &request, not_on_bench(serial)).await);
        }
        Ok(receipts)
    }
}

pub(super) fn not_on_bench(serial: &str) -> Failure {
    let serial = text::clip(serial, limits::NAME_LENGTH);
    let message = format!("unit {serial} is not on the bench; begin it (`crtbench unit begin`)");
    Failure::new(ErrorReason::WrongUnit, message)
}
