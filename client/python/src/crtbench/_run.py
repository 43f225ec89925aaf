"""A run, which takes one unit through a model."""

from __future__ import annotations

import queue
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress

from typing_extensions import Self

from . import v1
from ._arguments import as_id, as_optional_text, as_text
from ._link import LONGEST_WAIT, Link
from ._run_feed import Feed
from ._run_rules import Answer, Opening, Position, answer_request, as_question
from ._unit import warn_only
from .errors import Error, NoAnswer, NotFound

#: Added to the deadline of an abort, which may have to wait for a write to an EEPROM.
_ENDING_TIME = 60
#: How long an interrupt waits for a start that is on its way, to learn which run to abort.
_START_TIME = 2
#: On Windows, Ctrl-C does not end a wait, so no wait is longer than this.
_WAKE_TIME = 0.2


def abort(link: Link, id: object, reason: object) -> v1.RunResult:
    request = v1.AbortRunRequest(id=as_id("id", id), reason=as_optional_text("reason", reason))
    return link.allowing(_ENDING_TIME).call(request, v1.AbortRunResponse).result


class Run(Iterator[v1.RunEvent]):
    """A run's events, up to its result. If the connection breaks, it joins the run again.

    Leaving a `with` block before the result aborts the run, and waits until the set is stopped.
    One from `follow_run` has no such effect.
    """

    def __init__(self, link: Link, opening: Opening) -> None:
        self._link, self._position = link, Position(opening)
        is_start = isinstance(opening, v1.StartRunRequest)
        grace = opening.grace.seconds if isinstance(opening, v1.StartRunRequest) else 0
        self._feed = Feed(link, self._position, link.timeout + grace)
        self._has_ended = self._has_warned = False
        # A handle that is forgotten must not keep its run alive.
        weakref.finalize(self, self._feed.close)
        try:
            self._feed.start()
            self._feed.opened.wait(min(link.timeout, LONGEST_WAIT))
        except BaseException as raised:
            self._feed.stop_retrying()
            if is_start:
                self._feed.opened.wait(_START_TIME)
            self.__exit__(type(raised))
            raise
        if not self.id:
            error = self._feed.error or NoAnswer(f"the deadline of {link.timeout:g} s passed")
            self._feed.close()
            if isinstance(error, NoAnswer) and isinstance(opening, v1.StartRunRequest):
                error.request_id = opening.options.request_id
            raise error

    @property
    def id(self) -> int:
        """What other clients follow, rejoin or abort it by."""
        return self._position.id

    def __next__(self) -> v1.RunEvent:
        while not self._has_ended:
            with suppress(queue.Empty):
                event = self._feed.events.get(timeout=_WAKE_TIME)
                if event is not None:
                    return event
                self._has_ended = True
        if self._feed.error is not None:
            raise self._feed.error
        raise StopIteration

    def answer(self, question: v1.Question, answer: Answer = None) -> None:
        """Confirms an instruction, or gives a bool, a number, or a dict with each quantity."""
        self._link.call(answer_request(self.id, question, answer), v1.AnswerQuestionResponse)

    def cannot(self, question: v1.Question, cause: str) -> None:
        """Says why a question cannot be answered. Its step ends as a fault of the station."""
        # An empty error would confirm an instruction.
        error = as_text("cause", cause) or "no cause was given"
        request = v1.AnswerQuestionRequest(
            run=self.id, question=as_question(question).id, error=error
        )
        self._link.call(request, v1.AnswerQuestionResponse)

    def abort(self, reason: str | None = None) -> v1.RunResult:
        """Ends it now, and waits until the set is stopped. Any thread may call it."""
        return self._warn_of(abort(self._link, self.id, reason))

    def finish(
        self,
        *,
        progress: Callable[[v1.RunEvent], object] | None = None,
        answer: Callable[[v1.Question], Answer] | None = None,
    ) -> v1.RunResult:
        """Waits for its result, as `Bench.run` does."""
        with self:
            for event in self:
                if progress is not None:
                    progress(event)
                if answer and event.HasField("question") and not event.question.is_closed:
                    given = answer(event.question)
                    # Another client has answered meanwhile, or the run has ended.
                    with suppress(NotFound):
                        self.answer(event.question, given)
        if self._position.result is None:
            raise NoAnswer(f"run {self.id} was left before its result")
        return self._position.result

    def __enter__(self) -> Self:
        return self

    def __exit__(self, raised: type[BaseException] | None, *_: object) -> None:
        try:
            if self._position.result is not None:
                self._warn_of(self._position.result)
            elif self._position.attends and self.id:
                # The server has been out of reach for a whole deadline already.
                if isinstance(self._feed.error, NoAnswer):
                    raise self._feed.error
                why = f"raised {raised.__name__}" if raised else "left it"
                self._position.result = self.abort(f"the script that attended it {why}")
        except Error as error:
            if raised is None:
                raise
            warn_only(f"run {self.id} could not be aborted, so outputs may be on: {error}")
        finally:
            self._feed.close()

    def _warn_of(self, result: v1.RunResult) -> v1.RunResult:
        if self._position.attends and not self._has_warned:
            self._has_warned = True
            for warning in result.run.warnings:
                warn_only(f"unit {result.run.serial}: {warning}")
        return result
