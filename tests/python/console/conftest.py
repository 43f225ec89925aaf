import pytest
from playwright.sync_api import expect

from .page import ASKS, Keys, open_page


@pytest.fixture
def page(tab, sim_url):
    return open_page(tab, f"{sim_url}/#stv6888")


@pytest.fixture
def device(sim_bench):
    return sim_bench.stv6888("stv6888")


@pytest.fixture
def asks_file(tmp_path):
    """A model that asks one question of each kind."""
    (tmp_path / "asks.toml").write_text(ASKS)
    return tmp_path / "asks.toml"


@pytest.fixture
def station(tab, sim_url, sim_bench, asks_file):
    sim_bench.import_model(asks_file)
    open_page(tab, sim_url)
    expect(tab.locator("#run-idle")).to_have_text("Choose a model, or scan its name.")
    return tab


@pytest.fixture
def keys(page):
    return Keys(page)


@pytest.fixture
def writes(page):
    """The method of each write that the page asks for, whether or not the server takes it."""
    asked = []

    def note(request):
        if '"options"' in (request.post_data or ""):
            asked.append(request.url.rsplit("/", 1)[1])

    page.on("request", note)
    return asked
