"""Finding things on the page, and working it as a person or a scanner would."""

import re
from contextlib import contextmanager

from playwright.sync_api import expect

HOSTILE = "<img src=x onerror=alert(1)>"
KEY_NAMES = {"\n": "Enter", "\t": "Tab", "\b": "Backspace", "↓": "ArrowDown"}
ASKS = """
name = "asks"
device = [{ name = "stv2216", chip = "stv2216" }]
step = [
  { do = "start" },
  { do = "ask", name = "degauss", text = "Degauss the tube, and fit the probe." },
  { do = "ask", name = "purity", text = "Is the red field pure?", answer = "yes" },
  { do = "ask", name = "width", text = "Measure it.", answer = "number", low = 298, high = 302 },
]
"""


def open_page(tab, url):
    tab.goto(url)
    expect(tab.locator("#link")).to_have_text("Live")
    return tab


@contextmanager
def hidden(page):
    """As behind another tab, or a tablet's file chooser. The page lets go of its status stream."""
    change = """(value) => {
        Object.defineProperty(document, "hidden", { value, configurable: true });
        document.dispatchEvent(new Event("visibilitychange"));
    }"""
    page.evaluate(change, True)
    expect(page.locator("#link")).to_have_text("No connection")
    yield
    page.evaluate(change, False)
    expect(page.locator("#link")).to_have_text("Live")


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def field(name, before="", after=""):
    """Matches a control's name for a screen reader, such as "Height (v_size)"."""
    return re.compile(rf"^{before}[^(]+ \({name}\){after}$")


def slider(page, name):
    return page.get_by_role("slider", name=field(name))


def box(page, name):
    return page.get_by_role("textbox", name=field(name, after=" code"))


def turn_to(page, name):
    page.get_by_role("tablist", name="Pages").get_by_role("tab", name=name).click()


def agree(page, reason=None):
    if reason:
        page.locator("#question-reason").fill(reason)
    page.locator("#question-yes").click()


def upload(page, name, file_name, content):
    with page.expect_file_chooser() as chooser:
        button(page, name).click()
    chooser.value.set_files({"name": file_name, "mimeType": "text/plain", "buffer": content})


def download(page, name):
    """Presses a button, and gives the name and the content of the file that it saves."""
    with page.expect_download() as saved:
        button(page, name).click()
    return saved.value.suggested_filename, saved.value.path().read_bytes()


def verdict(page):
    return page.locator(".verdict")


def answer(page, ready, keys):
    """Types once the question with the button `ready` can be answered."""
    expect(button(page, ready)).to_be_enabled()
    page.keyboard.type(keys)


def begin(page, serial="SN-1"):
    page.keyboard.type(f"asks\n{serial}\n")
    expect(button(page, "Done")).to_be_enabled()


def finish(page, width="300"):
    for ready, keys in [("Done", "\n"), ("Yes", "YES\n"), ("Enter", f"{width}\n")]:
        answer(page, ready, keys)


def take_asks(bench, serial, width, is_pure=True):
    """Takes a unit through the model ASKS, as a rack would."""
    answers = {"degauss": None, "purity": is_pure, "width": {"width": width}}
    return bench.run("asks", serial, answer=lambda question: answers[question.step])


def sets(bench):
    return [record for record in bench.records() if record.action == "set"]


def codes(bench):
    return [(change.field, change.new) for record in sets(bench) for change in record.changes]


class Keys:
    """Types with the page's clock stopped, so that a slow machine puts no pause into a scan."""

    def __init__(self, page):
        self.page = page
        page.clock.install(time=0)
        page.clock.pause_at(1)
        # The server's heartbeats keep real time, so the page would take it to have gone silent.
        page.evaluate("""() => {
            const start = setTimeout;
            window.setTimeout = (act, delay) => (delay < 5000 ? start(act, delay) : undefined);
            // The alarm that was set before the clock stopped is a real one, and would still go off.
            AbortController.prototype.abort = () => {};
        }""")

    def burst(self, text):
        for key in text:
            self.page.keyboard.press(KEY_NAMES.get(key, key))

    def pause(self):
        self.page.clock.run_for(400)

    def scan(self, text):
        self.burst(text)
        self.pause()

    def slowly(self, text):
        for key in text:
            self.scan(key)
