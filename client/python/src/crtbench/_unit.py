"""A set on the bench, by its serial number."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Literal, get_args

from typing_extensions import Self

from . import v1
from ._device import Device
from ._link import Link
from .errors import BadRequest, Error, IncompleteWarning, LeaseError

Verdict = Literal["pass", "fail", "abort"]


class Unit:
    """A handle on one unit.

    A `with` block begins it on its devices, and ends it with `verdict`, or as aborted if the block
    raises. Give a leased device as the handle that holds the lease.
    """

    def __init__(self, link: Link, serial: str, devices: Sequence[Device | str]) -> None:
        self.serial = serial
        self._verdict: Verdict | None = None
        self._link = link
        self._devices = [each if isinstance(each, str) else each.name for each in devices]
        handles = [each for each in devices if isinstance(each, Device)]
        self._leases = [each.lease_id for each in handles if each.lease_id]

    @property
    def verdict(self) -> Verdict | None:
        """What a `with` block ends it with. None records no verdict: a pass is never assumed."""
        return self._verdict

    @verdict.setter
    def verdict(self, verdict: Verdict | None) -> None:
        _name(verdict)
        self._verdict = verdict

    def __enter__(self) -> Self:
        self.begin()
        return self

    def __exit__(self, raised: type[BaseException] | None, *_: object) -> None:
        if raised is None:
            self.end(self.verdict)
            return
        verdict: Verdict = "fail" if self.verdict == "fail" else "abort"
        try:
            try:
                self.end(verdict)
            except LeaseError:
                # A lost lease may be why the block raised, and the device may be free by now.
                Unit(self._link, self.serial, self._devices).end(verdict)
        # The block's own exception says more.
        except Error as error:
            warnings.warn(f"unit {self.serial} could not be ended: {error}", stacklevel=2)

    def begin(self) -> list[v1.Receipt]:
        """Puts it on its devices, which go back to uninitialized."""
        request = v1.BeginRequest(serial=self.serial, devices=self._devices, lease_ids=self._leases)
        return list(self._link.write(request, v1.BeginResponse).receipts)

    def end(self, verdict: Verdict | None = None) -> list[v1.Receipt]:
        """Takes it off its devices, and leaves them as they are."""
        request = v1.EndRequest(serial=self.serial, verdict=_name(verdict), lease_ids=self._leases)
        return list(self._link.write(request, v1.EndResponse).receipts)

    def measure(
        self,
        name: str,
        value: float,
        unit: str = "",
        *,
        low: float | None = None,
        high: float | None = None,
    ) -> v1.Receipt:
        """Adds a measurement to its record."""
        measurement = v1.Measurement(name=name, value=value, unit=unit, low=low, high=high)
        request = v1.MeasureRequest(serial=self.serial, measurements=[measurement])
        return self._link.write(request, v1.MeasureResponse).receipt

    def history(self) -> list[v1.Record]:
        """Its records, oldest first."""
        replies = list(self._link.stream(v1.HistoryRequest(serial=self.serial), v1.HistoryResponse))
        _warn(replies[0].caveats)
        return [reply.record for reply in replies]

    def report(self) -> v1.ReportResponse:
        """Its final values for each video mode, its visits and its measurements."""
        parts = v1.PartsServiceReportRequest(serial=self.serial), v1.PartsServiceReportResponse
        report = self._link.gather(v1.ReportRequest(serial=self.serial), v1.ReportResponse, parts)
        _warn(report.caveats)
        return report


def _name(verdict: Verdict | None) -> str:
    if verdict is not None and verdict not in get_args(Verdict):
        raise BadRequest(f"a verdict is pass, fail or abort, not {verdict!r}")
    return f"VERDICT_{(verdict or 'unspecified').upper()}"


def _warn(caveats: Sequence[str]) -> None:
    for caveat in caveats:
        warnings.warn(caveat, IncompleteWarning, stacklevel=3)
