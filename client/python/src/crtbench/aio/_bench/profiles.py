"""A bench's methods for profiles, which are named sets of values."""

from __future__ import annotations

import os
from typing import Literal, SupportsIndex

from crtbench import v1
from crtbench._arguments import (
    as_flag,
    as_optional_text,
    as_options,
    as_path,
    as_profile,
    as_text,
    invalid,
    wrong,
)

from .._device import Device
from .._link import Link


class ProfileMethods:
    _link: Link

    async def profiles(self, name: str | None = None) -> list[v1.Profile]:
        """The latest version of each profile, or every version of one."""
        name = as_optional_text("name", name)
        request = v1.ListProfilesRequest(name=name)
        parts = v1.PartsServiceListProfilesRequest(name=name), v1.PartsServiceListProfilesResponse
        return list((await self._link.gather(request, v1.ListProfilesResponse, parts)).profiles)

    async def profile(self, name: str, version: SupportsIndex | None = 0) -> v1.Profile:
        """`NAME` gives the latest version, and `NAME@VERSION` or `version` another."""
        request = v1.GetProfileRequest(profile=as_profile(name, version))
        return (await self._link.call(request, v1.GetProfileResponse)).profile

    async def export_profile(self, name: str, format: Literal["toml", "csv"] = "toml") -> str:
        """`NAME` or `NAME@VERSION` as the text of a file that `import_profile` reads."""
        if (kind := as_text("format", format)) not in ("toml", "csv"):
            raise wrong("format", format, '"toml" or "csv"')
        request = v1.ExportProfileRequest(
            profile=as_profile(name, None), format=f"PROFILE_FORMAT_{kind.upper()}"
        )
        return (await self._link.call(request, v1.ExportProfileResponse)).text

    async def diff_profile(
        self, name: str, other: str | None = None, *, device: Device | str | None = None
    ) -> list[v1.Difference]:
        """Where a profile differs from `other`, or else from the values last sent to `device`.

        Each profile is `NAME` or `NAME@VERSION`. With a device, only the profile's fields count.
        """
        if (other is None) == (device is None):
            raise invalid("other", "give either another profile or a device to compare with")
        request = v1.DiffProfileRequest(
            profile=as_profile(name, None),
            other=None if other is None else as_profile(other, None, "other"),
            device=as_optional_text(
                "device", device.name if isinstance(device, Device) else device
            ),
        )
        return list((await self._link.call(request, v1.DiffProfileResponse)).differences)

    async def import_profile(
        self,
        name: str,
        file: str | os.PathLike[str],
        *,
        chip: str | None = "",
        mode: str | None = "",
        reason: str | None = None,
        request_id: str | None = None,
    ) -> v1.Profile:
        """Stores a file of one video mode. `import_profiles` also says how it was read."""
        request = v1.ImportProfileRequest(
            name=as_text("name", name),
            chip=as_optional_text("chip", chip),
            mode=as_optional_text("mode", mode),
            content=as_path("file", file).read_bytes(),
            options=as_options(reason, request_id),
        )
        return (await self._link.write(request, v1.ImportProfileResponse)).profile

    async def import_profiles(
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
        reason: str | None = None,
        request_id: str | None = None,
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
            options=as_options(reason, request_id),
        )
        return list((await self._link.write(request, v1.ImportProfilesResponse)).profiles)

    async def retire_profile(
        self, name: str, reason: str, *, request_id: str | None = None
    ) -> list[v1.Profile]:
        """Takes `NAME@VERSION` out of use for good, or every version of `NAME`, and gives those."""
        which = as_profile(name, None)
        options = as_options(as_text("reason", reason), request_id)
        request = v1.RetireProfileRequest(name=which.name, version=which.version, options=options)
        return list((await self._link.write(request, v1.RetireProfileResponse)).profiles)

    async def release_profile(
        self,
        name: str,
        version: SupportsIndex | None = 0,
        *,
        reason: str | None = None,
        request_id: str | None = None,
    ) -> v1.Profile:
        """Gives every station of the line a profile's values, as `line/NAME`."""
        request = v1.ReleaseProfileRequest(
            profile=as_profile(name, version), options=as_options(reason, request_id)
        )
        return (await self._link.write(request, v1.ReleaseProfileResponse)).profile
