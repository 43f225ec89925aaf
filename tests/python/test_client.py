"""The Python package against the real server."""

import math
import pickle
import subprocess
import sys
import threading
import time
import uuid
import warnings
from contextlib import ExitStack
from datetime import datetime, timedelta, timezone

import grpc
import pytest

import crtbench
from crtbench import errors, v1

CHIPS = ["an5163k", "cxa1870s", "stv2162", "stv2216", "stv6888"]
FORKING = """
import os
from crtbench._requests import new_id
if os.fork():
    os.wait()
print(new_id()[-12:])
"""


def sent(receipt):
    return [write.bytes.hex() for write in receipt.record.writes]


def test_a_set_is_in_the_log(sim_bench):
    before = datetime.now(timezone.utc) - timedelta(seconds=1)
    receipt = sim_bench.stv6888("stv6888").with_reason("taller").set(v_size=70, h_pos=33)
    assert sent(receipt) == ["0142", "0746"]
    assert list(sim_bench.records(field="v_size", since=before))[-1] == receipt.record
    assert list(sim_bench.records(until=before - timedelta(hours=1))) == []
    assert (receipt.record.reason, sim_bench.verify_log().fault) == ("taller", "")


@pytest.mark.parametrize("chip", CHIPS)
def test_every_plain_field_and_choice_goes_by_the_servers_name(sim_bench, chip):
    device = getattr(sim_bench, chip)(chip)
    controls = device.describe().controls
    assert set(getattr(crtbench, chip).Keywords.__annotations__) == {each.name for each in controls}
    for field in controls:
        if getattr(field.map, "class") == v1.FIELD_CLASS_PLAIN:
            for choice in field.choices:
                if choice.code not in field.map.forbidden:
                    device.set(**{field.name: choice.name})
                    assert getattr(device.get(), field.name) == choice.code


def test_every_reason_has_a_class():
    classes = [kind for kind in vars(errors).values() if hasattr(kind, "reasons")]
    reasons = sorted(f"ERROR_REASON_{reason}" for kind in classes for reason in kind.reasons)
    assert reasons == sorted(v1.ErrorReason.keys()[1:])


def test_a_refusal_names_its_cause_and_survives_pickling(sim_bench):
    with pytest.raises(errors.OutsideLimits, match="50 to 70") as raised:
        sim_bench.stv6888("stv6888").set(b_ref=90)
    error = pickle.loads(pickle.dumps(raised.value))
    assert (error.device, error.field, error.seq) == ("stv6888", "b_ref", 6)
    with pytest.raises(errors.BadRequest, match="its chip is the stv2162"):
        sim_bench.stv6888("stv2162").set(v_size=1)


@pytest.mark.parametrize("route", ["stv6888", "device"])
@pytest.mark.parametrize(
    "settings",
    [{"v_size": each} for each in (-1, 70.5, None, "tall", 128, 2**40)]
    + [{"v_sise": 1}, {"h_moi_mode": "odd"}, {"h_duty_sync_v": 2}, {}],
)
def test_a_bad_value_sends_nothing(sim_bench, route, settings):
    device = getattr(sim_bench, route)("stv6888")
    writes = device.inspect().write_count
    with pytest.raises(errors.BadRequest):
        device.set(**settings)
    assert device.inspect().write_count == writes


def test_a_request_id_makes_a_step_happen_once(sim_bench):
    device = sim_bench.stv6888("stv6888")
    once = device.with_request_id("once")
    assert [once.step(v_size=1).repeated for _ in range(2)] == [False, True]
    assert not device.step(v_size=1).repeated
    assert device.get().v_size == 66


def test_a_sweep_ends_at_its_first_failure_or_exception(sim_bench):
    device = sim_bench.device("stv6888")
    receipts = device.sweep({"v_size": size} for size in range(100))
    assert [sent(each) for each in receipts] == [[f"07{size:02x}"] for size in range(100)]
    with pytest.raises(errors.BadRequest):
        device.sweep({"v_size": size} for size in (1, 999, 2))
    with pytest.raises(ZeroDivisionError):
        device.sweep({"h_pos": 4 // divisor} for divisor in (1, 0, 2))
    assert (device.get()["v_size"], device.get()["h_pos"]) == (1, 4)


def test_a_lease_is_renewed_keeps_others_out_and_is_released(sim_bench):
    device = sim_bench.stv6888("stv6888")
    with device.lease(1, "rack 4") as held:
        held.start()
        time.sleep(1.5)
        with pytest.raises(errors.LeaseError, match="rack 4"):
            device.set(v_size=1)
        held.set(v_size=2)
    assert not device.info().HasField("lease")
    assert device.info().state == v1.DEVICE_STATE_RUNNING


def test_an_exception_aborts_the_unit_and_stops_the_device(sim_bench):
    device = sim_bench.stv6888("stv6888")
    with pytest.raises(KeyError), device.lease() as held, sim_bench.unit("SN-1", held) as unit:
        held.initialize()
        held.start()
        unit.verdict = "pass"
        raise KeyError
    assert unit.report().visits[0].verdict == v1.VERDICT_ABORT
    assert not device.inspect().outputs_on
    assert not device.info().HasField("lease")


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt, SystemExit])
def test_a_units_block_that_raises_stops_its_devices_and_then_ends_it(sim_bench, kind):
    devices = [sim_bench.device(name) for name in ("stv2216", "stv6888", "stv2162", "an5163k")]
    with pytest.raises(kind), sim_bench.unit(" SN-1 ", devices[0], "stv6888") as unit:
        sim_bench.unit("SN-1", "stv2162").begin()
        for device in devices:
            device.initialize()
            device.start()
        raise kind
    assert [device.inspect().outputs_on for device in devices] == [False, False, False, True]
    assert [each.action for each in unit.history()][-6:] == ["stop"] * 3 + ["unit_end"] * 3
    assert unit.report().visits[0].verdict == v1.VERDICT_ABORT


def test_a_stop_that_fails_holds_up_nothing_and_is_warned_of(sim_bench, recwarn):
    broken, sound = sim_bench.device("stv2216"), sim_bench.device("stv6888")
    with pytest.raises(KeyError), sim_bench.unit("SN-1", broken, sound):
        sound.initialize()
        sound.start()
        broken.inject(nack=v1.BusFault(count=1000))
        raise KeyError
    assert (sound.inspect().outputs_on, sound.info().unit) == (False, "")
    assert "stv2216 could not be stopped" in str(recwarn.pop(UserWarning).message)


def test_a_units_block_keeps_its_own_exception_where_warnings_are_errors(sim_bench, caplog):
    with warnings.catch_warnings(), pytest.raises(KeyError), sim_bench.unit("SN-1", "stv6888"):
        warnings.simplefilter("error")
        sim_bench.close()
        raise KeyError
    assert "stv6888 could not be stopped" in caplog.text
    assert "SN-1 could not be ended" in caplog.text


@pytest.mark.filterwarnings("ignore:unit SN-1 could not be ended")
@pytest.mark.parametrize("taker", ["lease", "unit"])
def test_a_units_block_does_not_stop_a_device_that_another_has_taken(sim_bench, taker):
    device = sim_bench.stv6888("stv6888")
    with ExitStack() as later:
        with pytest.raises(KeyError), sim_bench.unit("SN-1", device) as unit:
            if taker == "lease":
                device = later.enter_context(device.lease())
            else:
                unit.end()
                sim_bench.unit("SN-2", device).begin()
            device.initialize()
            device.start()
            raise KeyError
        assert device.inspect().outputs_on


def test_a_broken_lease_still_aborts_its_unit(sim_bench):
    device = sim_bench.stv6888("stv6888")
    with (
        pytest.raises(errors.LeaseError),
        device.lease() as held,
        sim_bench.unit("SN-1", held) as unit,
    ):
        device.break_lease("it has hung")
        held.initialize()
    assert unit.report().visits[0].verdict == v1.VERDICT_ABORT
    with pytest.raises(errors.BadRequest, match="passed"):
        unit.verdict = "passed"


def test_a_former_holder_does_not_stop_the_next_ones_device(sim_bench):
    device = sim_bench.stv6888("stv6888")
    with ExitStack() as later:
        with pytest.raises(errors.LeaseError), device.lease() as former:
            device.break_lease("it has hung")
            later.enter_context(device.lease()).start()
            former.set(v_size=1)
        assert device.inspect().outputs_on


def test_an_exit_inside_a_sweep_ends_it(sim_bench):
    with pytest.raises(SystemExit):
        sim_bench.device("stv6888").sweep(sys.exit() for _ in range(1))


def test_an_endless_timeout_is_no_obstacle(sim_bench):
    assert sent(sim_bench.device("stv2216").with_timeout(math.inf).stop())
    assert isinstance(next(sim_bench.watch(timeout=math.inf)), v1.Snapshot)


def test_a_watch_ends_with_its_time_and_an_abandoned_one_holds_nothing(sim_bench):
    assert len(list(sim_bench.watch("an5163k", timeout=1))) == 1
    for _ in range(600):
        next(sim_bench.watch("an5163k", timeout=600))


def test_a_closed_bench_says_so(sim_bench):
    sim_bench.close()
    for call in (sim_bench.devices, sim_bench.watch):
        with pytest.raises(errors.ConnectError, match="closed"):
            call()


def test_an_interrupted_alignment_has_put_the_controls_back_when_it_raises(sim_bench):
    device = sim_bench.stv2216("stv2216")
    before = device.get()

    def interrupted(ask):
        if ask.number == 3:
            device.inject(timeout=v1.BusFault(count=1, delay={"nanos": 300_000_000}))
            raise KeyboardInterrupt
        return device.simulated_meter()

    with pytest.raises(KeyboardInterrupt):
        device.align(None, interrupted)
    assert device.get() == before


def test_profiles_undo_and_restore(sim_bench, tmp_path):
    device = sim_bench.stv6888("stv6888")
    (tmp_path / "tall.csv").write_text("field,value\nv_size,90\n")
    sim_bench.import_profile("tall", tmp_path / "tall.csv", chip="stv6888")
    with sim_bench.unit("SN-2", "stv6888") as unit:
        first = device.initialize()
        device.apply_profile("tall")
    assert unit.report().visits[0].verdict == v1.VERDICT_UNSPECIFIED
    assert sent(device.undo(first.record.seq)) == ["0740"]
    device.restore("SN-2")
    assert device.save_profile("copy").settings["v_size"] == 90
    assert [profile.name for profile in sim_bench.profiles()] == ["copy", "tall"]


def test_an_alignment_passes_or_raises_with_the_controls_put_back(sim_bench, root):
    device = sim_bench.stv2216("stv2216")
    before = device.get()

    def failing(ask):
        return device.simulated_meter() if ask.number < 4 else {}["unplugged"]

    with pytest.raises(errors.Misaligned, match="unplugged") as raised:
        device.align(None, failing)
    assert isinstance(raised.value.__cause__, KeyError)
    assert (raised.value.result.restored, device.get()) == (True, before)
    result = device.align(root / "recipes/white-stv2216.toml", device.simulated_meter)
    assert all(each.low <= each.value <= each.high for each in result.measurements)
    assert device.get().r_drive == result.settings["r_drive"]


def test_a_trip_is_watched_and_raised(sim_bench):
    device = sim_bench.stv6888("stv6888")
    with sim_bench.watch("stv6888", timeout=30) as watch:
        device.inject(trip=True)
        assert isinstance(next(watch), v1.Snapshot)
        assert any(change.device.state == v1.DEVICE_STATE_TRIPPED for change in watch)
    with pytest.raises(errors.Tripped):
        device.start()
    with pytest.raises(errors.NotFound):
        sim_bench.watch("nothing")
    assert len(list(sim_bench.watch("an5163k", timeout=0.1))) == 1


def test_calls_and_watches_carry_on_across_a_restart(server):
    with crtbench.connect(server.start()) as bench, bench.watch(timeout=30) as watch:
        device = bench.stv6888("stv6888")
        server.kill()
        with pytest.raises(errors.NoAnswer, match="request id mine is safe"):
            device.with_timeout(0.2).with_request_id("mine").resync()
        assert any(isinstance(event, crtbench.Disconnected) for event in watch)

        threading.Timer(0.3, server.start).start()
        assert device.with_timeout(30).resync().record.state == v1.DEVICE_STATE_STOPPED
        assert next(watch).missed_changes


def test_a_retried_start_gives_way_to_a_stop_that_came_meanwhile(server, monkeypatch):
    with crtbench.connect(server.start()) as bench:
        device = bench.stv2216("stv2216")
        real, attempts = bench.channel.unary_unary, []

        class Lost(grpc.RpcError):
            code = staticmethod(lambda: grpc.StatusCode.UNAVAILABLE)
            details = staticmethod(lambda: "cut")
            trailing_metadata = staticmethod(tuple)

        def lose_the_first(*route):
            def call(request, *options):
                attempts.append(request)
                if len(attempts) > 1:
                    return real(*route)(request, *options)
                time.sleep(0.2)
                device.stop()
                raise Lost

            return call

        monkeypatch.setattr(bench.channel, "unary_unary", lose_the_first)
        with pytest.raises(errors.Error, match="a Stop overtook it"):
            device.start()
        assert not device.inspect().outputs_on


def test_tls_with_a_token_or_a_certificate(server):
    server.run(
        "pki", "init", "pki", "--client", "vi:viewer", "--client", "op:operator"
    ).communicate()
    url, pki = server.start("--pki", "pki"), server.folder / "pki"
    ca, own = pki / "ca.pem", pki / "clients"
    with crtbench.connect(url, ca=ca, cert=own / "op.pem", key=own / "op.key") as bench:
        assert bench.stv6888("stv6888").set(v_size=1).record.caller == "op"
    as_text = {"cert": (own / "op.pem").read_text(), "key": (own / "op.key").read_text()}
    with crtbench.connect(url, ca=ca.read_text(), **as_text) as bench:
        assert bench.caller().name == "op"
    viewer = crtbench.connect(url, ca=ca, token=(own / "vi.token").read_text())
    with viewer, pytest.raises(errors.Denied):
        viewer.stv6888("stv6888").set(v_size=1)
    with pytest.raises(errors.Unidentified):
        crtbench.connect(url, ca=ca, token="wrong")
    with pytest.raises(errors.ConnectError, match="give its CA certificate"):
        crtbench.connect(url.replace("https", "http"))
    with pytest.raises(errors.ConnectError, match="in the clear"):
        crtbench.connect("bench.invalid:50051", token="secret")


class TestOwnConfiguration:
    @pytest.fixture
    def sim_config(self, root):
        return root / "tools/emulated-pi/bench.toml"

    def test_its_real_buses_are_simulated(self, sim_bench):
        assert all(device.simulated for device in sim_bench.devices())
        assert sent(sim_bench.stv6888("deflection").set(v_size=70)) == ["0746"]


def test_a_report_that_outgrows_one_reply_comes_whole(sim_bench):
    names = [f"{index:幅<64}" for index in range(23_000)]
    unit = sim_bench.unit("SN-1", "stv2216")
    unit.begin()
    for first in range(0, len(names), 100):
        measurements = [v1.Measurement(name=name) for name in names[first : first + 100]]
        request = v1.MeasureRequest(serial="SN-1", measurements=measurements)
        sim_bench._link.write(request, v1.MeasureResponse)
    report = unit.report()
    assert report.ByteSize() > 4 << 20
    assert [each.measurement.name for each in report.measurements] == names
    assert (len(report.visits), report.caveats) == (1, [])


def test_a_method_is_made_once_and_each_set_has_an_id_of_its_own(sim_bench, monkeypatch):
    real, made = sim_bench.channel.unary_unary, []
    monkeypatch.setattr(
        sim_bench.channel, "unary_unary", lambda *route: made.append(route[0]) or real(*route)
    )
    device = sim_bench.device("stv6888")
    handles = device, device.with_timeout(20), sim_bench.device("stv6888")
    ids = [each.set(v_size=1).record.request_id for each in handles]
    assert made == ["/crtbench.v1.DeviceService/Set"]
    assert len({str(uuid.UUID(each)) for each in ids} & set(ids)) == 3


def test_a_forked_worker_does_not_repeat_its_parents_request_ids():
    random_parts = subprocess.check_output([sys.executable, "-c", FORKING], text=True).split()
    assert len(set(random_parts)) == 2
