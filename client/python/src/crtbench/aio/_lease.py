"""Holds a lease for a block: acquires it, renews it, and gives it up."""

from __future__ import annotations

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Generic, SupportsFloat, TypeVar

from crtbench._arguments import as_number
from crtbench._status import is_outage
from crtbench.errors import Error

from ._handle import Handle
from ._tasks import Flag, Step, clean_up_at_exit, forget_clean_up, spawn, uncancellable

Held = TypeVar("Held", bound=Handle)


@asynccontextmanager
async def hold(
    handle: Held, seconds: SupportsFloat, label: str | None, stop: Step[Held] | None = None
) -> AsyncIterator[Held]:
    """`stop` comes before the release, if the block raises or the caller is cancelled."""
    lease = _ActiveLease(handle, as_number("seconds", seconds), stop)
    try:
        yield await lease.acquire(label)
    except BaseException:
        await lease.give_up()
        raise
    else:
        await lease.release()
    finally:
        lease.close()


class _ActiveLease(Generic[Held]):
    def __init__(self, handle: Held, seconds: float, stop: Step[Held] | None) -> None:
        self._handle, self._seconds, self._stop = handle, seconds, stop
        self._is_held = False
        self._is_done = Flag()

    @uncancellable
    async def acquire(self, label: str | None) -> Held:
        self._handle = await self._handle.acquire_lease(self._seconds, label)
        self._is_held = True
        clean_up_at_exit(self, self._handle._link.transport, self.give_up)
        spawn(self._keep_renewing, "crtbench lease")
        return self._handle

    @uncancellable
    async def release(self) -> None:
        forget_clean_up(self)
        await self._handle.release_lease()

    @uncancellable
    async def give_up(self) -> None:
        if not self._is_held:
            return
        # If the Stop fails the lease is left to expire, so that the server tries too.
        with suppress(Error):
            if self._stop:
                await self._stop(self._handle)
            await self._handle.release_lease()

    def close(self) -> None:
        forget_clean_up(self)
        self._is_done.set()

    async def _keep_renewing(self) -> None:
        """It goes on through an outage, because a lease outlives a restart of the server."""
        while not await self._is_done.wait(self._seconds / 3):
            try:
                await self._handle.renew_lease()
            except Error as error:
                if not is_outage(error):
                    return
