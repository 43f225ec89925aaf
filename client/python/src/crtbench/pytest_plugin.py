"""Fixtures that pytest finds once this package is installed."""

from collections.abc import Iterator
from pathlib import Path

import pytest

from . import Bench, connect
from .testing import simulated_server


@pytest.fixture
def sim_config() -> Path | None:
    """Override this with a station's own file, to simulate its devices, defaults and limits."""
    return None


@pytest.fixture
def sim_url(sim_config: Path | None) -> Iterator[str]:
    """The URL of a fresh simulated bench, with every device initialized."""
    with simulated_server(sim_config) as url:
        yield url


@pytest.fixture
def sim_bench(sim_url: str) -> Iterator[Bench]:
    """A connection to that bench."""
    with connect(sim_url) as bench:
        yield bench
