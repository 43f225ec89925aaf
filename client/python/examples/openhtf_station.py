"""An OpenHTF test that sets a monitor's height: `python openhtf_station.py SERIAL`.

It uses the bench at CRTBENCH_SERVER, or else starts a simulated one.
"""

import os
import sys
from contextlib import ExitStack

import openhtf as htf
from openhtf.core.test_record import PhaseOutcome
from openhtf.output.callbacks import console_summary

import crtbench
from crtbench.testing import simulated_server


class BenchPlug(htf.plugs.BasePlug):
    """Holds the deflection chip for the whole test, and leaves it stopped with no unit on it.

    The plug ends the unit, because a phase cannot be relied on to: OpenHTF abandons one that times
    out, so a `with` block in it may never be left.
    """

    def __init__(self) -> None:
        super().__init__()
        with ExitStack() as stack:
            url = (
                None if "CRTBENCH_SERVER" in os.environ else stack.enter_context(simulated_server())
            )
            self.bench = stack.enter_context(crtbench.connect(url))
            self.deflection = stack.enter_context(self.bench.stv6888("stv6888").lease(5, "OpenHTF"))
            self._resources = stack.pop_all()

    def begin(self, serial: str) -> None:
        self.unit = self.bench.unit(serial, self.deflection)
        # This stands unless the test reaches its last phase.
        self.unit.verdict = "abort"
        self._resources.enter_context(self.unit)

    def tearDown(self) -> None:
        with self._resources:
            self.deflection.stop()


@htf.plug(station=BenchPlug)
def begin_unit(test: htf.TestApi, station: BenchPlug) -> None:
    # If nothing has set the DUT's id it is None, which crtbench refuses.
    station.begin(test.dut_id)


@htf.PhaseOptions(timeout_s=90)
@htf.plug(station=BenchPlug)
@htf.measures(htf.Measurement("h_locked").equals(True), htf.Measurement("v_size").in_range(60, 80))
def set_height(test: htf.TestApi, station: BenchPlug) -> None:
    deflection = station.deflection
    deflection.initialize()
    deflection.start()
    deflection.set(v_size=70)
    test.measurements.h_locked = deflection.read_status().h_locked
    test.measurements.v_size = deflection.get().v_size


@htf.plug(station=BenchPlug)
def give_verdict(test: htf.TestApi, station: BenchPlug) -> None:
    outcomes = {phase.outcome for phase in test.test_record.phases}
    station.unit.verdict = "pass" if outcomes <= {PhaseOutcome.PASS, PhaseOutcome.SKIP} else "fail"


def main(serial: str) -> bool:
    test = htf.Test(begin_unit, set_height, give_verdict)
    test.add_output_callbacks(console_summary.ConsoleSummary())
    return bool(test.execute(test_start=lambda: serial))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(f"usage: {sys.argv[0]} SERIAL")
    sys.exit(0 if main(sys.argv[1]) else 1)
