"""What every call needs, however it waits: a route, a request id and the pauses between tries."""

import functools
import inspect
import os
import random
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from google.protobuf import message_factory
from google.protobuf.message import Message

Metadata = tuple[tuple[str, str], ...]

#: gRPC takes a far longer timeout for one that has passed.
LONGEST_WAIT = 1_000_000

# It saves each write a system call. A forked worker must not repeat its parent's ids.
_random = random.Random()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_random.seed)


class Route(NamedTuple):
    """The arguments from which a channel makes a method."""

    path: str
    serialize: Callable[[Any], bytes]
    parse: Callable[[bytes], Any]


def route_of(reply: type[Message]) -> Route:
    """A method is found by its reply's type, since no two share one."""
    ((service, method),) = (
        (service, method)
        for service in reply.DESCRIPTOR.file.services_by_name.values()
        for method in service.methods
        if method.output_type.full_name == reply.DESCRIPTOR.full_name
    )
    request_type: Any = method.input_type
    request = message_factory.GetMessageClass(request_type)
    return Route(f"/{service.full_name}/{method.name}", request.SerializeToString, reply.FromString)


def make_method(kind: Callable[..., Any], reply: type[Message]) -> Callable[..., Any]:
    """`kind` is a channel's `unary_unary` or the like. Make each method once, and keep it."""
    # Generated stubs register each method, which saves work at each call. grpcio 1.60 cannot.
    if "_registered_method" in inspect.signature(kind).parameters:
        kind = functools.partial(kind, _registered_method=True)
    method: Callable[..., Any] = kind(*route_of(reply))
    return method


def new_id() -> str:
    """A UUID that is ordered by time, so that the server's index of them grows at one end."""
    digits = f"{time.time_ns() // 1_000_000:012x}{_random.getrandbits(80):020x}"
    return f"{digits[:8]}-{digits[8:12]}-{digits[12:16]}-{digits[16:20]}-{digits[20:]}"


def pauses() -> Iterator[float]:
    pause = 0.02
    while True:
        yield pause
        pause = min(2 * pause, 0.5)


def with_age(metadata: Metadata, first_try: float) -> Metadata:
    """For a retry. With its age, a Stop that came since the first try cancels a Start."""
    return (*metadata, ("crtbench-age-ms", str(round(1000 * (time.monotonic() - first_try)))))
