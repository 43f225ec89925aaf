"""A set on the bench, by its serial number."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Literal, SupportsFloat, TypeVar, get_args

from typing_extensions import Self

from crtbench import v1
from crtbench._arguments import (
    as_number,
    as_option,
    as_optional_text,
    as_options,
    as_text,
    invalid,
    wrong,
)
from crtbench._images import Contents, Map, as_golden, as_map
from crtbench._warnings import warn_of_caveats, warn_only
from crtbench.errors import Error, FindingsWarning, HasFindings, LeaseError

from ._device import Device
from ._eeprom import BUS_TIME, Eeprom
from ._handle import Handle
from ._link import Link
from ._tasks import clean_up_at_exit, forget_clean_up, uncancellable

Verdict = Literal["pass", "fail", "abort"]
Kind = TypeVar("Kind", bound=Handle)

#: The seconds that a Stop may be kept waiting, to find out whose the devices are.
_LOOK_UP = 0.5


class Unit:
    """A handle on one unit.

    Its `async with` block begins it on its devices, and ends it with `verdict`. If the block raises
    or is cancelled, the devices are stopped and the unit is aborted. Give a leased device or EEPROM
    as the handle that holds the lease.
    """

    def __init__(self, link: Link, serial: str, devices: Sequence[Device | Eeprom | str]) -> None:
        self.serial = as_text("serial", serial)
        self._recorded_serial = self.serial
        self._verdict: Verdict | None = None
        self._link = link
        self._has_begun = False
        self._devices = [_device_name(each) for each in devices]
        self._eeproms: set[str] = set()
        handles = [each for each in devices if isinstance(each, Handle)]
        self._leases = {each.name: each.lease_id for each in handles if each.lease_id}

    @property
    def verdict(self) -> Verdict | None:
        """What its block ends it with. None records no verdict: a pass is never assumed."""
        return self._verdict

    @verdict.setter
    def verdict(self, verdict: Verdict | None) -> None:
        _name(verdict)
        self._verdict = verdict

    async def __aenter__(self) -> Self:
        self._link.transport.check_open()
        self._has_begun = False
        try:
            await self._begin_block()
        except BaseException:
            if self._has_begun:
                await self._give_up()
            raise
        return self

    @uncancellable
    async def _begin_block(self) -> None:
        records = [receipt.record for receipt in await self.begin()]
        # The server's spelling, by which it names the unit on each device.
        self._recorded_serial = records[0].unit
        self._eeproms = {each.device for each in records if each.chip.startswith("24c")}
        self._has_begun = True
        clean_up_at_exit(self, self._link.transport, self._give_up)

    @uncancellable
    async def __aexit__(self, raised: type[BaseException] | None, *_: object) -> None:
        if raised is not None:
            await self._give_up()
            return
        forget_clean_up(self)
        try:
            await self.end(self.verdict)
        except HasFindings:
            # Left on the bench, it would block the next unit.
            await self._give_up("the unit's pass was refused")
            raise

    @uncancellable
    async def _give_up(self, reason: str = "the unit's block raised an exception") -> None:
        for name in await self._own_devices():
            try:
                await Device(self._link, name).with_reason(reason).stop()
            except Error as error:
                warn_only(f"{name} could not be stopped, so its outputs may be on: {error}")
        verdict: Verdict = "fail" if self.verdict == "fail" else "abort"
        try:
            try:
                await self.end(verdict)
            except LeaseError:
                # A lost lease may be why the block raised, and the device may be free by now.
                await Unit(self._link, self.serial, self._devices).end(verdict)
        except Error as error:
            warn_only(f"unit {self.serial} could not be ended: {error}")
        finally:
            forget_clean_up(self)

    async def begin(
        self, *, reason: str | None = None, request_id: str | None = None
    ) -> list[v1.Receipt]:
        """Puts it on its devices, which go back to uninitialized."""
        request = v1.BeginRequest(
            serial=self.serial,
            devices=self._devices,
            options=as_options(reason, request_id),
            lease_ids=self._leases.values(),
        )
        return list((await self._link.write(request, v1.BeginResponse)).receipts)

    async def end(
        self, verdict: Verdict | None = None, *, reason: str = "", request_id: str | None = None
    ) -> list[v1.Receipt]:
        """Takes it off its devices, and leaves them as they are. A pass warns of each finding."""
        request = v1.EndRequest(
            serial=self.serial,
            verdict=_name(verdict),
            options=as_options(as_text("reason", reason), request_id),
            lease_ids=self._leases.values(),
        )
        receipts = list((await self._link.write(request, v1.EndResponse)).receipts)
        if verdict == "pass":
            for finding in receipts[-1].record.details.get("findings", "").splitlines():
                warn_only(f"unit {self.serial} passed, but {finding}", FindingsWarning)
        return receipts

    async def measure(
        self,
        name: str,
        value: SupportsFloat,
        unit: str | None = "",
        *,
        low: SupportsFloat | None = None,
        high: SupportsFloat | None = None,
        reason: str | None = None,
        request_id: str | None = None,
    ) -> v1.Receipt:
        """Adds a measurement to its record. A limit of None means that there is none."""
        measurement = v1.Measurement(
            name=as_text("name", name),
            value=as_number("value", value),
            unit=as_optional_text("unit", unit),
            low=None if low is None else as_number("low", low),
            high=None if high is None else as_number("high", high),
        )
        request = v1.MeasureRequest(
            serial=self.serial, measurements=[measurement], options=as_options(reason, request_id)
        )
        return (await self._link.write(request, v1.MeasureResponse)).receipt

    async def program(
        self,
        eeprom: Eeprom | str,
        map: Map,
        *,
        golden: Contents | None = None,
        force: bool = False,
        allow_incomplete: bool = False,
    ) -> v1.Receipt:
        """Stores its final values where a map says. The receipt's note names any with no place.

        `map` is a stored map's name, or a file's `Path`. A blank part starts from `golden`, or else
        from the stored map's. The lease, the reason and the request id are the EEPROM handle's.
        """
        target = self._handle("eeprom", eeprom, Eeprom)
        request = v1.ProgramUnitRequest(
            serial=self.serial,
            eeprom=target.name,
            map=as_map(map),
            golden=as_golden(golden),
            force=as_option("force", force),
            allow_incomplete=as_option("allow_incomplete", allow_incomplete),
            options=target._options,
        )
        return (
            await target._link.allowing(BUS_TIME).write(request, v1.ProgramUnitResponse)
        ).receipt

    async def load(
        self,
        eeprom: Eeprom | str,
        map: Map,
        device: Device | str,
        *,
        mode: str | None = None,
        force: bool = False,
    ) -> v1.Receipt:
        """Writes every register of a device with the values in an EEPROM, outputs off.

        With no `mode`, it is the device's own, or else the map's only one. The lease, the reason
        and the request id are the device handle's.
        """
        target = self._handle("device", device, Device)
        request = v1.LoadUnitRequest(
            serial=self.serial,
            eeprom=self._handle("eeprom", eeprom, Eeprom).name,
            map=as_map(map),
            device=target.name,
            mode=as_optional_text("mode", mode),
            force=as_option("force", force),
            options=target._options,
        )
        return (await target._link.allowing(BUS_TIME).write(request, v1.LoadUnitResponse)).receipt

    async def history(self) -> list[v1.Record]:
        """Its records, oldest first."""
        request = v1.HistoryRequest(serial=self.serial)
        replies = [each async for each in self._link.stream(request, v1.HistoryResponse)]
        warn_of_caveats(replies[0].caveats)
        return [reply.record for reply in replies]

    async def report(self) -> v1.ReportResponse:
        """Its final values, what is stored, and its verdict, findings, visits and measurements."""
        parts = v1.PartsServiceReportRequest(serial=self.serial), v1.PartsServiceReportResponse
        report = await self._link.gather(
            v1.ReportRequest(serial=self.serial), v1.ReportResponse, parts
        )
        warn_of_caveats(report.caveats)
        return report

    async def render(self, format: Literal["html", "junit"]) -> str:
        """Its report as a page to print, or as JUnit XML. Write it to a file as UTF-8."""
        if not (isinstance(format, str) and format in ("html", "junit")):
            raise invalid("format", f"a report's format is html or junit, not {format!r}")
        name = f"REPORT_FORMAT_{format.upper()}"
        request = v1.RenderReportRequest(serial=self.serial, format=name)
        reply = await self._link.call(request, v1.RenderReportResponse)
        warn_of_caveats(reply.caveats)
        return reply.document

    def _handle(self, argument: str, given: object, kind: type[Kind]) -> Kind:
        """Unless it has a lease of its own, it gets the one that this unit was given for it."""
        if isinstance(given, str):
            given = kind(self._link, given)
        if not isinstance(given, kind):
            raise wrong(argument, given, f"a crtbench.{kind.__name__} or its name")
        return given.with_lease(given.lease_id or self._leases.get(given.name, 0))

    async def _own_devices(self) -> list[str]:
        """The devices that it is on or was begun on, but for any that somebody else has taken."""
        link = dataclasses.replace(self._link, timeout=_LOOK_UP)
        try:
            devices = (await link.call(v1.ListDevicesRequest(), v1.ListDevicesResponse)).devices
        except Error:
            # An EEPROM has no Stop.
            return [name for name in self._devices if name not in self._eeproms]
        return [each.name for each in devices if self._owns(each)]

    def _owns(self, device: v1.Device) -> bool:
        if device.lease.id not in (0, *self._leases.values()):
            return False
        return device.unit == self._recorded_serial if device.unit else device.name in self._devices


def _device_name(device: object) -> str:
    if isinstance(device, Handle):
        return device.name
    if isinstance(device, str):
        return as_text("device", device)
    raise wrong("device", device, "a device, an EEPROM or its name")


def _name(verdict: Verdict | None) -> str:
    if verdict is not None and not (isinstance(verdict, str) and verdict in get_args(Verdict)):
        raise invalid("verdict", f"a verdict is pass, fail or abort, not {verdict!r}")
    return f"VERDICT_{(verdict or 'unspecified').upper()}"
