"""Makes each enum value print as its name, such as `running`. It is still an int."""

from collections.abc import Callable
from typing import Any

from google.protobuf.descriptor import EnumDescriptor
from google.protobuf.internal.enum_type_wrapper import EnumTypeWrapper
from google.protobuf.message import Message

#: Each enum's values by number, under the enum's full name.
_values: dict[str, dict[int, "EnumValue"]] = {}


class EnumValue(int):
    """`str` gives the name that the command prints, and `repr` the name of the constant."""

    _constant: str
    _name: str

    def __str__(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return self._constant

    def __format__(self, spec: str) -> str:
        """A format that only a number can have, such as `d` or `02x`, gives the number."""
        is_for_number = spec.startswith(("0", "+", "#")) or spec.endswith(tuple("bcdoxXneEfFgG%"))
        return format(int(self) if is_for_number else self._name, spec)

    def __copy__(self) -> "EnumValue":
        return self

    def __deepcopy__(self, _: object) -> "EnumValue":
        return self

    def __reduce__(self) -> tuple[type[int], tuple[int]]:
        return int, (int(self),)


def short_name(enum: str, constant: str) -> str:
    """A constant's name less its enum's: DEVICE_STATE_RUNNING of DeviceState is `running`."""
    words = sum(letter.isupper() for letter in enum)
    return constant.split("_", words)[-1].lower()


def print_by_name(package: dict[str, Any]) -> None:
    """Changes the constants and the messages of a generated package, given its `globals()`."""
    for member in list(package.values()):
        if isinstance(member, EnumTypeWrapper):
            package.update({repr(each): each for each in _values_of(member.DESCRIPTOR).values()})
        elif isinstance(member, type) and issubclass(member, Message):
            _name_fields(member)


def _values_of(enum: EnumDescriptor) -> dict[int, EnumValue]:
    if enum.full_name not in _values:
        values = _values[enum.full_name] = {}
        for each in enum.values:
            value = values[each.number] = EnumValue(each.number)
            value._constant, value._name = each.name, short_name(enum.name, each.name)
    return _values[enum.full_name]


def _name_fields(kind: Any) -> None:
    enums = {
        each.name: _values_of(each.enum_type) for each in kind.DESCRIPTOR.fields if each.enum_type
    }
    if not enums:
        return
    read: Callable[[Message, str], Any] = kind.__getattribute__

    def read_named(message: Message, name: str) -> Any:
        value = read(message, name)
        # A value that is newer than this package stays a plain number.
        return enums[name].get(value, value) if name in enums and type(value) is int else value

    # protobuf looks a field up before any property, so a property would never be read.
    kind.__getattribute__ = read_named
