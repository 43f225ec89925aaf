import os
import shutil
from pathlib import Path

import pytest
from servers import Server

import crtbench
from crtbench.testing import simulated_server

ROOT = Path(__file__).parents[2]
QUIET = ["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]
os.environ.setdefault("CRTBENCH_SERVER_BINARY", str(ROOT / "target/debug/crtbench-server"))


@pytest.fixture
def server(tmp_path):
    server = Server(tmp_path)
    yield server
    server.kill()


@pytest.fixture
def root():
    return ROOT


@pytest.fixture
def cli():
    """The `crtbench` command, which is built beside the server."""
    return Path(os.environ["CRTBENCH_SERVER_BINARY"]).with_name("crtbench")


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


@pytest.fixture(scope="module")
def launch():
    """Starts Chromium with these further arguments."""
    # Imported here, since the tests of the lowest library versions run without it.
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=20_000)
    program = shutil.which(os.environ.get("CHROMIUM", "chromium"))
    with sync_playwright() as playwright:
        yield lambda *more: playwright.chromium.launch(
            executable_path=program, args=[*QUIET, *more]
        )


@pytest.fixture(scope="module")
def browser(launch):
    return launch()


@pytest.fixture
def screen():
    return {}


@pytest.fixture
def tab(browser, screen):
    """It fails the test on any script error, or any breach of the content security policy."""
    faults = []
    with browser.new_context(ignore_https_errors=True, **screen) as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on(
            "console", lambda line: "Content Security" in line.text and faults.append(line.text)
        )
        yield page
    assert faults == []
