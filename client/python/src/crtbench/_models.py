"""Reads and writes a model's file and the files that it names."""

import codecs
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePath

from . import v1
from ._arguments import as_profile, invalid

#: Enough for the server to see that a model's own file is over its limit, and to say what that is.
_MOST_TEXT = 128 * 1024
#: The server's limit on the files that a model names, together.
_MOST_NAMED = 1024 * 1024


def as_model(name: object, version: object = None, argument: str = "name") -> v1.ModelRef:
    which = as_profile(name, version, argument)
    return v1.ModelRef(name=which.name, version=which.version)


def read_model(path: Path) -> bytes:
    return _read_up_to(path, _MOST_TEXT)


def read_named(path: Path, content: bytes, named: Iterable[v1.NamedFile]) -> dict[str, bytes]:
    """The files that the server says the model at `path` names."""
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_utf16 else "utf-8", errors="replace")
    files, room = {}, _MOST_NAMED
    for each in named:
        try:
            files[each.name] = _read_one(path.parent, each.name, text, room)
        except ValueError as error:
            raise invalid("file", f"{path}: line {each.line}: {error}", "BAD_FILE") from None
        room -= len(files[each.name])
    return files


def write_model(stored: v1.GetModelResponse, folder: Path) -> Path:
    """Writes a model and its files into a new or empty folder, and gives the model's own path."""
    own, files = _lay_out(stored.model.name, stored.files)
    # An empty folder has nothing to overwrite, and no link that leads out of it.
    if folder.is_dir() and any(folder.iterdir()):
        raise FileExistsError(f"{folder} is not empty; name a new folder")
    for place, content in {own: stored.model.text.encode(), **files}.items():
        (folder / place).parent.mkdir(parents=True, exist_ok=True)
        with (folder / place).open("xb") as file:
            file.write(content)
    return folder / own


def _lay_out(name: str, files: Mapping[str, bytes]) -> tuple[PurePath, dict[PurePath, bytes]]:
    """A model that names `../white.toml` goes one folder down, so that it still finds that file."""
    depth = max((re.split(r"[/\\]", each).count("..") for each in files), default=0)
    home = PurePath(*["model"] * depth)
    placed: dict[PurePath, bytes] = {}
    for each, content in files.items():
        # Two spellings may name one file.
        if placed.setdefault(_place(home, each), content) != content:
            problem = f"`{each}` and another of the model's files would have the same place"
            raise invalid("name", problem, "BAD_FILE")
    own = home / (re.sub(r"[^\w-]", "-", name.removeprefix("line/")) + ".toml")
    while own in placed:
        own = own.with_suffix(".model.toml")
    return own, placed


def _place(home: PurePath, name: str) -> PurePath:
    place = PurePath(os.path.normpath(home / name))
    if place.anchor or not place.parts or ".." in place.parts:
        problem = f"the model names `{name}`, which would lie outside the folder"
        raise invalid("name", problem, "BAD_FILE")
    return place


def _read_one(folder: Path, name: str, text: str, room: int) -> bytes:
    escaped = name.replace("\\", "\\\\")
    # Otherwise a server could ask for any file.
    if f"'{name}'" not in text and f'"{escaped}"' not in text:
        raise ValueError(
            f"the server asks for `{name}`, which the model does not spell out; "
            "write a file's name in UTF-8, with no escapes"
        )
    try:
        content = _read_up_to(folder / name, room + 1)
    except OSError as error:
        raise ValueError(f"cannot read {folder / name}: {error.strerror}") from None
    if len(content) > room:
        raise ValueError(f"with {name}, the files that the model names are over 1 MiB")
    return content


def _read_up_to(path: Path, most: int) -> bytes:
    with path.open("rb") as file:
        return file.read(most)
