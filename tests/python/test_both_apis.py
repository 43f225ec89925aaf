"""The blocking API and the asyncio API stay the same, and both are typed for their users."""

import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import crtbench
from crtbench import aio

#: What may differ between the two APIs' annotations, from asyncio's to the blocking one's.
SPELLINGS = {
    "AsyncIterator": "Iterator",
    "AbstractAsyncContextManager": "AbstractContextManager",
    "crtbench.aio.": "crtbench.",
}
PROTOCOLS = {
    "__aenter__": "__enter__",
    "__aexit__": "__exit__",
    "__aiter__": "__iter__",
    "__anext__": "__next__",
}

# A line with `type: ignore` must be an error, since strict mypy refuses a needless one.
USER = """
from typing_extensions import assert_type
import crtbench
from crtbench import stv6888, v1

async def gauge(question: v1.Question) -> float:
    return 241.5

async def use(url: str) -> None:
    assert_type(await crtbench.aio.connect(url), crtbench.aio.Bench)
    async with crtbench.aio.connect(url) as bench:
        async with bench.stv6888("d").lease() as held, bench.unit("SN-1", held) as unit:
            assert_type(held, crtbench.aio.Stv6888)
            assert_type(await held.get(), stv6888.v1.Settings)
            assert_type(await held.set(v_size=70), v1.Receipt)
            assert_type(await unit.history(), list[v1.Record])
            await held.set(v_sise=70)  # type: ignore[call-arg]
            held.stop()  # type: ignore[unused-coroutine]
            await held.align(None, held.simulated_meter)
        async with bench.stv2162("tv").adjust_g2() as g2:
            async for reading in g2:
                assert_type(reading, v1.G2Reading)
        async for event in bench.follow_run(1):
            assert_type(event, v1.RunEvent)
        async for record in bench.records():
            assert_type(record, v1.Record)
        await bench.run("m", "SN-1", answer=gauge, progress=print)
        await bench.start_run("m")  # type: ignore[call-arg]

def use_blocking(url: str) -> None:
    with crtbench.connect(url) as bench:
        with bench.stv6888("d").lease() as held, bench.unit("SN-1", held) as unit:
            assert_type(held, crtbench.Stv6888)
            assert_type(held.get(), stv6888.v1.Settings)
            assert_type(unit.history(), list[v1.Record])
            held.set(v_sise=70)  # type: ignore[call-arg]
        for reading in bench.stv2162("tv").adjust_g2():
            assert_type(reading, v1.G2Reading)
        for event in bench.follow_run(1):
            assert_type(event, v1.RunEvent)
        bench.run("m", "SN-1", answer=gauge)  # type: ignore[arg-type]
"""


def signature(member):
    text = str(inspect.signature(member.fget if isinstance(member, property) else member))
    # A callback may also be async.
    text = re.sub(r"Callable\[\[([\w.]+)\], .*?\]+( \| None|\))", r"Callback[\1]\2", text)
    for asyncio_name, blocking_name in SPELLINGS.items():
        text = text.replace(asyncio_name, blocking_name)
    return text


def members(kind):
    """Each public method and property, by its blocking name."""
    protocols = {*PROTOCOLS, *PROTOCOLS.values()}
    return {
        PROTOCOLS.get(name, name): member
        for name, member in inspect.getmembers(kind)
        if (name in protocols or not name.startswith("_"))
        and getattr(member, "__module__", "crtbench").startswith("crtbench")
    }


def test_both_export_the_same_names():
    assert set(aio.__all__) - {"Opening"} == set(crtbench.__all__) - {"aio"}
    assert signature(aio.connect) == signature(crtbench.connect)


@pytest.mark.parametrize(
    "name", [name for name in crtbench.__all__ if inspect.isclass(getattr(crtbench, name))]
)
def test_a_class_has_the_same_members_and_signatures_in_both(name):
    blocking, awaited = getattr(crtbench, name), getattr(aio, name)
    if blocking is not awaited:
        assert members(blocking).keys() == members(awaited).keys()
        for method, member in members(blocking).items():
            assert signature(member) == signature(members(awaited)[method]), method
            assert member.__doc__ or method.startswith("__"), f"{method} has no docstring"
    assert (blocking is awaited) == (name in ("Disconnected", "Error"))


def test_the_installed_blocking_api_was_generated_from_todays_aio(root):
    hook = runpy.run_path(str(root / "client/python/hatch_build.py"))
    package = Path(crtbench.__file__).parent
    modules = hook["blocking_modules"](root / "client/python/src/crtbench/aio")
    stale = [name for name, text in modules.items() if (package / name).read_text("utf-8") != text]
    assert (stale, "_link.py" in modules) == ([], True), "run client/python/hatch_build.py"


def test_a_users_program_is_checked_by_strict_mypy(tmp_path):
    (tmp_path / "rack.py").write_text(USER)
    options = ["--strict", "--follow-imports=silent", f"--cache-dir={tmp_path}"]
    command = [sys.executable, "-m", "mypy", *options, "rack.py"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
