"""Waiting and background work with asyncio. `../_tasks.py` has the same names for threads."""

from __future__ import annotations

import asyncio
import atexit
import functools
import inspect
import math
import os
import weakref
from collections.abc import (
    AsyncIterable,
    AsyncIterator,
    Awaitable,
    Callable,
    Coroutine,
    Generator,
    Iterable,
)
from contextlib import suppress
from typing import Any, ParamSpec, TypeAlias, TypeVar, cast

Given = TypeVar("Given")
Value = TypeVar("Value")
Opened_co = TypeVar("Opened_co", covariant=True)
Arguments = ParamSpec("Arguments")
Function = TypeVar("Function", bound=Callable[..., Coroutine[Any, Any, Any]])

#: A function that the caller supplies, plain or async.
Callback: TypeAlias = Callable[[Given], Value | Awaitable[Value]]
#: A function of this package that may wait.
Step: TypeAlias = Callable[[Given], Awaitable[None]]
#: A function of this package that stops a set.
CleanUp: TypeAlias = Callable[[], Coroutine[Any, Any, None]]
#: Values that the caller supplies one by one.
Series: TypeAlias = Iterable[Value] | AsyncIterable[Value]

#: A cancelled task waits for a run's start until the call's deadline, to learn which run to abort.
LONGEST_WAIT_FOR_START = math.inf

Cancelled = asyncio.CancelledError
Lock = asyncio.Lock
Queue = asyncio.Queue
sleep = asyncio.sleep

# The event loop holds its tasks only weakly.
_background: set[asyncio.Task[None]] = set()
#: The connection and the clean-up of each block that is open, oldest first.
_open_blocks: dict[object, tuple[object, CleanUp]] = {}


class Flag:
    """As `threading.Event`. Unlike `asyncio.wait_for` before 3.12, it loses no cancellation."""

    def __init__(self) -> None:
        self._raised: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def is_set(self) -> bool:
        return self._raised.done()

    def set(self) -> None:
        if not self.is_set() and not self._raised.get_loop().is_closed():
            self._raised.set_result(None)

    async def wait(self, timeout: float) -> bool:
        if not self.is_set():
            await asyncio.wait([self._raised], timeout=timeout)
        return self.is_set()


def spawn(work: Callable[[], Coroutine[Any, Any, None]], name: str) -> None:
    _keep(asyncio.create_task(work(), name=name))


def _keep(task: asyncio.Task[None]) -> None:
    _background.add(task)
    task.add_done_callback(_background.discard)


async def run_blocking(work: Callable[[], object]) -> None:
    """While the event loop is blocked, no lease is renewed."""
    await asyncio.to_thread(work)


async def call_back(callback: Callback[Given, Value], given: Given) -> Value:
    result = callback(given)
    return cast(Value, await result if inspect.isawaitable(result) else result)


def is_series(value: object) -> bool:
    return isinstance(value, Iterable | AsyncIterable)


async def each_of(series: Series[Value]) -> AsyncIterator[Value]:
    if isinstance(series, AsyncIterable):
        async for value in series:
            yield value
    else:
        for value in series:
            yield value


class _UncancellableTask(asyncio.Task[Any]):
    """If a task that awaits it is cancelled, asyncio holds that back until this one is done.

    `asyncio.shield` would let the waiting task go on at once. Nor would it protect the work
    from `asyncio.run`, which cancels every task as it ends.
    """

    def cancel(self, msg: object = None) -> bool:
        return False


def uncancellable(function: Function) -> Function:
    """The function runs to its end, and only then is a cancellation raised in its caller.

    The caller then gets no result, so the function must store whatever has to be undone.
    """

    @functools.wraps(function)
    async def run(*arguments: Any, **keywords: Any) -> Any:
        return await _UncancellableTask(function(*arguments, **keywords))

    return cast(Function, run)


def is_uncancellable() -> bool:
    return isinstance(asyncio.current_task(), _UncancellableTask)


def clean_up_if_cancelled(method: CleanUp) -> Callable[[], object]:
    """Runs a method in the background if the caller's task ends cancelled, unless it is called off.

    It gives the function that calls it off, and does not keep the method's object alive.
    """
    task, weak_method = cast(asyncio.Task[Any], asyncio.current_task()), weakref.WeakMethod(method)

    def at_end(ended: asyncio.Task[Any]) -> None:
        if ended.cancelled() and (clean_up := weak_method()):
            _keep(_UncancellableTask(clean_up()))

    task.add_done_callback(at_end)
    weak_task = weakref.ref(task)
    return lambda: (alive := weak_task()) and alive.remove_done_callback(at_end)


def clean_up_at_exit(block: object, connection: object, clean_up: CleanUp) -> None:
    """For a block that its event loop abandons, as after `sys.exit()` in another task."""
    _open_blocks[block] = connection, clean_up


def forget_clean_up(block: object) -> None:
    # With no loop, the garbage collector is closing an abandoned block, which has stopped nothing.
    with suppress(RuntimeError):
        asyncio.get_running_loop()
        _open_blocks.pop(block, None)


@atexit.register
def _clean_up_open_blocks() -> None:
    """Inner blocks come first. A station that does not answer holds up no other."""
    stations: dict[object, list[CleanUp]] = {}
    while _open_blocks:
        _, (connection, clean_up) = _open_blocks.popitem()
        stations.setdefault(connection, []).append(clean_up)

    async def in_turn(clean_ups: list[CleanUp]) -> None:
        for clean_up in clean_ups:
            await clean_up()

    async def at_once() -> None:
        await asyncio.gather(*map(uncancellable(in_turn), stations.values()))

    if stations:
        asyncio.run(at_once())


# A forked worker's exit must not stop its parent's sets.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_open_blocks.clear)


class Opening(Coroutine[Any, Any, Opened_co]):
    """A call that opens something, such as a connection or a run.

    Use it in `async with`, or await it for the thing itself. If the thing has events, `async for`
    over the call also works, but a loop that is left early closes the thing in the background.
    """

    def __init__(self, call: Coroutine[Any, Any, Opened_co]) -> None:
        self._call = call
        self._opened: Any = None

    async def __aenter__(self) -> Opened_co:
        opened: Any = await self._call
        self._opened = opened
        return cast(Opened_co, await opened.__aenter__())

    async def __aexit__(self, *raised: object) -> None:
        await self._opened.__aexit__(*raised)

    async def __aiter__(self: Opening[AsyncIterable[Value]]) -> AsyncIterator[Value]:
        async with self as events:
            async for event in events:
                yield event

    def __await__(self) -> Generator[Any, None, Opened_co]:
        return self._call.__await__()

    def send(self, value: Any) -> Any:
        return self._call.send(value)

    def throw(self, *raised: Any) -> Any:
        return self._call.throw(*raised)

    def close(self) -> None:
        self._call.close()


def opens(
    function: Callable[Arguments, Coroutine[Any, Any, Value]],
) -> Callable[Arguments, Opening[Value]]:
    """Lets a caller write `async with function()` in place of `async with await function()`."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Opening[Value]:
        return Opening(function(*arguments, **keywords))

    return call
