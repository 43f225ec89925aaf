"""A bench's methods for the line of stations that it belongs to."""

from __future__ import annotations

from typing import SupportsIndex

from crtbench import v1
from crtbench._arguments import (
    as_integer,
    as_optional_text,
    as_options,
    as_text,
)

from .._link import Link


class LineMethods:
    _link: Link

    async def line_status(self) -> v1.LineStatus:
        """How far this station has forwarded."""
        return (await self._link.call(v1.GetLineStatusRequest(), v1.GetLineStatusResponse)).status

    async def stations(self) -> list[v1.LineStation]:
        """Every station of the line."""
        parts = v1.PartsServiceListStationsRequest(), v1.PartsServiceListStationsResponse
        reply = await self._link.gather(v1.ListStationsRequest(), v1.ListStationsResponse, parts)
        return list(reply.stations)

    async def spread(
        self,
        *,
        station: str | None = None,
        chip: str | None = None,
        field: str | None = None,
        days: SupportsIndex = 7,
    ) -> list[v1.Spread]:
        """The spread and drift of each control's final values, by station and day."""
        request = v1.ListSpreadRequest(
            station=as_optional_text("station", station),
            chip=as_optional_text("chip", chip),
            field=as_optional_text("field", field),
            days=as_integer("days", days, 1, 2**32 - 1),
        )
        return [each.spread async for each in self._link.stream(request, v1.ListSpreadResponse)]

    async def rejoin_line(self, reason: str, *, request_id: str | None = None) -> v1.Receipt:
        """Forwards this log after it was replaced or restored. The line keeps the earlier one."""
        request = v1.RejoinRequest(options=as_options(as_text("reason", reason), request_id))
        return (await self._link.write(request, v1.RejoinResponse)).receipt
