"""The station's meters and generators, and the built-in recipes, from Python."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

import crtbench
from crtbench import errors, v1


@pytest.fixture
def manual_bench(server):
    server.configure("""
        bus = [{ name = "main", sim = true }]
        device = [{ name = "video", chip = "stv2216", bus = "main" }]
        meter = [{ name = "ruler", kind = "manual" }]
        generator = [{ name = "hand", kind = "manual" }]
    """)
    # The bench is closed first, which ends any call that still waits.
    with ThreadPoolExecutor() as pool, crtbench.connect(server.start()) as bench:
        yield bench, pool


def opened(prompts):
    return next(each.prompt for each in prompts if not each.closed)


def test_the_stations_instruments_are_listed_and_tried(sim_bench):
    listed = [(each.name, each.kind, each.is_generator) for each in sim_bench.instruments()]
    assert listed == [("meter", "sim", False), ("patterns", "sim", True)]
    assert "x" in sim_bench.read_meter("meter", sim_bench.stv2216("stv2216")).values
    assert "width" in sim_bench.read_meter("meter", "stv6888").values
    with pytest.raises(errors.BadRequest, match="no pattern `circle`"):
        sim_bench.show_pattern("patterns", "circle")
    with pytest.raises(errors.Rejected, match="metre"):
        sim_bench.zero_meter("metre")


def test_an_alignment_with_instruments_tells_of_each_reading(sim_bench):
    device, seen = sim_bench.stv2216("stv2216"), []
    recipes = device.recipes()
    assert next(iter(recipes)) == "white"
    result = device.align_with_instruments(
        recipes["geometry"], "meter", "patterns", progress=seen.append
    )
    assert (result.recipe, result.ending) == ("geometry", v1.ALIGN_ENDING_PASSED)
    assert [each.number for each in seen] == list(range(1, result.readings + 1))
    assert seen[-1].settings == result.settings


@pytest.mark.parametrize("kind", [KeyboardInterrupt, errors.Error])
def test_the_controls_are_back_when_an_exception_leaves_an_alignment(sim_bench, kind):
    device = sim_bench.stv2216("stv2216")
    before = device.info().settings

    def interrupt(progress):
        if progress.number == 3:
            raise kind

    with pytest.raises(kind):
        device.align_with_instruments(None, "meter", "patterns", progress=interrupt)
    assert device.info().settings == before
    assert list(sim_bench.records())[-1].action == "align_end"


def test_a_prompt_is_answered_and_then_closes(manual_bench):
    bench, pool = manual_bench
    reading = pool.submit(bench.read_meter, "ruler")
    with bench.watch_prompts("ruler") as prompts:
        prompt = opened(prompts)
        (quantity,) = prompt.quantities
        with pytest.raises(errors.BadRequest):
            bench.answer_prompt(prompt.id)
        bench.answer_prompt(prompt.id, {quantity: "+2.415E+02"})
        assert next(prompts).closed
    assert list(prompts) == []
    assert reading.result().values == {quantity: 241.5}


def test_a_pattern_that_cannot_be_shown_has_its_own_ending(manual_bench):
    bench, pool = manual_bench
    device = bench.stv2216("video")
    device.initialize()
    aligning = pool.submit(device.align_with_instruments, None, "ruler", "hand")
    with bench.watch_prompts() as prompts:
        bench.fail_prompt(opened(prompts).id, "no signal")
    with pytest.raises(errors.Misaligned, match="no signal") as raised:
        aligning.result()
    assert raised.value.result.ending == v1.ALIGN_ENDING_NO_PATTERN


def test_a_meter_is_told_the_unit_and_the_mode(sim_bench):
    device, told = sim_bench.stv2216("stv2216"), set()

    def meter(ask):
        told.add((ask.unit, ask.mode))
        return device.simulated_meter(ask)

    with sim_bench.unit("SN-7", device):
        device.initialize()
        device.select_mode("pal")
        device.align(None, meter)
    assert told == {("SN-7", "pal")}


def test_a_meter_that_is_one_answer_behind_is_noted(sim_bench):
    device = sim_bench.stv2216("stv2216")
    answers = [device.simulated_meter()]

    def late(_):
        answers.append(device.simulated_meter())
        return answers.pop(0)

    assert "meter" in " ".join(device.align(None, late).notes)


def test_readings_that_scatter_are_not_steady(sim_bench):
    device, dice = sim_bench.stv2216("stv2216"), random.Random(1)

    def noisy(_):
        return {name: dice.gauss(value, 0.05) for name, value in device.simulated_meter().items()}

    with pytest.raises(errors.Misaligned, match="not steady") as raised:
        device.align(None, noisy)
    assert raised.value.result.ending == v1.ALIGN_ENDING_NOT_STEADY
