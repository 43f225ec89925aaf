"""What the instruments of kind `manual` and `page` ask for."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence

import grpc
from typing_extensions import Self

from . import v1
from ._link import Link
from ._status import translate
from .errors import NoAnswer


class Prompts(Iterator[v1.WatchPromptsResponse]):
    """Each prompt that is open, then each as it opens or is `closed`. It does not reconnect."""

    def __init__(self, link: Link, instruments: Sequence[str]) -> None:
        request = v1.WatchPromptsRequest(instruments=instruments)
        self._closed = threading.Event()
        self._call = link.open(request, v1.WatchPromptsResponse)

    def __next__(self) -> v1.WatchPromptsResponse:
        try:
            reply: v1.WatchPromptsResponse | None = next(self._call, None)
        except grpc.RpcError as failure:
            if self._closed.is_set():
                raise StopIteration from None
            raise translate(failure) from None
        if reply is None:
            raise NoAnswer("it ended the stream")
        return reply

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends the iteration. Any thread may call it."""
        self._closed.set()
        self._call.cancel()
