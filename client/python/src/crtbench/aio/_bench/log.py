"""A bench's methods for the audit log."""

from __future__ import annotations

import os
import tempfile
from collections.abc import AsyncIterator
from contextlib import aclosing
from datetime import datetime
from pathlib import Path
from typing import SupportsIndex

from crtbench import v1
from crtbench._arguments import (
    as_id,
    as_integer,
    as_message,
    as_optional_text,
    as_path,
    set_period,
)
from crtbench.errors import NoAnswer

from .._link import Link
from .._tasks import run_blocking


class LogMethods:
    _link: Link

    def records(
        self,
        *,
        device: str | None = "",
        field: str | None = "",
        unit: str | None = "",
        caller: str | None = "",
        since: datetime | None = None,
        until: datetime | None = None,
        after_seq: SupportsIndex | None = 0,
    ) -> AsyncIterator[v1.Record]:
        """The log's records that match, oldest first."""
        wanted = _filter(device, field, unit, caller, since, until)
        return (each.record async for each in self._export(wanted, after_seq))

    def chained_records(
        self,
        *,
        device: str | None = "",
        field: str | None = "",
        unit: str | None = "",
        caller: str | None = "",
        since: datetime | None = None,
        until: datetime | None = None,
        after_seq: SupportsIndex | None = 0,
    ) -> AsyncIterator[v1.ExportRecordsResponse]:
        """As `records`, each with its links in the hash chain, as `audit export` writes them."""
        return self._export(_filter(device, field, unit, caller, since, until), after_seq)

    async def newest_records(
        self,
        limit: SupportsIndex = 50,
        *,
        device: str | None = "",
        field: str | None = "",
        unit: str | None = "",
        caller: str | None = "",
        since: datetime | None = None,
        until: datetime | None = None,
    ) -> list[v1.Record]:
        """The last `limit` records that match, oldest first."""
        most = as_integer("limit", limit, 1, 2**32 - 1)
        wanted = _filter(device, field, unit, caller, since, until)
        request = v1.ListRecordsRequest(filter=wanted, newest_first=True)
        records: list[v1.Record] = []
        while len(records) < most:
            request.page_size = most - len(records)
            page = await self._link.call(request, v1.ListRecordsResponse)
            records += page.records
            if not page.next_page_token:
                break
            request.page_token = page.next_page_token
        return records[::-1]

    async def verify_log(self, known_head: v1.ChainLink | None = None) -> v1.VerifyLogResponse:
        """Checks the hash chain. The log is sound only if the reply's `fault` is empty."""
        request = v1.VerifyLogRequest(known_head=as_message("known_head", known_head, v1.ChainLink))
        async with aclosing(self._link.stream(request, v1.VerifyLogResponse)) as replies:
            async for reply in replies:
                if reply.finished:
                    return reply
        raise NoAnswer("it ended the stream")

    async def back_up(self, file: str | os.PathLike[str]) -> v1.ChainLink:
        """Copies the station's whole database to a new file, and gives the head of its chain.

        The file appears only once it is whole and on the disk.
        """
        path = as_path("file", file)
        _refuse_existing(path)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            head = await self._download(draft)
            _refuse_existing(path)
            draft.rename(path)
        return head

    async def _download(self, path: Path) -> v1.ChainLink:
        with path.open("xb") as file:
            async with aclosing(self._link.stream(v1.BackupRequest(), v1.BackupResponse)) as parts:
                async for part in parts:
                    file.write(part.data)
                    if part.HasField("head"):
                        file.flush()
                        await run_blocking(lambda: os.fsync(file.fileno()))
                        return part.head
        raise NoAnswer("it ended the stream")

    def _export(
        self, wanted: v1.RecordFilter, after_seq: SupportsIndex | None
    ) -> AsyncIterator[v1.ExportRecordsResponse]:
        after = 0 if after_seq is None else as_id("after_seq", after_seq)
        request = v1.ExportRecordsRequest(filter=wanted, after_seq=after)
        return self._link.stream(request, v1.ExportRecordsResponse)


def _filter(
    device: str | None,
    field: str | None,
    unit: str | None,
    caller: str | None,
    since: datetime | None,
    until: datetime | None,
) -> v1.RecordFilter:
    wanted = v1.RecordFilter(
        device=as_optional_text("device", device),
        field=as_optional_text("field", field),
        unit=as_optional_text("unit", unit),
        caller=as_optional_text("caller", caller),
    )
    set_period(wanted, since, until)
    return wanted


def _refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise FileExistsError(f"{path} exists already; name a new file")
