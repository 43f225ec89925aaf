"""The manual's examples work as typed, and its links lead somewhere. See docs/testing.md."""

import subprocess

import pytest
from manual_help import unknown_words
from manual_pages import ROOT, Page, broken_links, manual, match_output
from manual_reader import PageError, Reader

SYSTEM = "It changes the machine, as root."
BENCHMARK = "A benchmark takes many minutes, and needs a release build."
FULL_SIZE = "CI runs the same test at a smaller size."
GRPCURL = "CI has no grpcurl. test_reflection.py tests the reflection that it relies on."

# The commands that are not run, each as its page has it, with the reason.
EXEMPT = {
    "README.md": {
        "cargo run --release -- --sim": "It builds. Every page is run on the server that it starts.",
        "cargo test --workspace": "CI runs it as a step of its own.",
    },
    "client/python/README.md": {
        'pip install "git+URL#subdirectory=client/python"': "It fetches. CI installs the wheel.",
    },
    "docs/alignment.md": {
        "CRTBENCH_TUBES=FOLDER cargo run --release --bin benchmark alignment": BENCHMARK,
    },
    "docs/api.md": {
        "grpcurl -plaintext 127.0.0.1:50051 describe crtbench.stv6888.v1.Settings": GRPCURL,
        """grpcurl -plaintext -d '{"device": "stv6888", "settings": {"v_size": 70}}' """
        "127.0.0.1:50051 crtbench.stv6888.v1.Stv6888Service/Set": GRPCURL,
    },
    "docs/install.md": {
        "sudo -u crtbench crtbench-server --config /etc/crtbench/bench.toml --check": (
            "It needs the installed package, which tools/emulated-pi/run-package tests."
        ),
        "sudo systemctl enable --now crtbench": SYSTEM,
    },
    "docs/performance.md": {
        "cargo run --release --bin benchmark": BENCHMARK,
        "cargo run --release --bin benchmark single": BENCHMARK,
    },
    "docs/testing.md": {
        "CRTBENCH_EVENTS=100000000 cargo test --release --workspace no_seed -- --nocapture": (
            FULL_SIZE
        ),
        "CRTBENCH_KILLS=500 CRTBENCH_SEED=1 cargo test --release --workspace crash::every "
        "-- --nocapture": FULL_SIZE,
        "CRTBENCH_REQUESTS=100000 cargo test --release --workspace chaos -- --nocapture": FULL_SIZE,
        "CRTBENCH_EEPROM_RUNS=10000 cargo test --workspace eeproms_contents -- --nocapture": (
            FULL_SIZE
        ),
        "CRTBENCH_MODELS=2100 cargo test --workspace no_run_leaves -- --nocapture": FULL_SIZE,
        "cargo fuzz run -s none --codegen-units 16 profile -- -max_total_time=600 -timeout=20": (
            "It takes ten minutes, and needs cargo-fuzz."
        ),
    },
    "docs/wiring.md": {
        "sudo raspi-config nonint do_i2c 0": SYSTEM,
        'sudo usermod -aG i2c "$USER"': SYSTEM,
    },
}

PAGES = manual()


def has_examples(page):
    commands = {command.text for command in page.commands()} - set(EXEMPT.get(page.name, ()))
    return commands or page.has("python") or page.has("sql")


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_work_as_typed(page, tmp_path):
    Reader(tmp_path).follow(page, EXEMPT.get(page.name, ()))


def test_each_exemption_is_of_a_command_that_its_page_still_has():
    present = {(page.name, command.text) for page in PAGES for command in page.commands()}
    exempt = {(name, command) for name, commands in EXEMPT.items() for command in commands}
    assert exempt - present == set()


def test_the_programs_have_each_subcommand_and_flag_that_a_page_mentions():
    assert [f"{page.name}: {fault}" for page in PAGES for fault in unknown_words(page)] == []


def test_every_relative_link_and_anchor_resolves():
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", "*.md"]
    names = subprocess.check_output(listing, cwd=ROOT, text=True).split("\0")
    pages = [Page(ROOT / name) for name in names if (ROOT / name).is_file()]
    assert len(pages) >= len(PAGES)
    assert [f"{page.name}: {link}" for page in pages for link in broken_links(page)] == []


def test_the_readme_links_to_every_page():
    linked = {link.partition("#")[0] for link in Page(ROOT / "README.md").links()}
    assert {page.name for page in PAGES} - linked == {"README.md"}


# The tests below show that those above can fail.


def made_up(text):
    return Page(ROOT / "docs/made-up.md", text)


@pytest.mark.parametrize(
    ("language", "example", "complaint"),
    [
        ("sh", "crtbench set deflection v_size=70", "made-up.md:2: .*\nit exits with 1"),
        ("sh", "crtbench get deflection | cat", "it exits with 1"),
        (
            "sh",
            "crtbench set stv6888 v_size=70  # fails",
            "says that it fails, but it exits with 0",
        ),
        ("sh", "crtbench sett stv6888  # fails", "says that it fails, but it exits with 2"),
        ("console", "$ crtbench set stv6888 b_ref=90\nerror: … 50 to 71", "but it prints"),
        ("sh", "crtbench start stv6888", "leaves stv6888 running"),
        ("sh", "crtbench unit begin SN-1 --device stv6888", "leaves stv6888 with a unit"),
        ("sh", "crtbench lease acquire nvm", "leaves nvm with a lease"),
        ("python", "import crtbench\ncrtbench.connect().device('stv6888').start()", "running"),
        # These only echo, so they would reach nothing even if they were run.
        ("sh", "echo --server bench3:50051", "it was not run"),
        ("sh", "echo http://192.0.2.13/", "it was not run"),
        ("sh", "echo /dev/i2c-1", "it was not run"),
        ("toml", "# a.toml\ni2c = 1\n```\n```sh\necho a.toml", "it was not run"),
    ],
)
def test_a_broken_example_is_caught(language, example, complaint, tmp_path):
    with pytest.raises(PageError, match=complaint):
        Reader(tmp_path).follow(made_up(f"```{language}\n{example}\n```\n"))


@pytest.mark.parametrize(
    ("shown", "output", "records"),
    [
        ("a\n…\nd", "a\nb\nc\nd", {}),
        ("a … d", "a  b c d", {}),
        ("took 17.3 s; record 212", "took 9.0 s; record 7", {"212": "7"}),
        ("a\nd", "a\nb\nd", None),
        ("a … d", "a b\nc d", None),
        ("a", "a\nb", None),
        ("v_size 70", "v_size 71", None),
    ],
)
def test_only_gaps_and_figures_that_vary_may_differ_from_the_page(shown, output, records):
    assert match_output(shown.splitlines(), output) == records


@pytest.mark.parametrize(
    "text",
    [
        "`crtbench aling stv6888`",
        "`unit finish SERIAL`",
        "`start DEVICE [--until-there]`",
        "`sim inject DEVICE explode`",
        "`crtbench-server --simulate`",
        "`--no-such-flag`",
        "| command | does |\n|---|---|\n| `runs list`, `fallow` | |\n",
    ],
)
def test_a_wrong_subcommand_or_flag_is_caught(text):
    assert len(unknown_words(made_up(text))) == 1


def test_a_broken_link_is_caught():
    page = made_up("# A b\n[1](#a-b) [2](#b) [3](api.md#leases) [4](api.md#lease) [5](none.md)")
    assert list(broken_links(page)) == ["#b", "api.md#lease", "none.md"]
