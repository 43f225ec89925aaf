"""Lists, yield and documents, from Python; and the page, as Chromium prints it."""

import re
from datetime import datetime, timedelta
from xml.etree import ElementTree

import pytest

from crtbench import errors, v1

HOSTILE = "A<img src=x onerror=alert(1)>&\"'"


def judge(bench, serial, height, verdict):
    with bench.unit(serial, "stv6888") as unit:
        bench.stv6888("stv6888").initialize(v_size=70)
        unit.measure("height", height, "mm", low=228, high=236)
        unit.verdict = verdict


def test_units_are_listed_counted_and_charted(sim_bench):
    for serial, height, verdict in [("A", 229, "pass"), ("B", 231, "fail"), ("C", 233, "pass")]:
        judge(sim_bench, serial, height, verdict)
    results = sim_bench.results(by_hand=True, since=datetime.now() - timedelta(hours=1))
    assert [unit.serial for unit in results.units(limit=2)] == ["C", "B"]
    assert [unit.serial for unit in results.units(verdict="pass")] == ["C", "A"]
    reply = results.yields()
    assert (reply.total.units, reply.total.passed) == (3, 2)
    # The mean is 231 and the deviation is 2.
    assert reply.measurements[0].cpk == pytest.approx(0.5)
    assert reply.measurements[0].cpk_note == v1.CPK_NOTE_FEW_VALUES
    assert [each.measurement.value for each in results.readings("height")] == [229, 231, 233]
    assert sim_bench.results(model="m17").units() == []


def test_a_wrong_argument_is_named(sim_bench):
    for call, cause in [
        (lambda: sim_bench.results(since="today"), "since"),
        (lambda: sim_bench.results().units(verdict="passed"), "pass, fail, abort or none"),
        (lambda: sim_bench.results().units(limit=0), "limit"),
        (lambda: sim_bench.unit("A").render("pdf"), "html or junit"),
    ]:
        with pytest.raises(errors.BadRequest, match=cause):
            call()


def test_a_callers_text_stays_text_in_both_documents(sim_bench, tab):
    with sim_bench.unit(HOSTILE, "stv6888") as unit:
        sim_bench.stv6888("stv6888").initialize()
        unit.measure(HOSTILE, 2, "</td>", high=1)
        unit.verdict = "fail"
    suites = ElementTree.fromstring(unit.render("junit").encode())
    assert (suites.get("name"), suites.get("failures")) == (HOSTILE, "2")
    assert [case.get("name") for case in suites.iter("testcase")] == ["verdict", HOSTILE]
    tab.set_content(unit.render("html"))
    assert tab.locator("h1").inner_text() == f"Unit {HOSTILE}"
    assert tab.locator("img, script").count() == 0
    assert tab.get_by_role("cell", name="2 </td>").count() == 1


def test_a_monitor_with_two_chips_three_modes_and_forty_measurements_is_one_a4_page(sim_bench, tab):
    deflection, video = sim_bench.stv6888("stv6888"), sim_bench.stv2162("stv2162")
    with sim_bench.unit("SN-1042", deflection, video) as unit:
        deflection.initialize()
        video.initialize()
        for number in range(4):
            unit.measure(f"supply_{number}", 120.25, "V", low=119, high=121)
        for place, mode in enumerate(["640x480", "800x600", "1024x768"]):
            deflection.select_mode(mode)
            deflection.set(v_size=70 + place, v_pos=60 + place, h_pos=30 + place, pcc=50 + place)
            for number in range(12):
                unit.measure(f"pincushion_{number}", 230.1234, "mm", low=228, high=232)
        unit.verdict = "pass"
    tab.set_content(unit.render("html"))
    pages = re.findall(rb"/MediaBox \[0 0 (\d+)\S* (\d+)", tab.pdf(prefer_css_page_size=True))
    assert pages == [(b"594", b"841")]
