"""The Station view, worked with a scanner and Enter."""

import pytest
from playwright.sync_api import expect

import crtbench
from crtbench import v1

from .page import ASKS, HOSTILE, Keys, agree, answer, begin, button, finish, open_page, verdict


@pytest.fixture
def video(sim_bench):
    return sim_bench.stv2216("stv2216")


def test_a_scanner_and_enter_take_one_unit_after_another(station, sim_bench, video):
    begin(station)
    expect(station.locator("#run-steps li")).to_have_text(
        ["✓start", "▶degauss", "·purity", "·width"]
    )
    station.locator(".asked").click()
    finish(station)
    expect(verdict(station)).to_have_text("PASSSN-1")
    expect(station.locator("#shift")).to_contain_text("1 passed0 failed0 not judged100.0 %")

    button(station, "New shift").focus()
    station.keyboard.type("SN-2\n")
    expect(verdict(station)).to_have_count(0)
    finish(station, "305.5")
    expect(verdict(station)).to_have_text("FAILSN-2")
    expect(station.locator(".cause")).to_contain_text("width is 305.5, above its limit of 302")
    expect(station.locator("#shift")).to_contain_text("1 passed1 failed0 not judged50.0 %")
    verdicts = [sim_bench.unit(serial).report().verdict for serial in ("SN-1", "SN-2")]
    assert (verdicts, video.inspect().outputs_on) == ([v1.VERDICT_PASS, v1.VERDICT_FAIL], False)

    button(station, "New shift").click()
    agree(station)
    expect(station.locator("#shift")).to_contain_text("0 passed0 failed")


def test_a_monitor_shows_its_readings_and_its_report_is_printed(station):
    station.get_by_label("Model").select_option("monitor")
    station.keyboard.type("SN-7\n")
    expect(station.locator(".readings")).to_contain_text("b_plus")
    expect(verdict(station)).to_have_text("PASSSN-7", timeout=120_000)
    expect(station.locator("#run-verdict")).to_contain_text("nvm holds the unit's final values")
    station.evaluate("""() => document.getElementById("printer").addEventListener("load", (load) => {
        const { contentWindow: frame, contentDocument: report } = load.target;
        const font = frame.getComputedStyle(report.body).fontFamily;
        frame.print = () => (window.printed = { title: report.title, font });
    })""")
    button(station, "Print report").click()
    printed = station.wait_for_function("() => window.printed").json_value()
    assert printed["title"] == "Unit SN-7: pass" and "sans-serif" in printed["font"]
    expect(station.get_by_label("Serial number to run")).to_be_focused()


def test_a_stray_scan_or_enter_answers_nothing(station, sim_bench):
    begin(station)
    keys = Keys(station)
    keys.scan("SN-2\n")
    expect(station.locator("#message.bad")).to_contain_text("“SN-2” was not sent")
    keys.scan("\n")
    expect(button(station, "Yes")).to_be_disabled()
    for stray, complaint in [("\n", "Answer yes or no"), ("SN-2\n", "neither yes nor no")]:
        keys.scan(stray)
        expect(station.locator(".complaint")).to_contain_text(complaint)
    keys.scan("y\n")
    expect(button(station, "Enter")).to_be_visible()
    for stray in ["", "SN-2", "300,5", "Infinity"]:
        keys.scan(f"{stray}\n")
        expect(station.locator(".complaint")).to_contain_text(stray or "it is empty")
    (run,) = sim_bench.runs()
    assert [each.step.name for each in run.steps] == ["start", "degauss", "purity"]


def test_a_run_and_its_verdict_survive_a_reload(station):
    begin(station)
    station.reload()
    answer(station, "Done", "\n")
    expect(button(station, "Yes")).to_be_visible()
    station.reload()
    answer(station, "Yes", "no\n")
    expect(verdict(station)).to_have_text("FAILSN-1")
    station.reload()
    expect(verdict(station)).to_have_text("FAILSN-1")
    expect(station.get_by_label("Model")).to_have_value("asks")


def test_a_refused_scan_leaves_no_earlier_pass_on_show(station, sim_bench, video):
    station.keyboard.type("SN-1\n")
    expect(station.locator("#run-verdict")).to_contain_text("NOT STARTEDSN-1Choose a model")
    begin(station)
    finish(station)
    expect(verdict(station)).to_have_text("PASSSN-1")
    with video.lease(30, "rack 4"):
        station.keyboard.type("SN-2\n")
        expect(verdict(station)).to_have_text("NOT STARTEDSN-2")
        expect(station.locator(".cause")).to_contain_text("rack 4")
    expect(button(station, "Print report")).to_be_hidden()
    station.reload()
    expect(station.locator("#run-idle")).to_contain_text("scan its serial")


@pytest.mark.parametrize(
    ("name", "word"),
    [("Stop all", "ABORTED"), ("Abort", "ABORTED"), ("Cannot do it", "STATION FAULT")],
)
def test_a_run_that_is_cut_short_is_no_fail_and_its_set_is_off(station, video, name, word):
    begin(station)
    assert video.inspect().outputs_on
    button(station, name).click()
    if name != "Stop all":
        agree(station)
    expect(verdict(station)).to_have_text(f"{word}SN-1")
    expect(station.locator("#shift")).to_contain_text("0 passed0 failed1 not judged")
    assert not video.inspect().outputs_on


def test_a_run_that_arrives_after_a_stop_is_stopped_too(station, video):
    delayed = []
    station.route("**/StartRun", lambda route: delayed.append(route))
    station.keyboard.type("asks\nSN-1\n")
    button(station, "Stop all").click()
    expect(station.locator("#message")).to_contain_text("stv2216: stop")
    delayed[0].continue_()
    expect(verdict(station)).to_have_text("ABORTEDSN-1")
    assert not video.inspect().outputs_on


def test_a_lost_request_for_a_run_is_never_sent_again(station, sim_bench):
    station.route("**/StartRun", lambda route: route.abort(), times=1)
    station.keyboard.type("asks\nSN-1\n")
    expect(station.locator("#run-verdict")).to_contain_text("NOT STARTEDSN-1No answer came")
    assert "run_begin" not in [each.action for each in sim_bench.records()]


def test_the_g2_advice_is_shown_beside_its_question(station, sim_bench, asks_file):
    asks_file.write_text("""
        name = "asks"
        device = [{ name = "stv2162", chip = "stv2162" }]
        step = [{ do = "start", service = true }, { do = "procedure", procedure = "g2" }]
    """)
    sim_bench.import_model(asks_file)
    sim_bench.device("stv2162").inject(screen_grid=-100)
    begin(station)
    expect(station.locator(".note")).to_have_text("G2: turn it up")
    sim_bench.device("stv2162").inject(screen_grid=0)
    expect(station.locator(".note")).to_have_text("G2: there")
    station.keyboard.press("Enter")
    expect(verdict(station)).to_have_text("PASSSN-1")


def test_a_pass_with_a_finding_says_so(station, sim_bench, asks_file):
    asks_file.write_text(ASKS.replace('answer = "yes"', 'answer = "no", optional = true'))
    sim_bench.import_model(asks_file)
    begin(station)
    finish(station)
    expect(verdict(station)).to_have_text("PASSSN-1 WITH 1 FINDING")
    expect(station.locator("#run-verdict .cautions")).to_contain_text("purity")


def test_a_racks_run_can_be_watched_and_answered(station, sim_bench):
    with sim_bench.start_run("asks", HOSTILE) as run:
        button(station, f"Watch {HOSTILE} (run {run.id})").click()
        finish(station)
        assert run.finish().verdict == v1.VERDICT_PASS
    expect(verdict(station)).to_have_text(f"PASS{HOSTILE}")


def test_a_crash_of_the_server_ends_as_an_abort(tab, server, asks_file):
    with crtbench.connect(server.start()) as bench:
        bench.import_model(asks_file)
    open_page(tab, server.url)
    begin(tab)
    server.kill()
    expect(tab.locator("#alarms")).to_contain_text("Connection lost")
    server.start()
    expect(verdict(tab)).to_have_text("ABORTEDSN-1")
    expect(tab.locator("#alarms")).to_be_empty()
    tab.keyboard.type("SN-2\n")
    expect(button(tab, "Done")).to_be_enabled()
