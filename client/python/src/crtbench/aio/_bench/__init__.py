"""A connection to one station. The methods for each further subject have a module here."""

from __future__ import annotations

from datetime import datetime
from typing import SupportsFloat

from typing_extensions import Self

from crtbench import v1
from crtbench._arguments import (
    as_option,
    as_optional_text,
    as_text,
    as_timeout,
    set_period,
)

from .._chips import An5163k, Cxa1870s, Stv2162, Stv2216, Stv6888
from .._device import AnyDevice, Device
from .._eeprom import Eeprom
from .._link import Link
from .._results import Results
from .._tasks import opens
from .._transport import Channel
from .._unit import Unit
from .._watch import Watch
from .instruments import InstrumentMethods
from .line import LineMethods
from .log import LogMethods
from .maps import MapMethods
from .models import ModelMethods
from .profiles import ProfileMethods
from .runs import RunMethods


class Bench(
    InstrumentMethods, LineMethods, LogMethods, MapMethods, ModelMethods, ProfileMethods, RunMethods
):
    """A connection to one station, made by `connect`. Concurrent callers may share it."""

    def __init__(self, link: Link) -> None:
        self._link = link

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Closes the connection, and leaves every device as it is."""
        await self._link.transport.close()

    @property
    def channel(self) -> Channel:
        """For an RPC that has no method here. It does not carry the token."""
        return self._link.transport.channel

    def device(self, name: str) -> AnyDevice:
        """A handle on a device of any chip. Nothing is asked yet."""
        return AnyDevice(self._link, name)

    def an5163k(self, name: str) -> An5163k:
        """A handle on a device whose chip is the AN5163K. Nothing is asked yet."""
        return An5163k(self._link, name)

    def cxa1870s(self, name: str) -> Cxa1870s:
        """A handle on a device whose chip is the CXA1870S. Nothing is asked yet."""
        return Cxa1870s(self._link, name)

    def stv2162(self, name: str) -> Stv2162:
        """A handle on a device whose chip is the STV2162. Nothing is asked yet."""
        return Stv2162(self._link, name)

    def stv2216(self, name: str) -> Stv2216:
        """A handle on a device whose chip is the STV2216. Nothing is asked yet."""
        return Stv2216(self._link, name)

    def stv6888(self, name: str) -> Stv6888:
        """A handle on a device whose chip is the STV6888. Nothing is asked yet."""
        return Stv6888(self._link, name)

    def eeprom(self, name: str) -> Eeprom:
        """A handle on an EEPROM. Nothing is asked yet."""
        return Eeprom(self._link, name)

    def unit(self, serial: str, *devices: Device | Eeprom | str) -> Unit:
        """A handle on a unit. In its `async with` block, it is on these devices."""
        return Unit(self._link, serial, devices)

    async def caller(self) -> v1.GetCallerResponse:
        """Whom the server takes this caller to be."""
        return await self._link.call(v1.GetCallerRequest(), v1.GetCallerResponse)

    async def devices(self) -> list[v1.Device]:
        """Each of the station's devices, with its state."""
        return list(
            (await self._link.call(v1.ListDevicesRequest(), v1.ListDevicesResponse)).devices
        )

    async def describe_chip(self, chip: str) -> v1.DescribeResponse:
        """The register map of any chip that the server knows, whether or not it is on the bench."""
        request = v1.DescribeRequest(chip=as_text("chip", chip))
        return await self._link.call(request, v1.DescribeResponse)

    async def eeproms(self) -> list[v1.Eeprom]:
        """Each of the station's EEPROMs, and whether it is half written."""
        return list(
            (await self._link.call(v1.ListEepromsRequest(), v1.ListEepromsResponse)).eeproms
        )

    async def stop_all(self, reason: str | None = "") -> list[v1.Receipt]:
        """Switches off the outputs of every device."""
        request = v1.StopAllRequest(
            options=v1.WriteOptions(reason=as_optional_text("reason", reason))
        )
        return list((await self._link.write(request, v1.StopAllResponse)).receipts)

    @opens
    async def watch(self, *devices: str, timeout: SupportsFloat | None = None) -> Watch:
        """The changes to these devices, or to all, for `timeout` seconds or for ever."""
        names = [as_text("device", each) for each in devices]
        seconds = None if timeout is None else as_timeout("timeout", timeout)
        watch = Watch(self._link, names, seconds)
        await watch._take_snapshot()
        return watch

    def results(
        self,
        *,
        model: str | None = None,
        by_hand: bool = False,
        station: str | None = None,
        since: datetime | None = None,
        until: datetime | None = None,
        here: bool = False,
    ) -> Results:
        """A handle on the results of the visits that match. Nothing is asked yet.

        `model` is such as "m17" or "m17@3". On a line they are the whole line's, unless `here`.
        """
        wanted = v1.ResultFilter(
            model=as_optional_text("model", model),
            by_hand=as_option("by_hand", by_hand),
            station=as_optional_text("station", station),
            own_log_only=as_option("here", here),
        )
        set_period(wanted, since, until)
        return Results(self._link, wanted)
