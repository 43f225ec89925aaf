"""The Controls page: labels, hex, differences, undo and video modes."""

from playwright.sync_api import expect

from .page import Keys, agree, box, button, codes, sets, slider


def picture(page):
    return page.evaluate("document.getElementById('tube').toDataURL()")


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
    expect(page.get_by_role("dialog")).to_contain_text("B+ voltage (b_ref) from 60 to 70")
    page.keyboard.press("Enter")
    expect(slider(page, "b_ref")).to_have_value("60")
    assert sets(sim_bench) == []
    page.keyboard.press("ArrowLeft")
    button(page, "Change it").click()
    expect(page.locator("#message")).to_contain_text("b_ref 60 → 59")


def difference(page, name):
    return page.locator(f"[data-field={name}] .difference")


def test_controls_have_plain_labels_and_stand_in_working_order(page):
    expect(page.locator("[data-field=pcac] .name")).to_have_text("Pincushion balancepcac")
    names = page.locator(".control").evaluate_all("all => all.map(each => each.dataset.field)")
    assert names[:4] == ["h_size", "h_pos", "v_size", "v_pos"]
    expect(page.locator("#lamps")).to_contain_text("X-ray alarm")


def test_hex_is_shown_on_request_and_no_entry_can_be_read_in_two_ways(page, sim_bench):
    page.get_by_role("checkbox", name="Hex").check()
    page.reload()
    expect(box(page, "v_size")).to_have_value("0x40")
    keys = Keys(page)
    slider(page, "v_size").focus()
    for unclear in ["46", "+10"]:
        keys.slowly(f"{unclear}\n")
        expect(page.locator("#message.bad")).to_contain_text(f"written 0x{unclear.strip('+')}")
    for entry, shown in [("0x46", "0x46"), ("+9", "0x4F")]:
        keys.slowly(f"{entry}\n")
        expect(page.locator("#message")).to_contain_text(f"→ {int(shown, 16)} ·")
        expect(box(page, "v_size")).to_have_value(shown)
    assert codes(sim_bench) == [("v_size", 0x46), ("v_size", 0x4F)]


def test_the_difference_is_from_the_last_initialize_or_profile(page, device):
    device.initialize(v_size=80)
    device.set(v_size=90, h_duty_sync_v=1)
    device.set(v_size=77)
    for _ in range(2):
        expect(difference(page, "v_size")).to_have_text("−3was 80")
        expect(difference(page, "h_duty_sync_v")).to_have_text("was off")
        expect(difference(page, "h_size")).to_be_empty()
        page.reload()
    device.save_profile("golden")
    device.apply_profile("golden")
    device.step(h_size=2)
    expect(difference(page, "h_size")).to_have_text("+2was 64")
    expect(difference(page, "v_size")).to_be_empty()


def test_undo_takes_back_one_control_at_a_time_down_to_the_starting_values(page, device):
    undo = page.locator("#undo")
    expect(undo).to_be_disabled()
    for settings in [{"b_ref": 55}, {"pcc": 9}, {"v_size": 70}, {"v_size": 71}, {"v_size": 72}]:
        device.set(**settings)
    device.start()
    expect(slider(page, "v_size")).to_have_value("72")
    expect(undo).to_contain_text("Height to 64")
    undo.click()
    expect(undo).to_contain_text("Pincushion to 64")
    page.reload()
    undo.click()
    expect(undo).to_contain_text("B+ voltage to 60")
    undo.click()
    expect(page.get_by_role("dialog")).to_contain_text("B+ voltage (b_ref) to 60")
    assert device.get().b_ref == 55
    agree(page)
    expect(undo).to_be_disabled()
    left = device.get()
    assert (left.b_ref, left.pcc, left.v_size, device.inspect().outputs_on) == (60, 64, 64, True)


def test_an_undo_that_is_undone_brings_its_step_back(page, device):
    seq = device.set(pcc=9).record.seq
    device.undo(device.undo(seq - 1).record.seq - 1)
    device.set(v_size=70)
    page.locator("#undo", has_text="Height").click()
    expect(page.locator("#undo")).to_contain_text("Pincushion to 64")
    expect(difference(page, "pcc")).to_have_text("−55was 64")


def test_the_mode_selector_loads_what_the_unit_has_in_that_mode(page, sim_bench, device):
    unit, mode = (
        sim_bench.unit("SN-1", device),
        page.get_by_role("combobox", name="Mode", exact=True),
    )
    unit.begin()
    device.initialize()
    for name, width in [("640x480", 50), ("Another…", 90)]:
        mode.select_option(label=name)
        if name == "Another…":
            agree(page, "720x400")
        expect(page.locator("#device-place")).to_contain_text(
            "mode 640" if width < 90 else "mode 720"
        )
        device.set(h_size=width)
    mode.select_option("640x480")
    expect(slider(page, "h_size")).to_have_value("50")
    widths = {each.mode: each.settings["h_size"] for each in unit.report().values}
    assert widths == {"640x480": 50, "720x400": 90}
