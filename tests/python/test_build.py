"""Building the package from a clone such as Git makes on Windows."""

import runpy
import subprocess
import sys
import zipfile
from pathlib import Path, PureWindowsPath

import pytest


@pytest.fixture
def clone(root: Path, tmp_path: Path) -> Path:
    """With links as text files, CRLF line ends, and a path that protoc would take apart."""
    folder = tmp_path / "C: Jürgen's rack=1"
    git = ["git", "-c", "core.symlinks=false", "-c", "core.autocrlf=true"]
    subprocess.run([*git, "checkout-index", "--all", f"--prefix={folder}/"], cwd=root, check=True)
    return folder


def build(package: Path, *options: str) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-m", "build", *options, package]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("options", [["--wheel"], []], ids=["directly", "through an sdist"])
def test_the_wheel_has_every_proto_file(clone: Path, options: list[str]) -> None:
    result = build(clone / "client/python", *options)
    assert result.returncode == 0, result.stdout + result.stderr
    (wheel,) = clone.glob("client/python/dist/*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    built = {name.removesuffix("_pb2.py") for name in names if name.endswith("_pb2.py")}
    protos = (file.relative_to(clone / "proto") for file in clone.glob("proto/**/*.proto"))
    assert built == {file.with_suffix("").as_posix() for file in protos}


def test_the_package_alone_says_what_it_lacks(root: Path, tmp_path: Path) -> None:
    hook = runpy.run_path(str(root / "client/python/hatch_build.py"))
    with pytest.raises(FileNotFoundError, match="a whole clone"):
        hook["find_protos"](tmp_path / "client/python")


def test_protoc_is_given_no_backslash(root: Path) -> None:
    hook = runpy.run_path(str(root / "client/python/hatch_build.py"))
    protos = PureWindowsPath(r"C:\crtbench\proto")
    names = hook["proto_names"](protos, [protos / r"crtbench\v1\role.proto"])
    assert names == ["crtbench/v1/role.proto"]
