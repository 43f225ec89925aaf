//! What can go wrong with a call.

use std::path::PathBuf;

use crtbench_proto::v1::{AlignResult, ErrorReason, ProcedureResult};
use crtbench_proto::{ERROR_DOMAIN, Named};
use tonic::{Code, Status};
use tonic_types::StatusExt;

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call did not succeed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server refused the request, or tried and failed.
    #[error("{}", .0.message)]
    Rejected(Box<Rejection>),
    /// An alignment ran and did not pass.
    #[error("{} did not pass: {}", .0.recipe, .0.cause)]
    Misaligned(Box<AlignResult>),
    /// One of a chip's own procedures ran and did not pass.
    #[error("the procedure did not pass: {}", .0.summary)]
    NotPassed(Box<ProcedureResult>),
    /// No connection was made, so nothing was asked.
    #[error("cannot connect to {server}: {cause}")]
    #[non_exhaustive]
    Connect {
        /// Its URL.
        server: String,
        /// What went wrong.
        cause: String,
    },
    /// No reply came before the deadline. A write may have been carried out: repeating it with
    /// the same request id is safe, and finds out.
    #[error("no answer from the server: {cause}{}", advice(request_id))]
    #[non_exhaustive]
    NoAnswer {
        /// What was last seen of the connection.
        cause: String,
        /// Empty if the call was not a write.
        request_id: String,
    },
    /// A model's file, or one that it names, could not be sent. Nothing was stored.
    #[error("{}: {cause}", path.display())]
    #[non_exhaustive]
    File {
        /// The model's file.
        path: PathBuf,
        /// What went wrong, with the line that names the other file.
        cause: String,
    },
}

/// A server's own account of an error.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rejection {
    /// The kind of fault. It is `Unspecified` if gRPC itself raised it, or if it is newer than
    /// this library.
    pub reason: ErrorReason,
    /// The gRPC code.
    pub code: Code,
    /// The cause, and what to do next.
    pub message: String,
    /// The device, if one is named.
    pub device: Option<String>,
    /// The field at fault, if there is one.
    pub field: Option<String>,
    /// Its record in the audit log, if it has one.
    pub seq: Option<u64>,
}

fn advice(request_id: &str) -> String {
    match request_id {
        "" => String::new(),
        id => format!(
            "; the request may have been carried out, and repeating it with request id {id} is safe"
        ),
    }
}

impl Error {
    /// The kind of fault, if the server gave one.
    pub fn reason(&self) -> Option<ErrorReason> {
        match self {
            Self::Rejected(rejection) => Some(rejection.reason),
            _ => None,
        }
    }

    /// Whether the same call could succeed once the server is reachable again.
    pub(crate) fn is_outage(&self) -> bool {
        matches!(self.reason(), None | Some(ErrorReason::ShuttingDown))
    }

    pub(crate) fn no_answer(cause: impl ToString) -> Self {
        Self::NoAnswer { cause: cause.to_string(), request_id: String::new() }
    }

    /// Tells the caller of a write that got no answer which id to repeat it with.
    pub(crate) fn with_request_id(self, request_id: String) -> Self {
        match self {
            Self::NoAnswer { cause, .. } => Self::NoAnswer { cause, request_id },
            other => other,
        }
    }

    pub(crate) fn from_status(status: Status) -> Self {
        let info = status.get_details_error_info().filter(|info| info.domain == ERROR_DOMAIN);
        let lost = matches!(
            status.code(),
            Code::Unavailable | Code::Cancelled | Code::Unknown | Code::DeadlineExceeded
        );
        if info.is_none() && (lost || std::error::Error::source(&status).is_some()) {
            let source = std::error::Error::source(&status);
            return Self::no_answer(source.map_or_else(|| status.message().to_owned(), root_cause));
        }
        let (reason, mut metadata) =
            info.map(|info| (info.reason, info.metadata)).unwrap_or_default();
        Self::Rejected(Box::new(Rejection {
            reason: ErrorReason::from_name(&reason).unwrap_or_default(),
            code: status.code(),
            message: match status.message() {
                "" => status.code().description().to_owned(),
                message => message.to_owned(),
            },
            device: metadata.remove("device"),
            field: metadata.remove("field"),
            seq: metadata.get("seq").and_then(|seq| seq.parse().ok()),
        }))
    }
}

/// The outer layers of a transport error say only "transport error".
pub(crate) fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
