//! What a caller can ask of a device, and what comes back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crtbench_proto::Named;
use crtbench_proto::v1::{Role, Verdict};
use sha2::{Digest, Sha256};

use super::{AlignStep, Failure};
use crate::chip::{Assignment, Settings};
use crate::record::{Measurement, Record};
use crate::{limits, text};

/// A change to one device.
#[derive(Clone, Debug, Hash)]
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
    /// Put the unit with this serial on the device.
    BeginUnit(String),
    /// Take this unit off the device.
    EndUnit(String, Verdict),
    /// Add to this unit's record.
    Measure(String, Vec<Measurement>),
    /// Say which video mode the values belong to.
    SelectMode(String),
    /// Write values that the server has looked up, or refuse because it could not.
    Recall(Source, Result<Recalled, Failure>),
    /// Take the next step of an alignment.
    Align(Box<AlignStep>),
}

/// Where a caller asked for values to come from.
#[derive(Clone, Debug, Hash)]
pub enum Source {
    /// A profile, as the caller named it. All its fields are sent.
    Profile(String),
    /// The device as of this record. The fields that differ are sent.
    Undo(u64),
    /// A unit's last values, in this mode if one is given. Every register is sent.
    Unit(String, Option<String>),
    /// The last values in this mode of the unit that is on the device. The fields that differ are sent.
    Mode(String),
}

/// The values that were found there.
#[derive(Clone, Debug, Hash)]
pub struct Recalled {
    /// The chip that they are for.
    pub chip: String,
    /// The values.
    pub settings: Settings,
    /// The video mode that they belong to, if they say.
    pub mode: Option<String>,
    /// Exactly where they are from, for the record.
    pub details: Vec<(&'static str, String)>,
    /// A caveat for the caller.
    pub note: String,
}

impl Command {
    /// Its name in the log.
    pub(crate) fn action(&self) -> &'static str {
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
            Self::BeginUnit(_) => "unit_begin",
            Self::EndUnit(..) => "unit_end",
            Self::Measure(..) => "measure",
            Self::SelectMode(_) => "select_mode",
            Self::Recall(Source::Profile(_), _) => "set",
            Self::Recall(Source::Undo(_), _) => "undo",
            Self::Recall(Source::Unit(..), _) => "unit_restore",
            Self::Recall(Source::Mode(_), _) => "load_mode",
            Self::Align(step) => step.action.name(),
        }
    }

    /// Whether its record shows the registers even if it sends nothing: it says what they mean.
    pub(crate) fn concerns_values(&self) -> bool {
        matches!(self, Self::BeginUnit(_) | Self::SelectMode(_))
    }

    /// Its arguments as the caller gave them.
    pub(crate) fn arguments(&self) -> String {
        match self {
            Self::Set(assignments) | Self::Initialize(assignments) => text::list(assignments),
            Self::AcquireLease { duration, label } => format!("{duration:?} {label}"),
            Self::BeginUnit(name)
            | Self::SelectMode(name)
            | Self::Recall(Source::Mode(name), _) => name.clone(),
            Self::EndUnit(serial, verdict) => format!("{serial} {}", verdict.name()),
            Self::Measure(serial, measurements) => {
                format!("{serial} {}", serde_json::json!(measurements))
            }
            Self::Recall(Source::Profile(name), _) => format!("profile {name}"),
            Self::Recall(Source::Undo(seq), _) => format!("record {seq}"),
            Self::Recall(Source::Unit(serial, None), _) => serial.clone(),
            Self::Recall(Source::Unit(serial, Some(mode)), _) => format!("{serial} in mode {mode}"),
            Self::Resync
            | Self::Start
            | Self::Stop
            | Self::ResetProtection
            | Self::Procedure(_)
            | Self::ReleaseLease
            | Self::BreakLease
            | Self::Align(_) => String::new(),
        }
    }
}

/// Who is asking and on what terms. `Time` is an instant of the caller's clock.
#[derive(Clone, Debug, Hash)]
pub struct Context<Time = Instant> {
    /// As the server established it, never as the request claims.
    pub caller: String,
    /// What the caller may do.
    pub role: Role,
    /// The caller's own words.
    pub reason: String,
    /// Empty if the request is not safe to repeat.
    pub request_id: String,
    /// The lease under which it is made.
    pub lease: Option<u64>,
    /// After this it is no longer begun.
    pub deadline: Option<Time>,
    /// When its caller first sent it, if this is a later attempt.
    pub first_tried: Option<Time>,
    /// The chip that the caller takes the device to be.
    pub chip: Option<&'static str>,
}

impl<Time> Default for Context<Time> {
    fn default() -> Self {
        let (caller, role, reason, request_id, lease, deadline, first_tried, chip) =
            Default::default();
        Self { caller, role, reason, request_id, lease, deadline, first_tried, chip }
    }
}

impl<Time: Clone> Context<Time> {
    /// The server acting by itself.
    pub fn server(reason: impl Into<String>) -> Self {
        let (caller, role) = ("server".into(), Role::Operator);
        Self { caller, role, reason: reason.into(), ..Self::default() }
    }

    /// The same context by another clock.
    pub(crate) fn map_times<Other>(self, convert: impl Fn(Time) -> Other) -> Context<Other> {
        let Self { caller, role, reason, request_id, lease, deadline, first_tried, chip } = self;
        let (deadline, first_tried) = (deadline.map(&convert), first_tried.map(&convert));
        Context { caller, role, reason, request_id, lease, deadline, first_tried, chip }
    }

    /// The same context for one of the several devices of a request, with an id of its own.
    pub(crate) fn part_for(&self, device: &str) -> Self {
        let request_id = match text::clip(&self.request_id, limits::NAME_LENGTH) {
            id if id.is_empty() => id,
            id => format!("{id}/{device}"),
        };
        Self { request_id, ..self.clone() }
    }

    /// Identifies a request's content. It is stored, so it must be the same in every release.
    pub(crate) fn digest(&self, action: &str, arguments: &str, device: &str) -> String {
        if self.request_id.is_empty() {
            return String::new();
        }
        let mut hasher = Sha256::new();
        for part in [action, arguments, device, &self.caller, &self.reason] {
            hasher.update((part.len() as u64).to_be_bytes());
            hasher.update(part);
        }
        hex::encode(&hasher.finalize()[..8])
    }
}

/// A command with its context.
#[derive(Clone, Debug, Hash)]
pub struct Request<Time = Instant> {
    /// What is asked.
    pub command: Command,
    /// Who asks.
    pub context: Context<Time>,
}

impl<Time: Clone> Request<Time> {
    /// The same request by another clock.
    pub(crate) fn map_times<Other>(self, convert: impl Fn(Time) -> Other) -> Request<Other> {
        Request { command: self.command, context: self.context.map_times(convert) }
    }

    pub(crate) fn digest(&self, device: &str, also_asked: &str) -> String {
        let arguments = self.command.arguments() + also_asked;
        self.context.digest(self.command.action(), &arguments, device)
    }

    /// What a refusal's record says was asked.
    pub(crate) fn refusal_details(&self, failure: &Failure) -> BTreeMap<String, String> {
        let asked = text::clip(&self.command.arguments(), limits::REASON_LENGTH);
        let details = [("asked", asked), ("field", failure.field.clone())];
        let given = details.into_iter().filter(|(_, value)| !value.is_empty());
        given.map(|(key, value)| (key.to_owned(), value)).collect()
    }
}

/// The reply to a request that was carried out.
#[derive(Clone, Debug, Hash)]
pub struct Receipt {
    /// What the log holds about it.
    pub record: Arc<Record>,
    /// A caveat worth showing.
    pub note: String,
    /// Whether this is the first result of a request that was repeated.
    pub repeated: bool,
}

impl Receipt {
    pub(crate) fn add_note(&mut self, note: &str) {
        self.note = text::clauses([std::mem::take(&mut self.note), note.to_owned()]);
    }
}

impl From<Arc<Record>> for Receipt {
    fn from(record: Arc<Record>) -> Self {
        Self { record, note: String::new(), repeated: false }
    }
}
