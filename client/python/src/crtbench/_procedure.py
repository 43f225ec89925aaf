"""The client's side of a procedure in which a chip is its own instrument."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import suppress
from types import TracebackType
from typing import Any, Generic, TypeVar, cast

from google.protobuf.message import Message
from typing_extensions import Self

from . import v1
from ._link import Link
from .errors import Error, NoAnswer, NotPassed

Progress = TypeVar("Progress")


class Procedure(Generic[Progress]):
    """A procedure that is under way. Iterating gives its readings, up to its end.

    Leaving a `with` block ends it, and waits until its fields are put back.
    """

    def __init__(self, link: Link, request: Any, reply: type[Message]) -> None:
        self._link = link
        self._replies: Generator[Any, None, None] = link.stream(request, reply)
        self._result: v1.ProcedureResult | None = None
        self._is_reported = False
        # A refusal is raised here, and a hold-down test is armed from here on.
        began = self._next().began.record.seq
        self._ending = v1.EndProcedureRequest(device=request.device, began_seq=began)

    def __iter__(self) -> Iterator[Progress]:
        while self._result is None:
            event = self._next()
            if (kind := event.WhichOneof("event")) in ("g2", "trial"):
                yield cast(Progress, getattr(event, kind))

    def finish(self) -> v1.ProcedureResult:
        """Waits until it ends by itself. Anything but a pass raises `NotPassed`."""
        while self._result is None:
            self._next()
        self._is_reported = True
        if self._result.ending != v1.PROCEDURE_ENDING_PASSED:
            raise NotPassed(self._result)
        return self._result

    def end(self) -> v1.ProcedureResult:
        """Ends it now, and is otherwise as `finish`."""
        if self._result is None:
            self._link.call(self._ending, v1.EndProcedureResponse)
        return self.finish()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        """Raises `NotPassed` as `end` does, unless the block has had the result or has raised."""
        try:
            if kind is not None:
                with suppress(Error):
                    self.end()
            elif not self._is_reported:
                self.end()
        finally:
            self._replies.close()

    def _next(self) -> v1.ProcedureEvent:
        reply = next(self._replies, None)
        if reply is None:
            raise NoAnswer("it ended the stream")
        event: v1.ProcedureEvent = reply.event
        if event.HasField("result"):
            self._result = event.result
        return event
