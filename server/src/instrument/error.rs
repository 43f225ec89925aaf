//! Why an instrument did not do what was asked.

use std::time::Duration;

use crtbench_proto::v1::ErrorReason;

use crate::device::Failure;
use crate::text;

/// It names the instrument, the cause, and what to do.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{instrument}: {cause}")]
pub(crate) struct InstrumentError {
    instrument: String,
    pub(super) cause: String,
    is_timeout: bool,
}

impl InstrumentError {
    pub(super) fn new(what: &str, name: &str, cause: String) -> Self {
        Self { instrument: format!("{what} `{name}`"), cause, is_timeout: false }
    }

    pub(super) fn timeout(what: &str, name: &str, waited: Duration, advice: &str) -> Self {
        let cause = format!("no answer came in {} s; {advice}", waited.as_secs_f64());
        Self { is_timeout: true, ..Self::new(what, name, cause) }
    }

    /// Whether the instrument was silent, rather than wrong.
    pub fn is_timeout(&self) -> bool {
        self.is_timeout
    }
}

impl From<InstrumentError> for Failure {
    fn from(error: InstrumentError) -> Self {
        Self::new(ErrorReason::InstrumentFailed, error.to_string())
    }
}

/// What went wrong on a connection to a meter.
#[derive(Debug)]
pub(super) enum Fault {
    /// The meter answered in good order, so its connection can be used again.
    Refused(String),
    /// Nobody knows what the meter will send next, so its connection must be closed.
    Broken(String),
}

impl Fault {
    pub fn into_cause(self) -> String {
        match self {
            Self::Refused(cause) | Self::Broken(cause) => cause,
        }
    }
}

/// Some of what an instrument sent, fit to be put in a message.
pub(super) fn quote(sent: &str) -> String {
    text::reveal(&text::clip(sent.trim(), 100))
}

/// The last few lines of what a program printed, on one line.
pub(super) fn last_lines(printed: &str) -> String {
    let lines: Vec<_> = printed.lines().filter(|line| !line.trim().is_empty()).collect();
    let last = &lines[lines.len().saturating_sub(3)..];
    last.iter().map(|line| quote(line)).collect::<Vec<_>>().join(" / ")
}
