"""The Python package takes every kind of number, and never turns a wrong argument into a value."""

import math
import time
from datetime import date
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

import crtbench
from crtbench import errors, v1

NOT_NUMBERS = [True, False, "1", b"1", [1], 1j, math.nan]
NOT_NUMBERS += [np.True_, np.str_("1"), np.complex64(1), np.array([1.0]), np.float32("nan")]
NOT_INTEGERS = [*NOT_NUMBERS, 1.5, np.float32(1.5), Decimal("1.5"), math.inf, 2**64, 10**400]
NOT_TEXT = [True, False, 0, 1042, 1.5, ["a"], b"\xff", "\udcff"]
NOT_FLAGS = ["no", "", 2, 0.5, []]
NOT_MESSAGES = [False, 0, "", {"nonsense": 1}, {"count": None}, v1.Trip()]
NOT_IMAGES = [True, 0, 1024, [255], {"before_seq": 1}]
NOT_MAPS = [True, 0, b"example", ["example"], "m17.toml", "m17@0", "\udcff"]


def hold(device, *arguments, **options):
    with device.lease(*arguments, **options):
        pass


# Each call puts `x` in one argument. `b` is a bench, `d` a device of any chip, `e` an EEPROM
# and `u` a unit.
CALLS = {
    "a number": (
        [None, math.inf, *NOT_NUMBERS],
        ["u.measure('tilt', x, low=-1, high=1)", "hold(d, x)", "hold(e, x)"],
    ),
    "a limit": (NOT_NUMBERS, ["u.measure('tilt', 0, low=x)", "u.measure('tilt', 0, high=x)"]),
    "a timeout": ([None, *NOT_NUMBERS], ["d.with_timeout(x)", "connect(url, timeout=x)"]),
    "seconds": (
        [None, *NOT_NUMBERS],
        ["b.stv2162('stv2162').adjust_g2(x)", "b.stv6888('stv6888').test_x_ray(x)"],
    ),
    "a write cycle": ([-1, 2, *NOT_NUMBERS], ["e.inject(write_cycle=x)"]),
    "a timeout or none": (NOT_NUMBERS, ["b.watch(timeout=x)"]),
    "an integer": (
        [None, *NOT_INTEGERS],
        [
            "b.stv6888('stv6888').set(v_size=x)",
            "b.stv6888('stv6888').initialize(h_moi_mode=x)",
            "d.step(v_size=x)",
            "d.undo(x)",
            "b.answer_prompt(x)",
            "b.follow_run(x)",
            "b.rejoin_run(x)",
            "b.abort_run(x)",
            "b.fail_prompt(x, 'why')",
            "d.with_lease(x)",
            "b.propose_entry('stv6888', 'v_size', [(raw, 1), (raw, x)])",
        ],
    ),
    "an integer or none": (
        NOT_INTEGERS,
        [
            "d.apply_profile('p', x)",
            "b.profile('p', x)",
            "b.release_profile('p', x)",
            "b.records(after_seq=x)",
            "d.inject(screen_grid=x)",
            "d.inject(circuit_id=x)",
            "b.map('m', x)",
            "b.release_map('m', x)",
            "e.restore(x)",
            "e.inject(power_loss_after=x)",
        ],
    ),
    "text": (
        [None, *NOT_TEXT],
        [
            "b.unit(x, d)",
            "b.unit('SN-1', x)",
            "b.device(x)",
            "b.stv6888(x)",
            "b.watch(x)",
            "b.profile(x)",
            "b.release_profile(x)",
            "b.import_profile(x, file)",
            "b.import_profiles(x, file)",
            "b.retire_profile(x, 'why')",
            "b.retire_profile('p', x)",
            "d.with_reason(x)",
            "d.with_request_id(x)",
            "d.reset_protection(x)",
            "d.break_lease(x)",
            "d.load_mode(x)",
            "d.restore(x)",
            "d.apply_profile(x)",
            "d.save_profile(x)",
            "u.measure(x, 1)",
            "b.eeprom(x)",
            "b.map(x)",
            "b.import_map(x, file)",
            "b.retire_map(x, 'why')",
            "b.retire_map('m', x)",
            "b.release_map(x)",
            "b.propose_entry(x, 'v_size', [])",
            "b.propose_entry('stv6888', x, [])",
            "u.program(x, 'example')",
            "u.load(x, 'example', d)",
            "u.load(e, 'example', x)",
            "b.model(x)",
            "b.retire_model('monitor', x)",
            "b.release_model(x)",
            "b.run(x, 'SN-2')",
            "b.run('television', x)",
            "b.read_meter(x)",
            "b.zero_meter(x)",
            "b.show_pattern(x, 'dots')",
            "b.show_pattern('patterns', x)",
            "b.watch_prompts(x)",
            "b.fail_prompt(1, x)",
            "d.align_with_instruments(None, x)",
        ],
    ),
    "text or none": (
        NOT_TEXT,
        [
            "d.restore('SN-1', x)",
            "d.save_profile('p', x)",
            "u.end(x)",
            "b.import_profiles('p', file, chip=x)",
            "b.import_profiles('p', file, mode=x)",
            "b.import_profiles('p', file, column=x)",
            "b.import_profiles('p', file, radix=x)",
            "b.import_profiles('p', file, sheet=x)",
            "b.stop_all(x)",
            "b.records(device=x)",
            "b.records(field=x)",
            "b.records(unit=x)",
            "b.records(caller=x)",
            "b.import_profile('p', file, chip=x)",
            "b.import_profile('p', file, mode=x)",
            "d.select_mode(x)",
            "hold(d, 5, x)",
            "u.measure('tilt', 1, x)",
            "hold(e, 5, x)",
            "b.maps(x)",
            "b.read_meter('meter', x)",
            "b.show_pattern('patterns', 'dots', x)",
            "d.align_with_instruments(None, 'meter', x)",
            "b.propose_entry('stv6888', 'v_size', [], mode=x)",
            "u.load(e, 'example', d, mode=x)",
        ],
    ),
    "a choice or none": (
        ["", "elf", *NOT_TEXT],
        [
            "e.read(x)",
            "e.save(file, x)",
            "e.write(raw, x)",
            "b.export_image(raw, x)",
            "e.inject(write_protection=x)",
        ],
    ),
    "a URL or a token": ([False, 0, 50051, b"a"], ["connect(x)", "connect(url, token=x)"]),
    "a flag": (
        [None, *NOT_FLAGS],
        [
            "b.stv6888('stv6888').set(h_duty_sync_v=x)",
            "hold(d, stop_on_error=x)",
            "d.start(service=x)",
            "b.import_profiles('p', file, dry_run=x)",
            "e.save(file, overwrite=x)",
        ],
    ),
    "a flag or none": (
        NOT_FLAGS,
        [
            "d.inject(power=x)",
            "d.restore('SN-1', allow_incomplete=x)",
            "d.inject(trip=x)",
            "e.inject(power=x)",
            "e.inject(erase=x)",
            "e.restore(allow_other_unit=x)",
            "u.program(e, 'example', force=x)",
            "u.program(e, 'example', allow_incomplete=x)",
            "u.load(e, 'example', d, force=x)",
        ],
    ),
    "a message": (
        NOT_MESSAGES,
        [
            "d.inject(nack=x)",
            "d.inject(timeout=x)",
            "d.inject(sync=x)",
            "b.verify_log(x)",
            "e.inject(nack=x)",
            "e.inject(timeout=x)",
        ],
    ),
    "a time": (
        [0, "", "2026-03-01", date(2026, 3, 1)],
        ["b.records(since=x)", "b.records(until=x)"],
    ),
    "a path": (
        [0, False, []],
        [
            "b.import_profile('p', x)",
            "d.align(x, d.simulated_meter)",
            "connect(url, ca=x)",
            "e.save(x)",
            "b.import_map('m', x)",
        ],
    ),
    "an image": (
        [None, *NOT_IMAGES],
        [
            "e.write(x)",
            "b.export_image(x)",
            "b.diff_images(x, raw)",
            "b.diff_images(raw, x)",
            "b.propose_entry('stv6888', 'v_size', [(raw, 1), (x, 2)])",
        ],
    ),
    "an image or none": (
        NOT_IMAGES,
        ["u.program(e, 'example', golden=x)", "b.import_map('m', file, golden=x)"],
    ),
    "a map": ([None, *NOT_MAPS], ["u.program(e, x)", "u.load(e, x, d)"]),
    "a map or none": (NOT_MAPS, ["b.diff_images(raw, raw, x)"]),
    "dumps": (
        [None, 1, "a.bin", {"a.bin": 1}, [b"ab"], [(b"", 1, 2)]],
        ["b.propose_entry('stv6888', 'v_size', x)"],
    ),
    "a grace": ([-1, *NOT_NUMBERS], ["b.run('television', 'SN-2', grace=x)"]),
    "a run's callback": (
        [0, "print"],
        ["b.run('television', 'SN-2', progress=x)", "b.run('television', 'SN-2', answer=x)"],
    ),
    "a seq": ([0, -1], ["e.restore(x)"]),
    "a meter": ([None, {"height": 1}], ["d.align(None, x)"]),
    "a callback": ([0, "print"], ["d.align_with_instruments(None, 'meter', progress=x)"]),
    "an answer": ([0, [1], {"a": None}, {"a": math.nan}, {1: 1}], ["b.answer_prompt(1, x)"]),
    "Sets": ([None, {"v_size": 1}, [None], [{None: 1}], [{"v_size": None}]], ["d.sweep(x)"]),
}


@pytest.mark.parametrize("kind", CALLS)
def test_a_wrong_argument_is_refused_before_anything_is_asked(kind, sim_url, sim_bench, tmp_path):
    unit, device = sim_bench.unit("SN-1", "stv6888"), sim_bench.device("stv6888")
    unit.begin()
    device.initialize()
    (tmp_path / "p.csv").write_text("field,value\nv_size,90\n")
    names = {"b": sim_bench, "d": device, "u": unit, "url": sim_url, "file": tmp_path / "p.csv"}
    names |= {"connect": crtbench.connect, "hold": hold}
    names |= {"e": sim_bench.eeprom("nvm"), "raw": bytes(1024)}
    before = list(sim_bench.records())
    values, calls = CALLS[kind]
    for call in calls:
        for value in values:
            with pytest.raises(errors.BadRequest) as raised:
                eval(call, names, {"x": value})
                pytest.fail(f"{call} took {value!r}")
            assert raised.value.reason == "BAD_VALUE", (call, value)
    assert list(sim_bench.records()) == before


def test_none_still_means_not_given_where_an_argument_may_be_left_out(sim_bench):
    unit, device = sim_bench.unit("SN-1", "stv6888"), sim_bench.device("stv6888")
    unit.begin()
    device.initialize()
    saved = device.save_profile("p")
    assert unit.measure("tilt", 1, None).record.measurements[0].unit == ""
    assert sim_bench.profile("p", None) == saved
    assert device.select_mode(None).record.mode == ""
    assert device.restore("SN-1", allow_incomplete=None).record.action == "unit_restore"
    assert list(sim_bench.records(unit=None, after_seq=None)) == list(sim_bench.records())


def test_a_refusal_names_the_argument_and_its_value_but_no_secret(sim_url, sim_bench):
    with pytest.raises(
        errors.BadRequest, match="^value takes a finite number, not None$"
    ) as raised:
        sim_bench.unit("SN-1").measure("tilt", None, low=-1, high=1)
    assert raised.value.field == "value"
    with pytest.raises(errors.BadRequest, match="^token takes text, not bytes$"):
        crtbench.connect(sim_url, token=b"secret")


@pytest.mark.filterwarnings("ignore:.*masked element")
def test_a_masked_reading_is_not_zero(sim_bench):
    with pytest.raises(errors.BadRequest, match="not masked"):
        sim_bench.unit("SN-1").measure("tilt", np.ma.masked)


def test_two_events_are_not_taken_for_one(sim_bench):
    with pytest.raises(errors.BadRequest, match="not power and trip"):
        sim_bench.device("stv6888").inject(power=False, trip=True)


@pytest.mark.parametrize("route", ["stv6888", "device"])
def test_a_bool_sets_a_switch_and_nothing_else(sim_bench, route):
    device = getattr(sim_bench, route)("stv6888")
    for value, code in [(True, 1), (False, 0), (np.True_, 1), (np.False_, 0), (1, 1)]:
        assert device.set(h_duty_sync_v=value).record.changes[0].new == code
    for field in ("v_size", "h_moi_mode"):
        for value in (True, np.False_):
            with pytest.raises(errors.BadRequest):
                device.set(**{field: value})


@pytest.mark.parametrize("kind", [np.int64, np.uint8, np.float32, np.array, float, Decimal])
def test_any_kind_of_whole_number_is_taken(sim_bench, kind):
    device = sim_bench.device("stv6888")
    seq = sim_bench.stv6888("stv6888").set(v_size=kind(70)).record.seq
    device.save_profile("p")
    device.step(v_size=kind(2))
    device.undo(kind(seq))
    device.sweep([{"v_size": kind(9)}])
    device.apply_profile("p", kind(1))
    writes = [record for record in sim_bench.records(after_seq=kind(seq)) if record.writes]
    changes = [each for record in writes for each in record.changes]
    assert [each.new for each in changes if each.field == "v_size"] == [72, 70, 9, 70]


def test_any_kind_of_number_is_measured(sim_bench):
    values = [np.float32(1.5), np.float16(1.5), np.array(1.5), Decimal("1.5"), Fraction(3, 2)]
    with sim_bench.unit(np.str_("SN-1"), "stv6888") as unit:
        for value in values:
            receipt = unit.measure("tilt", value, b"mm", low=np.int64(0), high=value)
            expected = v1.Measurement(name="tilt", value=1.5, unit="mm", low=0, high=1.5)
            assert list(receipt.record.measurements) == [expected]


def test_numpys_seconds_serve_for_timeouts_and_keep_a_lease_renewed(sim_url):
    with crtbench.connect(sim_url, timeout=np.float32(10)) as bench:
        device = bench.stv6888("stv6888").with_timeout(np.float32(10))
        with device.lease(np.float32(1), stop_on_error=np.True_) as held:
            time.sleep(1.5)
            assert device.with_lease(np.uint64(held.lease_id)).info().lease.id == held.lease_id
            held.set(v_size=2)
        assert len(list(bench.watch("an5163k", timeout=np.float32(1)))) == 1


@pytest.mark.parametrize("reading", [None, True, "OVLD", "0,3", "nan", np.False_, math.nan])
def test_a_reading_that_is_no_number_ends_an_alignment(sim_bench, reading):
    device = sim_bench.stv2216("stv2216")
    for meter in (lambda _: dict.fromkeys(device.simulated_meter(), reading), lambda _: reading):
        with pytest.raises(errors.Misaligned) as raised:
            device.align(None, meter)
        assert isinstance(raised.value.__cause__, errors.BadRequest)
        assert not raised.value.result.measurements


def test_a_reading_may_be_as_the_instrument_printed_it(sim_bench):
    device = sim_bench.stv2216("stv2216")
    device.start()
    result = device.align(
        None,
        lambda _: {name: f"{value:+.6E}\r\n" for name, value in device.simulated_meter().items()},
    )
    assert result.ending == v1.ALIGN_ENDING_PASSED


def test_a_profile_is_named_with_its_version_as_the_command_names_it(sim_bench):
    device = sim_bench.stv6888("stv6888")
    for size in (80, 90):
        device.set(v_size=size)
        device.save_profile("p")
    device.apply_profile("p@1")
    assert device.get().v_size == 80
    found = [sim_bench.profile(*name).version for name in [["p@1"], ["p@1", 1], ["p@2"], ["p"]]]
    assert found == [1, 1, 2, 2]
    for method in (device.apply_profile, sim_bench.profile, sim_bench.release_profile):
        for name in ("p@", "p@0", "p@-1", "p@1.0", "p@latest", "p@²", f"p@{2**32}"):
            with pytest.raises(errors.BadRequest, match="NAME@VERSION"):
                method(name)
        with pytest.raises(errors.BadRequest, match="version=2 another"):
            method("p@1", 2)
    with pytest.raises(errors.BadRequest):
        device.save_profile("p@3")
