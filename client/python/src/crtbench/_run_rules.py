"""What a client of a run must ask and remember. Nothing here waits or does any I/O."""

from collections.abc import Mapping
from typing import SupportsFloat

from google.protobuf.message import Message

from . import v1
from ._arguments import (
    as_duration,
    as_flag,
    as_options,
    as_reading,
    as_text,
    invalid,
    wrong,
)
from ._models import as_model
from ._requests import new_id
from .errors import NoAnswer

#: None or True for an instruction, a bool for a yes or no, and a number or a dict of numbers.
Answer = bool | SupportsFloat | str | Mapping[str, SupportsFloat | str] | None

OpeningRequest = v1.StartRunRequest | v1.RejoinRunRequest | v1.FollowRunRequest


def start_request(
    model: object, serial: object, reason: object, request_id: object, grace: object
) -> v1.StartRunRequest:
    options = as_options(reason, request_id)
    options.request_id = options.request_id or new_id()
    return v1.StartRunRequest(
        model=as_model(model, argument="model"),
        serial=as_text("serial", serial),
        options=options,
        grace=None if grace is None else as_duration("grace", grace),
    )


def answer_request(run: int, question: v1.Question, answer: object) -> v1.AnswerQuestionRequest:
    request = v1.AnswerQuestionRequest(run=run, question=as_question(question).id)
    if question.kind == v1.QUESTION_KIND_INSTRUCTION:
        if answer is not None and not as_flag("answer", answer):
            raise invalid("answer", "an instruction takes None or True; use `cannot` to refuse it")
    elif question.kind == v1.QUESTION_KIND_YES_NO:
        request.yes = as_flag("answer", answer)
    elif question.kind != v1.QUESTION_KIND_NUMBERS:
        raise invalid("question", f"this version of the package cannot answer: {question.text}")
    elif isinstance(answer, Mapping):
        for quantity, value in answer.items():
            request.values[as_text("quantity", quantity)] = as_reading(quantity, value)
    elif len(question.quantities) == 1:
        request.values[question.quantities[0]] = as_reading("answer", answer)
    else:
        raise wrong("answer", answer, f"a dict with {', '.join(question.quantities)}")
    return request


def as_question(value: object) -> v1.Question:
    if not isinstance(value, v1.Question):
        raise wrong("question", value, "a v1.Question")
    return value


class Position:
    """How far a client has read a run, so that it can join again and repeat nothing."""

    def __init__(self, opening: OpeningRequest) -> None:
        self._opening = opening
        self._after = 0
        self._steps: set[tuple[int, str, int]] = set()
        self.attends = not isinstance(opening, v1.FollowRunRequest)
        #: 0 until the first event.
        self.id = 0
        self.result: v1.RunResult | None = None

    def next_call(self) -> tuple[Message, type[Message]]:
        """The request that opens the stream from here, and the type of its replies."""
        opening = self._opening
        if isinstance(opening, v1.FollowRunRequest):
            return v1.FollowRunRequest(id=opening.id, after=self._after), v1.FollowRunResponse
        if isinstance(opening, v1.RejoinRunRequest):
            return v1.RejoinRunRequest(id=opening.id, after=self._after), v1.RejoinRunResponse
        if self.id:
            return v1.RejoinRunRequest(id=self.id, after=self._after), v1.RejoinRunResponse
        # Under its request id, a repeat joins the same run.
        return opening, v1.StartRunResponse

    def take(self, event: v1.RunEvent) -> list[v1.RunEvent]:
        """The events to pass on for one that has come."""
        self.id = self.id or event.began.run.id
        if not self.id:
            raise NoAnswer("its stream did not begin with the run")
        self._after = event.number
        if event.HasField("step_ended"):
            return [event] if self._is_new(event.step_ended) else []
        if not event.HasField("result"):
            return [event]
        self.result = event.result
        # A run that is told from the log is numbered afresh, so `after` may have skipped steps.
        missed = [each for each in event.result.run.steps if self._is_new(each)]
        return [*(v1.RunEvent(step_ended=each) for each in missed), event]

    def _is_new(self, ended: v1.StepResult) -> bool:
        attempt = ended.step.number, ended.step.mode, ended.attempt
        is_new = attempt not in self._steps
        self._steps.add(attempt)
        return is_new
