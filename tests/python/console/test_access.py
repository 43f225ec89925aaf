"""A lost connection, signing in, and other sites."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

from playwright.sync_api import expect

import crtbench
from crtbench import v1

from .page import agree, button, slider


def test_a_lost_connection_is_obvious_and_recovers(tab, server):
    tab.goto(server.start() + "/#stv6888")
    expect(tab.locator("#link")).to_have_text("Live")
    server.kill()
    expect(tab.locator("#alarms")).to_contain_text("Connection lost")
    button(tab, "Stop all").click()
    expect(tab.locator("#alarms")).to_contain_text("STOP FAILED")
    server.start()
    expect(tab.locator("#advice")).to_contain_text("Press Resync")
    expect(tab.locator("#alarms p")).to_contain_text(["STOP FAILED"])
    button(tab, "Stop all").click()
    expect(tab.locator("#alarms")).to_be_empty()
    button(tab, "Resync").click()
    agree(tab)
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
