"""The client's side of an alignment."""

import queue
import threading
from collections.abc import Callable, Mapping
from typing import SupportsFloat

from . import v1
from ._arguments import as_reading, wrong
from ._link import LONGEST_WAIT, Link
from .errors import Misaligned, NoAnswer

#: Gives a number for each of the ask's targets, by name.
Meter = Callable[[v1.MeterAsk], Mapping[str, SupportsFloat | str]]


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


def _wanted(ask: v1.MeterAsk, values: Mapping[str, SupportsFloat | str]) -> dict[str, float]:
    if not hasattr(values, "keys"):
        raise wrong("meter", values, "a function whose result is a dict of readings")
    names = [target.name for target in ask.targets if target.name in values]
    return {name: as_reading(name, values[name]) for name in names}
