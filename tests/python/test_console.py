"""The console, in headless Chromium, against the real server."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from playwright.sync_api import expect

import crtbench
from crtbench import v1

HOSTILE = "<img src=x onerror=alert(1)>"
KEY_NAMES = {"\n": "Enter", "\t": "Tab", "\b": "Backspace", "↓": "ArrowDown"}


@pytest.fixture
def page(tab, sim_url):
    tab.goto(f"{sim_url}/#stv6888")
    expect(tab.locator("#link")).to_have_text("Live")
    return tab


@pytest.fixture
def device(sim_bench):
    return sim_bench.stv6888("stv6888")


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def slider(page, name):
    return page.get_by_role("slider", name=name, exact=True)


def sets(bench):
    return [record for record in bench.records() if record.action == "set"]


def picture(page):
    return page.evaluate("document.getElementById('tube').toDataURL()")


def test_an_arrow_key_or_a_typed_code_is_in_the_log(page, sim_bench):
    slider(page, "v_size").press("ArrowRight")
    expect(page.locator("#message")).to_contain_text("sent 07 41")
    expect(page.locator("#help")).to_contain_text("Picture height")
    page.keyboard.type("70\n")
    expect(page.locator("#message")).to_contain_text("sent 07 46")
    expect(slider(page, "v_size")).to_be_focused()
    assert [each.writes[0].bytes.hex() for each in sets(sim_bench)] == ["0741", "0746"]
    assert sets(sim_bench)[0].caller == "anonymous@127.0.0.1"


def test_a_nominal_value_follows_its_slider(page, device):
    nominal = page.locator("[data-field=v_size] .nominal")
    expect(nominal).to_have_text("≈ 3 V")
    slider(page, "v_size").press("End")
    expect(nominal).to_have_text("≈ 3.75 V")
    expect(slider(page, "v_size")).to_have_attribute("aria-valuetext", "127, nominally 3.75 V")
    expect(page.locator("#message")).to_contain_text("sent 07 7f")
    device.set(v_size=0)
    expect(nominal).to_have_text("≈ 2.25 V")
    expect(page.locator("[data-field=paral] .nominal")).to_be_empty()


def test_a_drag_sends_only_the_latest_value(page, sim_bench, device):
    stall = v1.BusFault(count=1)
    stall.delay.FromSeconds(3)
    device.inject(timeout=stall)
    box = slider(page, "v_size").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"], box["y"] + box["height"] / 2, steps=20)
    page.mouse.up()
    expect(page.locator("#message")).to_contain_text("sent 07 7f")
    assert len(sets(sim_bench)) == 2


class Keys:
    """Types with the page's clock stopped, so that a slow machine puts no pause into a scan."""

    def __init__(self, page):
        self.page = page
        page.clock.install(time=0)
        page.clock.pause_at(1)
        # The server's heartbeats keep real time, so the page would take it to have gone silent.
        page.evaluate("""() => {
            const start = setTimeout;
            window.setTimeout = (act, delay) => (delay < 5000 ? start(act, delay) : undefined);
        }""")

    def burst(self, text):
        for key in text:
            self.page.keyboard.press(KEY_NAMES.get(key, key))

    def pause(self):
        self.page.clock.run_for(400)

    def scan(self, text):
        self.burst(text)
        self.pause()

    def slowly(self, text):
        for key in text:
            self.scan(key)


@pytest.fixture
def keys(page):
    return Keys(page)


@pytest.fixture
def writes(page):
    """The method of each write that the page asks for, whether or not the server takes it."""
    asked = []

    def note(request):
        if '"options"' in (request.post_data or ""):
            asked.append(request.url.rsplit("/", 1)[1])

    page.on("request", note)
    return asked


def box(page, name):
    return page.get_by_role("textbox", name=f"{name} code", exact=True)


def codes(bench):
    return [(change.field, change.new) for record in sets(bench) for change in record.changes]


def test_an_entry_is_a_code_or_a_step_and_is_shown_before_it_is_sent(page, keys, sim_bench):
    entries = {"+2": 66, "-2": 64, "+=2": 66, "-=0x10": 50, "0X4a": 74, " 070 ": 70, "4A\b5": 45}
    slider(page, "v_size").focus()
    for entry, code in entries.items():
        keys.slowly(entry)
        expect(page.locator("#help")).to_contain_text(f"is {code}. Enter sends it")
        keys.scan("\n\n")
        expect(page.locator("#message")).to_contain_text(f"→ {code} ·")
        expect(box(page, "v_size")).to_have_value(str(code))
        keys.pause()
    assert codes(sim_bench) == [("v_size", code) for code in entries.values()]


@pytest.mark.parametrize("pace", ["scan", "slowly"])
def test_an_unclear_entry_is_refused_whole_with_its_cause(page, keys, writes, pace):
    unclear = ["4A", "RMA-78", "7 8", "1e1", "7.0", "7,5", "0x", "+", "--2", "+-2", "2+", "0b1"]
    causes = dict.fromkeys(unclear, "it is not a code")
    causes |= {"128": "128 is outside 0 to 127", "-65": "-1 is outside 0 to 127"}
    slider(page, "v_size").focus()
    for entry, cause in causes.items():
        getattr(keys, pace)(f"{entry}\n")
        expect(page.locator("#message.bad")).to_contain_text(f"“{entry}” was not sent: {cause}")
        expect(box(page, "v_size")).to_have_value("64")
    assert writes == []


def test_no_part_of_a_scan_with_a_tab_or_an_enter_in_it_is_sent(page, keys, writes):
    for scan in ["78\t", "78\t\n", "RMA\t78\n", "12\t\t34\n", "RMA\n78\n", "12\n34\n", "A\t↓"]:
        slider(page, "v_size").focus()
        keys.scan(scan)
        expect(page.locator("#message.bad")).to_contain_text(f"“{scan.split()[0]}")
        keys.scan("\n")
        expect(box(page, "v_size")).to_have_value("64")
    assert writes == []


def test_escape_or_a_change_of_focus_drops_an_entry(page, keys, writes):
    slider(page, "v_size").focus()
    keys.slowly("7")
    page.keyboard.press("Escape")
    expect(slider(page, "v_size")).to_be_focused()
    keys.slowly("\n7\b\n")
    keys.burst("RMA-")
    box(page, "h_size").click()
    keys.scan("78\n")
    expect(page.locator("#message.bad")).to_contain_text("“RMA-78” was not sent")
    keys.slowly("7")
    page.get_by_role("heading", name="Status").click()
    expect(page.locator("#message.bad")).to_contain_text("“7” was not sent: only Enter")
    assert (writes, box(page, "v_size").input_value()) == ([], "64")


def test_an_entry_replaces_the_code_and_outlasts_another_clients_change(page, keys, device):
    box(page, "v_size").click()
    device.set(v_size=5)
    expect(box(page, "v_size")).to_have_value("5")
    keys.slowly("+")
    device.set(v_size=10)
    expect(slider(page, "v_size")).to_have_value("10")
    keys.slowly("2\n")
    expect(page.locator("#message")).to_contain_text("v_size 10 → 12")


def test_a_paste_is_an_entry(page, keys, sim_bench):
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    slider(page, "v_size").focus()
    for text, answer in [("RMA-78", "not sent"), ("7\n8", "“7 8”"), ("0x46\r\n", "64 → 70")]:
        page.evaluate("text => navigator.clipboard.writeText(text)", text)
        page.keyboard.press("Control+v")
        keys.slowly("\n")
        expect(page.locator("#message")).to_contain_text(answer)
    button(page, "Start").press("Control+v")
    keys.slowly("\n")
    expect(page.locator("#message.bad")).to_contain_text("0x46")
    assert codes(sim_bench) == [("v_size", 70)]
    assert sim_bench.device("stv6888").info().state == v1.DEVICE_STATE_STOPPED


@pytest.mark.parametrize(
    ("role", "name"),
    [("switch", "h_duty_sync_v"), ("combobox", "h_moi_mode"), ("button", "Start")],
)
def test_a_scan_presses_and_chooses_nothing(page, keys, writes, role, name):
    target = page.get_by_role(role, name=name, exact=True)
    words = [*target.locator("option").all_text_contents(), "RMA 78"]
    scans = [f"{word}\n" for word in words] + ["  78\n", "\nSN-1\n\n", "SN-2\n↓", "SN-3\t\n"]
    for send, scan in [*((keys.scan, each) for each in scans), (keys.slowly, "SN 4\n")]:
        target.focus()
        send(scan)
        expect(page.locator("#message.bad")).to_contain_text(f"{scan.split()[0]}")
    target.press("Alt+7")
    keys.scan("\n")
    expect(page.locator("#message.bad")).to_contain_text("“7” was not sent")
    expect(page.get_by_role("dialog")).to_have_count(0)
    assert writes == []


def test_a_scan_chooses_nothing_from_an_open_list(page, keys, writes):
    selector = page.get_by_role("combobox", name="h_moi_mode")
    selector.click()
    last = selector.locator("option").last
    keys.scan(f"{last.text_content()}-78\n")
    expect(page.locator("#message.bad")).to_contain_text("-78” was not sent")
    assert writes == []
    last.click()
    expect(page.locator("#message")).to_contain_text("h_moi_mode 0 → 1")


def test_a_key_on_its_own_still_presses_and_stop_never_waits(page, keys, device):
    page.get_by_role("switch", name="h_duty_sync_v").focus()
    keys.scan(" ")
    expect(page.locator("#message")).to_contain_text("h_duty_sync_v 0 → 1")
    page.get_by_role("combobox", name="h_moi_mode").focus()
    keys.slowly(" ↓\n")
    expect(page.locator("#message")).to_contain_text("h_moi_mode 0 → 1")
    button(page, "Start").focus()
    keys.scan("x")
    page.keyboard.press("Escape")
    keys.scan("\n")
    expect(page.locator("#message")).to_contain_text("stv6888: start")
    button(page, "Stop all").focus()
    keys.burst("x\n")
    expect(page.locator("#device-name")).to_contain_text("stopped")


def place(page, name, code=None):
    """Where a slider's thumb is, or would be at `code`."""
    element = slider(page, name)
    element.evaluate("element => element.scrollIntoView({ block: 'center' })")
    low, high = (int(element.get_attribute(each)) for each in ("min", "max"))
    share = ((int(element.input_value()) if code is None else code) - low) / (high - low)
    area = element.bounding_box()
    return area["x"] + 6.5 + share * (area["width"] - 13), area["y"] + area["height"] / 2


def test_a_click_or_the_wheel_moves_no_slider(page, writes):
    page.mouse.click(*place(page, "h_size", 4))
    expect(slider(page, "h_size")).to_be_focused()
    page.mouse.down()
    page.mouse.move(*place(page, "h_size", 120), steps=5)
    page.mouse.up()
    x, y = place(page, "h_size")
    page.mouse.click(x + 5, y)
    for element in (slider(page, "v_size"), box(page, "v_size")):
        element.focus()
        area = element.bounding_box()
        page.mouse.move(area["x"] + 20, area["y"] + 10)
        with scrolling(page):
            page.mouse.wheel(0, 40)
    page.keyboard.press("Tab")
    assert writes == []


def test_a_stop_ends_a_drag(page, sim_bench):
    page.mouse.move(*place(page, "v_size"))
    page.mouse.down()
    page.mouse.move(*place(page, "v_size", 100))
    expect(page.locator("#message")).to_contain_text("v_size 64 →")
    button(page, "Stop all").press("Enter")
    expect(page.locator("#message")).to_contain_text("stv6888: stop")
    page.mouse.move(*place(page, "v_size", 10))
    page.mouse.up()
    slider(page, "pcc").press("End")
    expect(page.locator("#message")).to_contain_text("pcc 64 → 127")
    assert [field for field, _ in codes(sim_bench)] == ["v_size", "pcc"]


@contextmanager
def scrolling(page):
    """Waits until the page has scrolled and come to rest."""
    page.evaluate("void (rest = new Promise(done => addEventListener('scrollend', done)))")
    before = page.evaluate("scrollY")
    yield
    page.evaluate("Promise.race([rest, new Promise(done => setTimeout(done, 10000))])")
    assert page.evaluate("scrollY") != before


class TestTouch:
    @pytest.fixture
    def screen(self):
        return {"has_touch": True, "is_mobile": True, "viewport": {"width": 800, "height": 700}}

    @pytest.fixture
    def swipe(self, page):
        """Puts a finger down, moves it by each of `legs` in ten parts, and lifts it."""
        session = page.context.new_cdp_session(page)

        def touch(kind, *points):
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

        def swipe(start, *legs, end="touchEnd"):
            x, y = start
            touch("touchStart", {"x": x, "y": y})
            for across, down in legs:
                for _ in range(10):
                    x, y = x + across / 10, y + down / 10
                    touch("touchMove", {"x": x, "y": y})
            touch(end)

        return swipe

    def test_a_scroll_or_a_tap_on_a_slider_writes_nothing(self, page, swipe, writes):
        for code in (10, None):
            for legs in ([(0, -120)], [(-50, -120)], [(10, 0), (0, -120), (60, 0)]):
                start = place(page, "paral", code)
                with scrolling(page):
                    swipe(start, *legs)
        page.touchscreen.tap(*place(page, "h_size", 4))
        x, y = place(page, "h_size")
        swipe((x + 10, y), (6, 2))
        swipe(place(page, "h_size", 4), (100, 0))
        expect(slider(page, "paral")).to_have_value("64")
        assert writes == []

    def test_a_finger_drags_the_thumb_and_steps(self, page, swipe, device):
        swipe(place(page, "v_size"), (250, 10))
        expect(page.locator("#message")).to_contain_text("sent 07 7f")
        for name in ("Raise", "Lower", "Lower", "Lower", "Raise"):
            button(page, f"{name} v_size").tap()
        expect(page.locator("#message")).to_contain_text("→ 125")
        expect(slider(page, "v_size")).to_have_value("125")

    def test_a_guarded_slider_asks_once_it_is_let_go(self, page, swipe, writes):
        swipe(place(page, "b_ref"), (-100, 0), end="touchCancel")
        expect(slider(page, "b_ref")).to_have_value("60")
        expect(page.get_by_role("dialog")).to_have_count(0)
        swipe(place(page, "b_ref"), (250, 0))
        expect(page.get_by_role("dialog")).to_contain_text("b_ref from 60 to 70")
        assert writes == []


def test_another_clients_change_shows_on_the_slider_and_the_tube(page, device):
    expect(page.locator("#tube-state")).to_contain_text("Simulated · outputs off")
    with device.lease(30, "rack 4") as held:
        held.start()
        expect(page.locator("#tube-state")).to_have_text("Simulated")
        before = picture(page)
        held.set(pcc=5)
        expect(slider(page, "pcc")).to_have_value("5")
        expect(page.get_by_role("tab", name="stv6888")).to_contain_text("rack 4")
        page.wait_for_timeout(2500)
        assert picture(page) != before
        slider(page, "pcc").press("End")
        expect(page.locator("#message.bad")).to_contain_text("rack 4")
        expect(slider(page, "pcc")).to_have_value("5")


def test_a_guarded_field_keeps_its_limits_and_asks_first(page, sim_bench, device):
    expect(slider(page, "h_duty")).to_be_disabled()
    slider(page, "b_ref").press("End")
    expect(page.get_by_role("dialog")).to_contain_text("b_ref from 60 to 70")
    page.keyboard.press("Enter")
    expect(slider(page, "b_ref")).to_have_value("60")
    assert sets(sim_bench) == []
    page.keyboard.press("ArrowLeft")
    button(page, "Change it").click()
    expect(page.locator("#message")).to_contain_text("b_ref 60 → 59")


def test_a_trip_raises_the_alarm_and_says_what_to_do(page, device):
    button(page, "Start").click()
    expect(page.locator("#device-name")).to_contain_text("running")
    button(page, "Trip X-ray").click()
    expect(page.get_by_role("alert")).to_contain_text("stv6888 has tripped")
    expect(page.locator("#lamps .bad")).to_contain_text("x_ray_alarm")
    expect(page.locator("#advice")).to_contain_text("Reset protection")
    button(page, "Reset protection").click()
    page.keyboard.type("a loose lead\n")
    expect(page.get_by_role("alert")).to_be_empty()
    assert not device.inspect().outputs_on


def test_stop_is_the_first_key_stop_stays_in_view_and_ends_a_long_start(page, sim_bench, device):
    page.set_viewport_size({"width": 768, "height": 600})
    device.inject(sync=v1.SyncSignal())
    page.keyboard.press("Tab")
    expect(button(page, "Stop stv6888")).to_be_focused()
    button(page, "Start").click()
    expect(page.locator("#device-name")).to_contain_text("running")
    slider(page, "b_ref").scroll_into_view_if_needed()
    expect(button(page, "Stop all")).to_be_in_viewport(ratio=1)
    button(page, "Stop stv6888").click()
    expect(page.locator("#device-name")).to_contain_text("stopped")
    (start,) = (each for each in sim_bench.records() if each.action == "start")
    assert start.error_reason == "INTERRUPTED"


def test_nothing_from_before_a_stop_takes_effect_after_it(page, sim_bench, device):
    delayed = []
    page.route("**/Start", lambda route: delayed.append(route))
    button(page, "Start").click()
    slider(page, "v_size").press("1")
    button(page, "Stop all").click()
    expect(page.locator("#message")).to_contain_text("stv6888: stop")
    with page.expect_response("**/StopAll"):
        delayed[0].continue_()
    page.keyboard.press("Tab")
    expect(page.locator("#device-name")).to_contain_text("stopped")
    assert [each.action for each in sim_bench.records(device="stv6888")][-2:] == ["start", "stop"]
    assert (sets(sim_bench), device.inspect().outputs_on) == ([], False)


def test_units_the_log_and_undo_show_a_callers_words_as_text(page, sim_bench, device):
    page.get_by_label("Serial number").fill(HOSTILE)
    page.keyboard.press("Enter")
    expect(page.locator("#unit-serial")).to_have_text(HOSTILE)
    button(page, "Initialize").click()
    expect(page.locator("#device-name")).to_contain_text("stopped")
    seq = device.with_reason(HOSTILE).set(keyst=9).record.seq
    device.set(pcc=9)

    page.get_by_role("tab", name="Log").click()
    page.get_by_label("Field", exact=True).fill("keyst")
    page.get_by_label("Unit", exact=True).and_(page.locator("input")).fill(HOSTILE)
    page.keyboard.press("Enter")
    expect(page.locator("#records tbody tr")).to_have_count(2)
    expect(page.locator("#records")).to_contain_text(f"keyst 64 → 9; {HOSTILE}")
    expect(page.locator("img")).to_have_count(0)
    button(page, f"Undo from record {seq}").click()
    page.locator("#question-yes").click()
    expect(page.locator("#message")).to_contain_text("pcc 9 → 64, keyst 9 → 64")
    button(page, "Pass").click()
    expect(page.get_by_label("Serial number")).to_be_focused()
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
    tab.locator("#question-reason").fill("a concession")
    tab.locator("#question-yes").click()
    expect(record).to_contain_text(f"SN-1: pass WITH FINDINGS{finding}")
    assert unit.history()[-1].reason == "a concession"
    tab.get_by_role("tab", name="Log").click()
    expect(tab.locator("#records")).to_contain_text(f"verdict pass WITH FINDINGS; {finding}")
    expect(tab.locator("#records")).not_to_contain_text("303.22")


def test_a_retired_profile_is_not_offered(page, sim_bench, device):
    for size in (1, 2):
        device.set(v_size=size)
        device.save_profile("p")
    sim_bench.retire_profile("p@2", "a mistake")
    page.get_by_role("tab", name="Profiles").click()
    expect(page.locator("#profile option")).to_have_text(["p@1"])


def test_profiles_are_compared_and_applied_under_the_pages_own_lease(page, device):
    for size in (80, 90):
        device.set(v_size=size)
        device.save_profile("tall")
    device.set(v_size=10, b_ref=55)
    button(page, "Hold").click()
    expect(button(page, "Release")).to_be_visible()
    page.get_by_role("tab", name="Profiles").click()
    expect(page.locator("#differences tbody tr")).to_have_text(["b_ref6055", "v_size9010"])
    page.get_by_label("Compare with").select_option("tall@1")
    expect(page.locator("#differences tbody tr")).to_have_text(["v_size9080"])
    button(page, "Apply").click()
    expect(page.get_by_role("dialog")).to_contain_text("b_ref to 60")
    page.locator("#question-yes").click()
    expect(page.locator("#message")).to_contain_text("v_size 10 → 90")


def test_an_alignment_is_plotted_whoever_runs_it(page, sim_bench):
    page.get_by_role("tab", name="Alignment").click()
    button(page, "Align the simulated tube").click()
    expect(page.locator("#align-verdict")).to_contain_text("geometry passed")
    expect(page.locator("#plot polyline")).to_have_count(10)
    page.get_by_role("tab", name="stv6888").press("End")
    video = sim_bench.stv2216("stv2216")
    result = video.align(None, video.simulated_meter)
    expect(page.locator("#align-verdict")).to_have_text(
        f"white passed on reading {result.readings}."
    )
    expect(page.locator("#plot circle")).to_have_count(4 * result.readings)


def test_a_one_sided_target_is_plotted_and_the_notes_are_shown(page, device, tmp_path):
    (tmp_path / "reach.toml").write_text("""
        name = "reach"
        controls = ["v_size", "h_size"]
        settle_ms = 0
        targets = { height = { low = 250 }, gap = { high = 0, value = -3 } }
    """)
    answers = [{"height": 224, "gap": 14}]

    def late(ask):
        answers.append({"height": 160 + ask.settings["v_size"], "gap": ask.settings["h_size"] - 50})
        return answers.pop(0)

    result = device.align(tmp_path / "reach.toml", late)
    page.get_by_role("tab", name="Alignment").click()
    expect(page.locator("#plot circle")).to_have_count(2 * result.readings)
    expect(page.locator("#align-readings")).to_contain_text("at least 250")
    expect(page.locator("#align-readings")).to_contain_text("at most 0")
    assert result.notes
    expect(page.locator("#align-notes")).to_contain_text(result.notes[0])
    band = page.locator("#plot rect")
    top = float(band.get_attribute("y"))
    bottom = top + float(band.get_attribute("height"))
    for trace in page.locator("#plot .trace").all():
        first, *_, last = (float(dot.get_attribute("cy")) for dot in trace.locator("circle").all())
        assert top <= last <= bottom and not top <= first <= bottom


def test_a_lost_connection_is_obvious_and_recovers(tab, server):
    tab.goto(server.start() + "/#stv6888")
    expect(tab.locator("#link")).to_have_text("Live")
    server.kill()
    expect(tab.get_by_role("alert")).to_contain_text("Connection lost")
    button(tab, "Stop all").click()
    expect(tab.get_by_role("alert")).to_contain_text("STOP FAILED")
    server.start()
    expect(tab.locator("#advice")).to_contain_text("Press Resync")
    expect(tab.locator("#alarms p")).to_contain_text(["STOP FAILED"])
    button(tab, "Stop all").click()
    expect(tab.get_by_role("alert")).to_be_empty()
    button(tab, "Resync").click()
    expect(slider(tab, "v_size")).to_be_enabled()


def test_a_viewer_signs_in_is_refused_and_can_stop(tab, server):
    server.run("pki", "init", "pki", "--client", "vi:viewer").communicate()
    url, token = server.start("--pki", "pki"), (server.folder / "pki/clients/vi.token").read_text()
    tab.goto(url + "/#stv6888")
    tab.get_by_label("Token").fill(token)
    tab.keyboard.press("Enter")
    slider(tab, "v_size").press("End")
    expect(tab.locator("#message.bad")).to_contain_text("takes the role of operator")
    expect(slider(tab, "v_size")).to_have_value("64")
    button(tab, "Stop stv6888").click()
    expect(tab.locator("#message")).to_contain_text("stv6888: stop")
    with crtbench.connect(url, ca=server.folder / "pki/ca.pem", token=token) as bench:
        last = [(each.caller, each.action) for each in bench.records()][-2:]
    assert last == [("vi", "call"), ("vi", "stop")]


class OtherSite(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("content-type", "text/html")
        self.end_headers()


def test_another_sites_page_cannot_write(tab, sim_url, sim_bench):
    message = v1.StartRequest(device="stv6888").SerializeToString()
    attempts = """async ([url, frame]) => {
        const json = ["api/crtbench.v1.DeviceService/Start", '{"device": "stv6888"}'];
        const grpc = ["crtbench.v1.DeviceService/Start", new Uint8Array(frame)];
        for (const [path, body] of [json, grpc])
            for (const kind of ["text/plain", "application/json", "application/grpc"])
                for (const mode of ["cors", "no-cors"])
                    await fetch(`${url}/${path}`, {
                        method: "POST", mode, body, headers: { "content-type": kind },
                    }).catch(() => {});
    }"""
    with HTTPServer(("127.0.0.1", 0), OtherSite) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        tab.goto(f"http://127.0.0.1:{site.server_port}/")
        tab.evaluate(attempts, [sim_url, [0, 0, 0, 0, len(message), *message]])
        site.shutdown()
    assert [each.action for each in sim_bench.records()] == ["initialize"] * 5
