"""A handle on the EEPROM in which a set keeps its values."""

from __future__ import annotations

import os
from contextlib import AbstractAsyncContextManager
from typing import Any, Literal, SupportsFloat, SupportsIndex

from typing_extensions import Self

from crtbench import v1
from crtbench._arguments import (
    as_flag,
    as_integer,
    as_message,
    as_number,
    as_option,
    as_optional_text,
    as_path,
    as_text,
    wrong,
)
from crtbench._images import Contents, Format, as_file, as_format, format_of

from ._handle import Handle
from ._lease import hold
from ._link import Link

#: Added to the deadline of each call that uses the bus. All of a 24C512 takes 36 s at 100 kHz.
BUS_TIME = 60

_PROTECTIONS = {
    "off": v1.WRITE_PROTECTION_UNSPECIFIED,
    "refuses": v1.WRITE_PROTECTION_REFUSES,
    "ignores": v1.WRITE_PROTECTION_IGNORES,
}


class Eeprom(Handle):
    """One EEPROM. Its `with_` methods give a new handle and leave this one alone."""

    def __init__(self, link: Link, name: str) -> None:
        super().__init__(link, as_text("eeprom", name))

    async def read(self, format: Format | None = "bin") -> bytes:
        """Every byte of it: raw, or as a file of Intel HEX or S-records."""
        return (await self._read(format)).file.content

    async def save(
        self, file: str | os.PathLike[str], format: Format | None = None, *, overwrite: bool = False
    ) -> v1.Receipt:
        """Reads it into a new file, whose ending gives the format unless `format` does."""
        path, overwrite = as_path("file", file), as_flag("overwrite", overwrite)
        reply = await self._read(format_of(path) if format is None else format)
        # `save` typed for `write` would otherwise destroy the only good image.
        with path.open("wb" if overwrite else "xb") as saved:
            saved.write(reply.file.content)
        return reply.receipt

    async def write(self, image: Contents, format: Format | None = None) -> v1.Receipt:
        """Makes it hold an image, and reads that back. The old contents go to the log first.

        Unless `format` says otherwise, bytes are raw, and a file's content gives its format.
        """
        file = as_file("image", image, format)
        request = v1.WriteEepromRequest(eeprom=self.name, file=file, options=self._options)
        return (await self._link.allowing(BUS_TIME).write(request, v1.WriteEepromResponse)).receipt

    async def restore(
        self, seq: SupportsIndex | None = None, *, allow_other_unit: bool = False
    ) -> v1.Receipt:
        """Puts back what it held before record `seq`, or else before its last write."""
        request = v1.RestoreEepromRequest(
            eeprom=self.name,
            # To the server 0 is the last write, which is not what a seq left at 0 asks for.
            seq=None if seq is None else as_integer("seq", seq, 1, 2**64 - 1),
            allow_other_unit=as_option("allow_other_unit", allow_other_unit),
            options=self._options,
        )
        return (
            await self._link.allowing(BUS_TIME).write(request, v1.RestoreEepromResponse)
        ).receipt

    def lease(
        self, seconds: SupportsFloat = 5, label: str | None = ""
    ) -> AbstractAsyncContextManager[Self]:
        """Holds it for a block, as `Device.lease` does. It has no outputs to stop."""
        return hold(self, seconds, label)

    async def inject(
        self,
        *,
        nack: v1.BusFault | None = None,
        timeout: v1.BusFault | None = None,
        power: bool | None = None,
        write_protection: Literal["off", "refuses", "ignores"] | None = None,
        write_cycle: SupportsFloat | None = None,
        erase: bool = False,
        power_loss_after: SupportsIndex | None = None,
    ) -> None:
        """Makes one thing happen to a simulated EEPROM.

        `write_cycle` is in seconds, and `power_loss_after` counts the writes that it takes whole.
        """
        events: dict[str, Any] = {
            "nack": as_message("nack", nack, v1.BusFault),
            "timeout": as_message("timeout", timeout, v1.BusFault),
            "power": None if power is None else as_flag("power", power),
            "erase": v1.Erase() if as_option("erase", erase) else None,
        }
        if (kind := as_optional_text("write_protection", write_protection)) is not None:
            if kind not in _PROTECTIONS:
                raise wrong("write_protection", kind, '"off", "refuses" or "ignores"')
            events["write_protection"] = _PROTECTIONS[kind]
        if write_cycle is not None:
            seconds = as_number("write_cycle", write_cycle)
            if not 0 <= seconds <= 1:
                raise wrong("write_cycle", write_cycle, "from 0 to 1 seconds")
            whole, nanos = divmod(round(seconds * 1e9), 10**9)
            events["write_cycle"] = {"seconds": whole, "nanos": nanos}
        if power_loss_after is not None:
            count = as_integer("power_loss_after", power_loss_after, 0, 2**32 - 1)
            events["power_loss_after"] = count
        await self._inject(events)

    async def _read(self, format: Format | None) -> v1.ReadEepromResponse:
        request = v1.ReadEepromRequest(
            eeprom=self.name, format=as_format(format), options=self._options
        )
        return await self._link.allowing(BUS_TIME).write(request, v1.ReadEepromResponse)
