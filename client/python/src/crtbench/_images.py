"""Checks the arguments that give an EEPROM's image or a map.

An argument's type says what it is, and never whether some file happens to exist.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

from . import v1
from ._arguments import as_code, as_optional_text, as_path, as_profile, invalid, wrong

Format = Literal["bin", "hex", "srec"]
#: The raw bytes of a part, or a file's path.
Contents = bytes | bytearray | str | os.PathLike[str]
#: Those, or the contents in a record of the log, such as `v1.Image(before_seq=7)`.
Image = Contents | v1.Image
#: Text is a stored map's `NAME` or `NAME@VERSION`, and a `Path` is a map's file.
Map = str | os.PathLike[str]

_FORMATS = {
    "bin": v1.IMAGE_FORMAT_BINARY,
    "hex": v1.IMAGE_FORMAT_INTEL_HEX,
    "srec": v1.IMAGE_FORMAT_S_RECORDS,
}
_ENDINGS: dict[str, Format] = {
    ".hex": "hex",
    ".ihex": "hex",
    ".ihx": "hex",
    ".mot": "srec",
    ".s19": "srec",
    ".s28": "srec",
    ".s37": "srec",
    ".srec": "srec",
}


def format_of(file: Path) -> Format:
    """By its ending, as the command has it."""
    return _ENDINGS.get(file.suffix.lower(), "bin")


def as_format(value: object) -> v1.ImageFormat:
    text = as_optional_text("format", value)
    if text is None:
        return v1.IMAGE_FORMAT_UNSPECIFIED
    if text not in _FORMATS:
        raise wrong("format", value, '"bin", "hex" or "srec"')
    return _FORMATS[text]


def as_file(name: str, value: object, format: object = None) -> v1.ImageFile:
    given = as_format(format)
    if isinstance(value, bytes | bytearray):
        # Left to guess, the server would take a serial such as "S123456789" for an S-record.
        return v1.ImageFile(content=bytes(value), format=given or v1.IMAGE_FORMAT_BINARY)
    if isinstance(value, str | os.PathLike):
        return v1.ImageFile(content=as_path(name, value).read_bytes(), format=given)
    raise wrong(name, value, "bytes or a file's path")


def as_golden(value: object) -> v1.ImageFile | None:
    return None if value is None else as_file("golden", value)


def as_image(name: str, value: object) -> v1.Image:
    if isinstance(value, v1.Image):
        return value
    if isinstance(value, bytes | bytearray | str | os.PathLike):
        return v1.Image(file=as_file(name, value))
    raise wrong(name, value, "bytes, a file's path or a v1.Image")


def as_dumps(value: object) -> list[v1.ProposeEntryRequest.Dump]:
    pairs: list[Any] = list(value) if isinstance(value, Iterable) else [value]
    if not all(isinstance(each, tuple | list) and len(each) == 2 for each in pairs):
        raise wrong("dumps", value, "pairs of an image and a code")
    return [
        v1.ProposeEntryRequest.Dump(image=as_image("image", image), code=as_code("code", code))
        for image, code in pairs
    ]


def as_stored_map(name: object, version: object = None, argument: str = "name") -> v1.MapRef:
    which = as_profile(name, version, argument)
    return v1.MapRef(name=which.name, version=which.version)


def as_map(value: object) -> v1.MapChoice:
    if isinstance(value, os.PathLike):
        return v1.MapChoice(file=as_path("map", value).read_bytes())
    if not isinstance(value, str):
        raise wrong("map", value, "a stored map's name, or a file's Path")
    if value.lower().endswith(".toml"):
        raise invalid("map", f"text names a stored map; for a file, give Path({value!r})")
    return v1.MapChoice(stored=as_stored_map(value, argument="map"))
