"""A connection to one station."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime
from types import UnionType
from typing import Literal, SupportsFloat, SupportsIndex

import grpc
from google.protobuf.message import Message
from typing_extensions import Self

from . import _connection, v1
from ._arguments import (
    as_flag,
    as_id,
    as_message,
    as_option,
    as_optional_text,
    as_path,
    as_profile,
    as_reading,
    as_text,
    as_timeout,
    invalid,
    wrong,
)
from ._chips import An5163k, Cxa1870s, Stv2162, Stv2216, Stv6888
from ._connection import Pem
from ._device import AnyDevice, Device
from ._eeprom import Eeprom
from ._images import (
    Contents,
    Format,
    Image,
    Map,
    as_dumps,
    as_format,
    as_golden,
    as_image,
    as_map,
    as_stored_map,
)
from ._link import Link, Reply
from ._models import as_model, read_model, read_named
from ._prompts import Prompts
from ._results import Results, set_period
from ._run import Run, abort
from ._run_rules import Answer, start_request
from ._unit import Unit
from ._watch import Watch
from .errors import ConnectError, Error, NoAnswer

#: Added to the deadline of a call that may wait for a person. The station's own limit for the
#: instrument normally ends it sooner.
_INSTRUMENT_TIME = 3600


def connect(
    url: str | None = None,
    *,
    ca: Pem | None = None,
    cert: Pem | None = None,
    key: Pem | None = None,
    token: str | None = None,
    timeout: SupportsFloat = 10,
) -> Bench:
    """Connects, and checks that the server knows the caller.

    With no URL, the `CRTBENCH_` variables that the command reads fill in what is not given.
    `timeout` is the seconds allowed for each call, retries included. `start` has 150 more, and a
    call that reads or writes an EEPROM 60 more.
    """
    timeout = as_timeout("timeout", timeout)
    _check_kinds(str, "text", url=url, token=token)
    _check_kinds(str | os.PathLike | bytes, "a file's path or PEM", ca=ca, cert=cert, key=key)
    if url is None:
        variable = os.environ.get
        url = variable("CRTBENCH_SERVER") or "127.0.0.1:50051"
        ca, token = ca or variable("CRTBENCH_CA"), token or variable("CRTBENCH_TOKEN")
        cert, key = cert or variable("CRTBENCH_CERT"), key or variable("CRTBENCH_KEY")
    try:
        link = _connection.link(url, ca, cert, key, token or "", timeout)
    except (ConnectError, ValueError) as error:
        raise ConnectError(f"cannot connect to {url}: {error}") from None
    try:
        link.call(v1.GetCallerRequest(), v1.GetCallerResponse, retry=False)
    except Error as error:
        link.close()
        if not isinstance(error, NoAnswer):
            raise
        hint = "" if ca else "; if the server is up and uses TLS, give its CA certificate"
        raise ConnectError(f"cannot connect to {url}: {error.args[0]}{hint}") from None
    return Bench(link)


def _check_kinds(kind: type | UnionType, wanted: str, **arguments: object) -> None:
    """It never quotes a value, which may be a secret."""
    for name, value in arguments.items():
        if value is not None and not isinstance(value, kind):
            raise invalid(name, f"{name} takes {wanted}, not {type(value).__name__}")


class Bench:
    """A connection to one station, made by `connect`. Threads may share it."""

    def __init__(self, link: Link) -> None:
        self._link = link

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._link.close()

    @property
    def channel(self) -> grpc.Channel:
        """For an RPC that has no method here. It does not carry the token."""
        return self._link.channel

    def device(self, name: str) -> AnyDevice:
        """A handle on a device of any chip. Nothing is asked yet."""
        return AnyDevice(self._link, name)

    def an5163k(self, name: str) -> An5163k:
        return An5163k(self._link, name)

    def cxa1870s(self, name: str) -> Cxa1870s:
        return Cxa1870s(self._link, name)

    def stv2162(self, name: str) -> Stv2162:
        return Stv2162(self._link, name)

    def stv2216(self, name: str) -> Stv2216:
        return Stv2216(self._link, name)

    def stv6888(self, name: str) -> Stv6888:
        return Stv6888(self._link, name)

    def eeprom(self, name: str) -> Eeprom:
        """A handle on an EEPROM. Nothing is asked yet."""
        return Eeprom(self._link, name)

    def unit(self, serial: str, *devices: Device | Eeprom | str) -> Unit:
        """A handle on a unit. In a `with` block, it is on these devices."""
        return Unit(self._link, serial, devices)

    def caller(self) -> v1.GetCallerResponse:
        """Whom the server takes this caller to be."""
        return self._link.call(v1.GetCallerRequest(), v1.GetCallerResponse)

    def devices(self) -> list[v1.Device]:
        return list(self._link.call(v1.ListDevicesRequest(), v1.ListDevicesResponse).devices)

    def eeproms(self) -> list[v1.Eeprom]:
        return list(self._link.call(v1.ListEepromsRequest(), v1.ListEepromsResponse).eeproms)

    def stop_all(self, reason: str | None = "") -> list[v1.Receipt]:
        request = v1.StopAllRequest(
            options=v1.WriteOptions(reason=as_optional_text("reason", reason))
        )
        return list(self._link.write(request, v1.StopAllResponse).receipts)

    def watch(self, *devices: str, timeout: SupportsFloat | None = None) -> Watch:
        """The changes to these devices, or to all, for `timeout` seconds or for ever."""
        names = [as_text("device", each) for each in devices]
        return Watch(self._link, names, None if timeout is None else as_timeout("timeout", timeout))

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
    ) -> Iterator[v1.Record]:
        """The log's records that match, oldest first."""
        wanted = v1.RecordFilter(
            device=as_optional_text("device", device),
            field=as_optional_text("field", field),
            unit=as_optional_text("unit", unit),
            caller=as_optional_text("caller", caller),
        )
        set_period(wanted, since, until)
        after = 0 if after_seq is None else as_id("after_seq", after_seq)
        request = v1.ExportRecordsRequest(filter=wanted, after_seq=after)
        return (each.record for each in self._link.stream(request, v1.ExportRecordsResponse))

    def verify_log(self, known_head: v1.ChainLink | None = None) -> v1.VerifyLogResponse:
        """Checks the hash chain. The log is sound only if the reply's `fault` is empty."""
        request = v1.VerifyLogRequest(known_head=as_message("known_head", known_head, v1.ChainLink))
        for reply in self._link.stream(request, v1.VerifyLogResponse):
            if reply.finished:
                return reply
        raise NoAnswer("it ended the stream")

    def profiles(self) -> list[v1.Profile]:
        """The latest version of each profile."""
        parts = v1.PartsServiceListProfilesRequest(), v1.PartsServiceListProfilesResponse
        reply = self._link.gather(v1.ListProfilesRequest(), v1.ListProfilesResponse, parts)
        return list(reply.profiles)

    def profile(self, name: str, version: SupportsIndex | None = 0) -> v1.Profile:
        """`NAME` gives the latest version, and `NAME@VERSION` or `version` another."""
        request = v1.GetProfileRequest(profile=as_profile(name, version))
        return self._link.call(request, v1.GetProfileResponse).profile

    def import_profile(
        self,
        name: str,
        file: str | os.PathLike[str],
        *,
        chip: str | None = "",
        mode: str | None = "",
    ) -> v1.Profile:
        """Stores a file of one video mode. `import_profiles` also says how it was read."""
        request = v1.ImportProfileRequest(
            name=as_text("name", name),
            chip=as_optional_text("chip", chip),
            mode=as_optional_text("mode", mode),
            content=as_path("file", file).read_bytes(),
        )
        return self._link.write(request, v1.ImportProfileResponse).profile

    def import_profiles(
        self,
        name: str,
        file: str | os.PathLike[str],
        *,
        chip: str | None = None,
        mode: str | None = None,
        column: str | None = None,
        radix: Literal["decimal", "hex"] | None = None,
        sheet: str | None = None,
        dry_run: bool = False,
    ) -> list[v1.ImportedProfile]:
        """Stores a profile for each video mode in a table or a workbook, and says how it was read.

        `column`, `radix` and `sheet` settle a doubt that would otherwise be refused.
        """
        if as_optional_text("radix", radix) not in (None, "decimal", "hex"):
            raise wrong("radix", radix, '"decimal" or "hex"')
        request = v1.ImportProfilesRequest(
            name=as_text("name", name),
            chip=as_optional_text("chip", chip),
            mode=as_optional_text("mode", mode),
            column=as_optional_text("column", column),
            radix=f"RADIX_{as_text('radix', radix or 'unspecified').upper()}",
            sheet=as_optional_text("sheet", sheet),
            dry_run=as_flag("dry_run", dry_run),
            content=as_path("file", file).read_bytes(),
        )
        return list(self._link.write(request, v1.ImportProfilesResponse).profiles)

    def retire_profile(self, name: str, reason: str) -> list[v1.Profile]:
        """Takes `NAME@VERSION` out of use for good, or every version of `NAME`, and gives those."""
        which = as_profile(name, None)
        options = v1.WriteOptions(reason=as_text("reason", reason))
        request = v1.RetireProfileRequest(name=which.name, version=which.version, options=options)
        return list(self._link.write(request, v1.RetireProfileResponse).profiles)

    def release_profile(self, name: str, version: SupportsIndex | None = 0) -> v1.Profile:
        """Gives every station of the line a profile's values, as `line/NAME`."""
        request = v1.ReleaseProfileRequest(profile=as_profile(name, version))
        return self._link.write(request, v1.ReleaseProfileResponse).profile

    def maps(self, name: str | None = None) -> list[v1.Map]:
        """The latest version of each map, or every version of one, without their text."""
        request = v1.ListMapsRequest(name=as_optional_text("name", name))
        return list(self._link.call(request, v1.ListMapsResponse).maps)

    def map(self, name: str, version: SupportsIndex | None = 0) -> v1.GetMapResponse:
        """`NAME` or `NAME@VERSION`, with its text and its golden image."""
        request = v1.GetMapRequest(map=as_stored_map(name, version))
        return self._link.call(request, v1.GetMapResponse)

    def import_map(
        self, name: str, file: str | os.PathLike[str], *, golden: Contents | None = None
    ) -> v1.Map:
        """Stores a file as a map's next version. A blank part starts from `golden`."""
        request = v1.ImportMapRequest(
            name=as_text("name", name),
            content=as_path("file", file).read_bytes(),
            golden=as_golden(golden),
        )
        return self._link.write(request, v1.ImportMapResponse).map

    def retire_map(self, name: str, reason: str) -> list[v1.Map]:
        """Takes `NAME@VERSION` out of use for good, or every version of `NAME`, and gives those."""
        options = v1.WriteOptions(reason=as_text("reason", reason))
        request = v1.RetireMapRequest(map=as_stored_map(name), options=options)
        return list(self._link.write(request, v1.RetireMapResponse).maps)

    def release_map(self, name: str, version: SupportsIndex | None = 0) -> v1.Map:
        """Gives every station of the line a map, as `line/NAME`."""
        request = v1.ReleaseMapRequest(map=as_stored_map(name, version))
        return self._link.write(request, v1.ReleaseMapResponse).map

    def models(self, name: str | None = None) -> list[v1.Model]:
        """The latest version of each model, or every version of one, without their text."""
        request = v1.ListModelsRequest(name=as_optional_text("name", name))
        return list(self._link.call(request, v1.ListModelsResponse).models)

    def model(self, name: str, version: SupportsIndex | None = 0) -> v1.GetModelResponse:
        """`NAME` or `NAME@VERSION`, with its text and the files that it names."""
        request = v1.GetModelRequest(model=as_model(name, version))
        return self._link.call(request, v1.GetModelResponse)

    def import_model(
        self, file: str | os.PathLike[str], *, reason: str | None = None, dry_run: bool = False
    ) -> v1.ImportModelResponse:
        """Stores a model's file, and the files that it names, as the model's next version."""
        path = as_path("file", file)
        request = v1.ImportModelRequest(
            dry_run=as_flag("dry_run", dry_run),
            options=v1.WriteOptions(reason=as_optional_text("reason", reason)),
            content=read_model(path),
        )
        asking = v1.ListNamedFilesRequest(content=request.content)
        named = self._link.call(asking, v1.ListNamedFilesResponse).files
        request.files.update(read_named(path, request.content, named))
        return self._link.write(request, v1.ImportModelResponse)

    def retire_model(self, name: str, reason: str) -> list[v1.Model]:
        """Takes `NAME@VERSION` out of use for good, or every version of `NAME`, and gives those."""
        options = v1.WriteOptions(reason=as_text("reason", reason))
        request = v1.RetireModelRequest(model=as_model(name), options=options)
        return list(self._link.write(request, v1.RetireModelResponse).models)

    def release_model(self, name: str, version: SupportsIndex | None = 0) -> v1.Model:
        """Gives every station of the line a model, as `line/NAME`."""
        request = v1.ReleaseModelRequest(model=as_model(name, version))
        return self._link.write(request, v1.ReleaseModelResponse).model

    def run(
        self,
        model: str,
        serial: str,
        *,
        progress: Callable[[v1.RunEvent], object] | None = None,
        answer: Callable[[v1.Question], Answer] | None = None,
        reason: str | None = None,
        request_id: str | None = None,
        grace: SupportsFloat | None = None,
    ) -> v1.RunResult:
        """Takes a unit through a model, and gives the result, whether or not it passed.

        `progress` gets each event. `answer` gets each question; without it, questions wait for
        another client. Any exception, Ctrl-C included, aborts the run and waits for its end.
        """
        for name, callback in (("progress", progress), ("answer", answer)):
            if callback is not None and not callable(callback):
                raise wrong(name, callback, "a function")
        run = self.start_run(model, serial, reason=reason, request_id=request_id, grace=grace)
        return run.finish(progress=progress, answer=answer)

    def start_run(
        self,
        model: str,
        serial: str,
        *,
        reason: str | None = None,
        request_id: str | None = None,
        grace: SupportsFloat | None = None,
    ) -> Run:
        """Starts a run, for a `with` block. It outlives a dead script by `grace` seconds, or 3."""
        return Run(self._link, start_request(model, serial, reason, request_id, grace))

    def rejoin_run(self, id: SupportsIndex) -> Run:
        """Attends a run as its starter does, from its first event."""
        return Run(self._link, v1.RejoinRunRequest(id=as_id("id", id)))

    def follow_run(self, id: SupportsIndex) -> Run:
        """Watches a run from its first event, and has no effect on it. It may have ended."""
        return Run(self._link, v1.FollowRunRequest(id=as_id("id", id)))

    def runs(self) -> list[v1.Run]:
        """The runs that are under way, oldest first."""
        return list(self._link.call(v1.ListRunsRequest(), v1.ListRunsResponse).runs)

    def abort_run(self, id: SupportsIndex, reason: str | None = None) -> v1.RunResult:
        """Aborts a run, and waits for its end. A run that has ended is left as it is."""
        return abort(self._link, id, reason)

    def export_image(self, image: Image, format: Format | None = "bin") -> bytes:
        """An image, such as a backup in the log, as a file of this format."""
        request = v1.ExportImageRequest(image=as_image("image", image), format=as_format(format))
        return self._link.call(request, v1.ExportImageResponse).file.content

    def describe_image(self, image: Image, map: Map | None = None) -> v1.DescribeImageResponse:
        """An image's raw bytes, and what a map says that they hold."""
        request = v1.DescribeImageRequest(
            image=as_image("image", image), map=None if map is None else as_map(map)
        )
        return self._link.call(request, v1.DescribeImageResponse)

    def diff_images(self, a: Image, b: Image, map: Map | None = None) -> v1.DiffImagesResponse:
        """Where two images differ. A map gives the differences their names."""
        request = v1.DiffImagesRequest(
            a=as_image("a", a), b=as_image("b", b), map=None if map is None else as_map(map)
        )
        return self._link.call(request, v1.DiffImagesResponse)

    def propose_entry(
        self,
        chip: str,
        field: str,
        dumps: Iterable[tuple[Image, SupportsIndex]],
        *,
        mode: str | None = None,
    ) -> v1.ProposeEntryResponse:
        """Works out a map's entry from images, each with the code that the field had in it."""
        request = v1.ProposeEntryRequest(
            chip=as_text("chip", chip),
            field=as_text("field", field),
            mode=as_optional_text("mode", mode),
            dumps=as_dumps(dumps),
        )
        return self._link.call(request, v1.ProposeEntryResponse)

    def instruments(self) -> list[v1.Instrument]:
        """The station's meters, and then its generators."""
        reply = self._link.call(v1.ListInstrumentsRequest(), v1.ListInstrumentsResponse)
        return list(reply.instruments)

    def read_meter(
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
        return self._use_instrument(request, v1.ReadInstrumentResponse)

    def zero_meter(self, meter: str) -> None:
        """Zeroes a colour analyser. No light may reach its probe meanwhile."""
        request = v1.ZeroInstrumentRequest(instrument=as_text("meter", meter))
        self._use_instrument(request, v1.ZeroInstrumentResponse)

    def show_pattern(self, generator: str, pattern: str, mode: str | None = None) -> None:
        """Has a generator show a pattern, such as "grey20", and waits until it confirms that."""
        request = v1.ShowPatternRequest(
            generator=as_text("generator", generator),
            pattern=as_text("pattern", pattern),
            mode=as_optional_text("mode", mode),
        )
        self._use_instrument(request, v1.ShowPatternResponse)

    def watch_prompts(self, *instruments: str) -> Prompts:
        """What these instruments, or all, ask of a person or of a page."""
        return Prompts(self._link, [as_text("instrument", each) for each in instruments])

    def answer_prompt(
        self, id: SupportsIndex, values: Mapping[str, SupportsFloat | str] | None = None
    ) -> None:
        """Gives a number for each of a prompt's quantities. With none, it confirms a pattern."""
        if values is not None and not isinstance(values, Mapping):
            raise wrong("values", values, "a dict of readings")
        request = v1.AnswerPromptRequest(id=as_id("id", id))
        for quantity, value in (values or {}).items():
            request.values[as_text("quantity", quantity)] = as_reading(quantity, value)
        self._link.call(request, v1.AnswerPromptResponse, retry=False)

    def fail_prompt(self, id: SupportsIndex, cause: str) -> None:
        """Says why a prompt cannot be answered, which fails whatever was waiting for it."""
        # An empty error would confirm a pattern.
        error = as_text("cause", cause) or "no cause was given"
        request = v1.AnswerPromptRequest(id=as_id("id", id), error=error)
        self._link.call(request, v1.AnswerPromptResponse, retry=False)

    def _use_instrument(self, request: Message, reply: type[Reply]) -> Reply:
        """It is not retried: with no request id, a repeat could ask a person twice."""
        return self._link.allowing(_INSTRUMENT_TIME).call(request, reply, retry=False)

    def line_status(self) -> v1.LineStatus:
        """How far this station has forwarded."""
        return self._link.call(v1.GetLineStatusRequest(), v1.GetLineStatusResponse).status

    def stations(self) -> list[v1.LineStation]:
        """Every station of the line."""
        parts = v1.PartsServiceListStationsRequest(), v1.PartsServiceListStationsResponse
        reply = self._link.gather(v1.ListStationsRequest(), v1.ListStationsResponse, parts)
        return list(reply.stations)
