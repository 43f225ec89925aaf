"""The typed methods of each chip."""

from __future__ import annotations

from collections.abc import Mapping
from types import ModuleType
from typing import Any, Generic, SupportsFloat, TypeVar

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.duration_pb2 import Duration
from typing_extensions import Unpack

from . import an5163k, cxa1870s, stv2162, stv2216, stv6888, v1
from ._arguments import as_code, as_flag, as_timeout, invalid
from ._device import Device
from ._procedure import Procedure

Settings = TypeVar("Settings")
Status = TypeVar("Status")

#: Far more seconds than the server allows, and few enough to fit in a request.
_LONGEST_TIME = 1e9


class _Chip(Device, Generic[Settings]):
    """Goes through the chip's own service, which refuses a device that has another chip."""

    _api: ModuleType

    def get(self) -> Settings:
        """The values last sent. `info` says whether they are stale."""
        reply = self._link.call(self._api.GetRequest(device=self.name), self._api.GetResponse)
        settings: Settings = reply.settings
        return settings

    def _write(self, method: str, given: Mapping[str, Any]) -> v1.Receipt:
        fields = self._api.Settings.DESCRIPTOR.fields_by_name
        for name in given.keys() - fields.keys():
            raise invalid(name, f"the {type(self).__name__} has no field {name}", "UNKNOWN_FIELD")
        settings = {name: _value(fields[name], value) for name, value in given.items()}
        request, reply = (getattr(self._api, method + half) for half in ("Request", "Response"))
        message = request(device=self.name, settings=settings, options=self._options)
        receipt: v1.Receipt = self._link.write(message, reply).receipt
        return receipt


class _ChipWithStatus(_Chip[Settings], Generic[Settings, Status]):
    def read_status(self) -> Status:
        """Reads the chip's status now."""
        request = self._api.ReadStatusRequest(device=self.name)
        status: Status = self._link.call(request, self._api.ReadStatusResponse).status
        return status

    def _begin(self, method: str, **fields: Duration) -> Procedure[Any]:
        request, reply = (getattr(self._api, method + half) for half in ("Request", "Response"))
        message = request(device=self.name, options=self._options, **fields)
        return Procedure(self._link, message, reply)


def _time(name: str, seconds: SupportsFloat) -> Duration:
    time = Duration()
    time.FromNanoseconds(round(min(max(as_timeout(name, seconds), 0), _LONGEST_TIME) * 1e9))
    return time


def _value(field: FieldDescriptor, value: Any) -> int:
    if field.enum_type and isinstance(value, str):
        # A choice is its enum value, less the enum's own name.
        words = sum(letter.isupper() for letter in field.enum_type.name)
        choices = {
            each.name.split("_", words)[-1].lower(): each.number for each in field.enum_type.values
        }
        if value not in choices:
            raise invalid(field.name, f"{field.name} takes {', '.join(choices)}, not {value!r}")
        return int(choices[value])
    check = as_flag if field.type == field.TYPE_BOOL else as_code
    return check(field.name, value)


class An5163k(_Chip[an5163k.v1.Settings]):
    _api = an5163k.v1

    def set(self, **settings: Unpack[an5163k.Keywords]) -> v1.Receipt:
        """Sends these fields and alters no others."""
        return self._write("Set", settings)

    def initialize(self, **settings: Unpack[an5163k.Keywords]) -> v1.Receipt:
        """Writes every register, with these values in place of the defaults."""
        return self._write("Initialize", settings)


class Cxa1870s(_ChipWithStatus[cxa1870s.v1.Settings, cxa1870s.v1.Status]):
    _api = cxa1870s.v1

    def set(self, **settings: Unpack[cxa1870s.Keywords]) -> v1.Receipt:
        """Sends these fields and alters no others."""
        return self._write("Set", settings)

    def initialize(self, **settings: Unpack[cxa1870s.Keywords]) -> v1.Receipt:
        """Writes every register, with these values in place of the defaults."""
        return self._write("Initialize", settings)

    def adjust_g2(self, seconds: SupportsFloat = 600) -> Procedure[v1.G2Reading]:
        """Begins to tell whether the screen grid is high enough, for at most this long."""
        return self._begin("AdjustG2", duration=_time("seconds", seconds))

    def test_x_ray(self, within: SupportsFloat = 30) -> Procedure[None]:
        """Expects an X-ray trip within so many seconds. Apply the test voltage after this call."""
        return self._begin("TestXRay", within=_time("within", within))


class Stv2162(_ChipWithStatus[stv2162.v1.Settings, stv2162.v1.Status]):
    _api = stv2162.v1

    def set(self, **settings: Unpack[stv2162.Keywords]) -> v1.Receipt:
        """Sends these fields and alters no others."""
        return self._write("Set", settings)

    def initialize(self, **settings: Unpack[stv2162.Keywords]) -> v1.Receipt:
        """Writes every register, with these values in place of the defaults."""
        return self._write("Initialize", settings)

    def adjust_g2(self, seconds: SupportsFloat = 600) -> Procedure[v1.G2Reading]:
        """Begins to tell which way to turn the screen grid, for at most this long."""
        return self._begin("AdjustG2", duration=_time("seconds", seconds))

    def centre_h_vco(self) -> Procedure[v1.VcoTrial]:
        """Begins to try each h_vco within its limits, to keep the middle of those that lock."""
        return self._begin("CentreHVco")


class Stv2216(_ChipWithStatus[stv2216.v1.Settings, stv2216.v1.Status]):
    _api = stv2216.v1

    def set(self, **settings: Unpack[stv2216.Keywords]) -> v1.Receipt:
        """Sends these fields and alters no others."""
        return self._write("Set", settings)

    def initialize(self, **settings: Unpack[stv2216.Keywords]) -> v1.Receipt:
        """Writes every register, with these values in place of the defaults."""
        return self._write("Initialize", settings)


class Stv6888(_ChipWithStatus[stv6888.v1.Settings, stv6888.v1.Status]):
    _api = stv6888.v1

    def set(self, **settings: Unpack[stv6888.Keywords]) -> v1.Receipt:
        """Sends these fields and alters no others."""
        return self._write("Set", settings)

    def initialize(self, **settings: Unpack[stv6888.Keywords]) -> v1.Receipt:
        """Writes every register, with these values in place of the defaults."""
        return self._write("Initialize", settings)

    def detect_sync(self) -> stv6888.v1.Status:
        """Finds out which sync signals are present now. The chip's own flags only latch on."""
        request = stv6888.v1.DetectSyncRequest(device=self.name, options=self._options)
        return self._link.write(request, stv6888.v1.DetectSyncResponse).status

    def test_x_ray(self, within: SupportsFloat = 30) -> Procedure[None]:
        """Expects an X-ray trip within so many seconds. Apply the test voltage after this call."""
        return self._begin("TestXRay", within=_time("within", within))
