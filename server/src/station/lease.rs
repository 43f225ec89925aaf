//! The sole right to write to a device for a time.

use std::time::Duration;

use crtbench_proto::v1::ErrorReason;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{Context, Failure};

/// A lease. Its end is not saved, since no clock can be trusted across a restart: it begins
/// its whole duration again.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lease {
    /// The seq of the record that granted it.
    pub id: u64,
    /// Who acquired it.
    pub caller: String,
    /// The holder's description of itself.
    pub label: String,
    /// How long it lasts from each renewal.
    pub duration: Duration,
}

/// A lease that is running.
#[derive(Clone, Debug)]
pub struct Tenure {
    /// The lease.
    pub lease: Lease,
    pub(super) ends: Instant,
}

impl Tenure {
    pub(super) fn begin(lease: Lease) -> Self {
        Self { ends: Instant::now() + lease.duration, lease }
    }

    pub(super) fn has_expired(&self) -> bool {
        self.ends <= Instant::now()
    }

    /// Its end by the station's clock.
    pub fn end_time(&self) -> Timestamp {
        Timestamp::now() + self.ends.saturating_duration_since(Instant::now())
    }

    pub(super) fn holder(&self) -> String {
        match &self.lease {
            Lease { caller, label, .. } if label.is_empty() => caller.clone(),
            Lease { caller, label, .. } => format!("{caller} ({label})"),
        }
    }

    pub(super) fn refusal(&self) -> Failure {
        let (holder, until) = (self.holder(), self.end_time());
        let message = format!(
            "{holder} holds it until {until:.0} unless the lease is renewed; wait, or break the \
             lease (`crtbench lease break`)"
        );
        Failure::new(ErrorReason::LeaseHeld, message)
    }
}

/// Whether a request may write. One that names an ended lease is refused even when the device
/// is free, because others may have used it in between.
pub(super) fn check(
    tenure: Option<&Tenure>,
    context: &Context,
    required: bool,
) -> Result<(), Failure> {
    match (tenure, context.lease) {
        (Some(held), Some(id)) if held.lease.id == id && !held.has_expired() => {
            (held.lease.caller == context.caller).then_some(()).ok_or_else(|| held.refusal())
        }
        (_, Some(id)) => Err(Failure::new(
            ErrorReason::LeaseEnded,
            format!("lease {id} has ended; acquire a new one, and check the device's state"),
        )),
        (Some(held), None) => Err(held.refusal()),
        (None, None) if required => Err(Failure::new(
            ErrorReason::LeaseRequired,
            "this station wants a lease for every write; acquire one (`crtbench lease acquire`)",
        )),
        (None, None) => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(tenure: Option<&Tenure>, caller: &str, lease: Option<u64>) -> Option<ErrorReason> {
        let context = Context { caller: caller.into(), lease, ..Context::default() };
        check(tenure, &context, false).err().map(|failure| failure.reason)
    }

    #[tokio::test(start_paused = true)]
    async fn only_the_holder_writes_and_only_until_the_end() {
        let duration = Duration::from_secs(600);
        let held =
            Tenure::begin(Lease { id: 7, caller: "rack".into(), label: "".into(), duration });
        tokio::time::advance(Duration::from_secs(599)).await;
        assert_eq!(refusal(Some(&held), "rack", Some(7)), None);
        assert_eq!(refusal(Some(&held), "rack", None), Some(ErrorReason::LeaseHeld));
        assert_eq!(refusal(Some(&held), "other", Some(7)), Some(ErrorReason::LeaseHeld));
        assert_eq!(refusal(Some(&held), "rack", Some(6)), Some(ErrorReason::LeaseEnded));

        tokio::time::advance(Duration::from_secs(1)).await;
        assert_eq!(refusal(Some(&held), "rack", Some(7)), Some(ErrorReason::LeaseEnded));
        assert_eq!(refusal(None, "rack", Some(7)), Some(ErrorReason::LeaseEnded));
        assert_eq!(refusal(None, "rack", None), None);
    }
}
