"""A thin client for a crtbench server.

    with crtbench.connect("http://127.0.0.1:50051") as bench:
        bench.stv6888("deflection").set(v_size=70)

Every call but a stream has a deadline. Every write has a request id, so one whose reply is lost is
repeated until that deadline, and is still carried out only once. Replies are the messages of
`crtbench.v1`. `crtbench.aio` has the same API for asyncio.
"""

from . import aio, errors, v1
from ._bench import Bench
from ._chips import An5163k, Cxa1870s, Stv2162, Stv2216, Stv6888
from ._connect import connect
from ._device import AnyDevice, Device
from ._eeprom import Eeprom
from ._events import Disconnected
from ._procedure import Procedure
from ._prompts import Prompts
from ._results import Results
from ._run import Run
from ._unit import Unit
from ._watch import Watch
from .errors import Error

__all__ = [
    "An5163k",
    "AnyDevice",
    "Bench",
    "Cxa1870s",
    "Device",
    "Disconnected",
    "Eeprom",
    "Error",
    "Procedure",
    "Prompts",
    "Results",
    "Run",
    "Stv2162",
    "Stv2216",
    "Stv6888",
    "Unit",
    "Watch",
    "aio",
    "connect",
    "errors",
    "v1",
]
