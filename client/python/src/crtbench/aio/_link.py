"""The deadline and the retries that every call goes through."""

import dataclasses
import time
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator
from contextlib import aclosing
from typing import Any, Protocol, TypeVar

import grpc
from google.protobuf.message import Message

from crtbench import errors, v1
from crtbench._requests import LONGEST_WAIT, Metadata, new_id, pauses, with_age
from crtbench._status import is_outage, reason_of, translate

from ._tasks import sleep
from ._transport import Stream, Transport

Reply = TypeVar("Reply", bound=Message)

# These speak of a repeat alone, and the first attempt may have got through.
_OF_ONE_ATTEMPT = ("BUSY", "EXPIRED_IN_QUEUE", "LOG_UNAVAILABLE", "SHUTTING_DOWN")


class Write(Protocol):
    @property
    def options(self) -> v1.WriteOptions: ...


@dataclasses.dataclass(frozen=True)
class Link:
    """A transport, with the deadline and the headers for its calls."""

    transport: Transport
    timeout: float
    metadata: Metadata = dataclasses.field(repr=False)

    def allowing(self, seconds: float) -> "Link":
        """For a call that takes this much longer than others."""
        return dataclasses.replace(self, timeout=self.timeout + seconds)

    async def call(self, request: Any, reply: type[Reply], *, retry: bool = True) -> Reply:
        """Makes a call that is safe to repeat."""
        began, left, metadata = time.monotonic(), self.timeout, self.metadata
        deadline, lost, waits = began + left, None, None
        while True:
            try:
                left = min(left, LONGEST_WAIT)
                answer: Reply = await self.transport.call(request, reply, left, metadata)
                return answer
            except grpc.RpcError as failure:
                error = translate(failure)
            if lost and reason_of(error) in _OF_ONE_ATTEMPT:
                error = lost
            waits = waits or pauses()
            pause = next(waits)
            if not (retry and is_outage(error)) or time.monotonic() + pause >= deadline:
                raise error
            lost = error if isinstance(error, errors.NoAnswer) else None
            await sleep(pause)
            left, metadata = deadline - time.monotonic(), with_age(self.metadata, began)

    async def gather(
        self, request: Message, reply: type[Reply], parts: tuple[Message, type[Message]]
    ) -> Reply:
        """Makes a call whose answer may outgrow one reply, and then asks for it in `parts`."""
        try:
            answer = await self.call(request, reply)
            if not getattr(answer, "measurements_left_out", 0):
                return answer
        except errors.TooLarge:
            pass
        answer = reply()
        async for each in _replies(self.open(*parts)):
            answer.MergeFrom(each.part)
        return answer

    async def write(self, request: Write, reply: type[Reply]) -> Reply:
        """Makes a call that changes something, under a request id."""
        options = request.options
        if not options.request_id:
            options.request_id = new_id()
        try:
            return await self.call(request, reply)
        except errors.NoAnswer as error:
            error.request_id = options.request_id
            raise

    async def set(self, request: Write, reply: type[Any]) -> v1.Receipt:
        """Sends one Set, of the shared service or of a chip's own. Every single Set comes here."""
        receipt: v1.Receipt = (await self.write(request, reply)).receipt
        return receipt

    def open(self, request: Message, reply: type[Message], timeout: float | None = None) -> Stream:
        """Opens a stream of replies, which lasts for `timeout` seconds or for ever."""
        return self.transport.open(request, reply, timeout, self.metadata)

    async def stream(self, request: Message, reply: type[Reply]) -> AsyncGenerator[Reply, None]:
        async with aclosing(_replies(self.open(request, reply))) as replies:
            async for each in replies:
                yield each

    async def exchange(
        self, requests: AsyncIterable[Message], reply: type[Reply]
    ) -> AsyncGenerator[Reply, None]:
        """Streams both ways. gRPC reads `requests` elsewhere, so what that raises is raised here."""
        raised: list[BaseException] = []

        async def guarded() -> AsyncIterator[Message]:
            try:
                async for request in requests:
                    yield request
            # Even an exit: it would end gRPC's thread alone, and leave the stream open for ever.
            except BaseException as error:  # noqa: BLE001
                raised.append(error)

        stream = self.transport.exchange(guarded(), reply, self.metadata)
        async with aclosing(_replies(stream)) as replies:
            async for each in replies:
                yield each
        if raised:
            raise raised[0]


async def _replies(stream: Stream) -> AsyncGenerator[Any, None]:
    try:
        while (reply := await stream.read()) is not None:
            yield reply
    except grpc.RpcError as failure:
        raise translate(failure) from None
    finally:
        stream.cancel()
