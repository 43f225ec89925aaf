"""A run, which takes one unit through a model."""

from __future__ import annotations

import time
import weakref
from collections.abc import AsyncIterator, Callable
from contextlib import suppress

from typing_extensions import Self

from crtbench import v1
from crtbench._arguments import as_id, as_optional_text, as_text
from crtbench._requests import LONGEST_WAIT
from crtbench._run_rules import Answer, OpeningRequest, Position, answer_request, as_question
from crtbench._warnings import warn_only
from crtbench.errors import Error, NoAnswer, NotFound, Rejected

from ._link import Link
from ._run_feed import Feed
from ._tasks import (
    LONGEST_WAIT_FOR_START,
    Callback,
    Cancelled,
    call_back,
    clean_up_at_exit,
    clean_up_if_cancelled,
    forget_clean_up,
    uncancellable,
)

#: Added to the deadline of an abort, which may have to wait for a write to an EEPROM.
_ENDING_TIME = 60


async def abort(link: Link, id: object, reason: object) -> v1.RunResult:
    request = v1.AbortRunRequest(id=as_id("id", id), reason=as_optional_text("reason", reason))
    return (await link.allowing(_ENDING_TIME).call(request, v1.AbortRunResponse)).result


async def open_run(link: Link, opening: OpeningRequest) -> Run:
    """Waits for the first event, so a refusal is raised here."""
    run = Run(link, opening)
    await run._open()
    return run


class Run(AsyncIterator[v1.RunEvent]):
    """A run's events, up to its result. If the connection breaks, it joins the run again.

    Leaving its `async with` block before the result aborts the run, and waits until the set is
    stopped. One from `follow_run` has no such effect.
    """

    def __init__(self, link: Link, opening: OpeningRequest) -> None:
        self._link, self._position = link, Position(opening)
        self._start = opening if isinstance(opening, v1.StartRunRequest) else None
        grace = 0 if self._start is None else self._start.grace.seconds
        self._feed = Feed(link, self._position, link.timeout + grace)
        self._has_warned = self._is_in_block = False
        self._leave_to_block: Callable[[], object] = lambda: None
        # A handle that is forgotten must not keep its run alive.
        weakref.finalize(self, self._feed.close)

    async def _open(self) -> None:
        deadline = time.monotonic() + min(self._link.timeout, LONGEST_WAIT)
        try:
            self._feed.start()
            await self._feed.opened.wait(deadline - time.monotonic())
        except BaseException as raised:
            await self._abandon(type(raised), deadline)
            raise
        if not self.id:
            late = NoAnswer(f"the deadline of {self._link.timeout:g} s passed")
            error = self._feed.error or late
            self._feed.close()
            if isinstance(error, NoAnswer) and self._start is not None:
                error.request_id = self._start.options.request_id
            raise error
        # A cancelled task's traceback keeps this handle alive, and so would keep the set on.
        self._leave_to_block = clean_up_if_cancelled(self._abort_outside_block)

    async def _abort_outside_block(self) -> None:
        if self._position.attends and not self._is_in_block:
            await self.__aenter__()
            await self.__aexit__(Cancelled)

    @uncancellable
    async def _abandon(self, raised: type[BaseException], deadline: float) -> None:
        """A start that is on its way is waited for, to learn which run to abort."""
        self._feed.stop_retrying()
        if self._start is not None:
            await self._feed.opened.wait(min(deadline - time.monotonic(), LONGEST_WAIT_FOR_START))
            if not self.id and not isinstance(self._feed.error, Rejected):
                warn_only(
                    f"the run of unit {self._start.serial} may have started; "
                    "if so, the server aborts it when its grace runs out"
                )
        await self.__aexit__(raised)

    @property
    def id(self) -> int:
        """What other clients follow, rejoin or abort it by."""
        return self._position.id

    async def __anext__(self) -> v1.RunEvent:
        try:
            if (event := await self._feed.events.get()) is not None:
                return event
        except Cancelled:
            await self._abort_outside_block()
            raise
        # The end is put back, for every later reader and for any that is waiting too.
        self._feed.events.put_nowait(None)
        if self._feed.error is not None:
            raise self._feed.error
        raise StopAsyncIteration

    async def answer(self, question: v1.Question, answer: Answer = None) -> None:
        """Confirms an instruction, or gives a bool, a number, or a dict with each quantity."""
        await self._link.call(answer_request(self.id, question, answer), v1.AnswerQuestionResponse)

    async def cannot(self, question: v1.Question, cause: str) -> None:
        """Says why a question cannot be answered. Its step ends as a fault of the station."""
        # An empty error would confirm an instruction.
        error = as_text("cause", cause) or "no cause was given"
        request = v1.AnswerQuestionRequest(
            run=self.id, question=as_question(question).id, error=error
        )
        await self._link.call(request, v1.AnswerQuestionResponse)

    async def abort(self, reason: str | None = None) -> v1.RunResult:
        """Ends it now, and waits until the set is stopped. It may be called during `finish`."""
        return self._warn_of(await abort(self._link, self.id, reason))

    async def finish(
        self,
        *,
        progress: Callback[v1.RunEvent, object] | None = None,
        answer: Callback[v1.Question, Answer] | None = None,
    ) -> v1.RunResult:
        """Waits for its result, as `Bench.run` does."""
        async with self:
            async for event in self:
                if progress is not None:
                    await call_back(progress, event)
                if answer and event.HasField("question") and not event.question.is_closed:
                    given: Answer = await call_back(answer, event.question)
                    # Another client has answered meanwhile, or the run has ended.
                    with suppress(NotFound):
                        await self.answer(event.question, given)
        if self._position.result is None:
            raise NoAnswer(f"run {self.id} was left before its result")
        return self._position.result

    async def __aenter__(self) -> Self:
        self._is_in_block = True
        self._leave_to_block()
        clean_up_at_exit(self, self._link.transport, lambda: self.__aexit__(SystemExit))
        return self

    @uncancellable
    async def __aexit__(self, raised: type[BaseException] | None, *_: object) -> None:
        try:
            if self._position.result is not None:
                self._warn_of(self._position.result)
            elif self._position.attends and self.id:
                # The server has been out of reach for a whole deadline already.
                if isinstance(self._feed.error, NoAnswer):
                    raise self._feed.error
                why = f"raised {raised.__name__}" if raised else "left it"
                self._position.result = await self.abort(f"the script that attended it {why}")
        except Error as error:
            if raised is None:
                raise
            warn_only(f"run {self.id} could not be aborted, so outputs may be on: {error}")
        finally:
            forget_clean_up(self)
            self._feed.close()

    def _warn_of(self, result: v1.RunResult) -> v1.RunResult:
        if self._position.attends and not self._has_warned:
            self._has_warned = True
            for warning in result.run.warnings:
                warn_only(f"unit {result.run.serial}: {warning}")
        return result
