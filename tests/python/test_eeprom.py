"""EEPROMs, their images and their maps from Python."""

import re
import time
import warnings

import pytest

from crtbench import errors, v1
from crtbench._link import Link

BLANK = b"\xff" * 1024
IMAGE = bytes(range(256)) * 4
MAP = """
part = "24c08"
value = [{ chip = "stv6888", field = "v_size", at = 0x10, bits = "6-0" }]
"""


@pytest.fixture
def nvm(sim_bench):
    return sim_bench.eeprom("nvm")


@pytest.fixture
def device(sim_bench):
    return sim_bench.stv6888("stv6888")


@pytest.fixture
def unit(sim_bench, device):
    with sim_bench.unit("SN-1", device) as unit:
        device.initialize(v_size=70)
        yield unit


@pytest.fixture
def map_file(tmp_path):
    (tmp_path / "m17.toml").write_text(MAP)
    return tmp_path / "m17.toml"


def stored(unit):
    return [each.state for each in unit.report().stored]


def test_a_unit_is_aligned_programmed_and_has_the_same_picture_after_a_power_cut(
    sim_bench, nvm, device
):
    def picture():
        return sim_bench._link.call(v1.GetPictureRequest(device=device.name), v1.GetPictureResponse)

    with sim_bench.unit("SN-1", device) as unit:
        device.initialize()
        device.start()
        unaligned = picture()
        device.align(None, device.simulated_meter)
        aligned = picture()
        assert unit.program(nvm, "example").note == ""
        assert stored(unit) == [v1.STORED_STATE_CURRENT]
        device.stop()
    for on in (False, True):
        device.inject(power=on)
        nvm.inject(power=on)
    with sim_bench.unit("SN-1", device) as unit:
        assert picture().rows != aligned.rows
        unit.load(nvm, "example", device)
        assert not device.inspect().outputs_on
        device.start()
        assert picture() == aligned != unaligned
        device.step(v_size=1)
        assert stored(unit) == [v1.STORED_STATE_OUTDATED]


def test_the_readme(root, sim_bench):
    text = (root / "client/python/README.md").read_text()
    script = re.findall(r"## EEPROMs.*?```python\n(.*?)```", text, re.DOTALL)[0]
    exec(script, {"bench": sim_bench})  # noqa: S102
    assert stored(sim_bench.unit("SN-1043")) == [v1.STORED_STATE_CURRENT]


def test_an_image_is_written_read_and_undone(sim_bench, nvm):
    assert nvm.read() == BLANK
    first = nvm.with_reason("a new part").write(bytearray(IMAGE)).record
    assert (nvm.read(), nvm.inspect().registers, first.reason) == (IMAGE, IMAGE, "a new part")
    listed, _of_the_television = sim_bench.eeproms()
    assert (listed.name, listed.part) == ("nvm", "24c08")
    assert sim_bench.export_image(v1.Image(before_seq=listed.backup_seq)) == BLANK
    once = nvm.with_request_id("once")
    assert [once.write(bytes(1024)).repeated for _ in range(2)] == [False, True]
    nvm.restore()
    assert nvm.read() == IMAGE
    nvm.restore(first.seq)
    assert nvm.read() == BLANK


@pytest.mark.parametrize(
    ("name", "format", "start"),
    [("a.bin", "bin", IMAGE), ("a.HEX", "hex", b":10"), ("a.s19", "srec", b"S")],
    ids=["bin", "hex", "srec"],
)
def test_each_format_goes_out_and_in(sim_bench, nvm, tmp_path, name, format, start):
    nvm.write(IMAGE)
    seq = nvm.save(tmp_path / name).record.seq
    content = (tmp_path / name).read_bytes()
    assert content.startswith(start)
    assert content == nvm.read(format) == sim_bench.export_image(v1.Image(after_seq=seq), format)
    for arguments in ([tmp_path / name], [str(tmp_path / name)], [content, format]):
        nvm.inject(erase=True)
        assert nvm.inspect().registers == BLANK
        nvm.write(*arguments)
        assert nvm.inspect().registers == IMAGE


def test_bytes_are_raw_even_if_they_look_like_a_record(nvm):
    image = b"S1234567890".ljust(1024, b" ")
    nvm.write(image)
    assert nvm.read() == image


def test_a_file_is_replaced_only_when_asked(nvm, tmp_path):
    file = tmp_path / "good.bin"
    file.write_bytes(IMAGE)
    with pytest.raises(FileExistsError):
        nvm.save(file)
    nvm.inject(power=False)
    with pytest.raises(errors.BusFault):
        nvm.save(file, overwrite=True)
    assert file.read_bytes() == IMAGE
    nvm.inject(power=True)
    nvm.save(file, "hex", overwrite=True)
    assert file.read_bytes() == nvm.read("hex")


@pytest.mark.parametrize("kind", ["refuses", "ignores"])
def test_write_protection_is_named(nvm, kind):
    nvm.inject(write_protection=kind)
    with pytest.raises(errors.WriteProtected) as raised:
        nvm.write(IMAGE)
    assert (raised.value.device, nvm.read()) == ("nvm", BLANK)
    nvm.inject(write_protection="off")
    nvm.write(IMAGE)
    assert nvm.read() == IMAGE


def test_a_half_written_part_is_refused_until_it_is_restored(sim_bench, nvm, unit):
    nvm.inject(power_loss_after=3)
    with pytest.raises(errors.BusFault):
        unit.program(nvm, "example")
    nvm.inject(power=True)
    assert sim_bench.eeproms()[0].half_written
    assert stored(unit) == [v1.STORED_STATE_HALF_WRITTEN]
    with pytest.raises(errors.HalfWritten):
        unit.program(nvm, "example")
    nvm.restore()
    assert (nvm.read(), sim_bench.eeproms()[0].half_written) == (BLANK, False)


def test_a_write_that_stops_short_is_not_verified(nvm):
    nvm.inject(nack=v1.BusFault(count=1000, after=10))
    with pytest.raises(errors.NotVerified, match="half-written"):
        nvm.write(IMAGE)


def test_contents_that_do_not_fit_the_map_take_force(nvm, device, unit):
    with pytest.raises(errors.WrongContents, match="blank"):
        unit.load(nvm, "example", device)
    unit.program(nvm, "example")
    image = bytearray(nvm.read())
    image[2] = 71
    nvm.write(image)
    with pytest.raises(errors.WrongContents, match="sum8"):
        unit.load(nvm, "example", device)
    with pytest.raises(errors.WrongContents, match="sum8"):
        unit.program(nvm, "example")
    assert unit.load(nvm, "example", device, mode="640x480", force=True).record.mode == "640x480"
    assert device.get().v_size == 71


def test_force_puts_a_checksum_right(nvm, unit):
    nvm.write(IMAGE)
    assert "put right" in unit.program(nvm, "example", force=True).note


def test_another_units_backup_takes_a_flag(sim_bench, nvm):
    with sim_bench.unit("SN-1", nvm):
        seq = nvm.write(IMAGE).record.seq
    with sim_bench.unit("SN-2", nvm):
        with pytest.raises(errors.UnitError, match="SN-1"):
            nvm.restore(seq)
        nvm.restore(seq, allow_other_unit=True)
    assert nvm.read() == BLANK


def test_a_lease_is_renewed_keeps_others_out_and_is_released(sim_bench, nvm):
    with pytest.raises(KeyError), nvm.lease(1, "rack 4") as held:
        time.sleep(1.5)
        with pytest.raises(errors.LeaseError, match="rack 4"):
            nvm.write(IMAGE)
        held.write(IMAGE)
        held.restore()
        raise KeyError
    assert not sim_bench.eeproms()[0].HasField("lease")
    assert "stop" not in [record.action for record in sim_bench.records()]


def test_program_has_the_eeproms_lease_and_load_the_devices(sim_bench, nvm, device):
    with (
        nvm.lease() as held_nvm,
        device.lease() as held,
        sim_bench.unit("SN-1", held, held_nvm) as unit,
    ):
        held.initialize(v_size=1)
        bare = sim_bench.unit("SN-1")
        with pytest.raises(errors.LeaseError):
            bare.program("nvm", "example")
        ways = [(unit, "nvm", "stv6888"), (unit, nvm, device), (bare, held_nvm, held)]
        for size, (caller, eeprom, target) in enumerate(ways, 70):
            held.set(v_size=size)
            caller.program(eeprom, "example")
            held.set(v_size=1)
            caller.load(eeprom, "example", target)
            assert device.get().v_size == size
        with pytest.raises(errors.LeaseError):
            bare.load(held_nvm, "example", device)


def test_a_device_and_an_eeprom_are_not_taken_for_each_other(nvm, device, unit):
    with pytest.raises(errors.BadRequest, match="eeprom takes a crtbench.Eeprom"):
        unit.load(device.with_reason("why"), "example", "stv6888")
    with pytest.raises(errors.BadRequest, match="device takes a crtbench.Device"):
        unit.load(nvm, "example", nvm)


@pytest.mark.parametrize("is_listed", [True, False])
@pytest.mark.parametrize("by_name", [True, False])
def test_a_units_block_that_raises_stops_its_chip_and_not_its_eeprom(
    sim_bench, nvm, device, monkeypatch, by_name, is_listed
):
    call = Link.call

    def lose_the_list(link, request, reply):
        if reply is v1.ListDevicesResponse:
            raise errors.NoAnswer("cut")
        return call(link, request, reply)

    if not is_listed:
        monkeypatch.setattr(Link, "call", lose_the_list)
    with (
        warnings.catch_warnings(record=True) as warned,
        pytest.raises(KeyError),
        sim_bench.unit("SN-1", "nvm" if by_name else nvm, device) as unit,
    ):
        warnings.simplefilter("always")
        device.initialize()
        device.start()
        raise KeyError
    assert (device.inspect().outputs_on, sim_bench.eeproms()[0].unit, warned) == (False, "", [])
    assert unit.report().verdict == v1.VERDICT_ABORT


def test_a_call_that_uses_the_bus_outlasts_the_ordinary_deadline(nvm, device, unit):
    hasty = nvm.with_timeout(0)
    hasty.write(IMAGE)
    hasty.restore()
    unit.program(hasty, "example")
    unit.load(nvm, "example", device.with_timeout(0))
    assert hasty.read()[2] == 70


def test_a_write_cycle_is_in_seconds(nvm):
    nvm.inject(write_cycle=0.015)
    began = time.monotonic()
    nvm.write(IMAGE)
    assert time.monotonic() - began > 64 * 0.015


def test_text_is_a_stored_map_and_a_path_is_a_file(nvm, unit, map_file, monkeypatch):
    monkeypatch.chdir(map_file.parent)
    (map_file.parent / "example").write_text(MAP)
    assert unit.program(nvm, "example").record.details["map"] == "example@1"
    with pytest.raises(errors.BadRequest, match=r"give Path\('m17.toml'\)"):
        unit.program(nvm, "m17.toml")
    nvm.inject(erase=True)
    with pytest.raises(errors.WrongContents, match="golden"):
        unit.program(nvm, map_file)
    unit.program(nvm, map_file, golden=IMAGE)
    assert nvm.read() == IMAGE[:16] + bytes([70]) + IMAGE[17:]


def test_a_map_is_imported_chosen_by_version_and_retired(sim_bench, nvm, unit, map_file):
    assert sim_bench.import_map("m17", map_file, golden=IMAGE).has_golden
    map_file.write_text(MAP.replace("0x10", "0x20"))
    assert sim_bench.import_map("m17", str(map_file)).version == 2
    assert [(each.name, each.version) for each in sim_bench.maps()] == [("example", 1), ("m17", 2)]
    assert [each.version for each in sim_bench.maps("m17")] == [1, 2]
    first = sim_bench.map("m17@1")
    assert (first.map.text, first.golden, first) == (MAP, IMAGE, sim_bench.map("m17", 1))
    unit.program(nvm, "m17@1")
    assert (nvm.read()[0x10], unit.report().stored[0].map) == (70, "m17@1")

    (retired,) = sim_bench.retire_map("m17@1", "wrong address")
    assert (retired.version, retired.retirement.reason) == (1, "wrong address")
    with pytest.raises(errors.Rejected, match="wrong address"):
        unit.program(nvm, "m17@1")
    with pytest.raises(errors.Rejected, match="line"):
        sim_bench.release_map("m17")


def test_images_are_compared_and_give_a_maps_entry(sim_bench, nvm, device, unit, tmp_path):
    unit.program(nvm, "example")
    nvm.save(tmp_path / "old.hex")
    device.set(v_size=57)
    seq = unit.program(nvm, "example").record.seq
    found = sim_bench.diff_images(v1.Image(before_seq=seq), nvm.read(), "example")
    assert [each.name for each in found.differences] == ["stv6888.v_size", "checksum sum8"]
    assert (found.differences[0].a, found.differences[0].b) == ("70", "57")
    assert sim_bench.diff_images(tmp_path / "old.hex", v1.Image(before_seq=seq)).bytes == 0

    dumps = {tmp_path / "old.hex": 70, nvm.read(): 57}
    text = sim_bench.propose_entry("stv6888", "v_size", dumps.items(), mode="640x480").text
    assert "at = 0x02" in text
    assert 'mode = "640x480"' in text


def test_an_image_is_described_by_a_map(sim_bench, map_file):
    found = sim_bench.describe_image(IMAGE, map_file)
    height = v1.ImageEntry(at=[0x10], name="stv6888.v_size", label="Height", value="16")
    assert (found.content, list(found.entries), list(found.notes)) == (IMAGE, [height], [])
    blank = sim_bench.describe_image(BLANK)
    assert (list(blank.entries), list(blank.notes)) == ([], ["the image is blank"])
    with pytest.raises(errors.BadRequest, match="512 bytes, but the map's part has 1024"):
        sim_bench.describe_image(IMAGE[:512], "example")
