"""What can go wrong with a call. Each class lists the reasons of error.proto that it covers."""

from typing import ClassVar

import grpc

from . import v1


class Error(Exception):
    """The base of everything that a call raises."""


class ConnectError(Error):
    """No connection was made, so nothing was asked."""


class NoAnswer(Error):
    """No reply came in time. A write may have been carried out.

    Repeating it with the same `request_id` is safe, and finds out.
    """

    request_id = ""

    def __str__(self) -> str:
        advice = f"; repeating it with request id {self.request_id} is safe"
        return f"no answer from the server: {super().__str__()}{advice if self.request_id else ''}"


class Misaligned(Error):
    """An alignment ran and did not pass. If the meter raised, that is its `__cause__`."""

    def __init__(self, result: v1.AlignResult) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return f"{self.result.recipe} did not pass: {self.result.cause}"


class NotPassed(Error):
    """One of a chip's own procedures ran and did not pass."""

    def __init__(self, result: v1.ProcedureResult) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return f"the procedure did not pass: {self.result.summary}"


class Rejected(Error):
    """The server refused the request, or tried and failed.

    It is raised itself for a reason that is newer than this library.
    """

    reasons: ClassVar[tuple[str, ...]] = ()

    code: grpc.StatusCode = grpc.StatusCode.UNKNOWN
    #: Such as "OUTSIDE_LIMITS". It is empty if gRPC itself raised the error.
    reason: str = ""
    device: str | None = None
    field: str | None = None
    #: Its record in the audit log.
    seq: int | None = None


class BadRequest(Rejected):
    """The request is wrong in itself, whatever the device's state."""

    reasons: ClassVar[tuple[str, ...]] = (
        "BAD_FILE",
        "BAD_REQUEST",
        "BAD_VALUE",
        "NOT_SETTABLE",
        "REQUEST_ID_REUSED",
        "UNKNOWN_FIELD",
        "UNSUPPORTED",
        "WRONG_CHIP",
    )


class OutsideLimits(BadRequest):
    """A value is beyond the configured limits, or a step passes the field's end."""

    reasons = ("OUTSIDE_LIMITS",)


class NotFound(Rejected):
    """There is no such device, EEPROM, unit, profile, map, model, run or open question."""

    reasons = ("NOT_FOUND",)


class WrongState(Rejected):
    """The device is not in a state to do that."""

    reasons: ClassVar[tuple[str, ...]] = ("WRONG_STATE",)


class Uninitialized(WrongState):
    """The device needs `initialize`."""

    reasons = ("UNINITIALIZED",)


class Stale(WrongState):
    """The device needs `resync` or `initialize`."""

    reasons = ("STALE",)


class Tripped(WrongState):
    """Protection has fired."""

    reasons = ("TRIPPED",)


class HalfWritten(WrongState):
    """A write to the EEPROM did not finish, so it needs `restore`."""

    reasons = ("HALF_WRITTEN",)


class WrongContents(Rejected):
    """The EEPROM is blank, or its contents do not fit the map."""

    reasons = ("WRONG_CONTENTS",)


class NotVerified(Rejected):
    """The EEPROM did not read back as it was written, or read differently twice."""

    reasons = ("NOT_VERIFIED",)


class WriteProtected(Rejected):
    """The EEPROM stored nothing, so it is probably write-protected."""

    reasons = ("WRITE_PROTECTED",)


class InstrumentFailed(Rejected):
    """A meter or a generator is silent or wrong. The message says what to do."""

    reasons = ("INSTRUMENT_FAILED",)


class NotReady(Rejected):
    """The chip did not lock or warm up in time."""

    reasons = ("NOT_READY",)


class BusFault(Rejected):
    """The chip did not answer. The message says what went out."""

    reasons = ("BUS_FAULT",)


class InDoubt(Rejected):
    """Bytes may have gone out, and no outcome is recorded."""

    reasons = ("IN_DOUBT",)


class Interrupted(Rejected):
    """A Stop overtook the request."""

    reasons = ("INTERRUPTED",)


class Unavailable(Rejected):
    """The server cannot take the request now. Nothing was sent."""

    reasons = ("BUSY", "EXPIRED_IN_QUEUE", "LINE_UNAVAILABLE", "LOG_UNAVAILABLE", "SHUTTING_DOWN")


class LeaseError(Rejected):
    """Somebody else holds the device, or the request's own lease is missing or has ended."""

    reasons = ("LEASE_ENDED", "LEASE_HELD", "LEASE_REQUIRED")


class UnitError(Rejected):
    """The device has no unit on it, or another one."""

    reasons = ("UNIT_REQUIRED", "WRONG_UNIT")


class Incomplete(Rejected):
    """The unit may have newer values than those at hand."""

    reasons = ("INCOMPLETE",)


class HasFindings(Rejected):
    """The station passes a unit that has findings only for an engineer who gives a reason."""

    reasons = ("FINDINGS",)


class FindingsWarning(UserWarning):
    """A unit was passed, though its record speaks against that."""


class TooLarge(Rejected):
    """The answer does not fit in one reply. This package then asks for it in parts."""

    reasons = ("TOO_LARGE",)


class IncompleteWarning(UserWarning):
    """An answer about a unit may lack what another station did."""


class Unidentified(Rejected):
    """The server knows no caller with these credentials."""

    reasons = ("UNIDENTIFIED",)


class Denied(Rejected):
    """The caller's role does not allow it."""

    reasons = ("DENIED",)
