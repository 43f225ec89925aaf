"""Turns gRPC's errors into this package's."""

from typing import Any

import grpc
from google.rpc.error_details_pb2 import ErrorInfo
from google.rpc.status_pb2 import Status

from . import errors

_LOST = {
    grpc.StatusCode.CANCELLED,
    grpc.StatusCode.DEADLINE_EXCEEDED,
    # A proxy resets the stream with this when its own connection to the server breaks.
    grpc.StatusCode.INTERNAL,
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.UNKNOWN,
}
_BY_REASON = {
    reason: kind
    for kind in vars(errors).values()
    if isinstance(kind, type) and issubclass(kind, errors.Rejected)
    for reason in kind.reasons
}


def translate(failure: grpc.RpcError) -> errors.Error:
    code, message, info = failure.code(), failure.details() or "", _error_info(failure)
    if not info.reason and code in _LOST:
        return errors.NoAnswer(message)
    error = _BY_REASON.get(info.reason, errors.Rejected)(message or code.name)
    error.code, error.reason = code, info.reason
    error.device, error.field = info.metadata.get("device"), info.metadata.get("field")
    error.seq = int(info.metadata["seq"]) if "seq" in info.metadata else None
    return error


def reason_of(error: errors.Error) -> str:
    return error.reason if isinstance(error, errors.Rejected) else ""


def is_outage(error: errors.Error) -> bool:
    """Whether the same call could succeed once the server is reachable again."""
    return isinstance(error, errors.NoAnswer) or reason_of(error) == "SHUTTING_DOWN"


def _error_info(failure: grpc.RpcError) -> ErrorInfo:
    trailers: Any = failure.trailing_metadata()
    for key, value in trailers or ():
        if key == "grpc-status-details-bin":
            for detail in Status.FromString(value).details:
                info = ErrorInfo()
                if detail.Unpack(info) and info.domain == "crtbench":
                    return info
    return ErrorInfo()
