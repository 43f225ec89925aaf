"""The status stream, across lost connections."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import grpc
from typing_extensions import Self

from . import v1
from ._link import Link, pauses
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
        self._call: Any = None
        self._events = self._feed()
        # Taken now, so that no change after this call is missed.
        self._first: Event | None = next(self._events)
        if isinstance(self._first, Disconnected):
            raise self._first.error
        if timeout is not None:
            timer = threading.Timer(timeout, self.close)
            timer.daemon = True
            timer.start()

    def __next__(self) -> Event:
        first, self._first = self._first, None
        return next(self._events) if first is None else first

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends the iteration. Any thread may call it."""
        self._closed.set()
        self._call.cancel()

    def _feed(self) -> Iterator[Event]:
        had_gap, waits = False, pauses()
        while True:
            error: Error = NoAnswer("it ended the stream")
            self._call = self._link.open(self._request, v1.WatchResponse)
            if self._closed.is_set():
                self._call.cancel()
            try:
                for reply in self._call:
                    if reply.HasField("snapshot"):
                        reply.snapshot.missed_changes |= had_gap
                        had_gap, waits = False, pauses()
                        yield reply.snapshot
                    elif reply.HasField("change"):
                        yield reply.change
            except grpc.RpcError as failure:
                error = translate(failure)
            if self._closed.is_set():
                return
            if not is_outage(error):
                raise error
            if not had_gap:
                had_gap = True
                yield Disconnected(error)
            if self._closed.wait(next(waits)):
                return
