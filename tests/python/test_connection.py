"""Connecting from other processes, by other names, and with files that Windows saved."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from servers import Server

import crtbench
from crtbench import errors, testing

FORK = """
import multiprocessing, sys
import crtbench

def work(size):
    with crtbench.connect(sys.argv[1]) as own:
        return own.stv6888("stv6888").set(v_size=size).record.changes[0].new

with crtbench.connect(sys.argv[1]) as bench:
    with multiprocessing.get_context("fork").Pool(2) as pool:
        print(pool.map_async(work, [1, 2, 3]).get(30))
    print(bench.stv6888("stv6888").get().v_size < 4)
"""

BY_NAME = """
import crtbench
from crtbench.testing import simulated_server

with simulated_server() as url, crtbench.connect(url.replace("127.0.0.1", "bench.local")) as bench:
    print(len(bench.devices()))
"""


def run(*command: str | Path) -> subprocess.CompletedProcess[str]:
    # This process has imported the package, and a child must not inherit what that sets.
    env = {name: value for name, value in os.environ.items() if name != "GRPC_DNS_RESOLVER"}
    return subprocess.run(command, capture_output=True, text=True, check=False, env=env, timeout=90)


@pytest.fixture
def with_local_names(tmp_path: Path) -> list[str]:
    """Runs a command with names.c, and with loopback alone, so that no name query can leave."""
    alone = ["unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"']
    if not shutil.which("unshare") or run(*alone, "sh", "true").returncode:
        pytest.skip("this needs `unshare`, `ip` and the right to make a network namespace")
    source, library = Path(__file__).with_name("names.c"), tmp_path / "names.so"
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", library], check=True)
    return [*alone, "sh", "env", f"LD_PRELOAD={library}"]


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_a_forked_worker_connects_while_its_parent_has_a_bench(sim_url: str, host: str) -> None:
    result = run(sys.executable, "-c", FORK, sim_url.replace("127.0.0.1", host))
    assert result.stdout == "[1, 2, 3]\nTrue\n", result.stderr


def test_a_name_that_only_the_system_knows_is_found(with_local_names: list[str]) -> None:
    result = run(*with_local_names, sys.executable, "-c", BY_NAME)
    assert result.stdout == "5\n", result.stderr


def test_the_command_ends_though_a_thread_is_stuck(with_local_names: list[str], cli: Path) -> None:
    result = run(*with_local_names, cli, "--server", "silent.local:50051", "devices")
    assert "cannot connect to http://silent.local" in result.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_certificates_are_read_as_windows_saves_them(server: Server, encoding: str) -> None:
    server.run("pki", "init", "pki", "--client", "op:operator").communicate()
    url, pki = server.start("--pki", "pki"), server.folder / "pki"
    files = {"ca": pki / "ca.pem", "cert": pki / "clients/op.pem", "key": pki / "clients/op.key"}
    for file in files.values():
        file.write_text(file.read_text(), encoding=encoding, newline="\r\n")
    with crtbench.connect(url, **files) as bench:
        assert bench.caller().name == "op"


def test_a_certificate_and_its_key_may_share_a_file(server: Server) -> None:
    server.run("pki", "init", "pki", "--client", "op:operator").communicate()
    url, pki = server.start("--pki", "pki"), server.folder / "pki"
    cert, key, both = pki / "clients/op.pem", pki / "clients/op.key", pki / "both.pem"
    for files in ((cert, key), (key, cert)):
        both.write_text("".join(each.read_text() for each in files))
        with crtbench.connect(url, ca=pki / "ca.pem", cert=both) as bench:
            assert bench.caller().name == "op"
    with pytest.raises(errors.ConnectError, match="go together"):
        crtbench.connect(url, ca=pki / "ca.pem", cert=cert)


def test_windows_is_told_where_a_simulated_server_can_run(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(shutil, "which", lambda _: None)
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(errors.ConnectError, match="only on Linux"), testing.simulated_server():
        pass
