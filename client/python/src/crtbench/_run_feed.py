"""Reads a run's stream, across lost connections."""

import dataclasses
import queue
import threading
import time
from typing import Any

import grpc

from . import v1
from ._link import Link, pauses
from ._run_rules import Position
from ._status import is_outage, translate
from .errors import ConnectError, Error, NoAnswer

#: A stream that stays open this long has got through, even if the run has had nothing to tell.
_STEADY = 1.0


class Feed:
    """It has a thread, so that the run is attended while the caller waits for a person."""

    def __init__(self, link: Link, position: Position, patience: float) -> None:
        self._link, self._position, self._patience = link, position, patience
        self._call: Any = None
        self._is_last_try = threading.Event()
        self._closed = threading.Event()
        #: Each event, and then None.
        self.events: queue.SimpleQueue[v1.RunEvent | None] = queue.SimpleQueue()
        #: Set at the first event, or if there will be none.
        self.opened = threading.Event()
        #: Why the events ended short of the result.
        self.error: Error | None = None

    def start(self) -> None:
        threading.Thread(target=self._work, name="crtbench run", daemon=True).start()

    def stop_retrying(self) -> None:
        self._is_last_try.set()

    def close(self) -> None:
        self._closed.set()
        self.stop_retrying()
        if self._call is not None:
            self._call.cancel()

    def _work(self) -> None:
        try:
            self._read_all()
        except Error as error:
            self.error = None if self._closed.is_set() else error
        except ValueError:
            # gRPC's word for a channel that was closed just as the call was made.
            self.error = ConnectError("the bench has been closed")
        finally:
            self.events.put(None)
            self.opened.set()

    def _read_all(self) -> None:
        link, lost, waits = self._link, time.monotonic(), pauses()
        while True:
            self._call = link.open(*self._position.next_call())
            if self._closed.is_set():
                self._call.cancel()
            self._call.initial_metadata()
            opened = time.monotonic()
            has_read, error = self._read()
            if error is None:
                return
            if has_read or time.monotonic() - opened >= _STEADY:
                lost, waits = time.monotonic(), pauses()
            is_late = time.monotonic() - lost >= self._patience
            if is_late or not is_outage(error) or self._is_last_try.wait(next(waits)):
                raise error
            # With this, a Stop that came meanwhile cancels a start.
            age = ("crtbench-age-ms", str(round(1000 * (time.monotonic() - lost))))
            link = dataclasses.replace(self._link, metadata=(*self._link.metadata, age))

    def _read(self) -> tuple[bool, Error | None]:
        """Says whether the stream gave any event, and why it ended short of the result."""
        has_read = False
        try:
            for reply in self._call:
                has_read = True
                for event in self._position.take(reply.event):
                    self.events.put(event)
                self.opened.set()
                if self._position.result is not None:
                    return True, None
        except grpc.RpcError as failure:
            return has_read, translate(failure)
        finally:
            self._call.cancel()
        return has_read, NoAnswer("it ended the stream")
