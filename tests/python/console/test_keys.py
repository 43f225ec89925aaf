"""Typed entries, and what a scanner cannot do on the bench."""

import pytest
from playwright.sync_api import expect

from crtbench import v1

from .page import box, button, codes, field, sets, slider


def test_an_arrow_key_or_a_typed_code_is_in_the_log(page, sim_bench):
    slider(page, "v_size").press("ArrowRight")
    expect(page.locator("#message")).to_contain_text("sent 07 41")
    expect(page.locator("#help")).to_contain_text("Picture height")
    page.keyboard.type("70\n")
    expect(page.locator("#message")).to_contain_text("sent 07 46")
    expect(slider(page, "v_size")).to_be_focused()
    assert [each.writes[0].bytes.hex() for each in sets(sim_bench)] == ["0741", "0746"]
    assert sets(sim_bench)[0].caller == "anonymous@127.0.0.1"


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
    [
        ("switch", field("h_duty_sync_v")),
        ("combobox", field("h_moi_mode")),
        ("combobox", "Mode"),
        ("button", "Start"),
    ],
    ids=["switch", "selector", "mode", "button"],
)
def test_a_scan_presses_and_chooses_nothing(page, keys, writes, role, name):
    target = page.get_by_role(role, name=name, exact=True)
    words = [*(each.strip("…") for each in target.locator("option").all_text_contents()), "RMA 78"]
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
    selector = page.get_by_role("combobox", name=field("h_moi_mode"))
    selector.click()
    last = selector.locator("option").last
    keys.scan(f"{last.text_content()}-78\n")
    expect(page.locator("#message.bad")).to_contain_text("-78” was not sent")
    assert writes == []
    last.click()
    expect(page.locator("#message")).to_contain_text("h_moi_mode 0 → 1")


def test_a_key_on_its_own_still_presses_and_stop_never_waits(page, keys, device):
    page.get_by_role("switch", name=field("h_duty_sync_v")).focus()
    keys.scan(" ")
    expect(page.locator("#message")).to_contain_text("h_duty_sync_v 0 → 1")
    page.get_by_role("combobox", name=field("h_moi_mode")).focus()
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
