"""Waiting and background work with threads. `aio/_tasks.py` has the same names for asyncio."""

import queue
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, Generic, TypeVar

Given = TypeVar("Given")
Value = TypeVar("Value")
Function = TypeVar("Function", bound=Callable[..., Any])

#: A function that the caller supplies.
Callback = Callable[[Given], Value]
#: A function of this package that may wait.
Step = Callable[[Given], None]
#: Values that the caller supplies one by one.
Series = Iterable[Value]

#: The most seconds that Ctrl-C waits for a run's start, to learn which run to abort.
LONGEST_WAIT_FOR_START: float = 2
#: On Windows, Ctrl-C does not end a wait, so no wait on a queue is longer than this.
_WAKE_TIME = 0.2

Flag = threading.Event
# A signal handler may come back in while its own thread holds the lock.
Lock = threading.RLock
sleep = time.sleep


class Cancelled(BaseException):
    """It is never raised, since nothing cancels a thread."""


class Queue(Generic[Value]):
    def __init__(self) -> None:
        self._values: queue.SimpleQueue[Value] = queue.SimpleQueue()

    def put_nowait(self, value: Value) -> None:
        self._values.put(value)

    def get(self) -> Value:
        while True:
            with suppress(queue.Empty):
                return self._values.get(timeout=_WAKE_TIME)


def spawn(work: Callable[[], None], name: str) -> None:
    threading.Thread(target=work, name=name, daemon=True).start()


def run_blocking(work: Callable[[], object]) -> None:
    work()


def call_back(callback: Callback[Given, Value], given: Given) -> Value:
    return callback(given)


def is_series(value: object) -> bool:
    return isinstance(value, Iterable)


def each_of(series: Series[Value]) -> Iterator[Value]:
    return iter(series)


def uncancellable(function: Function) -> Function:
    """Nothing cancels a thread. A second Ctrl-C is how a person gets out of a clean-up."""
    return function


def clean_up_if_cancelled(method: Callable[[], None]) -> Callable[[], object]:
    return lambda: None


def clean_up_at_exit(block: object, connection: object, clean_up: Callable[[], None]) -> None:
    """A thread's block has no event loop that could abandon it."""


def forget_clean_up(block: object) -> None:
    pass


def opens(function: Function) -> Function:
    """A blocking function's result goes into a `with` statement as it is."""
    return function
