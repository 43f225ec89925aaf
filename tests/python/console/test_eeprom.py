"""The EEPROM page."""

import pytest
from playwright.sync_api import expect

import crtbench

from .page import agree, button, download, hidden, open_page, turn_to, upload


@pytest.fixture
def nvm(page, sim_bench, device):
    sim_bench.unit("SN-1", device).begin()
    device.initialize(v_size=70)
    expect(page.locator("#unit-serial")).to_have_text("SN-1")
    turn_to(page, "EEPROM")
    return sim_bench.eeprom("nvm")


def press(page, name, reason=None):
    button(page, name).click()
    agree(page, reason)


def test_a_part_is_backed_up_programmed_compared_and_restored(page, nvm, device):
    contents = page.locator("#eeprom-contents")
    name, blank = download(page, "Back up")
    assert name.startswith("SN-1-nvm-") and blank == b"\xff" * 1024
    expect(contents).to_contain_text("the image is blank")

    press(page, "Program unit")
    expect(contents).to_contain_text("002 Height stv6888.v_size = 70")
    expect(contents).to_contain_text("040 Serial number = SN-1")
    expect(contents.locator(".hex tbody tr").first.locator("td").nth(2)).to_have_text("46")
    page.get_by_label("Format of the backup").select_option(".hex")
    name, first = download(page, "Back up")
    assert name.endswith(".hex") and first.startswith(b":")

    device.set(v_size=75)
    expect(page.locator("#unit-findings")).to_have_text("1 finding")
    press(page, "Program unit")
    expect(page.locator("#unit-findings")).to_have_text("No findings")
    upload(page, "Compare a file…", "first.hex", first)
    expect(contents).to_contain_text("differs from first.hex in 2 bytes")
    expect(contents).to_contain_text("002stv6888.v_size7570")
    expect(contents.locator(".hex mark")).to_have_count(2)
    button(page, "Compare last write").click()
    expect(contents).to_contain_text("differs from the old contents in 2 bytes")

    press(page, "Restore")
    expect(contents).to_contain_text("002 Height stv6888.v_size = 70")
    assert nvm.read("hex") == first
    press(page, "Load unit")
    expect(page.locator("#message")).to_contain_text("v_size 75 → 70")


def test_a_bad_file_is_named_and_nothing_is_written(page, nvm):
    upload(page, "Compare a file…", "short.bin", b"\1" * 1000)
    expect(page.locator("#eeprom-contents")).to_contain_text("short.bin cannot be compared")
    upload(page, "Write a file…", "short.bin", b"\1" * 1000)
    agree(page)
    expect(page.locator("#message.bad")).to_contain_text("1000")
    assert nvm.read() == b"\xff" * 1024
    upload(page, "Write a file…", "whole.bin", b"\1" * 1024)
    agree(page)
    expect(page.locator("#eeprom-contents")).to_contain_text("01010101")
    assert nvm.read() == b"\1" * 1024


def test_a_half_written_part_says_so_and_skipping_its_check_takes_a_reason(page, nvm, sim_bench):
    nvm.inject(power_loss_after=3)
    press(page, "Program unit")
    expect(page.locator("#eeprom-state")).to_contain_text("nvm is half-written")
    nvm.inject(power=True)
    press(page, "Program unit")
    expect(page.locator("#message.bad")).to_contain_text("half-written")
    page.get_by_label("Skip checks").check()
    press(page, "Program unit")
    expect(page.get_by_role("dialog")).to_be_visible()
    agree(page, "it was blank")
    expect(page.locator("#eeprom-contents")).to_contain_text("Height stv6888.v_size = 70")
    expect(page.get_by_label("Skip checks")).not_to_be_checked()
    assert list(sim_bench.records(device="nvm"))[-1].reason == "it was blank"


def test_a_file_goes_to_the_chosen_part_after_an_outage(tab, server):
    server.configure("""
        bus = [{ name = "main", sim = true }, { name = "ddc", sim = true }]
        device = [{ name = "video", chip = "stv2216", bus = "main" }]
        eeprom = [
          { name = "nvm", part = "24c02", bus = "main" },
          { name = "edid", part = "24c02", bus = "ddc" },
        ]
    """)
    turn_to(open_page(tab, server.start()), "EEPROM")
    tab.get_by_label("Part").select_option("edid")
    upload(tab, "Write a file…", "edid.bin", b"\1" * 256)
    expect(tab.get_by_role("dialog")).to_contain_text("to edid?")
    with tab.expect_request("**/ListMaps"), hidden(tab):
        pass
    tab.wait_for_timeout(500)
    agree(tab)
    expect(tab.locator("#eeprom-contents")).to_contain_text("01010101")
    with crtbench.connect(server.url) as bench:
        assert [bench.eeprom(name).read()[0] for name in ("nvm", "edid")] == [255, 1]


def test_an_image_of_the_largest_part_fits_through_the_gateway(tab, server):
    server.configure("""
        bus = [{ name = "main", sim = true }]
        device = [{ name = "video", chip = "stv2216", bus = "main" }]
        eeprom = [{ name = "big", part = "24c512", bus = "main" }]
    """)
    turn_to(open_page(tab, server.start()), "EEPROM")
    rows = ([8, at >> 8, at & 255, 0, *[255] * 8] for at in range(0, 0x10000, 8))
    text = "".join(f":{bytes([*row, -sum(row) & 255]).hex()}\n" for row in rows) + ":00000001FF\n"
    upload(tab, "Compare a file…", "blank.hex", text.encode())
    expect(tab.locator("#eeprom-contents")).to_contain_text("the same as blank.hex", timeout=60_000)
    expect(tab.locator(".hex")).to_contain_text("the same for 65520 more bytes")
