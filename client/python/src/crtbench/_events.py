"""What a watch gives."""

from dataclasses import dataclass

from . import v1
from .errors import Error


@dataclass(frozen=True)
class Disconnected:
    """The connection is lost, so what is known may be out of date. A snapshot follows it."""

    error: Error


Event = v1.Snapshot | v1.Change | Disconnected
