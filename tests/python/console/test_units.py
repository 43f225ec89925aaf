"""Units on the bench: their chips, measurements, findings and verdicts."""

import pytest
from playwright.sync_api import expect

import crtbench
from crtbench import v1

from .page import HOSTILE, agree, button, open_page, sets, slider, turn_to


def test_units_the_log_and_undo_show_a_callers_words_as_text(page, sim_bench, device):
    sim_bench.stop_all()
    expect(page.get_by_role("tab", name="an5163k")).to_contain_text("stopped")
    scan(page, HOSTILE)
    expect(page.locator("#unit-serial")).to_have_text(HOSTILE)
    button(page, "Initialize").click()
    expect(page.locator("#device-name")).to_contain_text("stopped")
    seq = device.with_reason(HOSTILE).set(keyst=9).record.seq
    device.set(pcc=9)

    page.get_by_role("tab", name="Log").click()
    page.get_by_label("Field", exact=True).fill("keyst")
    page.get_by_role("textbox", name="Unit").fill(HOSTILE)
    page.keyboard.press("Enter")
    expect(page.locator("#records tbody tr")).to_have_count(2)
    expect(page.locator("#records")).to_contain_text(f"keyst 64 → 9; {HOSTILE}")
    expect(page.locator("img")).to_have_count(0)
    button(page, f"Undo from record {seq}").click()
    page.locator("#question-yes").click()
    expect(page.locator("#message")).to_contain_text("pcc 9 → 64, keyst 9 → 64")
    button(page, "Pass").click()
    agree(page)
    expect(page.get_by_label("Serial number", exact=True)).to_be_focused()
    assert sim_bench.unit(HOSTILE).report().visits[0].verdict == v1.VERDICT_PASS


def test_findings_are_shown_as_they_come_and_mark_an_engineers_pass(tab, strict_url, strict_bench):
    tab.goto(strict_url)
    expect(tab.locator("#link")).to_have_text("Live")
    unit, record = strict_bench.unit("SN-1", "video"), tab.locator("#unit-record")
    unit.begin()
    expect(record).to_contain_text("video was never initialized")
    strict_bench.device("video").initialize()
    expect(record).to_be_empty()
    unit.measure("width", 303.22356623155866, "mm", low=298, high=302)
    finding = "width is 303.2 mm, above its limit of 302"
    expect(record).to_contain_text(finding)

    button(tab, "Pass").click()
    expect(tab.locator("#question-text")).to_contain_text(finding)
    agree(tab)
    expect(tab.locator("#question-title")).to_have_text("This pass needs a reason")
    agree(tab, "a concession")
    expect(record).to_contain_text(f"SN-1: pass WITH FINDINGS{finding}")
    assert unit.history()[-1].reason == "a concession"
    tab.get_by_role("tab", name="Log").click()
    expect(tab.locator("#records")).to_contain_text(f"verdict pass WITH FINDINGS; {finding}")
    expect(tab.locator("#records")).not_to_contain_text("303.22")


def scan(page, serial):
    page.get_by_label("Serial number", exact=True).fill(serial)
    page.keyboard.press("Enter")


def test_a_unit_covers_every_chip_and_a_running_one_is_stopped_only_if_asked(page, sim_bench):
    scan(page, "SN-1")
    expect(page.get_by_role("dialog")).to_contain_text("Stop an5163k?")
    button(page, "Cancel").click()
    assert [each.action for each in sim_bench.records()] == ["initialize"] * 5
    scan(page, "SN-1")
    agree(page)
    expect(page.locator("#unit-cover")).to_have_text("All 5 chips")
    button(page, "Initialize all 5").click()
    expect(page.locator("#unit-findings")).to_have_text("No findings")
    assert len({each.chip for each in sim_bench.unit("SN-1").report().values}) == 5


@pytest.mark.parametrize("line_feed", ["Enter", "Control+j"])
def test_a_scanners_cr_lf_is_one_enter(page, keys, line_feed):
    page.get_by_label("Serial number", exact=True).focus()
    keys.burst("SN-1\n")
    expect(page.get_by_role("dialog")).to_contain_text("Stop an5163k?")
    page.evaluate("() => addEventListener('keydown', (key) => (window.last = key), true)")
    page.keyboard.press(line_feed)
    keys.pause()
    assert page.evaluate("last.defaultPrevented")
    agree(page)
    expect(page.locator("#unit-serial")).to_have_text("SN-1")


def test_a_double_scan_begins_one_unit(page, keys, sim_bench):
    sim_bench.stop_all()
    expect(page.get_by_role("tab", name="an5163k")).to_contain_text("stopped")
    delayed = []
    page.route("**/Begin", lambda route: delayed.append(route))
    page.get_by_label("Serial number", exact=True).focus()
    keys.scan("SN-1\n")
    keys.scan("SN-1\n")
    expect(page.locator("#message.bad")).to_contain_text("“SN-1” was not sent")
    (only,) = delayed
    only.continue_()
    expect(page.locator("#unit-serial")).to_have_text("SN-1")


def test_what_was_asked_of_one_unit_is_not_done_to_the_next(page, sim_bench, device):
    first = sim_bench.unit("SN-1", device)
    first.begin()
    device.initialize()
    expect(page.locator("#unit-serial")).to_have_text("SN-1")
    button(page, "Raise B+ voltage (b_ref)").click()
    expect(page.get_by_role("dialog")).to_be_visible()
    first.end("abort")
    sim_bench.unit("SN-2", device).begin()
    expect(page.get_by_role("dialog")).to_have_count(0)
    expect(page.locator("#message.bad")).to_contain_text("no longer applies")
    assert sets(sim_bench) == []


def test_a_chip_is_left_out_only_on_purpose_and_that_stays_in_view(page, sim_bench):
    button(page, "All 5 chips").click()
    page.get_by_role("checkbox", name="an5163k").uncheck()
    page.reload()
    expect(button(page, "4 of 5 chips")).to_be_visible()
    scan(page, "SN-1")
    expect(page.get_by_role("tab", name="stv2216")).to_contain_text("Unit SN-1")
    expect(page.locator("#unit-cover")).to_have_text("4 of 5 chips")
    assert [each.name for each in sim_bench.devices() if not each.unit] == ["an5163k"]
    button(page, "Pass").click()
    expect(page.get_by_role("dialog")).to_contain_text("Left out of the report: an5163k")


def test_an_eeprom_with_a_bus_to_itself_gets_the_unit_too(tab, server):
    server.configure("""
        bus = [{ name = "main", sim = true }, { name = "ddc", sim = true }]
        device = [{ name = "video", chip = "stv2216", bus = "main" }]
        eeprom = [{ name = "edid", part = "24c02", bus = "ddc" }]
    """)
    page = open_page(tab, server.start())
    expect(button(page, "All 2 chips")).to_be_visible()
    scan(page, "SN-1")
    expect(page.locator("#unit-serial")).to_have_text("SN-1")
    with crtbench.connect(server.url) as bench:
        assert [each.unit for each in bench.eeproms()] == ["SN-1"]


def test_a_measurement_is_entered_and_pass_shows_the_findings_first(page, sim_bench, device):
    unit, form = sim_bench.unit("SN-1", device), page.locator("#measure")
    unit.begin()
    device.initialize()
    turn_to(page, "Unit")
    typed = {"Measurement": "height", "In": "mm", "Low limit": "228", "High limit": "232"}
    for label, text in typed.items():
        form.get_by_label(label, exact=True).fill(text)
    for unclear in ["233,5", "0x10", "1e999", "2 33"]:
        form.get_by_label("Value").fill(unclear)
        page.keyboard.press("Enter")
        expect(page.locator("#message.bad")).to_contain_text(f"“{unclear}” is not a number")
    form.get_by_label("Value").fill("232.004")
    page.keyboard.press("Enter")
    expect(page.locator("#measurements tbody tr")).to_have_text(["height232.004 mm high228 to 232"])
    form.get_by_label("Measurement").fill("width")
    expect(form.get_by_label("High limit")).to_have_value("")

    button(page, "Pass").click()
    expect(page.get_by_role("dialog")).to_contain_text("height is 232.004 mm, above its limit")
    button(page, "Cancel").click()
    assert device.info().unit == "SN-1"
    button(page, "Fail").click()
    agree(page, "too tall")
    expect(page.locator("#unit-record")).to_contain_text("SN-1: fail")
    assert (unit.report().verdict, unit.history()[-1].reason) == (v1.VERDICT_FAIL, "too tall")


def test_a_warning_stands_out_and_stays_until_the_set_is_stopped(page, sim_bench, device):
    sim_bench.unit("SN-1", device).begin()
    device.initialize()
    device.start()
    button(page, "Pass").click()
    expect(page.get_by_role("dialog")).to_contain_text("Still running: stv6888")
    agree(page)
    warnings = page.locator("#warnings")
    expect(warnings).to_have_text(
        "Warning, stv6888: it is still running; stop it before the set is touched"
    )
    expect(page.locator("#warning-bar")).to_have_css("background-color", "rgb(240, 180, 73)")
    slider(page, "v_size").press("End")
    expect(page.locator("#message")).to_contain_text("sent 07 7f")
    button(page, "Results").click()
    expect(warnings).to_be_in_viewport(ratio=1)
    button(page, "Stop all").click()
    expect(warnings).to_contain_text("the deflection and the high voltage are still on")
    expect(warnings).not_to_contain_text("stv6888")
    button(page, "Dismiss").click()
    expect(warnings).to_be_empty()
