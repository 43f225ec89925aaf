"""A device's states, Stop, warnings and bringing a set up."""

import pytest
from playwright.sync_api import expect

from crtbench import v1

from .page import agree, button, hidden, open_page, sets, slider, turn_to


def test_a_trip_raises_the_alarm_and_says_what_to_do(page, device):
    button(page, "Start").click()
    expect(page.locator("#device-name")).to_contain_text("running")
    button(page, "Trip X-ray").click()
    expect(page.locator("#alarms")).to_contain_text("stv6888 has tripped")
    expect(page.locator("#lamps .bad")).to_contain_text("X-ray alarm")
    expect(page.locator("#advice")).to_contain_text("Reset protection")
    button(page, "Reset protection").click()
    page.keyboard.type("a loose lead\n")
    expect(page.locator("#alarms")).to_be_empty()
    assert not device.inspect().outputs_on


def test_stop_is_the_first_key_stop_stays_in_view_and_ends_a_long_start(page, sim_bench, device):
    page.set_viewport_size({"width": 1024, "height": 600})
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


def test_a_mode_that_was_chosen_before_a_stop_is_not_sent_after_it(page, sim_bench, device, writes):
    sim_bench.unit("SN-1", device).begin()
    device.initialize()
    expect(page.locator("#unit-findings")).to_have_text("No findings")
    mode, delayed = page.get_by_role("combobox", name="Mode", exact=True), []
    page.route("**/Report", lambda route: delayed.append(route))
    mode.select_option("640x480")
    button(page, "Stop stv6888").click()
    expect(page.locator("#message")).to_contain_text("stv6888: stop")
    page.unroute("**/Report")
    page.wait_for_timeout(1000)
    assert delayed and writes == []


def test_a_double_tap_does_not_agree_to_the_dialog_that_it_opens(page, writes):
    button(page, "Raise B+ voltage (b_ref)").click()
    page.locator("#question-yes").hover()
    page.mouse.down(click_count=2)
    page.mouse.up(click_count=2)
    expect(page.get_by_role("dialog")).to_be_visible()
    assert writes == []
    agree(page)
    expect(page.locator("#message")).to_contain_text("b_ref 60 → 61")


def test_a_lease_that_was_broken_unseen_is_forgotten(page, device):
    page.route("**/Renew", lambda route: route.abort())
    button(page, "Hold").click()
    expect(button(page, "Release")).to_be_visible()
    with hidden(page):
        device.break_lease("it is needed")
    slider(page, "v_size").press("End")
    expect(page.locator("#message")).to_contain_text("sent 07 7f")


def test_a_g2_result_is_not_shown_for_a_unit_that_was_begun_unseen(tab, sim_url, sim_bench):
    page, indicator = open_page(tab, f"{sim_url}/#stv2162"), tab.locator("#g2-indicator")
    turn_to(page, "Bring-up")
    button(page, "Service Start").click()
    button(page, "Show which way to turn").click()
    expect(indicator).to_contain_text("There")
    button(page, "Finish").click()
    expect(indicator).to_contain_text("Passed")
    with hidden(page):
        sim_bench.stop_all()
        sim_bench.unit("SN-2", "stv2162").begin()
    expect(page.locator("#unit-serial")).to_have_text("SN-2")
    expect(indicator).to_be_empty()


def test_resync_asks_before_it_switches_a_running_set_off(page, device):
    button(page, "Resync").click()
    expect(page.locator("#message")).to_contain_text("stv6888: resync")
    device.start()
    expect(page.locator("#device-name")).to_contain_text("running")
    button(page, "Resync").click()
    expect(page.get_by_role("dialog")).to_contain_text("The outputs are switched off")
    button(page, "Cancel").click()
    assert device.inspect().outputs_on
    button(page, "Resync").click()
    agree(page)
    expect(page.locator("#device-name")).to_contain_text("stopped")


@pytest.mark.parametrize("chip", ["stv2162", "cxa1870s"])
def test_the_g2_indicator_follows_the_screen_grid_after_a_service_start(
    tab, sim_url, sim_bench, chip
):
    page, indicator = open_page(tab, f"{sim_url}/#{chip}"), tab.locator("#g2-indicator")
    sim_bench.device(chip).inject(screen_grid=-100)
    turn_to(page, "Bring-up")
    expect(button(page, "Show which way to turn")).to_be_disabled()
    button(page, "Service Start").click()
    button(page, "Show which way to turn").click()
    expect(indicator).to_contain_text("Turn G2 up")
    button(page, "Right").click()
    expect(indicator).to_contain_text("There")
    button(page, "Finish").click()
    expect(indicator).to_contain_text("Passed")
    button(page, "Start").click()
    expect(page.locator("#message")).to_contain_text(f"{chip}: start")


def test_a_service_start_that_arrives_after_a_stop_is_stopped_again(page, sim_bench, device):
    delayed = []
    page.route("**/ServiceStart", lambda route: delayed.append(route))
    turn_to(page, "Bring-up")
    button(page, "Service Start").click()
    button(page, "Stop all").click()
    expect(page.locator("#message")).to_contain_text("stv6888: stop")
    with page.expect_response("**/StopAll"):
        delayed[0].continue_()
    expect(page.locator("#message")).to_contain_text("stv6888: stop")
    assert [each.action for each in sim_bench.records(device="stv6888")][-2:] == [
        "service_start",
        "stop",
    ]
    assert not device.inspect().outputs_on
