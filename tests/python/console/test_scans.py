"""On the Station view, a scan or an answer is taken whole and for what it is, or not at all."""

import pytest
from playwright.sync_api import expect

import crtbench

from .page import ASKS, Keys, answer, begin, button, finish, open_page, verdict

TWO_READINGS = """
name = "asks"
device = [{ name = "video", chip = "stv2216" }]
[[step]]
do = "start"
[[step]]
do = "measure"
instrument = "ruler"
limits = { height = { low = 228, high = 232 }, width = { low = 298, high = 302 } }
"""


def serials(bench):
    return [each.unit for each in bench.records() if each.action == "run_begin"]


def reach_the_reading(page):
    answer(page, "Done", "\n")
    answer(page, "Yes", "y\n")
    expect(button(page, "Enter")).to_be_enabled()


@pytest.mark.parametrize("scan", ["ASKS", "*ASKS*", "]C0asks"])
def test_a_models_bar_code_is_no_serial(station, sim_bench, scan):
    station.keyboard.type(f"monitor\n{scan}\n")
    expect(station.get_by_label("Model")).to_have_value("asks")
    assert serials(sim_bench) == []


def test_nor_is_that_of_a_new_or_a_retired_model(station, sim_bench, asks_file):
    model = station.get_by_label("Model")
    sim_bench.retire_model("asks", "superseded")
    asks_file.write_text(ASKS.replace('"asks"', '"newer"'))
    sim_bench.import_model(asks_file)
    expect(model).to_contain_text("newer")
    station.keyboard.type("newer\n")
    expect(model).to_have_value("newer")
    station.keyboard.type("asks\n")
    expect(station.locator("#message.bad")).to_contain_text("retired")
    expect(model).to_have_value("")
    assert serials(sim_bench) == []


def test_another_windows_model_does_not_become_this_ones(station, sim_url):
    station.keyboard.type("asks\n")
    other = open_page(station.context.new_page(), sim_url)
    expect(other.get_by_label("Model")).to_have_value("asks")
    other.get_by_label("Model").select_option("monitor")
    other.close()
    station.reload()
    expect(station.get_by_label("Model")).to_have_value("asks")


def test_a_scan_that_is_too_long_is_not_cut_down_to_a_serial(station, sim_bench):
    station.keyboard.type(f"asks\n{'S' * 130}\n")
    expect(station.locator(".cause")).to_contain_text("has 130 characters")
    sim_bench.stop_all()
    button(station, "Bench").click()
    station.get_by_label("Serial number", exact=True).press_sequentially(f"{'S' * 131}\n")
    expect(station.locator("#message.bad")).to_contain_text("has 131 characters")


def test_a_reading_that_comes_after_a_stop_does_not_switch_the_set_on(station, sim_bench):
    begin(station)
    reach_the_reading(station)
    sim_bench.stop_all()
    expect(verdict(station)).to_have_text("ABORTEDSN-1")
    for late in ["300.5", "yes", "1042"]:
        station.keyboard.type(f"{late}\n")
        expect(station.locator("#message.bad")).to_contain_text(f"“{late}” looks like an answer")
    assert serials(sim_bench) == ["SN-1"]
    station.keyboard.type("1042\n")
    expect(station.locator("#run-title")).to_contain_text("1042 through asks")


def test_the_last_reading_sent_twice_starts_nothing_but_a_serial_of_digits_does(station):
    begin(station)
    finish(station)
    expect(verdict(station)).to_have_text("PASSSN-1")
    station.keyboard.type("300\n")
    expect(station.locator("#message.bad")).to_contain_text("looks like an answer")
    station.keyboard.type("1043\n")
    expect(station.locator("#run-title")).to_contain_text("1043 through asks")


def test_the_sets_own_serial_is_no_reading(station):
    begin(station, "300")
    finish(station, "300")
    expect(station.locator(".complaint")).to_contain_text("“300” is the set's serial")
    station.keyboard.type("0300\n")
    expect(verdict(station)).to_have_text("PASS300")


@pytest.mark.parametrize(("kind", "scan"), [('"yes"', "yes"), ('"number", low = 1', "2")])
def test_a_double_scan_does_not_answer_two_questions(station, sim_bench, asks_file, kind, scan):
    steps = [
        f'{{ do = "ask", name = "{name}", text = "{name}?", answer = {kind} }}' for name in "ab"
    ]
    asks_file.write_text(f"{ASKS.split('step =')[0]}step = [{', '.join(steps)}]")
    sim_bench.import_model(asks_file)
    station.keyboard.type("asks\nSN-1\n")
    expect(button(station, "Cannot do it")).to_be_enabled()
    keys = Keys(station)
    keys.burst(f"{scan}\n")
    expect(station.locator(".asked")).to_contain_text("b?")
    keys.scan(f"{scan}\n")
    expect(station.locator(".complaint")).to_contain_text("too soon")
    keys.pause()
    keys.scan(f"{scan}\n")
    expect(verdict(station)).to_have_text("PASSSN-1")


def test_the_end_of_a_scan_is_no_serial_if_the_run_ends_in_its_middle(station, sim_bench):
    begin(station)
    answer(station, "Done", "\n")
    expect(button(station, "Yes")).to_be_enabled()
    keys = Keys(station)
    keys.burst("S")
    sim_bench.stop_all()
    expect(verdict(station)).to_have_text("ABORTEDSN-1")
    keys.scan("N-2\n")
    expect(station.locator("#message.bad")).to_contain_text("“SN-2” was not sent")
    assert serials(sim_bench) == ["SN-1"]


def test_an_answer_to_a_watched_run_is_no_serial(station, sim_bench):
    station.keyboard.type("asks\n")
    with sim_bench.start_run("asks", "SN-1") as run:
        button(station, f"Watch SN-1 (run {run.id})").click()
        reach_the_reading(station)
        button(station, "New shift").focus()
        station.keyboard.type("300\n")
        expect(verdict(station)).to_have_text("PASSSN-1")


def test_a_lost_request_does_not_adopt_the_run_of_a_shorter_serial(station, sim_bench):
    with sim_bench.start_run("asks", "SN-1"):
        station.route("**/StartRun", lambda route: route.abort(), times=1)
        station.keyboard.type("asks\nSN-10\n")
        expect(verdict(station)).to_have_text("NOT STARTEDSN-10")


@pytest.mark.parametrize("touched", ["Abort", "Cannot do it", "New shift", "the header"])
def test_enter_still_says_done_after_a_touch_elsewhere(station, touched):
    begin(station)
    if touched == "the header":
        station.locator("#link").click()
    else:
        button(station, touched).click()
        button(station, "Cancel").click()
    expect(button(station, "Done")).to_be_focused()


@pytest.mark.parametrize("name", ["Abort", "Cannot do it"])
def test_a_dialog_does_not_outlast_its_run(station, sim_bench, name):
    begin(station)
    button(station, name).click()
    sim_bench.stop_all()
    expect(station.get_by_role("dialog")).to_have_count(0)
    expect(station.get_by_label("Serial number to run")).to_be_focused()


def test_several_readings_each_go_into_their_own_box(tab, server, asks_file):
    server.configure("""
        bus = [{ name = "main", sim = true }]
        device = [{ name = "video", chip = "stv2216", bus = "main" }]
        meter = [{ name = "ruler", kind = "manual" }]
    """)
    asks_file.write_text(TWO_READINGS)
    with crtbench.connect(server.start()) as bench:
        bench.import_model(asks_file)
    open_page(tab, server.url).keyboard.type("SN-1\n")
    answer(tab, "Enter", "230\n")
    tab.locator(".asked").click()
    tab.keyboard.type("300\n")
    expect(verdict(tab)).to_have_text("PASSSN-1")
