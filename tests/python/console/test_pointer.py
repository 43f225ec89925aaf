"""Sliders under a mouse and under a finger."""

from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from crtbench import v1

from .page import box, button, codes, field, sets, slider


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
            page.get_by_role("button", name=field("v_size", before=name)).tap()
        expect(page.locator("#message")).to_contain_text("→ 125")
        expect(slider(page, "v_size")).to_have_value("125")

    def test_a_guarded_slider_asks_once_it_is_let_go(self, page, swipe, writes):
        swipe(place(page, "b_ref"), (-100, 0), end="touchCancel")
        expect(slider(page, "b_ref")).to_have_value("60")
        expect(page.get_by_role("dialog")).to_have_count(0)
        swipe(place(page, "b_ref"), (250, 0))
        expect(page.get_by_role("dialog")).to_contain_text("(b_ref) from 60 to 70")
        assert writes == []
