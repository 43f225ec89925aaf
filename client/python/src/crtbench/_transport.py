"""Calls over a blocking gRPC channel. `aio/_transport.py` has the same names for asyncio."""

from collections.abc import Callable, Iterable
from typing import Any

import grpc
from google.protobuf.message import Message

from ._connection import CHANNEL_OPTIONS, Endpoint
from ._requests import Metadata, make_method
from .errors import ConnectError

Channel = grpc.Channel


class Stream:
    """The replies to one call. Dropping it cancels the call."""

    def __init__(self, call: Any) -> None:
        self._call = call

    def wait_for_headers(self) -> None:
        self._call.initial_metadata()

    def read(self) -> Any:
        """The next reply, or None after the last. A failure raises `grpc.RpcError`."""
        return next(self._call, None)

    def cancel(self) -> None:
        self._call.cancel()


class Transport:
    """One channel. It raises gRPC's own errors, and repeats nothing."""

    def __init__(self, endpoint: Endpoint) -> None:
        address, credentials = endpoint.address, endpoint.credentials
        if credentials:
            self.channel = grpc.secure_channel(address, credentials, CHANNEL_OPTIONS)
        else:
            self.channel = grpc.insecure_channel(address, CHANNEL_OPTIONS)
        self._is_closed = False
        self._methods: dict[type[Message], Callable[..., Any]] = {}

    def close(self) -> None:
        self._is_closed = True
        self.channel.close()

    def check_open(self) -> None:
        if self._is_closed:
            raise ConnectError("the bench has been closed")

    def call(
        self, request: Message, reply: type[Message], timeout: float, metadata: Metadata
    ) -> Any:
        self.check_open()
        method = self._methods.get(reply) or self._make(self.channel.unary_unary, reply)
        return method(request, timeout, metadata)

    def open(
        self, request: Message, reply: type[Message], timeout: float | None, metadata: Metadata
    ) -> Stream:
        self.check_open()
        method = self._methods.get(reply) or self._make(self.channel.unary_stream, reply)
        return Stream(method(request, timeout, metadata))

    def exchange(
        self, requests: Iterable[Message], reply: type[Message], metadata: Metadata
    ) -> Stream:
        self.check_open()
        method = self._methods.get(reply) or self._make(self.channel.stream_stream, reply)
        return Stream(method(requests, None, metadata))

    def _make(self, kind: Callable[..., Any], reply: type[Message]) -> Callable[..., Any]:
        self._methods[reply] = make_method(kind, reply)
        return self._methods[reply]
