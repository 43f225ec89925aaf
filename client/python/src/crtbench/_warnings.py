"""Warnings to the package's caller."""

import logging
import warnings
from collections.abc import Iterable

from .errors import IncompleteWarning


def warn_of_caveats(caveats: Iterable[str]) -> None:
    for caveat in caveats:
        warnings.warn(caveat, IncompleteWarning, stacklevel=3)


def warn_only(message: str, kind: type[Warning] = UserWarning) -> None:
    """Where warnings are errors, one would hide a block's exception, or that a unit was ended."""
    try:
        warnings.warn(message, kind, stacklevel=3)
    except Warning:
        logging.getLogger("crtbench").warning(message)
