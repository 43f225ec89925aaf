"""The status stream, across lost connections."""

from __future__ import annotations

import math
import time
from collections.abc import AsyncIterator, Sequence

import grpc
from typing_extensions import Self

from crtbench import v1
from crtbench._events import Disconnected, Event
from crtbench._requests import LONGEST_WAIT, pauses
from crtbench._status import is_outage, translate
from crtbench.errors import Error, NoAnswer

from ._link import Link
from ._tasks import Flag
from ._transport import Stream


class Watch(AsyncIterator[Event]):
    """A snapshot, then each change. It reconnects by itself, and raises only a refusal."""

    def __init__(self, link: Link, devices: Sequence[str], timeout: float | None) -> None:
        self._link, self._request = link, v1.WatchRequest(devices=devices)
        self._closed = Flag()
        self._ends = math.inf if timeout is None else time.monotonic() + timeout
        self._had_gap, self._waits = False, pauses()
        self._stream = self._open()
        self._first: Event | None = None

    async def _take_snapshot(self) -> None:
        """It is taken at once, so that no change after `Bench.watch` is missed."""
        try:
            self._first = await anext(self, Disconnected(NoAnswer("its time ran out")))
            if isinstance(self._first, Disconnected):
                raise self._first.error
        except BaseException:
            self.close()
            raise

    # Not a generator, which would keep an abandoned watch and its stream alive in a cycle.
    async def __anext__(self) -> Event:
        event, self._first = self._first, None
        while event is None:
            try:
                event = await self._read()
            except Error as error:
                event = await self._recover(error)
        return event

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends the iteration. It may be called while another caller waits for an event."""
        self._closed.set()
        self._stream.cancel()

    def _open(self) -> Stream:
        left = self._ends - time.monotonic()
        return self._link.open(
            self._request, v1.WatchResponse, left if left < LONGEST_WAIT else None
        )

    async def _read(self) -> Event | None:
        if self._closed.is_set():
            self._stream.cancel()
            raise StopAsyncIteration
        try:
            reply: v1.WatchResponse | None = await self._stream.read()
        except grpc.RpcError as failure:
            # A proxy's timeout has the same code. gRPC's clock may be a little ahead of this one.
            is_due = time.monotonic() + 1 >= self._ends
            if is_due and failure.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
                raise StopAsyncIteration from None
            raise translate(failure) from None
        if reply is None:
            raise NoAnswer("it ended the stream")
        if reply.HasField("snapshot"):
            reply.snapshot.missed_changes |= self._had_gap
            self._had_gap, self._waits = False, pauses()
            return reply.snapshot
        return reply.change if reply.HasField("change") else None

    async def _recover(self, error: Error) -> Disconnected | None:
        if self._closed.is_set() or time.monotonic() >= self._ends:
            raise StopAsyncIteration from None
        if not is_outage(error):
            raise error
        if not self._had_gap:
            self._had_gap = True
            return Disconnected(error)
        if not await self._closed.wait(next(self._waits)):
            self._stream = self._open()
        return None
