"""What the instruments of kind `manual` and `page` ask for."""

from __future__ import annotations

from collections.abc import AsyncIterator, Sequence

import grpc
from typing_extensions import Self

from crtbench import v1
from crtbench._status import translate
from crtbench.errors import NoAnswer

from ._link import Link
from ._tasks import Flag


class Prompts(AsyncIterator[v1.WatchPromptsResponse]):
    """Each prompt that is open, then each as it opens or is `closed`. It does not reconnect."""

    def __init__(self, link: Link, instruments: Sequence[str]) -> None:
        request = v1.WatchPromptsRequest(instruments=instruments)
        self._closed = Flag()
        self._stream = link.open(request, v1.WatchPromptsResponse)

    async def __anext__(self) -> v1.WatchPromptsResponse:
        try:
            reply: v1.WatchPromptsResponse | None = await self._stream.read()
        except grpc.RpcError as failure:
            if self._closed.is_set():
                raise StopAsyncIteration from None
            raise translate(failure) from None
        if reply is None:
            raise NoAnswer("it ended the stream")
        return reply

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends the iteration. It may be called while another caller waits for an event."""
        self._closed.set()
        self._stream.cancel()
