"""The generator of kind `page`, in headless Chromium, against the real server."""

import base64
import json
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from playwright.sync_api import expect

import crtbench

STATION = """
    bus = [{ name = "main", sim = true }]
    device = [{ name = "video", chip = "stv2216", bus = "main" }]
    generator = [{ name = "screen", kind = "page" }, { name = "hand", kind = "manual" }]
"""
SMALL = {"viewport": {"width": 321, "height": 241}}
# Decodes a screenshot, which is what the compositor made of the page.
DECODE = """async (png) => {
    const bytes = Uint8Array.from(atob(png), (letter) => letter.charCodeAt(0));
    const image = await createImageBitmap(new Blob([bytes]));
    const pen = new OffscreenCanvas(image.width, image.height).getContext("2d");
    pen.drawImage(image, 0, 0);
    const { data } = pen.getImageData(0, 0, image.width, image.height);
    return [image.height, btoa(Array.from(data, (byte) => String.fromCharCode(byte)).join(""))];
}"""
# Headless Chromium never hides a tab.
HIDE = """(hidden) => {
    Object.defineProperty(document, "hidden", { value: hidden, configurable: true });
    document.dispatchEvent(new Event("visibilitychange"));
}"""
HOLD_FRAMES = """() => {
    const [request, held] = [requestAnimationFrame, []];
    window.requestAnimationFrame = (callback) => held.push(callback);
    window.releaseFrames = () => {
        window.requestAnimationFrame = request;
        for (const callback of held) request(callback);
    };
}"""


@pytest.fixture
def screen():
    return SMALL


@pytest.fixture
def server(server):
    server.configure(STATION)
    return server


@pytest.fixture
def sim_url(server):
    return server.start()


@pytest.fixture
def page(tab, sim_url):
    tab.goto(f"{sim_url}/pattern?generator=screen")
    expect(tab.get_by_role("status")).to_have_text("“screen” is ready.")
    return tab


def pixels(page):
    """Rows of red, green and blue."""
    height, data = page.evaluate(DECODE, base64.b64encode(page.screenshot()).decode())
    return np.frombuffer(base64.b64decode(data), np.uint8).reshape(height, -1, 4)[:, :, :3]


def colours(page):
    return np.unique(pixels(page).reshape(-1, 3), axis=0).tolist()


def test_a_field_fills_every_pixel_with_its_level(page, sim_bench):
    greys = {"grey0": 0, "grey20": 51, "grey50": 128, "grey100": 255, "black": 0, "white": 255}
    fields = {name: [level] * 3 for name, level in greys.items()}
    fields |= {"red": [255, 0, 0], "green": [0, 255, 0], "blue": [0, 0, 255]}
    for name, colour in fields.items():
        sim_bench.show_pattern("screen", name)
        assert colours(page) == [colour], name
    expect(page.get_by_role("img", name="blue")).to_have_css("cursor", "none")


def test_lines_and_dots_are_sharp_and_evenly_spaced(page, sim_bench):
    sim_bench.show_pattern("screen", "crosshatch")
    expected = np.zeros((241, 321, 3), np.uint8)
    expected[::20] = expected[:, ::20] = 255
    assert np.array_equal(pixels(page), expected)
    sim_bench.show_pattern("screen", "dots")
    expected[:] = 0
    for y in range(20, 240, 20):
        for x in range(20, 320, 20):
            expected[y - 1 : y + 1, x - 1 : x + 1] = 255
    assert np.array_equal(pixels(page), expected)


def test_a_line_is_one_pixel_wide_on_a_scaled_screen(launch, sim_url, sim_bench):
    with launch("--force-device-scale-factor=1.5", "--window-size=500,400") as browser:
        page = browser.new_page(no_viewport=True)
        page.goto(f"{sim_url}/pattern?generator=screen")
        sim_bench.show_pattern("screen", "crosshatch")
        assert page.evaluate("devicePixelRatio") == 1.5
        assert colours(page) == [[0, 0, 0], [255, 255, 255]]
        row = pixels(page)[5, :, 0]
        assert (len(row), np.count_nonzero(row)) == (750, 17)


def test_a_pattern_is_drawn_again_at_a_new_size(page, sim_bench):
    sim_bench.show_pattern("screen", "crosshatch")
    page.set_viewport_size({"width": 161, "height": 121})
    expect(page.locator("canvas")).to_have_attribute("width", "161")
    assert np.flatnonzero(pixels(page)[5, :, 0]).tolist() == list(range(0, 161, 10))


@pytest.mark.parametrize("name", ["grey101", "circle", "constructor"])
def test_an_unknown_pattern_is_an_error_that_names_the_known_ones(tab, sim_url, name):
    """This server would refuse such a name itself, so the prompt comes from a stand-in."""
    line = json.dumps({"reply": {"prompt": {"id": "7", "pattern": name}}}) + "\n"
    tab.route("**/WatchPrompts", lambda route: route.fulfill(body=line), times=1)
    with tab.expect_request("**/AnswerPrompt") as sent:
        tab.goto(f"{sim_url}/pattern?generator=screen")
    answer = sent.value.post_data_json
    assert answer["id"] == "7"
    assert re.search(f"no pattern `{name}`.*crosshatch and dots", answer["error"])


def test_nothing_is_confirmed_before_it_is_painted_or_while_hidden(page, sim_bench):
    answers = []
    page.on("request", lambda sent: "AnswerPrompt" in sent.url and answers.append(sent))
    page.evaluate(HOLD_FRAMES)
    with ThreadPoolExecutor() as pool:
        showing = pool.submit(sim_bench.show_pattern, "screen", "red")
        expect(page.get_by_role("img", name="red")).to_be_visible()
        page.evaluate(HIDE, True)
        page.evaluate("releaseFrames()")
        page.evaluate(
            "async () => { for (let i = 0; i < 20; i++) await new Promise(requestAnimationFrame) }"
        )
        early = (list(answers), showing.done())
        page.evaluate(HIDE, False)
        showing.result()
    assert early == ([], False)


@pytest.mark.parametrize("act", [lambda p: p.mouse.click(5, 5), lambda p: p.keyboard.press("f")])
def test_a_click_or_a_key_fills_the_screen(page, act):
    act(page)
    expect(page.locator("html:fullscreen")).to_have_count(1)


def test_it_asks_to_keep_the_screen_awake(tab, sim_url):
    tab.add_init_script("navigator.wakeLock.request = async (kind) => { window.locked = kind }")
    tab.goto(f"{sim_url}/pattern?generator=screen")
    assert tab.evaluate("window.locked") == "screen"


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("", "The address names no generator."),
        ("?generator=<b>", "This station has no generator “<b>”."),
        ("?generator=hand", "“hand” is of kind manual, not page."),
    ],
)
def test_a_wrong_name_is_explained(tab, sim_url, query, cause):
    tab.goto(f"{sim_url}/pattern{query}")
    expect(tab.get_by_role("status")).to_have_text(f"{cause} Open /pattern?generator=screen")


def test_it_keeps_its_pattern_through_a_restart_and_then_carries_on(tab, server):
    tab.goto(f"{server.start()}/pattern?generator=screen")
    with crtbench.connect(server.url) as bench:
        bench.show_pattern("screen", "green")
    with tab.expect_event("requestfailed", lambda sent: "ListInstruments" in sent.url):
        server.kill()
    assert colours(tab) == [[0, 255, 0]]
    with crtbench.connect(server.start()) as bench:
        bench.show_pattern("screen", "blue")
    assert colours(tab) == [[0, 0, 255]]


def test_it_asks_for_a_token_until_it_has_an_operators(tab, server):
    clients = ["--client", "vi:viewer", "--client", "op:operator"]
    server.run("pki", "init", "pki", *clients).communicate()
    tab.goto(server.start("--pki", "pki") + "/pattern?generator=screen")
    for client, before in [("vi", "wants a token"), ("op", "takes the role of operator")]:
        expect(tab.get_by_role("status")).to_contain_text(before)
        token = (server.folder / f"pki/clients/{client}.token").read_text()
        tab.get_by_label("Token").fill(token)
        tab.keyboard.press("Enter")
    with crtbench.connect(server.url, ca=server.folder / "pki/ca.pem", token=token) as bench:
        bench.show_pattern("screen", "white")
    assert colours(tab) == [[255, 255, 255]]
