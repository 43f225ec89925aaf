//! Why a request was not carried out.

use std::fmt::Display;

use crtbench_proto::v1::ErrorReason;

use crate::chip::FieldError;

/// A refusal or a failure, with a message that says what to do next.
#[derive(Clone, Debug, Hash, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// The kind of fault.
    pub reason: ErrorReason,
    /// The whole explanation.
    pub message: String,
    /// The device, if there is one.
    pub device: String,
    /// The field at fault, if there is one.
    pub field: String,
    /// Its record in the log, if it has one.
    pub seq: Option<u64>,
}

impl Failure {
    /// A failure that names no device yet.
    pub fn new(reason: ErrorReason, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { reason, message, device: String::new(), field: String::new(), seq: None }
    }

    /// Names the device, at the start of the message too, unless that has been done.
    pub(crate) fn on(mut self, device: &str) -> Self {
        if self.device.is_empty() {
            self.message = format!("{device}: {}", self.message);
            self.device = device.to_owned();
        }
        self
    }

    /// The message without the name that `on` put in front.
    pub(crate) fn cause(&self) -> &str {
        let rest = self.message.strip_prefix(&self.device).and_then(|rest| rest.strip_prefix(": "));
        rest.unwrap_or(&self.message)
    }

    pub(crate) fn shutting_down() -> Self {
        Self::new(ErrorReason::ShuttingDown, "the server is shutting down")
    }

    pub(crate) fn unreadable(cause: impl Display) -> Self {
        Self::new(ErrorReason::LogUnavailable, format!("the audit log cannot be read: {cause}"))
    }

    pub(crate) fn unwritable(cause: impl Display) -> Self {
        let message = format!("nothing was sent, because the audit log cannot be written: {cause}");
        Self::new(ErrorReason::LogUnavailable, message)
    }

    pub(crate) fn unrecorded(cause: impl Display) -> Self {
        let message = format!("it was carried out, but its outcome is not recorded yet: {cause}");
        Self::new(ErrorReason::InDoubt, message)
    }

    pub(crate) fn expired() -> Self {
        let message = "the caller gave up while it was queued, so nothing was sent";
        Self::new(ErrorReason::ExpiredInQueue, message)
    }

    /// Whether it says nothing about the request itself, so that its id stays free for a retry.
    pub(crate) fn is_transient(&self) -> bool {
        use ErrorReason::{Busy, ExpiredInQueue, RequestIdReused, ShuttingDown};
        matches!(self.reason, Busy | ExpiredInQueue | RequestIdReused | ShuttingDown)
    }
}

impl From<FieldError> for Failure {
    fn from(error: FieldError) -> Self {
        Self { field: error.field, ..Self::new(error.reason, error.message) }
    }
}
