"""The client's side of an alignment."""

import queue
from collections.abc import Callable, Mapping
from contextlib import closing

from . import v1
from ._link import Link
from .errors import Misaligned, NoAnswer

#: Gives a number for each of the ask's targets, by name.
Meter = Callable[[v1.MeterAsk], Mapping[str, float]]


def align(link: Link, start: v1.AlignStart, meter: Meter) -> v1.AlignResult:
    requests: queue.SimpleQueue[v1.AlignRequest | None] = queue.SimpleQueue()
    requests.put(v1.AlignRequest(start=start))
    raised: Exception | None = None
    try:
        with closing(link.exchange(iter(requests.get, None), v1.AlignResponse)) as replies:
            for reply in replies:
                if reply.result.ending == v1.ALIGN_ENDING_PASSED:
                    return reply.result
                if reply.HasField("result"):
                    raise Misaligned(reply.result) from raised
                if reply.HasField("ask"):
                    reading = v1.MeterReading(number=reply.ask.number)
                    try:
                        reading.values.update(_wanted(reply.ask, meter(reply.ask)))
                    # The server puts the controls back before the caller hears of it.
                    except Exception as error:  # noqa: BLE001
                        raised, reading.error = error, repr(error)
                    requests.put(v1.AlignRequest(reading=reading))
    finally:
        requests.put(None)
    raise NoAnswer("it ended the stream")


def _wanted(ask: v1.MeterAsk, values: Mapping[str, float]) -> dict[str, float]:
    return {each.name: float(values[each.name]) for each in ask.targets if each.name in values}
