"""A bench's methods for models, which say how a type of set is taken through a station."""

from __future__ import annotations

import os
from pathlib import Path
from typing import SupportsIndex

from crtbench import v1
from crtbench._arguments import (
    as_flag,
    as_optional_text,
    as_options,
    as_path,
    as_text,
)
from crtbench._models import as_model, read_model, read_named, write_model

from .._link import Link


class ModelMethods:
    _link: Link

    async def models(self, name: str | None = None) -> list[v1.Model]:
        """The latest version of each model, or every version of one, without their text."""
        request = v1.ListModelsRequest(name=as_optional_text("name", name))
        return list((await self._link.call(request, v1.ListModelsResponse)).models)

    async def model(self, name: str, version: SupportsIndex | None = 0) -> v1.GetModelResponse:
        """`NAME` or `NAME@VERSION`, with its text and the files that it names."""
        request = v1.GetModelRequest(model=as_model(name, version))
        return await self._link.call(request, v1.GetModelResponse)

    async def import_model(
        self,
        file: str | os.PathLike[str],
        *,
        reason: str | None = None,
        dry_run: bool = False,
        request_id: str | None = None,
    ) -> v1.ImportModelResponse:
        """Stores a model's file, and the files that it names, as the model's next version."""
        path = as_path("file", file)
        request = v1.ImportModelRequest(
            dry_run=as_flag("dry_run", dry_run),
            options=as_options(reason, request_id),
            content=read_model(path),
        )
        asking = v1.ListNamedFilesRequest(content=request.content)
        named = (await self._link.call(asking, v1.ListNamedFilesResponse)).files
        request.files.update(read_named(path, request.content, named))
        return await self._link.write(request, v1.ImportModelResponse)

    async def export_model(self, name: str, folder: str | os.PathLike[str]) -> Path:
        """Writes a model and its files into a new or empty folder, and gives the model's path."""
        path = as_path("folder", folder)
        return write_model(await self.model(name), path)

    async def retire_model(
        self, name: str, reason: str, *, request_id: str | None = None
    ) -> list[v1.Model]:
        """Takes `NAME@VERSION` out of use for good, or every version of `NAME`, and gives those."""
        options = as_options(as_text("reason", reason), request_id)
        request = v1.RetireModelRequest(model=as_model(name), options=options)
        return list((await self._link.write(request, v1.RetireModelResponse)).models)

    async def release_model(
        self,
        name: str,
        version: SupportsIndex | None = 0,
        *,
        reason: str | None = None,
        request_id: str | None = None,
    ) -> v1.Model:
        """Gives every station of the line a model, as `line/NAME`."""
        request = v1.ReleaseModelRequest(
            model=as_model(name, version), options=as_options(reason, request_id)
        )
        return (await self._link.write(request, v1.ReleaseModelResponse)).model
