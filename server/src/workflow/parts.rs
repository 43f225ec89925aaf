//! Shares a request about a unit among the unit's devices.

use futures_util::future::join_all;

use crate::device::{
    Background, Command, Failure, Receipt, check_lease, check_pass, check_takes_unit,
};
use crate::runtime::{self, ActiveLease, Context, Member, Request, Runtime};
use crate::text;

/// One device's share of a request to several: an id of its own, and whichever lease is for it.
pub(super) fn part_for(
    runtime: &Runtime,
    device: Member,
    context: &Context,
    leases: &[u64],
) -> Context {
    Context {
        lease: lease_for(runtime, device, context, leases),
        ..context.part_for(device.name())
    }
}

/// Whichever of the caller's leases is for this device.
pub(super) fn lease_for(
    runtime: &Runtime,
    device: Member,
    context: &Context,
    leases: &[u64],
) -> Option<u64> {
    let lease_of = |device: Member| device.lease().map(|tenure| tenure.lease.id);
    let shown = || leases.iter().copied().chain(context.lease);
    // One that has ended goes to any device without another, which then refuses it.
    let ended = shown().find(|&id| runtime.members().all(|each| lease_of(each) != Some(id)));
    shown().find(|&id| lease_of(device) == Some(id)).or(ended)
}

/// What one device is asked.
pub(super) struct Part<'a> {
    pub device: Member<'a>,
    pub request: Request,
    pub background: Background,
}

impl Part<'_> {
    /// Only the device decides, but this foresees its answer.
    fn looks_fine(&self) -> bool {
        let (device, context) = (self.device, &self.request.context);
        let (tenure, policy) = (device.lease(), device.policy());
        let (held, caller) = (tenure.as_ref().map(ActiveLease::held), &*context.caller);
        let lease =
            check_lease(held, (caller, context.lease), policy.lease_required, runtime::now());
        let unit = match (&self.request.command, &self.background.review) {
            (Command::BeginUnit(serial), _) => {
                check_takes_unit(&device.state(), &device.unit(), serial)
            }
            (Command::EndUnit(_, verdict), Some(review)) => {
                check_pass(policy, review, *verdict, context)
            }
            _ => Ok(()),
        };
        (lease.is_ok() || self.background.ends_run()) && unit.is_ok()
    }

    async fn submit(self) -> Result<Receipt, Failure> {
        self.device.submit(self.request, self.background).await
    }
}

/// A device that looks bound to refuse is asked first, so that the others are left alone.
pub(super) async fn submit_each(parts: Vec<Part<'_>>) -> Result<Vec<Receipt>, Failure> {
    let (rest, doubtful): (Vec<_>, Vec<_>) = parts.into_iter().partition(Part::looks_fine);
    let mut receipts = Vec::new();
    for part in doubtful {
        receipts.push(part.submit().await?);
    }
    let (done, failed): (Vec<_>, Vec<_>) =
        join_all(rest.into_iter().map(Part::submit)).await.into_iter().partition(Result::is_ok);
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

/// What the devices answered to an earlier attempt.
pub(super) async fn first_results(
    runtime: &Runtime,
    request: &Request,
) -> Result<Vec<Receipt>, Failure> {
    let mut receipts = Vec::new();
    for name in runtime.members().map(Member::name) {
        let part =
            Request { command: request.command.clone(), context: request.context.part_for(name) };
        let first = runtime.recorder.look_up(&part.context, &part.digest(name, "")).await;
        receipts.extend(first.transpose().map_err(|failure| failure.on(name))?);
    }
    Ok(receipts)
}
