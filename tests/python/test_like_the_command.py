"""What the command can do, the package can too."""

import copy
import json
import pickle
import sqlite3
from contextlib import closing

import pytest
from aio_support import in_a_loop

from crtbench import aio, errors, stv6888, v1
from crtbench._models import write_model


@pytest.fixture
def bench(sim_bench):
    """It has two versions of the profile `p`, and the device has the second one's values."""
    device = sim_bench.stv6888("stv6888")
    for size in (80, 90):
        device.set(v_size=size)
        device.save_profile("p")
    return sim_bench


def differences(found):
    return [(each.field, each.profile_code, each.other_code) for each in found]


def stored_model(*names):
    files = {name: name.encode() for name in names}
    return v1.GetModelResponse(model=v1.Model(name="line/m17", text="model"), files=files)


def test_a_profile_is_compared_with_another_or_with_a_device(bench):
    assert [each.version for each in bench.profiles("p")] == [1, 2]
    assert differences(bench.diff_profile("p@1", "p")) == [("v_size", 80, 90)]
    assert differences(bench.diff_profile("p@1", device="stv6888")) == [("v_size", 80, 90)]
    assert bench.diff_profile("p", device=bench.device("stv6888")) == []
    for against in ({}, {"other": "p", "device": "stv6888"}):
        with pytest.raises(errors.BadRequest, match="either"):
            bench.diff_profile("p", **against)


def test_an_exported_profile_is_imported_unchanged(bench, tmp_path):
    assert "v_size = 80" in bench.export_profile("p@1")
    assert "v_size,80" in bench.export_profile("p@1", "csv")
    (tmp_path / "p.toml").write_text(bench.export_profile("p@1"))
    assert bench.import_profile("copy", tmp_path / "p.toml", reason="a spare").reason == "a spare"
    assert bench.diff_profile("copy", "p@1") == []
    with pytest.raises(errors.BadRequest, match='"toml" or "csv"'):
        bench.export_profile("p", "xlsx")


def test_an_exported_model_is_imported_unchanged(sim_bench, tmp_path):
    (tmp_path / "values.csv").write_text("field,value\nhue,40\n")
    (tmp_path / "models").mkdir()
    (tmp_path / "models/m.toml").write_text("""name = "m"
        device = [{ name = "stv2216", chip = "stv2216", values = "../values.csv" }]
        step = [{ do = "start" }]
    """)
    sim_bench.import_model(tmp_path / "models/m.toml")
    path = sim_bench.export_model("m@1", tmp_path / "out")
    assert path == tmp_path / "out/model/m.toml"
    assert not sim_bench.import_model(path).is_new
    with pytest.raises(FileExistsError, match="not empty"):
        sim_bench.export_model("m", tmp_path / "out")


@pytest.mark.parametrize("names", [["{outside}"], ["."], ["a.csv", "./a.csv"]])
def test_a_model_whose_files_have_no_place_of_their_own_writes_nothing(tmp_path, names):
    names = [each.format(outside=tmp_path / "outside.csv") for each in names]
    with pytest.raises(errors.BadRequest, match="outside the folder|the same place"):
        write_model(stored_model(*names), tmp_path / "out")
    assert list(tmp_path.iterdir()) == []


def test_a_model_does_not_take_the_place_of_a_file_that_it_names(tmp_path):
    assert write_model(stored_model("m17.toml"), tmp_path) == tmp_path / "m17.model.toml"
    assert (tmp_path / "m17.toml").read_text() == "m17.toml"


def test_the_newest_records_span_pages_and_the_chain_ends_at_the_head(sim_bench):
    sim_bench.device("stv6888").sweep({"v_size": count % 2} for count in range(510))
    whole = list(sim_bench.records(field="v_size"))
    assert sim_bench.newest_records(505, field="v_size") == whole[-505:]
    assert sim_bench.newest_records(9999, field="v_size") == whole
    (last,) = sim_bench.chained_records(after_seq=whole[-2].seq)
    assert (last.record, last.outcome) == (whole[-1], sim_bench.verify_log().head)


def test_a_backup_is_a_whole_database_in_a_new_file(bench, tmp_path):
    assert bench.back_up(tmp_path / "copy.db") == bench.verify_log().head
    with pytest.raises(FileExistsError):
        bench.back_up(tmp_path / "copy.db")
    bench.close()
    with pytest.raises(errors.ConnectError):
        bench.back_up(tmp_path / "failed.db")
    assert list(tmp_path.iterdir()) == [tmp_path / "copy.db"]
    with closing(sqlite3.connect(tmp_path / "copy.db")) as database:
        assert database.execute("pragma integrity_check").fetchall() == [("ok",)]


def test_a_lease_is_acquired_renewed_and_released_with_no_block(sim_bench):
    device = sim_bench.stv6888("stv6888")
    held = device.acquire_lease(600, "rack 4")
    with pytest.raises(errors.LeaseError, match="rack 4"):
        device.set(v_size=1)
    assert device.with_lease(held.lease_id).renew_lease().id == held.lease_id
    assert held.release_lease().record.action == "lease_release"
    assert not device.info().HasField("lease")


def test_a_units_writes_take_a_reason_and_a_request_id(sim_bench):
    unit = sim_bench.unit("SN-1", "stv6888")
    assert unit.begin(reason="rework")[0].record.reason == "rework"
    assert [unit.measure("tilt", 1, request_id="a").repeated for _ in range(2)] == [False, True]
    assert unit.end("abort", request_id="b")[0].record.request_id == "b/stv6888"


def test_a_chip_is_described_and_a_tube_is_made_slow_to_warm_up(sim_bench):
    assert "v_size" in [each.name for each in sim_bench.describe_chip("stv6888").controls]
    tv = sim_bench.stv2162("stv2162")
    tv.inject(warm_up=600)
    with pytest.raises(errors.NoAnswer):
        # A Start's deadline is 150 s longer than its handle's.
        tv.with_timeout(-148).start()


def test_the_spread_covers_each_units_final_value(sim_bench):
    device = sim_bench.stv6888("stv6888")
    for size in (60, 70):
        with sim_bench.unit(f"SN-{size}", device) as unit:
            device.initialize()
            device.set(v_size=size)
            unit.verdict = "pass"
    rows = sim_bench.spread(chip="stv6888", field="v_size", days=2)
    assert (rows[0].lowest, rows[-1].highest, sum(each.units for each in rows)) == (60, 70, 2)


def test_a_station_with_no_line_cannot_rejoin_one(sim_bench):
    with pytest.raises(errors.BadRequest, match="line"):
        sim_bench.rejoin_line("a new card")


@in_a_loop
async def test_asyncio_has_them_too(bench, sim_url, tmp_path):
    async with aio.connect(sim_url) as other:
        assert await other.export_profile("p") == bench.export_profile("p")
        assert differences(await other.diff_profile("p@1", "p")) == [("v_size", 80, 90)]
        assert await other.back_up(tmp_path / "copy.db") == bench.verify_log().head
        assert (await other.export_model("monitor", tmp_path / "out")).name == "monitor.toml"
        assert await other.newest_records(2) == list(bench.records())[-2:]
        assert str((await other.device("stv6888").info()).state) == "stopped"


def test_a_state_prints_by_name_and_is_still_its_number(sim_bench):
    device = sim_bench.stv6888("stv6888")
    record, state = device.start().record, device.info().state
    assert (str(state), f"{state:>8}", repr(state)) == (
        "running",
        " running",
        "DEVICE_STATE_RUNNING",
    )
    assert f"{record.result} {record.writes[0].outcome} {v1.VERDICT_PASS}" == "ok acked pass"
    assert state == v1.DEVICE_STATE_RUNNING == 3 == pickle.loads(pickle.dumps(state))
    assert (f"{state:d}", f"{state:02x}", json.dumps(state), {3: "on"}[state]) == (
        "3",
        "03",
        "3",
        "on",
    )
    assert v1.DeviceState.Name(state) == "DEVICE_STATE_RUNNING"
    assert str(copy.copy(state)) == str(copy.deepcopy(state)) == "running"
    assert copy.deepcopy(v1.Device(state=state)) == v1.Device(state=3)


def test_a_choice_prints_as_set_takes_it(sim_bench):
    device = sim_bench.stv6888("stv6888")
    choice = device.get().h_moi_mode
    assert isinstance(choice, int) and not str(choice).isdigit()
    for given in (choice, str(choice)):
        assert device.set(h_moi_mode=given).record.changes[0].new == choice
    assert str(stv6888.v1.MOIRE_MODE_EXTERNAL) == "external"


def test_a_value_that_is_newer_than_the_package_prints_as_its_number():
    assert str(v1.Device(state=99).state) == "99"
