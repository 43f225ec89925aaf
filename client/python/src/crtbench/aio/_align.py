"""The client's side of an alignment."""

import os
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import aclosing, suppress
from typing import SupportsFloat

from crtbench import v1
from crtbench._arguments import as_path, as_reading, wrong
from crtbench._requests import LONGEST_WAIT, pauses
from crtbench.errors import Error, Misaligned, NoAnswer

from ._link import Link
from ._tasks import Callback, Flag, Queue, call_back, sleep, spawn, uncancellable

Readings = Mapping[str, SupportsFloat | str]
#: Gives a number for each of the ask's targets, by name. The ask has the `unit` and the `mode` too.
Meter = Callback[v1.MeterAsk, Readings]
#: Is told of each reading.
Progress = Callback[v1.AlignProgress, object]
#: A TOML file's path, a built-in recipe, or None for the chip's first built-in one.
Recipe = str | os.PathLike[str] | v1.BuiltInRecipe | None


def as_recipe(recipe: Recipe) -> bytes:
    """An empty file is sent as a blank line, since no bytes at all ask for the default."""
    if recipe is None:
        return b""
    if isinstance(recipe, v1.BuiltInRecipe):
        return recipe.file.encode() or b"\n"
    return as_path("recipe", recipe).read_bytes() or b"\n"


async def align(link: Link, start: v1.AlignStart, meter: Meter) -> v1.AlignResult:
    if not callable(meter):
        raise wrong("meter", meter, "a function that gives readings")
    session = _Session(link, start)
    raised: Exception | None = None
    try:
        while not isinstance(reply := await session.replies.get(), Exception):
            if reply.result.ending == v1.ALIGN_ENDING_PASSED:
                return reply.result
            if reply.HasField("result"):
                raise Misaligned(reply.result) from raised
            if reply.HasField("ask"):
                reading = v1.MeterReading(number=reply.ask.number)
                try:
                    values: Readings = await call_back(meter, reply.ask)
                    reading.values.update(_wanted(reply.ask, values))
                except Exception as error:  # noqa: BLE001
                    raised, reading.error = error, repr(error)
                session.requests.put_nowait(v1.AlignRequest(reading=reading))
        raise reply
    finally:
        # Even after Ctrl-C, the controls must be back before the caller ends its unit or lease.
        await session.close()


class _Session:
    """An alignment's stream. It is read in the background, so it outlasts an interrupted caller."""

    def __init__(self, link: Link, start: v1.AlignStart) -> None:
        self._link, self._has_ended = link, Flag()
        #: Each request, and then None.
        self.requests: Queue[v1.AlignRequest | None] = Queue()
        #: Each reply, and then why there are no more.
        self.replies: Queue[v1.AlignResponse | Exception] = Queue()
        self.requests.put_nowait(v1.AlignRequest(start=start))
        spawn(self._listen, "crtbench alignment")

    @uncancellable
    async def close(self) -> None:
        """Waits for the server to end the stream, which it does once the controls are back."""
        self.requests.put_nowait(None)
        await self._has_ended.wait(min(self._link.timeout, LONGEST_WAIT))

    async def _each_request(self) -> AsyncIterator[v1.AlignRequest]:
        while (request := await self.requests.get()) is not None:
            yield request

    async def _listen(self) -> None:
        ending: Exception = NoAnswer("it ended the stream")
        try:
            async for reply in self._link.exchange(self._each_request(), v1.AlignResponse):
                self.replies.put_nowait(reply)
        except Exception as error:  # noqa: BLE001
            ending = error
        finally:
            self.replies.put_nowait(ending)
            self._has_ended.set()


async def align_with_instruments(
    link: Link, request: v1.AlignWithInstrumentsRequest, progress: Progress | None
) -> v1.AlignResult:
    if progress is not None and not callable(progress):
        raise wrong("progress", progress, "a function that takes a v1.AlignProgress")
    async with aclosing(link.stream(request, v1.AlignWithInstrumentsResponse)) as replies:
        while True:
            reply = None
            try:
                reply = await anext(replies, None)
                if reply is not None and progress and reply.HasField("progress"):
                    await call_back(progress, reply.progress)
            except BaseException as error:
                # Unless the stream itself failed, the server has yet to put the controls back.
                # That must be over before the caller ends its unit or lease, even after Ctrl-C.
                if reply is not None or not isinstance(error, Error):
                    await replies.aclose()
                    await _wait_for_verdict(link, request.device)
                raise
            if reply is None:
                raise NoAnswer("it ended the stream")
            if reply.result.ending == v1.ALIGN_ENDING_PASSED:
                return reply.result
            if reply.HasField("result"):
                raise Misaligned(reply.result)


@uncancellable
async def _wait_for_verdict(link: Link, device: str) -> None:
    """A client that has hung up is told nothing more, so this looks in the log."""
    request = v1.ListRecordsRequest(
        filter=v1.RecordFilter(device=device), newest_first=True, page_size=50
    )
    deadline, waits = time.monotonic() + link.timeout, pauses()
    with suppress(Error):
        while time.monotonic() < deadline:
            records = (await link.call(request, v1.ListRecordsResponse, retry=False)).records
            actions = (each.action for each in records if each.result == v1.REQUEST_RESULT_OK)
            last = next((each for each in actions if each.startswith("align")), None)
            if last in (None, "align_end"):
                return
            await sleep(next(waits))


def _wanted(ask: v1.MeterAsk, values: Readings) -> dict[str, float]:
    if not hasattr(values, "keys"):
        raise wrong("meter", values, "a function whose result is a dict of readings")
    names = [target.name for target in ask.targets if target.name in values]
    return {name: as_reading(name, values[name]) for name in names}
