"""What a device and an EEPROM have in common: the options of a write, and a lease."""

from __future__ import annotations

import copy
import dataclasses
from contextlib import suppress
from typing import Any, SupportsFloat, SupportsIndex

from typing_extensions import Self

from crtbench import v1
from crtbench._arguments import (
    as_id,
    as_number,
    as_optional_text,
    as_text,
    as_timeout,
    invalid,
    wrong,
)
from crtbench.errors import Error

from ._link import Link
from ._tasks import uncancellable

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
        """A handle that allows each call this many seconds, retries included."""
        handle = self._copy()
        handle._link = dataclasses.replace(self._link, timeout=as_timeout("seconds", seconds))
        return handle

    async def acquire_lease(self, seconds: SupportsFloat = 300, label: str | None = "") -> Self:
        """Takes a lease that nothing renews, and gives the handle to write with.

        If it runs out, the server stops the device. `lease` is safer wherever a block will do.
        """
        seconds, label = as_number("seconds", seconds), as_optional_text("label", label)
        if abs(seconds) > _LONGEST_LEASE:
            raise wrong("seconds", seconds, "the length of a lease")
        request = v1.AcquireRequest(device=self.name, label=label, options=self._options)
        request.duration.FromNanoseconds(round(seconds * 1e9))
        self._link.transport.check_open()
        held = self.with_request_id("").with_lease(0)
        try:
            await self._acquire(request, held)
        except BaseException:
            # A caller that is cancelled gets no handle, so nobody else could release the lease.
            if held.lease_id:
                await held._try_to_release()
            raise
        return held

    async def renew_lease(self) -> v1.Lease:
        """Starts the time of this handle's lease again."""
        request = v1.RenewRequest(device=self.name, lease_id=self.lease_id)
        return (await self._link.call(request, v1.RenewResponse)).lease

    async def release_lease(self) -> v1.Receipt:
        """Gives up this handle's lease, and leaves the device as it is."""
        request = v1.ReleaseRequest(device=self.name, options=self._options)
        return (await self._link.write(request, v1.ReleaseResponse)).receipt

    async def break_lease(self, reason: str) -> v1.Receipt:
        """Ends somebody else's lease, and leaves the device as it is."""
        request = v1.BreakRequest(device=self.name, options=self.with_reason(reason)._options)
        return (await self._link.write(request, v1.BreakResponse)).receipt

    async def inspect(self) -> v1.InspectResponse:
        """What a simulated chip or EEPROM really holds."""
        return await self._link.call(v1.InspectRequest(device=self.name), v1.InspectResponse)

    def _copy(self) -> Self:
        handle = copy.copy(self)
        handle._options = copy.copy(self._options)
        return handle

    @uncancellable
    async def _acquire(self, request: v1.AcquireRequest, holder: Self) -> None:
        holder._options.lease_id = (await self._link.write(request, v1.AcquireResponse)).lease.id

    @uncancellable
    async def _try_to_release(self) -> None:
        with suppress(Error):
            await self.release_lease()

    async def _inject(self, events: dict[str, Any]) -> None:
        given = [name for name, event in events.items() if event is not None]
        # protobuf would keep only the last.
        if len(given) > 1:
            raise invalid(given[1], f"inject takes one event, not {' and '.join(given)}")
        request = v1.InjectRequest(device=self.name, **events)
        await self._link.call(request, v1.InjectResponse)
