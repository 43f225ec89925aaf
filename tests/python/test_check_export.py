"""tools/check_export.py, on an export as Windows saves it."""

import subprocess
import sys
from pathlib import Path

import pytest

import crtbench


@pytest.fixture
def export(cli: Path, sim_url: str, sim_bench: crtbench.Bench) -> str:
    sim_bench.stv6888("stv6888").with_reason("Größe, 5 µs").set(v_size=70)
    command = [cli, "--server", sim_url, "audit", "export"]
    return subprocess.check_output(command, encoding="utf-8")


def check(root: Path, content: bytes) -> str:
    command = [sys.executable, root / "tools/check_export.py", "/dev/stdin"]
    result = subprocess.run(command, input=content, capture_output=True, check=False)
    assert (result.returncode == 0) == result.stdout.startswith(b"Head: ")
    return (result.stdout + result.stderr).decode()


def test_every_unicode_form_gives_the_same_head(
    root: Path, export: str, sim_bench: crtbench.Bench
) -> None:
    head = sim_bench.verify_log().head
    text = export.replace("\n", "\r\n") + "\r\n\x1a"
    for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le"):
        for mark in ("", "\ufeff"):
            said = check(root, (mark + text).encode(encoding))
            assert said == f"Head: {head.link}:{head.hash.hex()}\n", encoding


def test_garbling_is_told_from_an_edit(root: Path, export: str) -> None:
    garbled = export.encode().decode("cp437")
    said = check(root, garbled.encode("utf-16"))
    assert "record 6 was garbled" in said and "OutputEncoding" in said
    for text in (export, garbled):
        assert "record 6 was edited" in check(root, text.replace("0746", "0747").encode("utf-16"))


def test_an_unreadable_file_is_refused_with_a_remedy(root: Path, export: str) -> None:
    for content, cause in [
        (export.encode("cp1252"), "not valid UTF-8"),
        (export.encode("utf-16")[:-1], "not valid UTF-16"),
        (b"\nseq,time,station\n", "line 2 is not a record"),
    ]:
        said = check(root, content)
        assert cause in said and "export it again" in said
