//! A failure as a gRPC status.

use std::collections::HashMap;

use crtbench_proto::v1::ErrorReason;
use crtbench_proto::{ERROR_DOMAIN, Named};
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::station::Failure;
use crate::text;

/// A status travels in headers, and many clients drop a reply with more than 8 KiB of those.
const MESSAGE_LENGTH: usize = 600;

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let Failure { reason, message, device, field, seq } = failure;
        let (code, message) = (code(reason), text::clip(&message, MESSAGE_LENGTH));
        let mut details = ErrorDetails::new();
        match code {
            Code::InvalidArgument | Code::OutOfRange if !field.is_empty() => {
                details.add_bad_request_violation(&field, &message);
            }
            Code::FailedPrecondition => {
                details.add_precondition_failure_violation(
                    reason.name().to_uppercase(),
                    &device,
                    &message,
                );
            }
            _ => {}
        }
        let seq = seq.map(|seq| seq.to_string()).unwrap_or_default();
        let metadata: HashMap<_, _> = [("device", device), ("field", field), ("seq", seq)]
            .into_iter()
            .filter(|(_, value)| !value.is_empty())
            .map(|(key, value)| (key.to_owned(), value))
            .collect();
        details.set_error_info(reason.name().to_uppercase(), ERROR_DOMAIN, metadata);
        Status::with_error_details(code, message, details)
    }
}

fn code(reason: ErrorReason) -> Code {
    use ErrorReason as Why;
    match reason {
        Why::BadRequest
        | Why::WrongChip
        | Why::UnknownField
        | Why::BadValue
        | Why::NotSettable
        | Why::BadFile => Code::InvalidArgument,
        Why::Unidentified => Code::Unauthenticated,
        Why::Denied => Code::PermissionDenied,
        Why::NotFound => Code::NotFound,
        Why::OutsideLimits => Code::OutOfRange,
        Why::Uninitialized
        | Why::Stale
        | Why::Tripped
        | Why::WrongState
        | Why::Unsupported
        | Why::NotReady
        | Why::LeaseHeld
        | Why::LeaseEnded
        | Why::LeaseRequired
        | Why::UnitRequired
        | Why::WrongUnit
        | Why::Findings
        | Why::HalfWritten
        | Why::WrongContents
        | Why::WriteProtected
        | Why::InstrumentFailed
        | Why::Incomplete => Code::FailedPrecondition,
        Why::BusFault | Why::LogUnavailable | Why::LineUnavailable | Why::ShuttingDown => {
            Code::Unavailable
        }
        Why::Unspecified | Why::InDoubt => Code::Unknown,
        Why::NotVerified => Code::DataLoss,
        Why::Interrupted => Code::Aborted,
        Why::ExpiredInQueue => Code::DeadlineExceeded,
        Why::Busy | Why::TooLarge => Code::ResourceExhausted,
        Why::RequestIdReused => Code::AlreadyExists,
    }
}

pub(super) fn bad_request(message: impl Into<String>) -> Failure {
    Failure::new(ErrorReason::BadRequest, message)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chip::{comment, descriptors};

    #[test]
    fn each_reason_has_the_code_that_its_comment_promises() {
        let reasons = descriptors().get_enum_by_name("crtbench.v1.ErrorReason").unwrap();
        for value in reasons.values().skip(1) {
            let promise = comment(&reasons.parent_file(), value.path());
            let actual = format!("{:?}", code(value.number().try_into().unwrap()));
            assert_eq!(text::squash(promise.split(':').next().unwrap()), text::squash(&actual));
        }
    }
}
