"""The client's side of a procedure in which a chip is its own instrument."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import suppress
from types import TracebackType
from typing import Any, Generic, TypeVar, cast

import grpc
from google.protobuf.message import Message
from typing_extensions import Self

from crtbench import v1
from crtbench._status import translate
from crtbench.errors import Error, NoAnswer, NotPassed

from ._link import Link
from ._tasks import Cancelled, Lock, uncancellable

Progress = TypeVar("Progress")


async def begin(link: Link, request: Any, reply: type[Message]) -> Procedure[Any]:
    """A refusal is raised here, and a hold-down test is armed from here on."""
    procedure: Procedure[Any] = Procedure(link, request, reply)
    try:
        await procedure._wait_until_begun()
    except BaseException as raised:
        if procedure._ending.began_seq:
            await procedure.__aexit__(type(raised), raised, None)
        raise
    return procedure


class Procedure(Generic[Progress]):
    """A procedure that is under way. Iterating gives its readings, up to its end.

    Leaving its `async with` block ends it, and waits until its fields are put back.
    """

    def __init__(self, link: Link, request: Any, reply: type[Message]) -> None:
        self._link = link
        self._stream, self._reading = link.open(request, reply), Lock()
        self._result: v1.ProcedureResult | None = None
        self._is_reported = self._is_in_block = False
        self._ending = v1.EndProcedureRequest(device=request.device)

    @uncancellable
    async def _wait_until_begun(self) -> None:
        self._ending.began_seq = (await self._next()).began.record.seq

    async def __aiter__(self) -> AsyncIterator[Progress]:
        while self._result is None:
            event = await self._next()
            if (kind := event.WhichOneof("event")) in ("g2", "trial"):
                yield cast(Progress, getattr(event, kind))

    async def finish(self) -> v1.ProcedureResult:
        """Waits until it ends by itself. Anything but a pass raises `NotPassed`."""
        while self._result is None:
            await self._next()
        self._is_reported = True
        if self._result.ending != v1.PROCEDURE_ENDING_PASSED:
            raise NotPassed(self._result)
        return self._result

    async def end(self) -> v1.ProcedureResult:
        """Ends it now, even while another caller reads it, and is otherwise as `finish`."""
        if self._result is None:
            await self._link.call(self._ending, v1.EndProcedureResponse)
        return await self.finish()

    async def __aenter__(self) -> Self:
        self._is_in_block = True
        return self

    @uncancellable
    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        """Raises `NotPassed` as `end` does, unless the block has had the result or has raised."""
        try:
            if kind is not None:
                with suppress(Error):
                    await self.end()
            elif not self._is_reported:
                await self.end()
        finally:
            self._stream.cancel()

    async def _next(self) -> v1.ProcedureEvent:
        """The event is empty if another caller has read the result meanwhile."""
        async with self._reading:
            event = await self._read() if self._result is None else v1.ProcedureEvent()
            if event.HasField("result"):
                self._result = event.result
            return event

    async def _read(self) -> v1.ProcedureEvent:
        try:
            reply = await self._stream.read()
        except grpc.RpcError as failure:
            raise translate(failure) from None
        except BaseException as raised:
            # Hanging up ends the procedure. A block ends it as it is left, and needs the result.
            if not (self._is_in_block and isinstance(raised, Cancelled)):
                self._stream.cancel()
            raise
        if reply is None:
            raise NoAnswer("it ended the stream")
        event: v1.ProcedureEvent = reply.event
        return event
