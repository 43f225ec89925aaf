//! What a caller can ask of a device, and what comes back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crtbench_proto::v1::ErrorReason;
use sha2::{Digest, Sha256};
use tokio::time::Instant;

use super::Failure;
use crate::audit::Record;
use crate::chip::Assignment;
use crate::{limits, text};

/// A change to one device.
#[derive(Clone, Debug)]
pub enum Command {
    /// Send these fields.
    Set(Vec<Assignment>),
    /// Write the defaults, with these values in their place.
    Initialize(Vec<Assignment>),
    /// Write the values last sent.
    Resync,
    /// Switch the outputs on.
    Start,
    /// Switch the outputs off.
    Stop,
    /// Clear a trip.
    ResetProtection,
    /// Run one of the chip's own procedures.
    Procedure(&'static str),
    /// Take the device for a time.
    AcquireLease {
        /// How long it lasts unless renewed.
        duration: Duration,
        /// The holder's description of itself.
        label: String,
    },
    /// Give up one's own lease.
    ReleaseLease,
    /// End somebody else's lease.
    BreakLease,
}

impl Command {
    /// Its name in the log.
    pub(super) fn action(&self) -> &'static str {
        match self {
            Self::Set(_) => "set",
            Self::Initialize(_) => "initialize",
            Self::Resync => "resync",
            Self::Start => "start",
            Self::Stop => "stop",
            Self::ResetProtection => "reset_protection",
            Self::Procedure(name) => name,
            Self::AcquireLease { .. } => "lease_acquire",
            Self::ReleaseLease => "lease_release",
            Self::BreakLease => "lease_break",
        }
    }

    /// Its arguments as the caller gave them.
    pub(super) fn arguments(&self) -> String {
        match self {
            Self::Set(assignments) | Self::Initialize(assignments) => text::list(assignments),
            Self::AcquireLease { duration, label } => format!("{duration:?} {label}"),
            _ => String::new(),
        }
    }
}

/// Who is asking and on what terms.
#[derive(Clone, Debug, Default)]
pub struct Context {
    /// As the server established it, never as the request claims.
    pub caller: String,
    /// The caller's own words.
    pub reason: String,
    /// Empty if the request is not safe to repeat.
    pub request_id: String,
    /// The lease under which it is made.
    pub lease: Option<u64>,
    /// After this it is no longer begun.
    pub deadline: Option<Instant>,
    /// The chip that the caller takes the device to be.
    pub chip: Option<&'static str>,
}

impl Context {
    /// The server acting by itself.
    pub fn server(reason: impl Into<String>) -> Self {
        Self { caller: "server".into(), reason: reason.into(), ..Self::default() }
    }
}

/// A command with its context.
#[derive(Clone, Debug)]
pub struct Request {
    /// What is asked.
    pub command: Command,
    /// Who asks.
    pub context: Context,
}

impl Request {
    /// Identifies its content. It is stored, so a repeat must give the same one in any release.
    pub(super) fn digest(&self, device: &str) -> String {
        let Context { caller, reason, request_id, .. } = &self.context;
        if request_id.is_empty() {
            return String::new();
        }
        let mut hasher = Sha256::new();
        for part in [self.command.action(), &self.command.arguments(), device, caller, reason] {
            hasher.update((part.len() as u64).to_be_bytes());
            hasher.update(part);
        }
        hex::encode(&hasher.finalize()[..8])
    }

    /// What a refusal's record says was asked.
    pub(super) fn refusal_details(&self, failure: &Failure) -> BTreeMap<String, String> {
        let asked = text::clip(&self.command.arguments(), limits::REASON_LENGTH);
        let details = [("asked", asked), ("field", failure.field.clone())];
        let given = details.into_iter().filter(|(_, value)| !value.is_empty());
        given.map(|(key, value)| (key.to_owned(), value)).collect()
    }

    /// The checks that need no device. A Stop always passes: its texts are clipped instead.
    pub(super) fn check_form(&self) -> Result<(), Failure> {
        let bad = |message: &str| Err(Failure::new(ErrorReason::BadRequest, message));
        match &self.command {
            Command::Stop => return Ok(()),
            Command::Set(assignments) if assignments.is_empty() => {
                return bad("a Set must name at least one field");
            }
            Command::ResetProtection | Command::BreakLease
                if self.context.reason.trim().is_empty() =>
            {
                return bad("this needs a reason, for the log");
            }
            Command::AcquireLease { duration, .. } if !limits::LEASE_TIME.contains(duration) => {
                let (min, max) = limits::LEASE_TIME.into_inner();
                return bad(&format!("a lease lasts from {min:?} to {max:?}, not {duration:?}"));
            }
            Command::AcquireLease { label, .. } => {
                check_length("label", label, limits::NAME_LENGTH)?
            }
            _ => {}
        }
        check_length("reason", &self.context.reason, limits::REASON_LENGTH)?;
        check_length("request id", &self.context.request_id, limits::NAME_LENGTH)
    }
}

pub(super) fn check_length(what: &str, text: &str, limit: usize) -> Result<(), Failure> {
    match text.chars().count() {
        length if length > limit => Err(Failure::new(
            ErrorReason::BadRequest,
            format!("the {what} has {length} characters; the most allowed is {limit}"),
        )),
        _ => Ok(()),
    }
}

/// The reply to a request that was carried out.
#[derive(Clone, Debug)]
pub struct Receipt {
    /// What the log holds about it.
    pub record: Arc<Record>,
    /// A caveat worth showing.
    pub note: String,
    /// Whether this is the first result of a request that was repeated.
    pub repeated: bool,
}

impl From<Arc<Record>> for Receipt {
    fn from(record: Arc<Record>) -> Self {
        Self { record, note: String::new(), repeated: false }
    }
}
