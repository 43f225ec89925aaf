"""Every view on every screen: nothing is cut off or too small, and axe-core finds no fault.

CRTBENCH_AXE names axe-core's axe.min.js. CRTBENCH_SCREENSHOTS names a folder for a picture of each.
"""

import os
import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

import crtbench

from .page import ASKS, answer, button, open_page, upload

SCREENS = {"pi": (800, 480), "landscape": (1024, 768), "portrait": (768, 1024), "desk": (1440, 900)}
# Gives a line for each control that is cut off, or too small for a finger.
FAULTS = """(least) => {
    const faults = [];
    if (document.documentElement.scrollWidth > innerWidth) faults.push("the page is too wide");
    const controls = document.querySelectorAll("button, select, input:not([type=range])");
    for (const control of [...controls].filter((each) => each.checkVisibility())) {
        const target = (control.matches("[type=checkbox]") && control.closest("label")) || control;
        const { width, height, left, right } = target.getBoundingClientRect();
        const name = control.id || control.ariaLabel || control.textContent;
        if (Math.min(width, height) < least - 0.5) faults.push(`${name} is ${width} by ${height}`);
        if (left < 0 || right > innerWidth) faults.push(`${name} is off the screen`);
        if (control.matches("button") && control.scrollWidth > control.clientWidth)
            faults.push(`${name} is too narrow for its text`);
    }
    if (document.body.innerText.includes("`")) faults.push("a backtick is on show");
    return faults;
}"""
AXE = """async () => (await axe.run({ iframes: false })).violations.flatMap(({ id, nodes }) =>
    nodes.map(({ target, failureSummary }) => `${id} at ${target}: ${failureSummary}`))"""


@pytest.fixture(params=SCREENS)
def size(request):
    return request.param


@pytest.fixture
def screen(size):
    width, height = SCREENS[size]
    return {"viewport": {"width": width, "height": height}, "has_touch": size != "desk"}


@pytest.fixture
def press(tab, size):
    """Presses a button or a tab, with a finger wherever there is a touch screen."""

    def press(name, role="button"):
        within = tab.get_by_role("dialog") if tab.get_by_role("dialog").count() else tab
        element = within.get_by_role(role, name=name, exact=True)
        element.click() if size == "desk" else element.tap()

    return press


@pytest.fixture
def check(tab, size):
    if "CRTBENCH_AXE" not in os.environ:
        pytest.skip("CRTBENCH_AXE does not name axe-core")
    axe, faults = Path(os.environ["CRTBENCH_AXE"]).read_text(), []

    def check(name):
        if folder := os.environ.get("CRTBENCH_SCREENSHOTS"):
            tab.screenshot(path=Path(folder, f"{size}-{name}.png"))
        if not tab.evaluate("'axe' in window"):
            tab.evaluate(axe)
        found = tab.evaluate(FAULTS, 30 if size == "desk" else 44) + tab.evaluate(AXE)
        faults.extend(f"{name}: {each}" for each in found)
        stop = "#question-stop" if tab.get_by_role("dialog").count() else "#stop-all"
        assert is_in_clear_view(tab.locator(stop))

    yield check
    assert not faults, "\n".join(faults)


def is_in_clear_view(element):
    """Whether all of it is on the screen, with nothing over it."""
    return element.evaluate("""(element) => {
        const { left, right, top, bottom } = element.getBoundingClientRect();
        const isOwn = (y) => element.contains(document.elementFromPoint((left + right) / 2, y));
        return left >= 0 && right <= innerWidth && isOwn(top + 2) && isOwn(bottom - 2);
    }""")


def font_size(element):
    return element.evaluate("element => parseFloat(getComputedStyle(element).fontSize)")


def test_the_station(tab, sim_url, sim_bench, asks_file, check, press):
    # This chip's Stop leaves the high voltage on, so its verdict comes with a warning.
    asks_file.write_text(ASKS.replace("stv2216", "cxa1870s"))
    sim_bench.import_model(asks_file)
    open_page(tab, sim_url)
    check("idle")
    tab.keyboard.type("asks\nSN-1042\n")
    for name, keys in [("Done", ""), ("Yes", ""), ("Enter", "3059")]:
        expect(button(tab, name)).to_be_enabled()
        for key in [*keys, "Delete"] if keys else []:
            press(key)
        check(f"question-{name.lower()}")
        assert font_size(tab.locator(".asked")) >= 26 and is_in_clear_view(button(tab, name))
        press(name)
    expect(tab.locator(".cause")).to_contain_text("width is 305.0")
    expect(tab.locator("#shift")).to_contain_text("1 failed")
    check("fail")
    assert font_size(tab.locator(".verdict strong")) >= 130
    for part in [".verdict", ".danger", ".cause", "#run-print", "#run-serial", "#shift"]:
        assert is_in_clear_view(tab.locator(part)), part

    press("Results")
    expect(tab.locator("#results-readings circle")).to_have_count(1)
    check("results")
    press("Report of SN-1042")
    expect(button(tab, "Close")).to_be_visible()
    check("report")


@pytest.mark.parametrize("size", ["pi"])
def test_many_readings_and_a_long_serial_hide_no_keypad_and_no_warning(tab, server, asks_file):
    server.configure("""
        bus = [{ name = "main", sim = true }]
        device = [{ name = "video", chip = "cxa1870s", bus = "main" }]
        meter = [{ name = "ruler", kind = "manual" }]
    """)
    limits = ", ".join(f"{name} = {{ high = 9 }}" for name in "abcdefgh")
    asks_file.write_text(f"""
        name = "asks"
        device = [{{ name = "video", chip = "cxa1870s" }}]
        step = [{{ do = "start" }}, {{ do = "measure", instrument = "ruler", limits = {{ {limits} }} }}]
    """)
    with crtbench.connect(server.start()) as bench:
        bench.import_model(asks_file)
    open_page(tab, server.url).keyboard.insert_text("W" * 128)
    tab.keyboard.press("Enter")
    answer(tab, "Enter", "1\n" * 7)
    expect(tab.get_by_label("h", exact=True)).to_be_focused()
    assert is_in_clear_view(button(tab, "7"))
    tab.keyboard.type("1\n")
    expect(tab.locator(".danger")).to_be_visible()
    assert is_in_clear_view(tab.locator(".danger"))


def test_the_bench(page, sim_bench, device, check, press, size):
    in_view = [is_in_clear_view(each) for each in page.locator(".control").all()]
    assert sum(in_view) >= {"pi": 4, "landscape": 8}.get(size, 12)
    assert is_in_clear_view(page.locator("#unit-strip"))
    press("All 5 chips")
    check("no-unit")
    press("All 5 chips")

    unit = sim_bench.unit("SN-1042", device, "stv2162")
    unit.begin()
    expect(page.locator("#unit-findings")).to_have_text("2 findings")
    check("uninitialized")
    press("Initialize all 2")
    press("Start")
    expect(page.locator("#message")).to_contain_text("stv6888: start")
    press("Raise Width (h_size)")
    expect(page.locator("#undo")).to_contain_text("Width to 64")
    check("controls")
    assert is_in_clear_view(page.locator("#unit-strip")) and is_in_clear_view(page.locator("#undo"))

    press("Alignment", "tab")
    press("Align")
    expect(page.locator("#align-verdict")).to_contain_text("passed")
    check("alignment")
    unit.measure("height", 233, "mm", high=232)
    press("Unit", "tab")
    expect(page.locator("#unit-record")).to_contain_text("height")
    check("unit")
    press("Profiles", "tab")
    upload(page, "Import a file…", "m17.csv", b"Item,Value\nV-SIZE,46H\n")
    expect(button(page, "Store")).to_be_enabled()
    check("import")
    press("EEPROM", "tab")
    press("Program unit")
    press("Program")
    expect(page.locator(".hex")).to_be_visible()
    check("eeprom")
    press("Log", "tab")
    expect(page.locator("#records table")).to_be_visible()
    check("log")

    press(re.compile("^stv2162"), "tab")
    press("Bring-up", "tab")
    press("Service Start")
    press("Show which way to turn")
    expect(page.locator("#g2-indicator strong")).to_contain_text("There")
    check("g2")
    assert is_in_clear_view(page.locator("#g2-indicator strong"))
    press("Finish")
    press("Pass")
    expect(page.get_by_role("dialog")).to_contain_text("height")
    check("pass")
    press("Pass")
    expect(page.locator("#warnings")).to_contain_text("still running")
    check("warning")


@pytest.mark.parametrize("size", ["pi"])
def test_these_checks_can_fail(page, check):
    check("sound")
    page.evaluate("""() => {
        document.getElementById("serial").removeAttribute("aria-label");
        document.getElementById("serial").removeAttribute("placeholder");
        document.getElementById("start").style.minHeight = 0;
        document.querySelector("footer").style.top = 0;
    }""")
    assert [each.split(":")[0] for each in page.evaluate(AXE)] == ["label at #serial"]
    assert [each.split()[0] for each in page.evaluate(FAULTS, 44)] == ["start"]
    assert not is_in_clear_view(page.locator("#stop-all"))


@pytest.mark.parametrize("size", ["pi"])
def test_every_chips_controls(tab, sim_url, sim_bench, check, press):
    open_page(tab, f"{sim_url}/#/bench")
    for device in sim_bench.devices():
        press(re.compile(f"^{device.name}"), "tab")
        check(device.name)
