"""A bench's methods for EEPROM maps, and for the images that they describe."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import SupportsIndex

from crtbench import v1
from crtbench._arguments import (
    as_optional_text,
    as_options,
    as_path,
    as_text,
)
from crtbench._images import (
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

from .._link import Link


class MapMethods:
    _link: Link

    async def maps(self, name: str | None = None) -> list[v1.Map]:
        """The latest version of each map, or every version of one, without their text."""
        request = v1.ListMapsRequest(name=as_optional_text("name", name))
        return list((await self._link.call(request, v1.ListMapsResponse)).maps)

    async def map(self, name: str, version: SupportsIndex | None = 0) -> v1.GetMapResponse:
        """`NAME` or `NAME@VERSION`, with its text and its golden image."""
        request = v1.GetMapRequest(map=as_stored_map(name, version))
        return await self._link.call(request, v1.GetMapResponse)

    async def import_map(
        self,
        name: str,
        file: str | os.PathLike[str],
        *,
        golden: Contents | None = None,
        reason: str | None = None,
        request_id: str | None = None,
    ) -> v1.Map:
        """Stores a file as a map's next version. A blank part starts from `golden`."""
        request = v1.ImportMapRequest(
            name=as_text("name", name),
            content=as_path("file", file).read_bytes(),
            golden=as_golden(golden),
            options=as_options(reason, request_id),
        )
        return (await self._link.write(request, v1.ImportMapResponse)).map

    async def retire_map(
        self, name: str, reason: str, *, request_id: str | None = None
    ) -> list[v1.Map]:
        """Takes `NAME@VERSION` out of use for good, or every version of `NAME`, and gives those."""
        options = as_options(as_text("reason", reason), request_id)
        request = v1.RetireMapRequest(map=as_stored_map(name), options=options)
        return list((await self._link.write(request, v1.RetireMapResponse)).maps)

    async def release_map(
        self,
        name: str,
        version: SupportsIndex | None = 0,
        *,
        reason: str | None = None,
        request_id: str | None = None,
    ) -> v1.Map:
        """Gives every station of the line a map, as `line/NAME`."""
        request = v1.ReleaseMapRequest(
            map=as_stored_map(name, version), options=as_options(reason, request_id)
        )
        return (await self._link.write(request, v1.ReleaseMapResponse)).map

    async def export_image(self, image: Image, format: Format | None = "bin") -> bytes:
        """An image, such as a backup in the log, as a file of this format."""
        request = v1.ExportImageRequest(image=as_image("image", image), format=as_format(format))
        return (await self._link.call(request, v1.ExportImageResponse)).file.content

    async def describe_image(
        self, image: Image, map: Map | None = None
    ) -> v1.DescribeImageResponse:
        """An image's raw bytes, and what a map says that they hold."""
        request = v1.DescribeImageRequest(
            image=as_image("image", image), map=None if map is None else as_map(map)
        )
        return await self._link.call(request, v1.DescribeImageResponse)

    async def diff_images(
        self, a: Image, b: Image, map: Map | None = None
    ) -> v1.DiffImagesResponse:
        """Where two images differ. A map gives the differences their names."""
        request = v1.DiffImagesRequest(
            a=as_image("a", a), b=as_image("b", b), map=None if map is None else as_map(map)
        )
        return await self._link.call(request, v1.DiffImagesResponse)

    async def propose_entry(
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
        return await self._link.call(request, v1.ProposeEntryResponse)
