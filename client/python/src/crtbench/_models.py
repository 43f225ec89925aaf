"""Gathers a model's file and the files that it names."""

import codecs
from collections.abc import Iterable
from pathlib import Path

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
