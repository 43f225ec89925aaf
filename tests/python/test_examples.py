"""What the docs tell a newcomer to run."""

import json
import os
import re
import subprocess
import sys
import urllib.request

import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from crtbench import errors, v1


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def test_the_readme(root, sim_url, sim_bench):
    text = (root / "client/python/README.md").read_text()
    script = re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0]
    result = run(sys.executable, "-c", script.replace("http://127.0.0.1:50051", sim_url))
    assert "set ['0142', '0746']" in result.stdout, result.stderr
    assert sim_bench.unit("SN-1042").report().visits[0].verdict == v1.VERDICT_PASS


def test_openhtf(root, sim_url, sim_bench):
    example = root / "client/python/examples/openhtf_station.py"
    assert "PASS" in run(sys.executable, example, "SN-6").stdout
    result = run(sys.executable, example, "SN-7", env=os.environ | {"CRTBENCH_SERVER": sim_url})
    report = sim_bench.unit("SN-7").report()
    assert (result.returncode, report.visits[0].verdict) == (0, v1.VERDICT_PASS)
    assert report.values[0].settings["v_size"] == 70


def run_openhtf(root, url, script):
    """Runs a script that has the example as `station`."""
    script = f"import time, crtbench, openhtf_station as station\n{script}"
    variables = {"CRTBENCH_SERVER": url, "PYTHONPATH": str(root / "client/python/examples")}
    return run(sys.executable, "-B", "-c", script, env=os.environ | variables)


def test_openhtf_begins_no_unit_without_a_serial(root, sim_url, sim_bench):
    result = run_openhtf(root, sim_url, "station.main(None)")
    assert "serial takes text, not None" in result.stdout + result.stderr
    assert not any(record.unit or record.action == "start" for record in sim_bench.records())


@pytest.mark.parametrize(
    ("status", "verdict"),
    [
        pytest.param("time.sleep(600)", v1.VERDICT_ABORT, id="timeout"),
        pytest.param("1 / 0", v1.VERDICT_ABORT, id="exception"),
        pytest.param("crtbench.stv6888.v1.Status()", v1.VERDICT_FAIL, id="no lock"),
    ],
)
def test_openhtf_stops_and_ends_a_unit_whose_phase_goes_wrong_and_takes_the_next(
    root, sim_url, sim_bench, status, verdict
):
    script = f"""
crtbench.Stv6888.read_status = lambda _: {status}
station.set_height.options.timeout_s = 5
assert not station.main("SN-1")
del crtbench.Stv6888.read_status
station.set_height.options.timeout_s = 60
assert station.main("SN-2")
"""
    result = run_openhtf(root, sim_url, script)
    assert result.returncode == 0, result.stdout + result.stderr
    for serial, expected in [("SN-1", verdict), ("SN-2", v1.VERDICT_PASS)]:
        unit = sim_bench.unit(serial)
        assert unit.report().visits[0].verdict == expected
        assert [record.action for record in unit.history()][-2:] == ["stop", "unit_end"]


def test_node(root, sim_url):
    result = run("node", root / "client/node/example.js", sim_url.removeprefix("http://"))
    assert result.stdout == "record 6: 0746 WRITE_OUTCOME_ACKED\n", result.stderr


def test_a_type_checker_knows_each_chips_keywords(tmp_path):
    script = "import crtbench\ncrtbench.connect().stv6888('d').set(v_size=1, v_sise=2, h_pos='x')"
    faults = run("mypy", "-c", script, cwd=tmp_path).stdout
    assert ('"v_sise"' in faults, '"h_pos"' in faults, "Found 2" in faults) == (True, True, True)


@pytest.mark.parametrize(("change", "is_sound"), [("", True), ("0747", False)])
def test_the_offline_checker(root, cli, sim_url, sim_bench, tmp_path, change, is_sound):
    sim_bench.stv6888("stv6888").with_reason('é\n"').set(v_size=70)
    export = run(cli, "--server", sim_url, "audit", "export").stdout
    records = [json.loads(line) for line in export.splitlines()]
    records[-1]["writes"][0]["bytes"] = change or records[-1]["writes"][0]["bytes"]
    (tmp_path / "log").write_text("".join(json.dumps(each) + "\n" for each in records))
    result = run(sys.executable, root / "tools/check_export.py", tmp_path / "log")
    assert (result.returncode == 0) == is_sound, result.stdout + result.stderr


def test_prometheus_can_read_the_metrics(sim_url, sim_bench):
    device = sim_bench.stv6888("stv6888")
    device.inject(nack=v1.BusFault(count=2))
    device.set(v_size=70)
    slow = sim_bench.stv2216("stv2216")
    slow.inject(timeout=v1.BusFault(count=1, delay={"seconds": 1}))
    with pytest.raises(errors.NoAnswer):
        slow.with_timeout(0.3).set(hue=1)
    slow.read_status()
    device.inject(trip=True)
    device.read_status()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"{sim_url}/metrics") as page:
        families = list(text_string_to_metric_families(page.read().decode()))
    found = {
        (sample.name.removeprefix("crtbench_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }
    assert found["requests_total", "crtbench.stv6888.v1.Stv6888Service/Set", "Ok"] == 1
    assert found["requests_total", "crtbench.stv2216.v1.Stv2216Service/Set", "Cancelled"] >= 1
    assert found["bus_errors_total", "sim-2", "nack"] == found["bus_retries_total", "sim-2"] == 2
    assert found["trips_total", "stv6888"] == found["device_state", "stv6888", "tripped"] == 1
    assert found["device_state", "stv6888", "stopped"] == found["queue_depth", "stv2216"] == 0
    assert found["log_sync_seconds_count",] >= 6
