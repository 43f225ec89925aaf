"""The service Start, and the procedures in which a chip is its own instrument."""

import math

import pytest

from crtbench import errors, v1


def test_g2_is_followed_until_it_is_there_and_the_block_puts_the_loop_back(sim_bench):
    tv = sim_bench.stv2162("stv2162")
    tv.inject(screen_grid=50)
    tv.start(service=True)
    with tv.adjust_g2() as g2:
        for reading in g2:
            if reading.advice == v1.G2_ADVICE_DOWN:
                assert tv.inspect().settings["fuf"] == 1
                tv.inject(screen_grid=0)
            elif reading.advice == v1.G2_ADVICE_THERE:
                break
    assert reading.counters["b_cutoff_counter"] == 257
    assert tv.inspect().settings["fuf"] == 0
    assert tv.inspect().settings["vid_off"] == 1


def test_a_block_raises_its_own_error_or_else_that_g2_was_not_there(sim_bench):
    tv = sim_bench.cxa1870s("cxa1870s")
    tv.start()
    tv.inject(screen_grid=-50)
    with pytest.raises(errors.NotPassed, match="too low"), tv.adjust_g2() as g2:
        next(reading for reading in g2 if reading.advice == v1.G2_ADVICE_UP)
    with pytest.raises(KeyboardInterrupt), tv.adjust_g2() as g2:
        next(iter(g2))
        assert tv.inspect().settings["black"] == 1
        raise KeyboardInterrupt
    assert tv.inspect().settings["black"] == 0


def test_h_vco_is_centred(sim_bench):
    tv = sim_bench.stv2162("stv2162")
    tv.inject(lock_range=v1.LockRange(min=5, max=7))
    tv.start(service=True)
    sweep = tv.centre_h_vco()
    assert [trial.code for trial in sweep if trial.locked] == [5, 6, 7, 6]
    assert sweep.finish().h_vco == tv.get().h_vco == 6


def test_a_hold_down_test_is_armed_when_the_call_returns(sim_bench):
    deflection = sim_bench.stv6888("stv6888")
    with pytest.raises(errors.WrongState):
        deflection.test_x_ray()
    deflection.start()
    for within in (0, -1, math.inf):
        with pytest.raises(errors.BadRequest, match="100ms to 600s"):
            deflection.test_x_ray(within)
    test = deflection.test_x_ray()
    deflection.inject(trip=True)
    assert test.finish().ending == v1.PROCEDURE_ENDING_PASSED
    with pytest.raises(errors.Tripped):
        deflection.start()
