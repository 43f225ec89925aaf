"""The API of `crtbench`, for asyncio.

    async with crtbench.aio.connect("http://127.0.0.1:50051") as bench:
        await bench.stv6888("deflection").set(v_size=70)

A task that is cancelled inside a lease, a unit or a run stops the set before the CancelledError
goes on. A bench belongs to the event loop on which it was connected.
"""

from crtbench import errors, v1
from crtbench._events import Disconnected
from crtbench.errors import Error

from ._bench import Bench
from ._chips import An5163k, Cxa1870s, Stv2162, Stv2216, Stv6888
from ._connect import connect
from ._device import AnyDevice, Device
from ._eeprom import Eeprom
from ._procedure import Procedure
from ._prompts import Prompts
from ._results import Results
from ._run import Run
from ._tasks import Opening
from ._unit import Unit
from ._watch import Watch

__all__ = [
    "An5163k",
    "AnyDevice",
    "Bench",
    "Cxa1870s",
    "Device",
    "Disconnected",
    "Eeprom",
    "Error",
    "Opening",
    "Procedure",
    "Prompts",
    "Results",
    "Run",
    "Stv2162",
    "Stv2216",
    "Stv6888",
    "Unit",
    "Watch",
    "connect",
    "errors",
    "v1",
]
