"""Calls over an asyncio gRPC channel. `../_transport.py` has the same names for threads."""

import asyncio
import functools
import weakref
from collections.abc import AsyncIterable, Awaitable, Callable, Coroutine
from typing import Any

import grpc
from google.protobuf.message import Message

from crtbench._connection import CHANNEL_OPTIONS, Endpoint
from crtbench._requests import Metadata, make_method
from crtbench.errors import ConnectError

from ._tasks import is_uncancellable

Channel = grpc.aio.Channel

#: The most seconds that a failed write waits for the server's own status.
_STATUS_TIME = 1


class Stream:
    """The replies to one call. Dropping it cancels the call."""

    def __init__(self, call: Any) -> None:
        self._call, self._replies = call, aiter(call)
        self._loop = asyncio.get_running_loop()
        self._reading: asyncio.Future[Any] | None = None

    def __del__(self) -> None:
        self.cancel()

    async def wait_for_headers(self) -> None:
        await asyncio.wait([_start(self._call.initial_metadata())])

    async def read(self) -> Any:
        """The next reply, or None after the last. A failure raises `grpc.RpcError`.

        If the caller is cancelled, the stream goes on, and the next `read` gets the reply.
        """
        reading = self._reading = self._reading or _start(anext(self._replies, None))
        await asyncio.wait([reading])
        self._reading = None
        return _outcome(reading)

    def cancel(self) -> None:
        if not self._loop.is_closed():
            self._call.cancel()


class _Exchange(Stream):
    """A stream both ways, which the server may end while requests are still being sent.

    A write then fails, and grpcio overwrites the server's status with INTERNAL (grpc/grpc#36066).
    A refusal would look like an outage, so the server's status is noted as it arrives.
    """

    def __init__(self, call: Any, requests: AsyncIterable[Message]) -> None:
        super().__init__(call)
        self._status: asyncio.Future[grpc.RpcError] = self._loop.create_future()
        call.add_done_callback(functools.partial(_note_status, self._status))
        # Given the requests itself, grpcio 1.60 would cancel the call if a write failed.
        self._sending = _start(_send(call, requests))

    async def read(self) -> Any:
        try:
            return await super().read()
        except grpc.aio.AioRpcError as failure:
            if failure.code() != grpc.StatusCode.INTERNAL:
                raise
            await asyncio.wait([self._status], timeout=_STATUS_TIME)
            raise (self._status.result() if self._status.done() else failure) from None

    def cancel(self) -> None:
        super().cancel()
        if not self._loop.is_closed():
            self._sending.cancel()


class Transport:
    """One channel. It raises gRPC's own errors, and repeats nothing."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        address, credentials = endpoint.address, endpoint.credentials
        if credentials:
            self.channel = grpc.aio.secure_channel(address, credentials, CHANNEL_OPTIONS)
        else:
            self.channel = grpc.aio.insecure_channel(address, CHANNEL_OPTIONS)
        self._loop = asyncio.get_running_loop()
        self._is_closed = False
        self._methods: dict[type[Message], Callable[..., Any]] = {}
        self._streams: weakref.WeakSet[Stream] = weakref.WeakSet()

    async def close(self) -> None:
        self._is_closed = True
        # Closing the channel would miss a stream that nobody is reading.
        for stream in list(self._streams):
            stream.cancel()
        await self.channel.close(None)

    def check_open(self) -> None:
        if self._is_closed:
            raise ConnectError("the bench has been closed")
        if self._is_on_another_loop():
            raise ConnectError("the bench belongs to another event loop; connect again on this one")

    async def call(
        self, request: Message, reply: type[Message], timeout: float, metadata: Metadata
    ) -> Any:
        # `gather` returns at the first failure, so a bench may be closed before a task's Stop.
        if (self._is_closed or self._is_on_another_loop()) and is_uncancellable():
            spare = Transport(self._endpoint)
            try:
                return await spare.call(request, reply, timeout, metadata)
            finally:
                await spare.close()
        method = self._method(self.channel.unary_unary, reply)
        call = method(request, timeout=timeout, metadata=metadata)
        try:
            await _end_of(call)
        except BaseException:
            call.cancel()
            raise
        try:
            return await call
        # That did not wait, so it is the call that was cancelled, and not the caller.
        except asyncio.CancelledError:
            raise _cancelled() from None

    def open(
        self, request: Message, reply: type[Message], timeout: float | None, metadata: Metadata
    ) -> Stream:
        method = self._method(self.channel.unary_stream, reply)
        return self._track(Stream(method(request, timeout=timeout, metadata=metadata)))

    def exchange(
        self, requests: AsyncIterable[Message], reply: type[Message], metadata: Metadata
    ) -> Stream:
        method = self._method(self.channel.stream_stream, reply)
        return self._track(_Exchange(method(metadata=metadata), requests))

    def _method(self, kind: Callable[..., Any], reply: type[Message]) -> Callable[..., Any]:
        self.check_open()
        if reply not in self._methods:
            self._methods[reply] = make_method(kind, reply)
        return self._methods[reply]

    def _is_on_another_loop(self) -> bool:
        return asyncio.get_running_loop() is not self._loop

    def _track(self, stream: Stream) -> Stream:
        self._streams.add(stream)
        return stream


async def _send(call: Any, requests: AsyncIterable[Message]) -> None:
    """A write fails only once the call has ended, and the reader then learns why."""
    async for request in requests:
        await call.write(request)
    await call.done_writing()


def _note_status(noted: asyncio.Future[grpc.RpcError], call: Any) -> None:
    code = _at_once(call.code())
    if code not in (grpc.StatusCode.OK, grpc.StatusCode.INTERNAL) and not noted.done():
        trailers, details = _at_once(call.trailing_metadata()), _at_once(call.details())
        noted.set_result(grpc.aio.AioRpcError(code, grpc.aio.Metadata(), trailers, details, None))


def _at_once(asking: Coroutine[Any, Any, Any]) -> Any:
    """A call that has ended answers with no wait. An `await` would let the write fail first."""
    try:
        asking.send(None)
    except StopIteration as answer:
        return answer.value
    raise RuntimeError("gRPC has no status for a call that has ended")


def _end_of(call: Any) -> asyncio.Future[None]:
    """Serves as `_start` does for a single reply, but spares each Set a task of its own.

    It watches the task in which gRPC makes the call, which is what awaiting the call yields.
    """
    task: asyncio.Task[Any] = next(call.__await__())
    ended: asyncio.Future[None] = task.get_loop().create_future()
    task.add_done_callback(lambda _: None if ended.done() else ended.set_result(None))
    return ended


def _start(waiting: Awaitable[Any]) -> asyncio.Future[Any]:
    """Waits in a task of its own, because gRPC raises CancelledError for a cancelled call.

    In the caller's task, that could not be told from a cancellation of the caller.
    """
    task = asyncio.ensure_future(waiting)
    # Otherwise asyncio would log an error that came after the caller had left.
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    return task


def _outcome(task: asyncio.Future[Any]) -> Any:
    if task.cancelled():
        raise _cancelled()
    return task.result()


def _cancelled() -> grpc.RpcError:
    nothing, code = grpc.aio.Metadata(), grpc.StatusCode.CANCELLED
    return grpc.aio.AioRpcError(code, nothing, nothing, "the call was cancelled", None)
