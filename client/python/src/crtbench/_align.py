"""The client's side of an alignment."""

import os
import queue
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from typing import SupportsFloat

from . import v1
from ._arguments import as_path, as_reading, wrong
from ._link import LONGEST_WAIT, Link, pauses
from .errors import Error, Misaligned, NoAnswer

#: Gives a number for each of the ask's targets, by name. The ask has the `unit` and the `mode` too.
Meter = Callable[[v1.MeterAsk], Mapping[str, SupportsFloat | str]]
#: Is told of each reading.
Progress = Callable[[v1.AlignProgress], object]
#: A TOML file's path, a built-in recipe, or None for the chip's first built-in one.
Recipe = str | os.PathLike[str] | v1.BuiltInRecipe | None


def as_recipe(recipe: Recipe) -> bytes:
    """An empty file is sent as a blank line, since no bytes at all ask for the default."""
    if recipe is None:
        return b""
    if isinstance(recipe, v1.BuiltInRecipe):
        return recipe.file.encode() or b"\n"
    return as_path("recipe", recipe).read_bytes() or b"\n"


def align(link: Link, start: v1.AlignStart, meter: Meter) -> v1.AlignResult:
    if not callable(meter):
        raise wrong("meter", meter, "a function that gives readings")
    requests: queue.SimpleQueue[v1.AlignRequest | None] = queue.SimpleQueue()
    replies: queue.SimpleQueue[v1.AlignResponse | Exception] = queue.SimpleQueue()

    def listen() -> None:
        try:
            for reply in link.exchange(iter(requests.get, None), v1.AlignResponse):
                replies.put(reply)
            replies.put(NoAnswer("it ended the stream"))
        except Exception as error:  # noqa: BLE001
            replies.put(error)

    requests.put(v1.AlignRequest(start=start))
    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    raised: Exception | None = None
    try:
        while not isinstance(reply := replies.get(), Exception):
            if reply.result.ending == v1.ALIGN_ENDING_PASSED:
                return reply.result
            if reply.HasField("result"):
                raise Misaligned(reply.result) from raised
            if reply.HasField("ask"):
                reading = v1.MeterReading(number=reply.ask.number)
                try:
                    reading.values.update(_wanted(reply.ask, meter(reply.ask)))
                except Exception as error:  # noqa: BLE001
                    raised, reading.error = error, repr(error)
                requests.put(v1.AlignRequest(reading=reading))
        raise reply
    finally:
        # Even after Ctrl-C, the controls must be back before the caller ends its unit or lease.
        requests.put(None)
        listener.join(min(link.timeout, LONGEST_WAIT))


def align_with_instruments(
    link: Link, request: v1.AlignWithInstrumentsRequest, progress: Progress | None
) -> v1.AlignResult:
    if progress is not None and not callable(progress):
        raise wrong("progress", progress, "a function that takes a v1.AlignProgress")
    with closing(link.stream(request, v1.AlignWithInstrumentsResponse)) as replies:
        while True:
            reply = None
            try:
                reply = next(replies, None)
                if reply is not None and progress and reply.HasField("progress"):
                    progress(reply.progress)
            except BaseException as error:
                # Unless the stream itself failed, the server has yet to put the controls back.
                # That must be over before the caller ends its unit or lease, even after Ctrl-C.
                if reply is not None or not isinstance(error, Error):
                    replies.close()
                    _wait_for_verdict(link, request.device)
                raise
            if reply is None:
                raise NoAnswer("it ended the stream")
            if reply.result.ending == v1.ALIGN_ENDING_PASSED:
                return reply.result
            if reply.HasField("result"):
                raise Misaligned(reply.result)


def _wait_for_verdict(link: Link, device: str) -> None:
    """A client that has hung up is told nothing more, so this looks in the log."""
    request = v1.ListRecordsRequest(
        filter=v1.RecordFilter(device=device), newest_first=True, page_size=50
    )
    deadline, waits = time.monotonic() + link.timeout, pauses()
    with suppress(Error):
        while time.monotonic() < deadline:
            records = link.call(request, v1.ListRecordsResponse, retry=False).records
            actions = (each.action for each in records if each.result == v1.REQUEST_RESULT_OK)
            last = next((each for each in actions if each.startswith("align")), None)
            if last in (None, "align_end"):
                return
            time.sleep(next(waits))


def _wanted(ask: v1.MeterAsk, values: Mapping[str, SupportsFloat | str]) -> dict[str, float]:
    if not hasattr(values, "keys"):
        raise wrong("meter", values, "a function whose result is a dict of readings")
    names = [target.name for target in ask.targets if target.name in values]
    return {name: as_reading(name, values[name]) for name in names}
