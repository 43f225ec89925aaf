"""The status stream, across lost connections."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import grpc
from typing_extensions import Self

from . import v1
from ._link import LONGEST_WAIT, Link, pauses
from ._status import is_outage, translate
from .errors import Error, NoAnswer


@dataclass(frozen=True)
class Disconnected:
    """The connection is lost, so what is known may be out of date. A snapshot follows it."""

    error: Error


Event = v1.Snapshot | v1.Change | Disconnected


class Watch(Iterator[Event]):
    """A snapshot, then each change. It reconnects by itself, and raises only a refusal."""

    def __init__(self, link: Link, devices: Sequence[str], timeout: float | None) -> None:
        self._link, self._request = link, v1.WatchRequest(devices=devices)
        self._closed = threading.Event()
        self._ends = math.inf if timeout is None else time.monotonic() + timeout
        self._had_gap, self._waits = False, pauses()
        self._call = self._open()
        # Taken now, so that no change after this call is missed.
        self._first: Event | None = None
        self._first = next(self, Disconnected(NoAnswer("its time ran out")))
        if isinstance(self._first, Disconnected):
            raise self._first.error

    # Not a generator, which would keep an abandoned watch and its stream alive in a cycle.
    def __next__(self) -> Event:
        event, self._first = self._first, None
        while event is None:
            try:
                event = self._read()
            except Error as error:
                event = self._recover(error)
        return event

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends the iteration. Any thread may call it."""
        self._closed.set()
        self._call.cancel()

    def _open(self) -> Any:
        left = self._ends - time.monotonic()
        return self._link.open(
            self._request, v1.WatchResponse, left if left < LONGEST_WAIT else None
        )

    def _read(self) -> Event | None:
        if self._closed.is_set():
            self._call.cancel()
            raise StopIteration
        try:
            reply: v1.WatchResponse | None = next(self._call, None)
        except grpc.RpcError as failure:
            # A proxy's timeout has the same code. gRPC's clock may be a little ahead of this one.
            is_due = time.monotonic() + 1 >= self._ends
            if is_due and failure.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
                raise StopIteration from None
            raise translate(failure) from None
        if reply is None:
            raise NoAnswer("it ended the stream")
        if reply.HasField("snapshot"):
            reply.snapshot.missed_changes |= self._had_gap
            self._had_gap, self._waits = False, pauses()
            return reply.snapshot
        return reply.change if reply.HasField("change") else None

    def _recover(self, error: Error) -> Disconnected | None:
        if self._closed.is_set() or time.monotonic() >= self._ends:
            raise StopIteration from None
        if not is_outage(error):
            raise error
        if not self._had_gap:
            self._had_gap = True
            return Disconnected(error)
        if not self._closed.wait(next(self._waits)):
            self._call = self._open()
        return None
