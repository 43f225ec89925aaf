"""Checks each argument before it goes into a request.

protobuf takes None for a field's default and True for 1, so a reading that failed would be
recorded as 0. Each function here gives the plain Python value, or raises `BadRequest`.
"""

import math
import operator
import os
import reprlib
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, SupportsFloat, SupportsIndex, TypeVar

import grpc
from google.protobuf.duration_pb2 import Duration
from google.protobuf.message import Message

from . import v1
from .errors import BadRequest

Kind = TypeVar("Kind", bound=Message)


def invalid(field: str, message: str, reason: str = "BAD_VALUE") -> BadRequest:
    """What the server would say of a value that cannot be put in a request."""
    error = BadRequest(message)
    error.code, error.reason, error.field = grpc.StatusCode.INVALID_ARGUMENT, reason, field
    return error


def wrong(name: str, value: object, wanted: str) -> BadRequest:
    return invalid(name, f"{name} takes {wanted}, not {reprlib.repr(value)}")


def as_text(name: str, value: object) -> str:
    """Bytes in UTF-8 are text too, as they are to protobuf. A serial port gives those."""
    if type(value) is str and value.isascii():
        return value
    with suppress(UnicodeError):
        if isinstance(value, str):
            return value.encode().decode()
        if isinstance(value, bytes):
            return value.decode()
    raise wrong(name, value, "text")


def as_optional_text(name: str, value: object) -> str | None:
    return None if value is None else as_text(name, value)


def as_number(name: str, value: object) -> float:
    number = _real(value)
    if number is None or not math.isfinite(number):
        raise wrong(name, value, "a finite number")
    return number


def as_reading(name: str, value: object) -> float:
    """A meter may pass on what its instrument printed, such as "+2.315E+02"."""
    if isinstance(value, str | bytes):
        with suppress(ValueError):
            value = float(value)
    return as_number(name, value)


def as_timeout(name: str, value: object) -> float:
    """It may be endless, or have run out already."""
    seconds = _real(value)
    if seconds is None or math.isnan(seconds):
        raise wrong(name, value, "a number of seconds")
    return seconds


def as_duration(name: str, value: object) -> Duration:
    seconds = as_number(name, value)
    if not 0 <= seconds < 2**31:
        raise wrong(name, value, "a number of seconds")
    duration = Duration()
    duration.FromNanoseconds(round(seconds * 1e9))
    return duration


def as_integer(name: str, value: object, low: int, high: int) -> int:
    integer = _integer(value)
    if integer is None or not low <= integer <= high:
        raise wrong(name, value, f"a whole number from {low} to {high}")
    return integer


def as_id(name: str, value: object) -> int:
    """A record's seq, or a lease's id."""
    return as_integer(name, value, 0, 2**64 - 1)


def as_code(field: str, value: object) -> int:
    code = _integer(value)
    if code is None or not 0 <= code < 2**31:
        raise invalid(field, f"{field}={reprlib.repr(value)} is not a register code")
    return code


def as_step(field: str, value: object) -> int:
    step = _integer(value)
    if step is None or abs(step) >= 2**31:
        raise wrong(field, value, "a step of a whole number of codes")
    return step


def as_flag(name: str, value: object) -> bool:
    if is_bool(value) or _integer(value) in (0, 1):
        return bool(value)
    raise wrong(name, value, "True or False")


def as_option(name: str, value: object) -> bool:
    """A flag that is off unless it is given."""
    return value is not None and as_flag(name, value)


def as_path(name: str, value: object) -> Path:
    if isinstance(value, str | os.PathLike):
        return Path(value)
    raise wrong(name, value, "a file's path")


def as_message(name: str, value: object, kind: type[Kind]) -> Kind | None:
    """A dict of its fields is a message too, as it is to protobuf."""
    if value is None or isinstance(value, kind):
        return value
    if isinstance(value, dict) and not any(each is None for each in value.values()):
        with suppress(TypeError, ValueError):
            return kind(**value)
    raise wrong(name, value, f"a v1.{kind.__name__}")


def as_profile(name: object, version: object, argument: str = "name") -> v1.ProfileRef:
    """`NAME` or `NAME@VERSION`, as the command takes it. Version 0 or None is the latest."""
    text = as_text(argument, name)
    number = 0 if version is None else as_integer("version", version, 0, 2**32 - 1)
    if "@" not in text:
        return v1.ProfileRef(name=text, version=number)
    stem, _, digits = text.rpartition("@")
    if not (digits.isascii() and digits.isdigit() and 0 < float(digits) < 2**32):
        raise wrong(argument, name, "NAME or NAME@VERSION, with versions from 1")
    if number not in (0, int(digits)):
        raise invalid("version", f"{text} names one version, and version={number} another")
    return v1.ProfileRef(name=stem, version=int(digits))


def as_options(reason: object, request_id: object) -> v1.WriteOptions:
    return v1.WriteOptions(
        reason=as_optional_text("reason", reason),
        request_id=as_optional_text("request_id", request_id),
    )


def set_period(
    message: v1.ResultFilter | v1.RecordFilter, since: datetime | None, until: datetime | None
) -> None:
    for name, time in (("since", since), ("until", until)):
        if isinstance(time, datetime):
            getattr(message, name).FromDatetime(time.astimezone())
        elif time is not None:
            raise wrong(name, time, "a datetime")


def is_bool(value: object) -> bool:
    return isinstance(value, bool) or _numpy_kind(value) == "b"


def _numpy_kind(value: Any) -> str:
    """numpy's letter for the type of a single value, "array" for several, or else nothing.

    Its bools, strings and complex numbers all convert to float, so no protocol tells them apart.
    """
    kind: str = getattr(getattr(value, "dtype", None), "kind", "")
    return "array" if kind and getattr(value, "shape", ()) != () else kind


def _real(value: object) -> float | None:
    if isinstance(value, bool) or _numpy_kind(value) not in ("", "i", "u", "f"):
        return None
    # Wider than numbers.Real, which leaves out Decimal and an array of no dimensions.
    if isinstance(value, SupportsFloat | SupportsIndex):
        with suppress(TypeError, ValueError, OverflowError):
            return float(value)
    return None


def _integer(value: Any) -> int | None:
    if type(value) is int:
        return value
    number = _real(value)
    if number is None or not number.is_integer():
        return None
    with suppress(TypeError):
        return operator.index(value)
    # A float such as 70.0. Beyond 2**53 it may have been rounded from another whole number.
    return int(number) if number == value and abs(number) < 2**53 else None
