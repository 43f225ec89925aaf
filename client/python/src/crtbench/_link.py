"""The deadline and the retries that every call goes through."""

import dataclasses
import os
import threading
import time
import uuid
from collections.abc import Generator, Iterable, Iterator
from typing import Any, Protocol, TypeVar

import grpc
from google.protobuf.message import Message

from . import errors, v1
from ._status import is_outage, reason_of, translate

Reply = TypeVar("Reply", bound=Message)

# gRPC takes a far longer timeout for one that has passed.
LONGEST_WAIT = 1_000_000
# These speak of a repeat alone, and the first attempt may have got through.
_OF_ONE_ATTEMPT = ("BUSY", "EXPIRED_IN_QUEUE", "LOG_UNAVAILABLE", "SHUTTING_DOWN")


class Write(Protocol):
    @property
    def options(self) -> v1.WriteOptions: ...


def pauses() -> Iterator[float]:
    pause = 0.02
    while True:
        yield pause
        pause = min(2 * pause, 0.5)


@dataclasses.dataclass(frozen=True)
class Link:
    """A method is found by its reply's type, since no two share one."""

    channel: grpc.Channel
    timeout: float
    metadata: tuple[tuple[str, str], ...] = dataclasses.field(repr=False)
    _closed: threading.Event = dataclasses.field(default_factory=threading.Event)

    def close(self) -> None:
        self._closed.set()
        self.channel.close()

    def allowing(self, seconds: float) -> "Link":
        """For a call that takes this much longer than others."""
        return dataclasses.replace(self, timeout=self.timeout + seconds)

    def call(self, request: Any, reply: type[Reply], *, retry: bool = True) -> Reply:
        """Makes a call that is safe to repeat."""
        began, lost, waits, metadata = time.monotonic(), None, pauses(), self.metadata
        deadline, route = began + self.timeout, _route(reply)
        while True:
            method = self._open_channel().unary_unary(*route)
            try:
                left = min(deadline - time.monotonic(), LONGEST_WAIT)
                answer: Reply = method(request, timeout=left, metadata=metadata)
                return answer
            except grpc.RpcError as failure:
                error = translate(failure)
            if lost and reason_of(error) in _OF_ONE_ATTEMPT:
                error = lost
            pause = next(waits)
            if not (retry and is_outage(error)) or time.monotonic() + pause >= deadline:
                raise error
            lost = error if isinstance(error, errors.NoAnswer) else None
            time.sleep(pause)
            # With this, a Stop that came meanwhile cancels a Start.
            age = round(1000 * (time.monotonic() - began))
            metadata = (*self.metadata, ("crtbench-age-ms", str(age)))

    def gather(
        self, request: Message, reply: type[Reply], parts: tuple[Message, type[Message]]
    ) -> Reply:
        """Makes a call whose answer may outgrow one reply, and then asks for it in `parts`."""
        try:
            answer = self.call(request, reply)
            if not getattr(answer, "measurements_left_out", 0):
                return answer
        except errors.TooLarge:
            pass
        answer = reply()
        for each in _replies(self.open(*parts)):
            answer.MergeFrom(each.part)
        return answer

    def write(self, request: Write, reply: type[Reply]) -> Reply:
        """Makes a call that changes something, under a request id."""
        request.options.request_id = request.options.request_id or new_id()
        try:
            return self.call(request, reply)
        except errors.NoAnswer as error:
            error.request_id = request.options.request_id
            raise

    def open(self, request: Message, reply: type[Message], timeout: float | None = None) -> Any:
        """Opens a stream of replies, which lasts for `timeout` seconds or for ever."""
        method = self._open_channel().unary_stream(*_route(reply))
        return method(request, timeout=timeout, metadata=self.metadata)

    def stream(self, request: Message, reply: type[Reply]) -> Generator[Reply, None, None]:
        yield from _replies(self.open(request, reply))

    def exchange(
        self, requests: Iterable[Message], reply: type[Reply]
    ) -> Generator[Reply, None, None]:
        """Streams both ways. What `requests` raises on gRPC's thread is raised here."""
        raised: list[BaseException] = []

        def guarded() -> Iterator[Message]:
            try:
                yield from requests
            # Even an exit: it would end that thread alone, and leave the stream open for ever.
            except BaseException as error:  # noqa: BLE001
                raised.append(error)

        method = self._open_channel().stream_stream(*_route(reply))
        yield from _replies(method(guarded(), metadata=self.metadata))
        if raised:
            raise raised[0]

    def _open_channel(self) -> grpc.Channel:
        if self._closed.is_set():
            raise errors.ConnectError("the bench has been closed")
        return self.channel


def _replies(call: Any) -> Generator[Any, None, None]:
    try:
        yield from call
    except grpc.RpcError as failure:
        raise translate(failure) from None
    finally:
        call.cancel()


def _route(reply: type[Message]) -> tuple[str, Any, Any]:
    (path,) = (
        f"/{service.full_name}/{method.name}"
        for service in reply.DESCRIPTOR.file.services_by_name.values()
        for method in service.methods
        if method.output_type.full_name == reply.DESCRIPTOR.full_name
    )
    return path, lambda request: request.SerializeToString(), reply.FromString


def new_id() -> str:
    """Ordered by time, so that the server's index of them grows at one end."""
    milliseconds = time.time_ns() // 1_000_000
    return str(uuid.UUID(bytes=milliseconds.to_bytes(6, "big") + os.urandom(10)))
