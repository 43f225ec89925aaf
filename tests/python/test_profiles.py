"""Importing and retiring profiles from Python."""

import pytest

from crtbench import errors, v1


def test_a_doubt_is_settled_shown_stored_and_retired(sim_bench, tmp_path):
    file = tmp_path / "m17.csv"
    file.write_text("Name,Range,640x480,800x600\nPIN AMP,00-7F,33,34\n")
    with pytest.raises(errors.BadRequest, match="radix"):
        sim_bench.import_profiles("m17", file, chip="stv6888")

    shown = sim_bench.import_profiles("m17", file, chip="stv6888", radix="hex", dry_run=True)
    assert [(each.values[0].cell, each.values[0].code) for each in shown] == [
        ("33", 51),
        ("34", 52),
    ]
    assert (shown[0].radix, sim_bench.profiles()) == (v1.RADIX_HEX, [])

    sim_bench.import_profiles("m17", file, chip="stv6888", radix="decimal")
    (retired,) = sim_bench.retire_profile("m17-640x480@1", "it was hex")
    assert (retired.settings, retired.retirement.reason) == ({"pcc": 33}, "it was hex")
    with pytest.raises(errors.Rejected, match="it was hex"):
        sim_bench.device("stv6888").apply_profile("m17-640x480@1")
    assert [each.name for each in sim_bench.profiles()] == ["m17-800x600"]
