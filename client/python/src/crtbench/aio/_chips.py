"""The typed methods of each chip."""

from __future__ import annotations

from collections.abc import Mapping
from types import ModuleType
from typing import Any, Generic, SupportsFloat, TypeVar

from google.protobuf.duration_pb2 import Duration
from typing_extensions import Unpack

from crtbench import an5163k, cxa1870s, stv2162, stv2216, stv6888, v1
from crtbench._arguments import as_timeout
from crtbench._settings import fill

from ._device import Device
from ._procedure import Procedure, begin
from ._tasks import opens

Settings = TypeVar("Settings")
Status = TypeVar("Status")

#: Far more seconds than the server allows, and few enough to fit in a request.
_LONGEST_TIME = 1e9


class _Chip(Device, Generic[Settings]):
    """Goes through the chip's own service, which refuses a device that has another chip."""

    _api: ModuleType

    async def get(self) -> Settings:
        """The values last sent. `info` says whether they are stale."""
        reply = await self._link.call(self._api.GetRequest(device=self.name), self._api.GetResponse)
        settings: Settings = reply.settings
        return settings

    async def _set(self, given: Mapping[str, Any]) -> v1.Receipt:
        request = self._api.SetRequest(device=self.name, options=self._options)
        fill(request.settings, given, type(self).__name__)
        return await self._link.set(request, self._api.SetResponse)

    async def _initialize(self, given: Mapping[str, Any]) -> v1.Receipt:
        request = self._api.InitializeRequest(device=self.name, options=self._options)
        fill(request.settings, given, type(self).__name__)
        reply = await self._link.write(request, self._api.InitializeResponse)
        receipt: v1.Receipt = reply.receipt
        return receipt


class _ChipWithStatus(_Chip[Settings], Generic[Settings, Status]):
    async def read_status(self) -> Status:
        """Reads the chip's status now."""
        request = self._api.ReadStatusRequest(device=self.name)
        status: Status = (await self._link.call(request, self._api.ReadStatusResponse)).status
        return status

    async def _begin(self, method: str, **fields: Duration) -> Procedure[Any]:
        request, reply = (getattr(self._api, method + half) for half in ("Request", "Response"))
        message = request(device=self.name, options=self._options, **fields)
        return await begin(self._link, message, reply)


def _time(name: str, seconds: SupportsFloat) -> Duration:
    time = Duration()
    time.FromNanoseconds(round(min(max(as_timeout(name, seconds), 0), _LONGEST_TIME) * 1e9))
    return time


class An5163k(_Chip[an5163k.v1.Settings]):
    """A device whose chip is the AN5163K."""

    _api = an5163k.v1

    async def set(self, **settings: Unpack[an5163k.Keywords]) -> v1.Receipt:
        """Sends these fields and alters no others."""
        return await self._set(settings)

    async def initialize(self, **settings: Unpack[an5163k.Keywords]) -> v1.Receipt:
        """Writes every register, with these values in place of the defaults."""
        return await self._initialize(settings)


class Cxa1870s(_ChipWithStatus[cxa1870s.v1.Settings, cxa1870s.v1.Status]):
    """A device whose chip is the CXA1870S."""

    _api = cxa1870s.v1

    async def set(self, **settings: Unpack[cxa1870s.Keywords]) -> v1.Receipt:
        """Sends these fields and alters no others."""
        return await self._set(settings)

    async def initialize(self, **settings: Unpack[cxa1870s.Keywords]) -> v1.Receipt:
        """Writes every register, with these values in place of the defaults."""
        return await self._initialize(settings)

    @opens
    async def adjust_g2(self, seconds: SupportsFloat = 600) -> Procedure[v1.G2Reading]:
        """Begins to tell whether the screen grid is high enough, for at most this long."""
        return await self._begin("AdjustG2", duration=_time("seconds", seconds))

    @opens
    async def test_x_ray(self, within: SupportsFloat = 30) -> Procedure[None]:
        """Expects an X-ray trip within so many seconds. Apply the test voltage after this call."""
        return await self._begin("TestXRay", within=_time("within", within))


class Stv2162(_ChipWithStatus[stv2162.v1.Settings, stv2162.v1.Status]):
    """A device whose chip is the STV2162."""

    _api = stv2162.v1

    async def set(self, **settings: Unpack[stv2162.Keywords]) -> v1.Receipt:
        """Sends these fields and alters no others."""
        return await self._set(settings)

    async def initialize(self, **settings: Unpack[stv2162.Keywords]) -> v1.Receipt:
        """Writes every register, with these values in place of the defaults."""
        return await self._initialize(settings)

    @opens
    async def adjust_g2(self, seconds: SupportsFloat = 600) -> Procedure[v1.G2Reading]:
        """Begins to tell which way to turn the screen grid, for at most this long."""
        return await self._begin("AdjustG2", duration=_time("seconds", seconds))

    @opens
    async def centre_h_vco(self) -> Procedure[v1.VcoTrial]:
        """Begins to try each h_vco within its limits, to keep the middle of those that lock."""
        return await self._begin("CentreHVco")


class Stv2216(_ChipWithStatus[stv2216.v1.Settings, stv2216.v1.Status]):
    """A device whose chip is the STV2216."""

    _api = stv2216.v1

    async def set(self, **settings: Unpack[stv2216.Keywords]) -> v1.Receipt:
        """Sends these fields and alters no others."""
        return await self._set(settings)

    async def initialize(self, **settings: Unpack[stv2216.Keywords]) -> v1.Receipt:
        """Writes every register, with these values in place of the defaults."""
        return await self._initialize(settings)


class Stv6888(_ChipWithStatus[stv6888.v1.Settings, stv6888.v1.Status]):
    """A device whose chip is the STV6888."""

    _api = stv6888.v1

    async def set(self, **settings: Unpack[stv6888.Keywords]) -> v1.Receipt:
        """Sends these fields and alters no others."""
        return await self._set(settings)

    async def initialize(self, **settings: Unpack[stv6888.Keywords]) -> v1.Receipt:
        """Writes every register, with these values in place of the defaults."""
        return await self._initialize(settings)

    async def detect_sync(self) -> stv6888.v1.Status:
        """Finds out which sync signals are present now. The chip's own flags only latch on."""
        request = stv6888.v1.DetectSyncRequest(device=self.name, options=self._options)
        return (await self._link.write(request, stv6888.v1.DetectSyncResponse)).status

    @opens
    async def test_x_ray(self, within: SupportsFloat = 30) -> Procedure[None]:
        """Expects an X-ray trip within so many seconds. Apply the test voltage after this call."""
        return await self._begin("TestXRay", within=_time("within", within))
