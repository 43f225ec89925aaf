"""An OpenHTF test that sets a monitor's height: `python openhtf_station.py SERIAL`.

It uses the bench at CRTBENCH_SERVER, or else starts a simulated one.
"""

import os
import sys
from contextlib import ExitStack

import openhtf as htf
from openhtf.output.callbacks import console_summary

import crtbench
from crtbench.testing import simulated_server


class BenchPlug(htf.plugs.BasePlug):
    """Holds the deflection chip for the whole test, and leaves it stopped."""

    def __init__(self) -> None:
        super().__init__()
        with ExitStack() as stack:
            url = (
                None if "CRTBENCH_SERVER" in os.environ else stack.enter_context(simulated_server())
            )
            self.bench = stack.enter_context(crtbench.connect(url))
            self.deflection = stack.enter_context(self.bench.stv6888("stv6888").lease(5, "OpenHTF"))
            stack.callback(self.deflection.stop)
            self._resources = stack.pop_all()

    def tearDown(self) -> None:
        self._resources.close()


@htf.plug(station=BenchPlug)
@htf.measures(htf.Measurement("h_locked").equals(True), htf.Measurement("v_size").in_range(60, 80))
def set_height(test: htf.TestApi, station: BenchPlug) -> None:
    deflection = station.deflection
    with station.bench.unit(str(test.dut_id), deflection) as unit:
        deflection.initialize()
        deflection.start()
        deflection.set(v_size=70)
        test.measurements.h_locked = deflection.read_status().h_locked
        test.measurements.v_size = deflection.get().v_size
        deflection.stop()
        outcomes = {test.get_measurement_strict(name).outcome for name in ("h_locked", "v_size")}
        unit.verdict = "pass" if outcomes == {htf.core.measurements.Outcome.PASS} else "fail"


def main(serial: str) -> bool:
    test = htf.Test(set_height)
    test.add_output_callbacks(console_summary.ConsoleSummary())
    return bool(test.execute(test_start=lambda: serial))


if __name__ == "__main__":
    sys.exit(0 if main(sys.argv[1]) else 1)
