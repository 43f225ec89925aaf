"""The Python side of `benchmark python`. For each line `MEASURE COUNT` it prints COUNT times."""

import asyncio
import queue
import sys
import time
from collections.abc import Callable
from typing import Any

import grpc

import crtbench
import crtbench.aio
from crtbench import v1


def stock_calls(channel: grpc.Channel) -> dict[str, Callable[[], object]]:
    """What a generated stub does, with nothing added but a request id."""

    def method(kind: Any, path: str, request: Any, reply: Any) -> Any:
        return kind(f"/crtbench.v1.{path}", request.SerializeToString, reply.FromString)

    def fields() -> dict[str, Any]:
        return {
            "device": "d0",
            "assignments": [v1.Assignment(field="v_size", code=70)],
            "options": v1.WriteOptions(request_id=f"{time.time_ns():036}"),
        }

    unary, sets = channel.unary_unary, queue.SimpleQueue[Any]()
    empty = method(unary, "AccessService/GetCaller", v1.GetCallerRequest, v1.GetCallerResponse)
    single = method(unary, "DeviceService/Set", v1.SetRequest, v1.SetResponse)
    receipts = method(
        channel.stream_stream, "DeviceService/SetStream", v1.SetStreamRequest, v1.SetStreamResponse
    )(iter(sets.get, None))

    def on_stream() -> object:
        sets.put(v1.SetStreamRequest(**fields()))
        return next(receipts)

    return {
        "empty": lambda: empty(v1.GetCallerRequest()),
        "stock": lambda: single(v1.SetRequest(**fields())),
        "stream": on_stream,
    }


async def serve(url: str) -> None:
    channel = grpc.insecure_channel(url.removeprefix("http://"))
    with channel, crtbench.connect(url) as bench:
        async with crtbench.aio.connect(url) as aio_bench:
            device, aio_device = bench.device("d0"), aio_bench.device("d0")
            calls = stock_calls(channel) | {"package": lambda: device.set(v_size=70)}
            for line in sys.stdin:
                measure, count = line.split()
                times = []
                for _ in range(int(count)):
                    began = time.perf_counter_ns()
                    if measure == "aio":
                        await aio_device.set(v_size=70)
                    else:
                        calls[measure]()
                    times.append(time.perf_counter_ns() - began)
                print(*times, flush=True)


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1]))
