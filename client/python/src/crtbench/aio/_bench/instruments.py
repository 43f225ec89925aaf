"""A bench's methods for the station's meters and generators."""

from __future__ import annotations

from collections.abc import Mapping
from typing import SupportsFloat, SupportsIndex

from google.protobuf.message import Message

from crtbench import v1
from crtbench._arguments import (
    as_id,
    as_optional_text,
    as_reading,
    as_text,
    wrong,
)

from .._device import Device
from .._link import Link, Reply
from .._prompts import Prompts
from .._tasks import opens

#: Added to the deadline of a call that may wait for a person. The station's own limit for the
#: instrument normally ends it sooner.
_INSTRUMENT_TIME = 3600


class InstrumentMethods:
    _link: Link

    async def instruments(self) -> list[v1.Instrument]:
        """The station's meters, and then its generators."""
        reply = await self._link.call(v1.ListInstrumentsRequest(), v1.ListInstrumentsResponse)
        return list(reply.instruments)

    async def read_meter(
        self, meter: str, device: Device | str | None = None
    ) -> v1.ReadInstrumentResponse:
        """Takes one reading, which is not recorded.

        A command is told the unit and the mode of `device`, and a simulated meter sees its tube.
        """
        request = v1.ReadInstrumentRequest(
            instrument=as_text("meter", meter),
            device=as_optional_text(
                "device", device.name if isinstance(device, Device) else device
            ),
        )
        return await self._use_instrument(request, v1.ReadInstrumentResponse)

    async def zero_meter(self, meter: str) -> None:
        """Zeroes a colour analyser. No light may reach its probe meanwhile."""
        request = v1.ZeroInstrumentRequest(instrument=as_text("meter", meter))
        await self._use_instrument(request, v1.ZeroInstrumentResponse)

    async def show_pattern(self, generator: str, pattern: str, mode: str | None = None) -> None:
        """Has a generator show a pattern, such as "grey20", and waits until it confirms that."""
        request = v1.ShowPatternRequest(
            generator=as_text("generator", generator),
            pattern=as_text("pattern", pattern),
            mode=as_optional_text("mode", mode),
        )
        await self._use_instrument(request, v1.ShowPatternResponse)

    @opens
    async def watch_prompts(self, *instruments: str) -> Prompts:
        """What these instruments, or all, ask of a person or of a page."""
        return Prompts(self._link, [as_text("instrument", each) for each in instruments])

    async def answer_prompt(
        self, id: SupportsIndex, values: Mapping[str, SupportsFloat | str] | None = None
    ) -> None:
        """Gives a number for each of a prompt's quantities. With none, it confirms a pattern."""
        if values is not None and not isinstance(values, Mapping):
            raise wrong("values", values, "a dict of readings")
        request = v1.AnswerPromptRequest(id=as_id("id", id))
        for quantity, value in (values or {}).items():
            request.values[as_text("quantity", quantity)] = as_reading(quantity, value)
        await self._link.call(request, v1.AnswerPromptResponse, retry=False)

    async def fail_prompt(self, id: SupportsIndex, cause: str) -> None:
        """Says why a prompt cannot be answered, which fails whatever was waiting for it."""
        # An empty error would confirm a pattern.
        error = as_text("cause", cause) or "no cause was given"
        request = v1.AnswerPromptRequest(id=as_id("id", id), error=error)
        await self._link.call(request, v1.AnswerPromptResponse, retry=False)

    async def _use_instrument(self, request: Message, reply: type[Reply]) -> Reply:
        """It is not retried: with no request id, a repeat could ask a person twice."""
        return await self._link.allowing(_INSTRUMENT_TIME).call(request, reply, retry=False)
