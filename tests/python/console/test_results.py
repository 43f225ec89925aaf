"""The Results view."""

import re
import time
from contextlib import ExitStack

import pytest
from manual_reader import postgres
from playwright.sync_api import expect
from servers import Server

import crtbench
from crtbench import v1

from .page import HOSTILE, button, download, open_page, take_asks


def tile(page, name):
    return page.locator(".tiles li", has_text=name).locator("b")


def serials(page):
    return page.locator("#results-units tbody td:first-child")


def test_yield_failures_charts_and_units_agree_with_what_was_run(
    tab, sim_url, sim_bench, asks_file
):
    sim_bench.import_model(asks_file)
    page = open_page(tab, f"{sim_url}/#/results")
    expect(page.locator("#results-units")).to_have_text("No unit matches.")
    for serial, width in [("A", 299), ("B", 303), ("C", 301), ("B", 300), (HOSTILE, 304)]:
        take_asks(sim_bench, serial, width)
    take_asks(sim_bench, "E", 300, is_pure=False)

    expect(serials(page)).to_have_text(["E", HOSTILE, "B", "C", "A"])
    for name, figure in {"Units judged": "5", "First-pass": "40.0 %", "Final": "60.0 %"}.items():
        expect(tile(page, name)).to_have_text(figure)
    expect(page.locator("#results-failures tbody tr")).to_have_text(["askswidth 2", "askspurity 1"])
    readings = page.locator("#results-readings")
    expect(readings).to_contain_text("4 units · mean 301 · deviation 2.2")
    expect(readings.locator("circle")).to_have_text(
        [re.compile(f"^{each}") for each in ["A: 299", "C: 301", "B: 300", "<img"]]
    )
    expect(readings.locator("circle.bad")).to_have_count(1)
    high, low = sorted(float(each.get_attribute("y1")) for each in readings.locator(".limit").all())
    heights = [float(each.get_attribute("cy")) for each in readings.locator("circle").all()]
    assert [298 + 4 * (low - each) / (low - high) for each in heights] == pytest.approx(
        [299, 301, 300, 304]
    )

    page.get_by_label("Verdict").select_option("fail")
    expect(serials(page)).to_have_text(["E", HOSTILE])
    button(page, f"Report of {HOSTILE}").click()
    expect(page.frame_locator("#report").get_by_role("heading", level=1)).to_have_text(
        f"Unit {HOSTILE}"
    )
    assert download(page, "Save")[1].startswith(b"<!DOCTYPE html>")
    button(page, "Close").click()
    page.locator("#results-model").select_option("by hand")
    expect(tile(page, "Units judged")).to_have_text("0")


def adjust(bench, serial, height):
    device = bench.stv2216("stv2216")
    with bench.unit(serial, device) as unit:
        device.initialize(v_amplitude=height)
        unit.measure("height", 200 + height, "mm")
        unit.verdict = "pass"


def chart_height(page):
    page.get_by_label("Chip").select_option("stv2216")
    page.get_by_role("combobox", name="Control").select_option("v_amplitude")
    return page.locator("#results-spread circle")


def test_a_control_is_charted_and_the_list_has_pages(tab, sim_url, sim_bench):
    for number in range(21):
        adjust(sim_bench, f"SN-{number}", 20 + number)
    page = open_page(tab, f"{sim_url}/#/results")
    expect(chart_height(page).last).to_contain_text("to 40")
    expect(serials(page)).to_have_count(20)
    button(page, "Older").click()
    expect(serials(page)).to_have_text(["SN-0"])


def test_a_line_is_shown_whole_or_station_by_station(tab, tmp_path):
    with postgres() as (port, _), ExitStack() as cleanup:
        for name, height in [("st1", 20), ("st2", 40)]:
            (tmp_path / name).mkdir()
            server = Server(tmp_path / name)
            server.configure(f"""
                station = "{name}"
                line.url = "postgres://admin@127.0.0.1:{port}/postgres"
                bus = [{{ name = "main", sim = true }}]
                device = [{{ name = "stv2216", chip = "stv2216", bus = "main" }}]
            """)
            server.start()
            cleanup.callback(server.kill)
            with crtbench.connect(server.url) as bench:
                adjust(bench, f"SN-{name}", height)
                for _ in range(300):
                    status = bench.line_status()
                    if (status.state, status.backlog) == (v1.LINE_STATE_ONLINE, 0):
                        break
                    time.sleep(0.1)
        page = open_page(tab, f"{server.url}/#/results")
        expect(serials(page)).to_have_text(["SN-st2", "SN-st1"])
        expect(page.locator("#results-readings .key")).to_have_text(["station st1", "station st2"])
        expect(chart_height(page)).to_contain_text(["mean 20", "mean 40"])
        page.locator("#results-station").select_option("station st1")
        expect(serials(page)).to_have_text(["SN-st1"])
        expect(tile(page, "Units judged")).to_have_text("1")
        expect(page.locator("#results-spread circle")).to_contain_text(["mean 20"])
        expect(page.locator("#results-spread circle")).to_have_count(1)
