"""Models and runs, from Python."""

import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress

import pytest

import crtbench
from crtbench import errors, v1
from crtbench._models import read_named

ASKING = """name = "asking"
device = [{ name = "stv2216", chip = "stv2216", values = "values.csv" }]
step = [
  { do = "start" },
  { do = "ask", name = "probe", text = "Fit the probe." },
  { do = "ask", name = "focus", text = "Is it sharp?", answer = "yes" },
  { do = "ask", name = "height", text = "How high?", answer = "number", low = 238, high = 244 },
]
"""
GOOD = {"probe": None, "focus": True, "height": 240}
WAITING_SCRIPT = """
import signal, sys, time, crtbench
# A job in the background inherits a SIGINT that is ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
def answer(question):
    print(question.step, flush=True)
    while True:
        time.sleep(0.05)
crtbench.connect(sys.argv[1]).run("asking", "SN-1", answer=answer, grace=float(sys.argv[2]))
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "values.csv").write_text("field,value\nhue,40\n")
    (tmp_path / "asking.toml").write_text(ASKING)
    return tmp_path / "asking.toml"


@pytest.fixture
def bench(sim_bench, model):
    sim_bench.import_model(model)
    return sim_bench


def good(question):
    return GOOD[question.step]


def outputs_on(bench):
    return bench.device("stv2216").inspect().outputs_on


def next_question(run):
    return next(event.question for event in run if event.HasField("question"))


def ended_steps(events):
    return [event.step_ended.step.name for event in events if event.HasField("step_ended")]


def waiting_script(url, grace):
    command = [sys.executable, "-c", WAITING_SCRIPT, url, str(grace)]
    script = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert script.stdout.readline() == "probe\n"
    return script


class Cable:
    """A link to a server, whose connections a test can break."""

    def __init__(self, url):
        self.port, self.ends = int(url.rpartition(":")[2]), []
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"127.0.0.1:{self.listener.getsockname()[1]}"
        threading.Thread(target=self.serve, daemon=True).start()

    def serve(self):
        with suppress(OSError):
            while True:
                pair = self.listener.accept()[0], socket.create_connection(("127.0.0.1", self.port))
                self.ends += pair
                for ends in (pair, pair[::-1]):
                    threading.Thread(target=self.copy, args=ends, daemon=True).start()

    def copy(self, source, sink):
        with source, suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)

    def cut(self):
        for end in list(self.ends):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


def test_a_model_is_checked_stored_with_its_files_and_retired(sim_bench, model):
    assert sim_bench.import_model(model, dry_run=True).model.version == 1
    assert "asking" not in [each.name for each in sim_bench.models()]
    assert [sim_bench.import_model(model).is_new for _ in range(2)] == [True, False]
    assert sim_bench.model("asking@1").files["values.csv"].startswith(b"field,value")
    assert sim_bench.retire_model("asking", "wrong")[0].retirement.reason == "wrong"
    with pytest.raises(errors.Rejected, match="retired"):
        sim_bench.run("asking", "SN-1")
    with pytest.raises(errors.Rejected, match="line"):
        sim_bench.release_model("monitor")
    (model.parent / "values.csv").unlink()
    with pytest.raises(errors.BadRequest, match=r"asking.toml: line 2: cannot read .*values.csv"):
        sim_bench.import_model(model)


@pytest.mark.parametrize("name", ["secret", "values", "."])
def test_a_server_gets_no_file_that_the_model_does_not_name(model, name):
    (model.parent / "secret").write_text("x")
    (model.parent / "values").write_text("x")
    with pytest.raises(errors.BadRequest, match="does not spell out"):
        read_named(model, model.read_bytes(), [v1.NamedFile(name=name, line=1)])


def test_one_call_takes_a_unit_to_its_eeprom(sim_bench):
    events = []
    result = sim_bench.run("television", "SN-1", progress=events.append)
    assert (result.run.ending, result.verdict) == (v1.RUN_ENDING_PASSED, v1.VERDICT_PASS)
    assert result.stored[0].state == v1.STORED_STATE_CURRENT
    assert (events[0].began.run.serial, events[-1].result) == ("SN-1", result)
    assert ended_steps(events) == [each.step.name for each in result.run.steps]


@pytest.mark.parametrize(
    ("answers", "ending"),
    [
        ({}, v1.RUN_ENDING_PASSED),
        ({"probe": True, "height": {"height": "2.4E+02"}}, v1.RUN_ENDING_PASSED),
        ({"focus": False}, v1.RUN_ENDING_FAILED),
        ({"height": 250}, v1.RUN_ENDING_FAILED),
    ],
)
def test_the_answers_decide_the_result(bench, answers, ending):
    result = bench.run("asking", "SN-1", answer=lambda asked: (GOOD | answers)[asked.step])
    assert result.run.ending == ending


@pytest.mark.parametrize(
    "wrong", [{"probe": False}, {"focus": None}, {"focus": "no"}, {"height": True}, {"height": {}}]
)
def test_a_wrong_answer_is_never_taken_for_a_good_one(bench, wrong):
    with pytest.raises(errors.BadRequest):
        bench.run("asking", "SN-1", answer=lambda asked: (GOOD | wrong)[asked.step])
    assert bench.unit("SN-1").report().verdict == v1.VERDICT_ABORT


def test_a_question_that_cannot_be_answered_is_a_fault_of_the_station(bench):
    with bench.start_run("asking", "SN-1") as run:
        run.cannot(next_question(run), "the probe is lost")
        ended = run.finish().run
    assert ended.ending == v1.RUN_ENDING_STATION_FAULT
    assert "the probe is lost" in ended.cause


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt, SystemExit])
def test_an_exception_aborts_the_run_and_waits_until_the_set_is_stopped(bench, kind):
    def answer(_):
        assert outputs_on(bench)
        raise kind

    with pytest.raises(kind):
        bench.run("asking", "SN-1", answer=answer, grace=60)
    assert (outputs_on(bench), bench.runs()) == (False, [])


def test_leaving_the_block_aborts_the_run_unless_it_is_only_followed(bench):
    with bench.start_run("asking", "SN-1", grace=60) as run:
        with bench.follow_run(run.id) as followed:
            assert next_question(followed) == next_question(run)
        assert [each.id for each in bench.runs()] == [run.id]
    assert not outputs_on(bench)
    assert run.finish().run.ending == v1.RUN_ENDING_ABORTED


def test_a_set_that_cannot_be_stopped_gives_a_warning(bench):
    with bench.start_run("asking", "SN-1") as run:
        next_question(run)
        bench.device("stv2216").inject(nack=v1.BusFault(count=100_000))
        with pytest.warns(UserWarning, match="unit SN-1: "):
            run.abort()


def test_an_answer_that_another_client_has_overtaken_is_no_error(bench):
    def answer(question):
        bench.abort_run(bench.runs()[0].id, "smoke")

    assert "smoke" in bench.run("asking", "SN-1", answer=answer).run.cause


def test_a_forgotten_handle_does_not_keep_its_run_alive(bench):
    id = bench.start_run("asking", "SN-1", grace=0.1).id
    assert bench.follow_run(id).finish().run.ending == v1.RUN_ENDING_ABORTED


def test_ctrl_c_stops_the_set_before_the_script_ends(bench, sim_url):
    script = waiting_script(sim_url, 60)
    script.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in script.communicate(timeout=30)[1]
    assert (outputs_on(bench), bench.runs()) == (False, [])


@pytest.mark.parametrize("is_rejoined", [False, True])
def test_a_killed_scripts_run_is_aborted_unless_it_is_rejoined(bench, sim_url, is_rejoined):
    script = waiting_script(sim_url, 60 if is_rejoined else 0.1)
    (run,) = bench.runs()
    script.kill()
    script.communicate()
    if is_rejoined:
        assert bench.rejoin_run(run.id).finish(answer=good).verdict == v1.VERDICT_PASS
    else:
        assert bench.follow_run(run.id).finish().verdict == v1.VERDICT_ABORT
    assert not outputs_on(bench)


def test_a_broken_connection_neither_repeats_nor_loses_an_event(bench, sim_url):
    cable, events = Cable(sim_url), []

    def answer(question):
        cable.cut()
        return good(question)

    with cable.listener, crtbench.connect(cable.url) as far:
        result = far.run("asking", "SN-1", progress=events.append, answer=answer, grace=60)
    assert result.run.ending == v1.RUN_ENDING_PASSED
    assert len(cable.ends) >= 8
    whole = bench.follow_run(result.run.id)
    assert [event.number for event in events] == [event.number for event in whole]


def test_a_restarted_server_tells_the_end_and_repeats_no_step(server, model):
    events = []

    def answer(question):
        if question.step == "height":
            server.kill()
            server.start()
        return good(question)

    with crtbench.connect(server.start()) as bench:
        bench.import_model(model)
        result = bench.run("asking", "SN-1", progress=events.append, answer=answer, grace=60)
    assert result.run.ending == v1.RUN_ENDING_ABORTED
    assert ended_steps(events) == ["start", "probe", "focus"]


def test_a_server_that_stays_away_is_an_error_and_a_warning(server, model):
    with crtbench.connect(server.start()) as bench:
        bench.import_model(model)
    with crtbench.connect(server.url, timeout=2) as bench:
        run = bench.start_run("asking", "SN-1")
        server.kill()
        with pytest.warns(UserWarning, match="outputs may be on"), pytest.raises(errors.NoAnswer):
            run.finish()
    server.start()


def test_every_thread_that_reads_a_run_sees_its_end(bench):
    with bench.start_run("asking", "SN-1") as run:
        next_question(run)
        readers = [threading.Thread(target=list, args=[run], daemon=True) for _ in range(2)]
        for reader in readers:
            reader.start()
        time.sleep(0.1)
        run.abort()
        for reader in readers:
            reader.join(20)
        assert not any(reader.is_alive() for reader in readers)
