"""A handle on one device, and what every chip can do."""

from __future__ import annotations

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any, SupportsFloat, SupportsIndex

from typing_extensions import Self

from crtbench import v1
from crtbench._arguments import (
    as_code,
    as_duration,
    as_flag,
    as_id,
    as_message,
    as_option,
    as_optional_text,
    as_profile,
    as_step,
    as_text,
    wrong,
)
from crtbench._settings import assign
from crtbench.errors import Error

from . import _align
from ._handle import Handle
from ._lease import hold
from ._tasks import Series, each_of, is_series

#: The longest that a device's configuration can make a Start take.
_LONGEST_START = 150


class Device(Handle):
    """What every chip can do. Its `with_` methods give a new handle and leave this one alone."""

    async def describe(self) -> v1.DescribeResponse:
        """Its register map, with its chassis's defaults and limits."""
        return await self._link.call(v1.DescribeRequest(device=self.name), v1.DescribeResponse)

    async def info(self) -> v1.Device:
        """Its state, lease and unit, and the values last sent."""
        return (await self._link.call(v1.GetRequest(device=self.name), v1.GetResponse)).device

    async def step(self, **steps: SupportsIndex) -> v1.Receipt:
        """Adds to the codes last sent."""
        assignments = [
            v1.Assignment(field=field, step=as_step(field, step)) for field, step in steps.items()
        ]
        request = v1.SetRequest(device=self.name, assignments=assignments, options=self._options)
        return await self._link.set(request, v1.SetResponse)

    async def sweep(self, sets: Series[Mapping[str, SupportsIndex | str]]) -> list[v1.Receipt]:
        """Sends Sets without waiting for each reply. The first failure, or a Stop, ends it.

        It has no deadline, and nothing is repeated.
        """
        if not is_series(sets):
            raise wrong("sets", sets, "a series of dicts")
        options = self.with_request_id("")._options

        def request_for(settings: Mapping[str, SupportsIndex | str]) -> v1.SetStreamRequest:
            request = v1.SetStreamRequest(device=self.name, options=options)
            assign(request, settings)
            return request

        requests = (request_for(each) async for each in each_of(sets))
        replies = self._link.exchange(requests, v1.SetStreamResponse)
        return [reply.receipt async for reply in replies]

    async def resync(self) -> v1.Receipt:
        """Writes the values last sent again, outputs off."""
        request = v1.ResyncRequest(device=self.name, options=self._options)
        return (await self._link.write(request, v1.ResyncResponse)).receipt

    async def undo(self, seq: SupportsIndex) -> v1.Receipt:
        """Sends the fields that have changed since record `seq` was done."""
        request = v1.UndoRequest(device=self.name, seq=as_id("seq", seq), options=self._options)
        return (await self._link.write(request, v1.UndoResponse)).receipt

    async def start(self, *, service: bool = False) -> v1.Receipt:
        """Switches the outputs on. If that fails, they are off again.

        A service Start only brings the drives up, blanked, and waits for neither lock nor warm-up.
        """
        link = self._link.allowing(_LONGEST_START)
        if as_flag("service", service):
            asked = v1.ServiceStartRequest(device=self.name, options=self._options)
            return (await link.write(asked, v1.ServiceStartResponse)).receipt
        request = v1.StartRequest(device=self.name, options=self._options)
        return (await link.write(request, v1.StartResponse)).receipt

    async def stop(self) -> v1.Receipt:
        """Switches the outputs off, whatever the state. The receipt's note says what stays on."""
        request = v1.StopRequest(device=self.name, options=self._options)
        return (await self._link.write(request, v1.StopResponse)).receipt

    async def reset_protection(self, reason: str) -> v1.Receipt:
        """Clears a trip, and leaves the outputs off."""
        options = self.with_reason(reason)._options
        request = v1.ResetProtectionRequest(device=self.name, options=options)
        return (await self._link.write(request, v1.ResetProtectionResponse)).receipt

    async def select_mode(self, mode: str | None) -> v1.Receipt:
        """Says which video mode its values belong to from now on."""
        mode = as_optional_text("mode", mode)
        request = v1.SelectModeRequest(device=self.name, mode=mode, options=self._options)
        return (await self._link.write(request, v1.SelectModeResponse)).receipt

    async def load_mode(self, mode: str, *, allow_incomplete: bool = False) -> v1.Receipt:
        """Selects a mode, and sends its unit's last values in it. The outputs stay as they are."""
        request = v1.LoadModeRequest(
            device=self.name,
            mode=as_text("mode", mode),
            options=self._options,
            allow_incomplete=as_option("allow_incomplete", allow_incomplete),
        )
        return (await self._link.write(request, v1.LoadModeResponse)).receipt

    async def restore(
        self, serial: str, mode: str | None = None, *, allow_incomplete: bool = False
    ) -> v1.Receipt:
        """Writes a unit's last values, outputs off. The receipt's note has any doubt about them."""
        request = v1.RestoreRequest(
            serial=as_text("serial", serial),
            device=self.name,
            mode=as_optional_text("mode", mode),
            options=self._options,
            allow_incomplete=as_option("allow_incomplete", allow_incomplete),
        )
        return (await self._link.write(request, v1.RestoreResponse)).receipt

    async def apply_profile(self, name: str, version: SupportsIndex | None = 0) -> v1.Receipt:
        """Sends the values of `NAME` or `NAME@VERSION` as one Set. It switches no output on."""
        profile = as_profile(name, version)
        request = v1.ApplyProfileRequest(profile=profile, device=self.name, options=self._options)
        return (await self._link.write(request, v1.ApplyProfileResponse)).receipt

    async def save_profile(self, name: str, mode: str | None = None) -> v1.Profile:
        """Stores its values as the next version of a profile."""
        request = v1.SaveProfileRequest(
            name=as_text("name", name),
            device=self.name,
            mode=as_optional_text("mode", mode),
            options=self._options,
        )
        return (await self._link.write(request, v1.SaveProfileResponse)).profile

    async def align(self, recipe: _align.Recipe, meter: _align.Meter) -> v1.AlignResult:
        """Turns the recipe's controls until `meter` reads its targets, or raises `Misaligned`.

        `recipe` is a TOML file's path, one of `recipes()`, or None for the first of those.
        """
        content = _align.as_recipe(recipe)
        start = v1.AlignStart(device=self.name, recipe=content, options=self._options)
        return await _align.align(self._link, start, meter)

    async def align_with_instruments(
        self,
        recipe: _align.Recipe,
        meter: str,
        generator: str | None = None,
        *,
        progress: _align.Progress | None = None,
    ) -> v1.AlignResult:
        """As `align`, with one of the station's meters, and a generator for the recipe's patterns.

        If either is of kind `manual`, somebody has to answer `Bench.watch_prompts` meanwhile.
        """
        request = v1.AlignWithInstrumentsRequest(
            device=self.name,
            recipe=_align.as_recipe(recipe),
            options=self._options,
            instrument=as_text("meter", meter),
            generator=as_optional_text("generator", generator),
        )
        return await _align.align_with_instruments(self._link, request, progress)

    async def recipes(self) -> dict[str, v1.BuiltInRecipe]:
        """The recipes that come with crtbench for its chip, by name. The first is the default."""
        reply = await self._link.call(
            v1.ListRecipesRequest(device=self.name), v1.ListRecipesResponse
        )
        return {recipe.name: recipe for recipe in reply.recipes}

    @asynccontextmanager
    async def lease(
        self, seconds: SupportsFloat = 5, label: str | None = "", *, stop_on_error: bool = True
    ) -> AsyncIterator[Self]:
        """Holds the device for its `async with` block, and gives the handle to write with.

        `seconds` is how long the server waits if this process vanishes, and `label` is shown to
        those who are refused. If the block raises or is cancelled, the device is stopped before it
        is released, unless somebody else holds it by then.
        """
        stop_on_error = as_flag("stop_on_error", stop_on_error)

        async def stop(held: Self) -> None:
            if stop_on_error and not await held._is_taken_over():
                await held.with_reason("the lease's holder raised an exception").stop()

        async with hold(self, seconds, label, stop) as held:
            yield held

    async def inject(
        self,
        *,
        nack: v1.BusFault | None = None,
        timeout: v1.BusFault | None = None,
        power: bool | None = None,
        trip: bool = False,
        sync: v1.SyncSignal | None = None,
        screen_grid: SupportsIndex | None = None,
        lock_range: v1.LockRange | None = None,
        circuit_id: SupportsIndex | None = None,
        warm_up: SupportsFloat | None = None,
    ) -> None:
        """Makes one thing happen to a simulated chip. `warm_up` is in seconds."""
        events: dict[str, Any] = {
            "nack": as_message("nack", nack, v1.BusFault),
            "timeout": as_message("timeout", timeout, v1.BusFault),
            "power": None if power is None else as_flag("power", power),
            "trip": v1.Trip() if as_option("trip", trip) else None,
            "sync": as_message("sync", sync, v1.SyncSignal),
            "screen_grid": None if screen_grid is None else as_step("screen_grid", screen_grid),
            "lock_range": as_message("lock_range", lock_range, v1.LockRange),
            "circuit_id": None if circuit_id is None else as_code("circuit_id", circuit_id),
            "warm_up": None if warm_up is None else as_duration("warm_up", warm_up),
        }
        await self._inject(events)

    async def simulated_meter(self, _: v1.MeterAsk | None = None) -> dict[str, float]:
        """One reading of a simulated device's tube. It serves as the meter of `align`."""
        request = v1.ReadMeterRequest(device=self.name)
        return dict((await self._link.call(request, v1.ReadMeterResponse)).values)

    async def _is_taken_over(self) -> bool:
        with suppress(Error):
            return (await self.with_timeout(0.5).info()).lease.id not in (0, self.lease_id)
        return False


class AnyDevice(Device):
    """A device of any chip, whose fields only the server checks."""

    async def get(self) -> dict[str, int]:
        """The code last sent for each control."""
        return dict((await self.info()).settings)

    async def read_status(self) -> v1.StatusReading:
        """Reads the chip's status now."""
        request = v1.ReadStatusRequest(device=self.name)
        return (await self._link.call(request, v1.ReadStatusResponse)).device.status

    async def set(self, **settings: SupportsIndex | str) -> v1.Receipt:
        """Sends these fields and alters no others."""
        request = v1.SetRequest(device=self.name, options=self._options)
        assign(request, settings)
        return await self._link.set(request, v1.SetResponse)

    async def initialize(self, **settings: SupportsIndex | str) -> v1.Receipt:
        """Writes every register, outputs off, with these values in place of the defaults."""
        request = v1.InitializeRequest(device=self.name, options=self._options)
        assign(request, settings)
        return (await self._link.write(request, v1.InitializeResponse)).receipt
