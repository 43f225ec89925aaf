//! The sole right to write to a device for a time.

use std::time::{Duration, Instant};

use crtbench_proto::v1::ErrorReason;
use serde::{Deserialize, Serialize};

use super::{Failure, Now};

/// A lease. Its end is not saved, since no clock can be trusted across a restart: it begins
/// its whole duration again.
#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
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

pub(super) const NOT_HELD: &str = "nobody was holding it";

impl Lease {
    /// What the record that grants one says.
    pub(super) fn terms(duration: Duration, label: &str) -> Vec<(&'static str, String)> {
        vec![("duration", format!("{duration:?}")), ("label", label.into())]
    }

    /// What the record that ends it says.
    pub(super) fn details(&self) -> Vec<(&'static str, String)> {
        vec![("lease", self.id.to_string()), ("holder", self.holder())]
    }

    /// The reason in the record of its expiry.
    pub(super) fn expiry(&self) -> String {
        format!("lease {} of {} expired", self.id, self.holder())
    }

    fn holder(&self) -> String {
        match self {
            Self { caller, label, .. } if label.is_empty() => caller.clone(),
            Self { caller, label, .. } => format!("{caller} ({label})"),
        }
    }
}

/// A device's lease, and when it ends unless it is renewed.
#[derive(Clone, Copy)]
pub(crate) struct Held<'a> {
    pub lease: &'a Lease,
    pub ends: Instant,
}

impl Held<'_> {
    pub(super) fn refusal(&self, now: Now) -> Failure {
        let until = now.utc + self.ends.saturating_duration_since(now.instant);
        let message = format!(
            "{} holds it until {until:.0} unless the lease is renewed; wait, or break the lease \
             (`crtbench lease break`)",
            self.lease.holder()
        );
        Failure::new(ErrorReason::LeaseHeld, message)
    }
}

pub(super) fn require_id(shown: Option<u64>) -> Result<(), Failure> {
    let none = || Failure::new(ErrorReason::BadRequest, "a release needs the lease's id");
    shown.map(drop).ok_or_else(none)
}

/// Whether a caller who shows this lease id may write. One that names an ended lease is refused
/// even when the device is free, because others may have used it in between.
pub(crate) fn check(
    held: Option<Held>,
    (caller, shown): (&str, Option<u64>),
    required: bool,
    now: Now,
) -> Result<(), Failure> {
    match (held, shown) {
        (Some(held), Some(id)) if held.lease.id == id && now.instant < held.ends => {
            (held.lease.caller == caller).then_some(()).ok_or_else(|| held.refusal(now))
        }
        (_, Some(id)) => Err(Failure::new(
            ErrorReason::LeaseEnded,
            format!("lease {id} has ended; acquire a new one, and check the device's state"),
        )),
        (Some(held), None) => Err(held.refusal(now)),
        (None, None) if required => Err(Failure::new(
            ErrorReason::LeaseRequired,
            "this station wants a lease for every write; acquire one (`crtbench lease acquire`)",
        )),
        (None, None) => Ok(()),
    }
}
