//! Granting and ending a device's lease.

use std::time::Duration;

use super::Worker;
use crate::config::Action;
use crate::station::{Failure, Lease, Receipt, Request, Tenure};

impl Worker {
    pub(super) async fn grant_lease(
        &mut self,
        request: &Request,
        duration: Duration,
        label: String,
    ) -> Result<Receipt, Failure> {
        let caller = request.context.caller.clone();
        let details = [("duration", format!("{duration:?}")), ("label", label.clone())];
        self.note(
            request,
            |intent| intent.add_details(details),
            |memory, id| memory.lease = Some(Lease { id, caller, label, duration }),
        )
        .await
    }

    pub(super) async fn end_lease(
        &mut self,
        request: &Request,
        tenure: &Tenure,
    ) -> Result<Receipt, Failure> {
        let details = [("lease", tenure.lease.id.to_string()), ("holder", tenure.holder())];
        self.note(request, |intent| intent.add_details(details), |memory, _| memory.lease = None)
            .await
    }

    pub(super) fn lease_calls_for_stop(&self) -> bool {
        self.policy.on_lease_expiry == Action::Stop
            && self.device.tenure().is_some_and(|tenure| tenure.has_expired())
    }

    /// Ends a lease that has run out. The action comes first, so a crash in between repeats it.
    pub(super) async fn expire_lease(&mut self) {
        let Some(tenure) = self.device.tenure().filter(Tenure::has_expired) else { return };
        let reason = format!("lease {} of {} expired", tenure.lease.id, tenure.holder());
        if self.policy.on_lease_expiry == Action::Stop {
            self.owe_stop(&reason);
            self.pay_owed_stop().await;
        }
        self.memory.lease = None;
        self.announce("lease_expire", &reason, &[]).await;
    }
}
