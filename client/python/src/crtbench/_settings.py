"""Checks the fields and values of a Set, and puts them into its request."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, SupportsIndex

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message

from . import v1
from ._arguments import as_code, as_flag, as_text, invalid, is_bool, wrong
from ._enums import short_name

Check = Callable[[str, Any], int]


def assign(
    request: v1.SetRequest | v1.SetStreamRequest | v1.InitializeRequest,
    settings: Mapping[str, SupportsIndex | str],
) -> None:
    """For a device of any chip. Each assignment is made in place, which saves a copy."""
    if not hasattr(settings, "items"):
        raise wrong("a Set", settings, "a dict of fields and values")
    add = request.assignments.add
    for key, value in settings.items():
        field = as_text("field", key)
        if isinstance(value, str):
            add(field=field, name=as_text(field, value))
        elif type(value) is not int and is_bool(value):
            # By name, so that the server refuses it for a field that is not a switch.
            add(field=field, name="on" if value else "off")
        else:
            add(field=field, code=as_code(field, value))


def fill(settings: Message, given: Mapping[str, Any], chip: str) -> None:
    """For the `Settings` of a chip's own service."""
    checks = _checks(settings.DESCRIPTOR)
    if not given.keys() <= checks.keys():
        name = next(each for each in given if each not in checks)
        raise invalid(name, f"the {chip} has no field {name}", "UNKNOWN_FIELD")
    settings.SetInParent()
    for name, value in given.items():
        setattr(settings, name, checks[name](name, value))


@functools.cache
def _checks(settings: Any) -> dict[str, Check]:
    """Each field's check, from the descriptor of a chip's `Settings`."""
    return {field.name: _check(field) for field in settings.fields}


def _check(field: Any) -> Check:
    if not (enum := field.enum_type):
        return as_flag if field.type == FieldDescriptor.TYPE_BOOL else as_code
    choices: dict[str, int] = {
        short_name(enum.name, each.name): each.number for each in enum.values
    }

    def as_choice(name: str, value: object) -> int:
        if not isinstance(value, str):
            return as_code(name, value)
        if value not in choices:
            raise invalid(name, f"{name} takes {', '.join(choices)}, not {value!r}")
        return choices[value]

    return as_choice
