import os
import subprocess
from pathlib import Path

import pytest

import crtbench
from crtbench.testing import simulated_server

ROOT = Path(__file__).parents[2]
os.environ.setdefault("CRTBENCH_SERVER_BINARY", str(ROOT / "target/debug/crtbench-server"))


class Server:
    """A simulated bench that can be killed, and started again on the same address and log."""

    def __init__(self, folder):
        self.folder, self.url, self.process = folder, "127.0.0.1:0", None

    def run(self, *arguments):
        command = [os.environ["CRTBENCH_SERVER_BINARY"], *arguments]
        return subprocess.Popen(command, cwd=self.folder, stdout=subprocess.PIPE, text=True)

    def start(self, *arguments):
        self.process = self.run("--sim", "--listen", self.url.split("//")[-1], *arguments)
        self.url = self.process.stdout.readline().split("listening on ")[1].strip()
        return self.url

    def kill(self):
        self.process.kill()
        self.process.communicate()


@pytest.fixture
def server(tmp_path):
    server = Server(tmp_path)
    yield server
    server.kill()


@pytest.fixture
def root():
    return ROOT


@pytest.fixture
def strict_url(tmp_path):
    """A station that refuses a pass with findings."""
    (tmp_path / "strict.toml").write_text("""
        unit.on_findings = "refuse"
        bus = [{ name = "main", sim = true }]
        device = [{ name = "video", chip = "stv2216", bus = "main" }]
    """)
    with simulated_server(tmp_path / "strict.toml") as url:
        yield url


@pytest.fixture
def strict_bench(strict_url):
    with crtbench.connect(strict_url) as bench:
        yield bench
