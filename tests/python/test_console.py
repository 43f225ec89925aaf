"""The console, in headless Chromium, against the real server."""

import os
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from playwright.sync_api import expect, sync_playwright

import crtbench
from crtbench import v1

HOSTILE = "<img src=x onerror=alert(1)>"
QUIET = ["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]
expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        program = shutil.which(os.environ.get("CHROMIUM", "chromium"))
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def tab(browser):
    """It fails the test on any script error, or any breach of the content security policy."""
    faults = []
    with browser.new_context(ignore_https_errors=True) as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on(
            "console", lambda line: "Content Security" in line.text and faults.append(line.text)
        )
        yield page
    assert faults == []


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
