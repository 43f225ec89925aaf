"""What the units add up to, on a station or along its line."""

from __future__ import annotations

from typing import Literal, SupportsIndex, get_args

from crtbench import v1
from crtbench._arguments import as_integer, as_option, as_optional_text, as_text, invalid
from crtbench._warnings import warn_of_caveats

from ._link import Link

ListedVerdict = Literal["pass", "fail", "abort", "none"]

_MOST = 2**32 - 1


class Results:
    """The results of some visits, made by `Bench.results`.

    Each call asks the server afresh, and gives an `IncompleteWarning` for each caveat.
    """

    def __init__(self, link: Link, wanted: v1.ResultFilter) -> None:
        self._link = link
        self._filter = wanted

    async def units(
        self,
        *,
        verdict: ListedVerdict | None = None,
        with_findings: bool = False,
        limit: SupportsIndex = 50,
    ) -> list[v1.UnitResult]:
        """The newest units, each with the verdict of its report."""
        most = as_integer("limit", limit, 1, _MOST)
        request = v1.ListUnitsRequest(
            filter=self._filter,
            verdict=_verdict(verdict),
            with_findings=as_option("with_findings", with_findings),
        )
        units: list[v1.UnitResult] = []
        caveats: dict[str, None] = {}
        while len(units) < most:
            request.page_size = most - len(units)
            page = await self._link.call(request, v1.ListUnitsResponse)
            units += page.units
            caveats |= dict.fromkeys(page.caveats)
            if not page.next_page_token:
                break
            request.page_token = page.next_page_token
        warn_of_caveats(caveats)
        return units

    async def yields(self) -> v1.GetYieldResponse:
        """Yield, failures by step, cycle time, and each measurement's spread and Cpk."""
        reply = await self._link.call(v1.GetYieldRequest(filter=self._filter), v1.GetYieldResponse)
        warn_of_caveats(reply.caveats)
        return reply

    async def readings(
        self, name: str, *, mode: str | None = None, limit: SupportsIndex = 500
    ) -> list[v1.UnitReading]:
        """The newest values of one measurement, oldest first. With no `mode`, in every mode."""
        request = v1.ListReadingsRequest(
            filter=self._filter,
            name=as_text("name", name),
            mode=as_optional_text("mode", mode),
            limit=as_integer("limit", limit, 1, 2000),
        )
        reply = await self._link.call(request, v1.ListReadingsResponse)
        warn_of_caveats(reply.caveats)
        return list(reply.readings)


def _verdict(verdict: ListedVerdict | None) -> str | None:
    if verdict is None:
        return None
    if not (isinstance(verdict, str) and verdict in get_args(ListedVerdict)):
        raise invalid("verdict", f"a verdict is pass, fail, abort or none, not {verdict!r}")
    return "VERDICT_UNSPECIFIED" if verdict == "none" else f"VERDICT_{verdict.upper()}"
