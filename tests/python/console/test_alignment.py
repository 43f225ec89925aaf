"""The Alignment page."""

import pytest
from playwright.sync_api import expect

import crtbench

from .page import agree, button, open_page, turn_to, upload


def test_an_alignment_is_plotted_whoever_runs_it(page, sim_bench):
    page.get_by_role("tab", name="Alignment").click()
    button(page, "Align").click()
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
    expect(page.locator("#align-notes")).to_contain_text(result.notes[0].replace("`", ""))
    band = page.locator("#plot rect")
    top = float(band.get_attribute("y"))
    bottom = top + float(band.get_attribute("height"))
    for trace in page.locator("#plot .trace").all():
        first, *_, last = (float(dot.get_attribute("cy")) for dot in trace.locator("circle").all())
        assert top <= last <= bottom and not top <= first <= bottom


BY_HAND = """
    bus = [{ name = "main", sim = true }]
    device = [{ name = "video", chip = "stv2216", bus = "main" }]
    meter = [{ name = "ruler", kind = "manual" }]
    generator = [{ name = "box", kind = "manual", settle_ms = 0 }]
"""
TALL = b"""
    name = "tall"
    controls = ["v_amplitude"]
    settle_ms = 0
    targets = { height = { value = 240, tolerance = 1, pattern = "crosshatch" } }
"""


def test_a_chosen_recipe_runs_and_one_that_turns_a_guarded_field_asks_first(
    page, sim_bench, device
):
    device.start()
    turn_to(page, "Alignment")
    page.get_by_label("Recipe").select_option("b-plus")
    button(page, "Align").click()
    expect(page.get_by_role("dialog")).to_contain_text("B+ voltage (b_ref)")
    agree(page, "a new transformer")
    expect(page.locator("#align-verdict")).to_contain_text("b-plus passed")
    (begin,) = (each for each in sim_bench.records() if each.action == "align_begin")
    assert begin.reason == "a new transformer"
    upload(page, "Open a recipe…", "mine.toml", b'name = "mine"\ncontrols = ["v_sise"]\n')
    button(page, "Align").click()
    expect(page.locator("#message.bad")).to_contain_text("line")
    expect(page.locator("body")).not_to_contain_text("`")


@pytest.fixture
def video(tab, server):
    """A chip whose alignment, with a manual meter and generator, has asked for its first reading."""
    server.configure(BY_HAND)
    with crtbench.connect(server.start()) as bench:
        video = bench.stv2216("video")
        video.initialize()
        video.start()
        turn_to(open_page(tab, server.url), "Alignment")
        upload(tab, "Open a recipe…", "tall.toml", TALL)
        expect(tab.get_by_label("Recipe")).to_have_value("tall.toml (file)")
        button(tab, "Align").click()
        expect(tab.locator("#align-question")).to_contain_text("Show crosshatch on box")
        button(tab, "Done").click()
        yield video


def type_height(tab, video):
    """Answers one prompt, and waits for the next, or for the verdict."""
    expect(button(tab, "Enter")).to_be_enabled()
    form = tab.get_by_label("height", exact=True).element_handle()
    form.fill(str(200 + video.get().v_amplitude))
    form.press("Enter")
    tab.wait_for_function(
        """old => !old.isConnected && (document.querySelector(".question")
        || /passed|failed/.test(document.getElementById("align-verdict").textContent))""",
        arg=form,
    )


def test_the_readings_of_a_manual_meter_are_typed_in(tab, video):
    for _ in range(20):
        type_height(tab, video)
        if not tab.locator(".question").count():
            break
    expect(tab.locator("#align-verdict")).to_contain_text("tall passed")
    assert video.get().v_amplitude in (39, 40, 41)


def test_cancelling_puts_the_controls_back(tab, video):
    before = video.get().v_amplitude
    for _ in range(5):
        if video.get().v_amplitude == before:
            type_height(tab, video)
    assert video.get().v_amplitude != before
    button(tab, "Cancel on video").click()
    expect(tab.locator("#align-verdict")).to_contain_text("tall failed")
    expect(tab.locator("#align-question")).to_be_empty()
    assert video.get().v_amplitude == before
