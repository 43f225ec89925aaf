"""Reads a run's stream, across lost connections."""

import dataclasses
import time

import grpc

from crtbench import v1
from crtbench._requests import pauses, with_age
from crtbench._run_rules import Position
from crtbench._status import is_outage, translate
from crtbench.errors import ConnectError, Error, NoAnswer

from ._link import Link
from ._tasks import Flag, Queue, spawn
from ._transport import Stream

#: A stream that stays open this long has got through, even if the run has had nothing to tell.
_STEADY = 1.0


class Feed:
    """It works in the background, so the run is attended while the caller waits for a person."""

    def __init__(self, link: Link, position: Position, patience: float) -> None:
        self._link, self._position, self._patience = link, position, patience
        self._stream: Stream | None = None
        self._is_last_try = Flag()
        self._closed = Flag()
        #: Each event, and then None.
        self.events: Queue[v1.RunEvent | None] = Queue()
        #: Set at the first event, or if there will be none.
        self.opened = Flag()
        #: Why the events ended short of the result.
        self.error: Error | None = None

    def start(self) -> None:
        spawn(self._work, "crtbench run")

    def stop_retrying(self) -> None:
        self._is_last_try.set()

    def close(self) -> None:
        self._closed.set()
        self.stop_retrying()
        if self._stream is not None:
            self._stream.cancel()

    async def _work(self) -> None:
        try:
            await self._read_all()
        except Error as error:
            self.error = None if self._closed.is_set() else error
        except ValueError:
            # gRPC's word for a channel that was closed just as the call was made.
            self.error = ConnectError("the bench has been closed")
        finally:
            self.events.put_nowait(None)
            self.opened.set()

    async def _read_all(self) -> None:
        link, lost, waits = self._link, time.monotonic(), pauses()
        while True:
            stream = self._stream = link.open(*self._position.next_call())
            if self._closed.is_set():
                stream.cancel()
            await stream.wait_for_headers()
            opened = time.monotonic()
            has_read, error = await self._read(stream)
            if error is None:
                return
            if has_read or time.monotonic() - opened >= _STEADY:
                lost, waits = time.monotonic(), pauses()
            is_late = time.monotonic() - lost >= self._patience
            if is_late or not is_outage(error) or await self._is_last_try.wait(next(waits)):
                raise error
            link = dataclasses.replace(self._link, metadata=with_age(self._link.metadata, lost))

    async def _read(self, stream: Stream) -> tuple[bool, Error | None]:
        """Says whether the stream gave any event, and why it ended short of the result."""
        has_read = False
        try:
            while (reply := await stream.read()) is not None:
                has_read = True
                for event in self._position.take(reply.event):
                    self.events.put_nowait(event)
                self.opened.set()
                if self._position.result is not None:
                    return True, None
        except grpc.RpcError as failure:
            return has_read, translate(failure)
        finally:
            stream.cancel()
        return has_read, NoAnswer("it ended the stream")
