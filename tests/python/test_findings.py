"""A pass that the unit's record speaks against."""

import pytest

from crtbench import errors, v1


def test_a_pass_warns_of_each_finding(sim_bench):
    unit = sim_bench.unit("A", "stv6888")
    unit.begin()
    unit.measure("tilt", 2, high=1)
    with pytest.warns(errors.FindingsWarning) as warned:
        unit.end("pass")
    report = unit.report()
    assert report.verdict == v1.VERDICT_PASS
    kinds = [v1.FINDING_KIND_NOT_INITIALIZED, v1.FINDING_KIND_OUT_OF_LIMITS]
    assert [finding.kind for finding in report.findings] == kinds
    expected = [f"unit A passed, but {finding.text}" for finding in report.findings]
    assert [str(each.message) for each in warned] == expected


def test_a_block_whose_pass_is_refused_leaves_the_bench_off_and_free(strict_bench):
    video = strict_bench.device("video")
    refusal = pytest.raises(errors.HasFindings, match="tilt is 2, above its limit of 1")
    with refusal, strict_bench.unit("A", video) as unit:
        video.initialize()
        video.start()
        unit.measure("tilt", 2, high=1)
        unit.verdict = "pass"
    assert not video.inspect().outputs_on
    assert unit.report().verdict == v1.VERDICT_ABORT

    unit.begin()
    with pytest.warns(errors.FindingsWarning):
        unit.end("pass", reason="a concession")
    assert [finding.accepted for finding in unit.report().findings] == [True, True]


def test_a_measurement_stays_current_while_modes_are_loaded_in_turn(sim_bench):
    device = sim_bench.stv6888("stv6888")
    with sim_bench.unit("A", device) as unit:
        device.initialize()
        for mode, size in (("VGA", 10), ("XGA", 20)):
            device.select_mode(mode)
            device.set(v_size=size)
            unit.measure("height", 230)
        device.load_mode("VGA")
        assert device.get().v_size == 10
    assert [each.outdated for each in unit.report().measurements] == [False, False]
