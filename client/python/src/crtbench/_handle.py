"""What a device and an EEPROM have in common: the options of a write, and a lease."""

from __future__ import annotations

import copy
import dataclasses
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, SupportsFloat, SupportsIndex

from typing_extensions import Self

from . import v1
from ._arguments import as_id, as_number, as_optional_text, as_text, as_timeout, invalid, wrong
from ._link import Link
from ._status import is_outage
from .errors import Error

#: Far more seconds than the server grants, and few enough to fit in a request.
_LONGEST_LEASE = 1e9


class Handle:
    """Its `with_` methods give a new handle and leave this one alone."""

    def __init__(self, link: Link, name: str) -> None:
        self.name = as_text("device", name)
        self._link = link
        self._options = v1.WriteOptions()

    @property
    def lease_id(self) -> int:
        """The lease that this handle writes under, or 0."""
        return self._options.lease_id

    def with_reason(self, reason: str) -> Self:
        """A handle whose writes are recorded with this reason."""
        handle = self._copy()
        handle._options.reason = as_text("reason", reason)
        return handle

    def with_request_id(self, request_id: str) -> Self:
        """A handle for one write under an id of your own, so that another process can repeat it."""
        handle = self._copy()
        handle._options.request_id = as_text("request_id", request_id)
        return handle

    def with_lease(self, lease_id: SupportsIndex) -> Self:
        """A handle that writes under a lease which was acquired elsewhere."""
        handle = self._copy()
        handle._options.lease_id = as_id("lease_id", lease_id)
        return handle

    def with_timeout(self, seconds: SupportsFloat) -> Self:
        handle = self._copy()
        handle._link = dataclasses.replace(self._link, timeout=as_timeout("seconds", seconds))
        return handle

    def break_lease(self, reason: str) -> v1.Receipt:
        """Ends somebody else's lease, and leaves the device as it is."""
        request = v1.BreakRequest(device=self.name, options=self.with_reason(reason)._options)
        return self._link.write(request, v1.BreakResponse).receipt

    def inspect(self) -> v1.InspectResponse:
        """What a simulated chip or EEPROM really holds."""
        return self._link.call(v1.InspectRequest(device=self.name), v1.InspectResponse)

    def _copy(self) -> Self:
        handle = copy.copy(self)
        handle._options = copy.copy(self._options)
        return handle

    def _release(self) -> None:
        request = v1.ReleaseRequest(device=self.name, options=self._options)
        self._link.write(request, v1.ReleaseResponse)

    @contextmanager
    def _hold(
        self, seconds: SupportsFloat, label: str | None, stop: Callable[[Self], None] | None = None
    ) -> Iterator[Self]:
        """`stop` comes before the release, if the block raises."""
        seconds, label = as_number("seconds", seconds), as_optional_text("label", label)
        if abs(seconds) > _LONGEST_LEASE:
            raise wrong("seconds", seconds, "the length of a lease")
        request = v1.AcquireRequest(device=self.name, label=label, options=self._options)
        request.duration.FromNanoseconds(round(seconds * 1e9))
        lease = self._link.write(request, v1.AcquireResponse).lease
        held, done = self.with_request_id("").with_lease(lease.id), threading.Event()
        threading.Thread(target=held._keep_renewing, args=(seconds / 3, done), daemon=True).start()
        try:
            yield held
        except BaseException:
            # If the Stop fails the lease is left to expire, so that the server tries too.
            with suppress(Error):
                if stop:
                    stop(held)
                held._release()
            raise
        else:
            held._release()
        finally:
            done.set()

    def _keep_renewing(self, period: float, done: threading.Event) -> None:
        """It goes on through an outage, because a lease outlives a restart of the server."""
        request = v1.RenewRequest(device=self.name, lease_id=self.lease_id)
        while not done.wait(period):
            try:
                self._link.call(request, v1.RenewResponse)
            except Error as error:
                if not is_outage(error):
                    return

    def _inject(self, events: dict[str, Any]) -> None:
        given = [name for name, event in events.items() if event is not None]
        # protobuf would keep only the last.
        if len(given) > 1:
            raise invalid(given[1], f"inject takes one event, not {' and '.join(given)}")
        request = v1.InjectRequest(device=self.name, **events)
        self._link.call(request, v1.InjectResponse)
