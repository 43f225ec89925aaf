"""A cancelled task stops its set before the CancelledError goes on.

The tests look at the station through the blocking `sim_bench`. That blocks the event loop, so a
clean-up that was merely left to run in the background would not be seen.
"""

import asyncio
import itertools
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from aio_support import forever, import_asking_model, in_a_loop, relay_to, until

from crtbench import aio, errors, v1

INTERRUPTED_SCRIPT = """
import asyncio, signal, sys, crtbench
# A job in the background inherits a SIGINT that is ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
async def drive(bench, name):
    async with bench.device(name).lease(600) as held:
        await held.start()
        print(name, flush=True)
        await asyncio.sleep(600)
async def main():
    async with crtbench.aio.connect(sys.argv[1]) as bench:
        tasks = drive(bench, "stv6888"), drive(bench, "stv2216")
        await asyncio.gather(*tasks, return_exceptions=True)
asyncio.run(main())
"""

ABANDONING_SCRIPT = """
import asyncio, gc, os, sys, crtbench, test_aio_cancel
url, block, how = sys.argv[1], getattr(test_aio_cancel, sys.argv[2]), sys.argv[3]
async def leave(is_on):
    await is_on.wait()
    sys.exit(7)
async def main():
    is_on = asyncio.Event()
    async def inside():
        is_on.set()
        await asyncio.sleep(600)
    async with crtbench.aio.connect(url) as bench:
        await asyncio.gather(block(bench, inside), leave(is_on))
try:
    asyncio.run(main()) if how == "run" else asyncio.new_event_loop().run_until_complete(main())
except SystemExit:
    pass
gc.collect()
if how == "fork" and os.fork():
    os.wait()
    os._exit(0)
"""

FINISHING_SCRIPT = """
import asyncio, sys, crtbench, test_aio_cancel
async def main():
    async def fail():
        raise KeyError
    async with crtbench.aio.connect(sys.argv[1]) as bench:
        for block in test_aio_cancel.CLEAN_UPS:
            await asyncio.gather(block(bench, fail), return_exceptions=True)
        await test_aio_cancel.in_a_leased_unit(bench, bench.devices)
asyncio.run(main())
"""


# Each block switches the set on, and then awaits `inside`. Its lease or its grace is so long that
# the server stops nothing by itself.
async def in_a_lease(bench, inside):
    async with bench.stv6888("stv6888").lease(600) as held:
        await held.start()
        await inside()


async def in_a_unit(bench, inside):
    device = bench.stv6888("stv6888")
    async with bench.unit("SN-1", device):
        await device.initialize()
        await device.start()
        await inside()


async def in_a_leased_unit(bench, inside):
    async with bench.stv6888("stv6888").lease(600) as held, bench.unit("SN-1", held):
        await held.initialize()
        await held.start()
        await inside()


async def in_a_runs_answer(bench, inside):
    await bench.run("asking", "SN-1", answer=lambda _: inside(), grace=60)


async def in_a_runs_block(bench, inside):
    async with bench.start_run("asking", "SN-1", grace=60) as run:
        async for event in run:
            if event.HasField("question"):
                await inside()


#: What each block leaves in the log when it is cancelled, in this order.
CLEAN_UPS = {
    in_a_lease: ["stop", "lease_release"],
    in_a_unit: ["stop", "unit_end"],
    in_a_leased_unit: ["stop", "unit_end", "stop", "lease_release"],
    in_a_runs_answer: ["stop", "unit_end"],
    in_a_runs_block: ["stop", "unit_end"],
}
each_block = pytest.mark.parametrize("block", CLEAN_UPS)


@pytest.fixture
def station(sim_bench, tmp_path):
    import_asking_model(sim_bench, tmp_path)
    return sim_bench


def actions(station):
    return [each.action for each in station.records() if each.result == v1.REQUEST_RESULT_OK]


def assert_cleaned_up(station, block):
    device = station.device("stv6888")
    info = device.info()
    assert not device.inspect().outputs_on
    assert (info.HasField("lease"), info.unit, station.runs()) == (False, "", [])
    wanted = CLEAN_UPS[block]
    assert [each for each in actions(station) if each in wanted][-len(wanted) :] == wanted


async def switched_on(block, bench, station, inside=forever):
    """Gives the block's task, once the set is running."""
    is_inside = asyncio.Event()

    async def arrive():
        is_inside.set()
        await inside()

    task = asyncio.create_task(block(bench, arrive))
    await until(lambda: is_inside.is_set() or task.done())
    assert station.device("stv6888").inspect().outputs_on
    return task


async def cancel_again_and_again(task):
    count = 0
    while task.cancel():
        count += 1
        await asyncio.sleep(0)
    assert count > 2


@each_block
@in_a_loop
async def test_a_cancelled_block_stops_the_set(station, sim_url, block):
    async with aio.connect(sim_url) as bench:
        task = await switched_on(block, bench, station)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        assert_cleaned_up(station, block)
    if block is not in_a_lease:
        assert station.unit("SN-1").report().verdict == v1.VERDICT_ABORT


@each_block
@in_a_loop
async def test_further_cancellations_do_not_cut_the_stop_short(station, sim_url, block):
    async with aio.connect(sim_url) as bench:
        task = await switched_on(block, bench, station)
        await cancel_again_and_again(task)
        assert_cleaned_up(station, block)
        assert task.cancelled()


@each_block
@in_a_loop
async def test_wait_for_stops_the_set_before_it_times_out(station, sim_url, block):
    async with aio.connect(sim_url) as bench:
        task = await switched_on(block, bench, station)
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(task, 0.01)
        assert_cleaned_up(station, block)


@pytest.mark.skipif(sys.version_info < (3, 11), reason="asyncio.timeout is new in Python 3.11")
@each_block
@in_a_loop
async def test_a_timeout_stops_the_set_before_it_raises(station, sim_url, block):
    async def run_out():
        assert station.device("stv6888").inspect().outputs_on
        timeout.reschedule(0)
        await forever()

    async with aio.connect(sim_url) as bench:
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(None) as timeout:
                await block(bench, run_out)
        assert_cleaned_up(station, block)


@each_block
@in_a_loop
async def test_a_cancellation_during_the_stop_for_an_error_is_not_lost(station, sim_url, block):
    go_on = asyncio.Event()

    async def fail():
        await go_on.wait()
        asyncio.get_running_loop().call_soon(asyncio.current_task().cancel)
        raise KeyError

    async with aio.connect(sim_url) as bench:
        task = await switched_on(block, bench, station, fail)
        go_on.set()
        with pytest.raises(asyncio.CancelledError):
            await task
        assert_cleaned_up(station, block)


@pytest.mark.parametrize(
    ("block", "action"),
    [
        (in_a_lease, "lease_acquire"),
        (in_a_unit, "unit_begin"),
        (in_a_runs_answer, "start"),
        (in_a_runs_block, "start"),
    ],
)
@in_a_loop
async def test_a_cancellation_before_the_first_reply_leaves_nothing_behind(
    station, sim_url, block, action
):
    async with relay_to(sim_url) as relay, aio.connect(relay.url, timeout=60) as bench:
        relay.passes_replies = False
        task = asyncio.create_task(block(bench, forever))
        await until(lambda: action in actions(station))
        for _ in range(3):
            assert task.cancel()
            await asyncio.sleep(0.01)
        relay.passes_replies = True
        with pytest.raises(asyncio.CancelledError):
            await task
        assert_cleaned_up(station, block)


@in_a_loop
async def test_a_cancelled_acquire_lease_is_released(station, sim_url):
    async with aio.connect(sim_url) as bench:
        task = asyncio.create_task(bench.device("stv6888").acquire_lease())
        await asyncio.sleep(0)
        await cancel_again_and_again(task)
        assert task.cancelled()
        assert actions(station)[-2:] == ["lease_acquire", "lease_release"]


@in_a_loop
async def test_a_start_whose_reply_is_lost_is_warned_of_and_not_repeated(station, sim_url):
    async with relay_to(sim_url) as relay, aio.connect(relay.url, timeout=60) as bench:
        relay.passes_replies = False
        task = asyncio.create_task(bench.start_run("asking", "SN-1", grace=0.1))
        await until(station.runs)
        (run,) = station.runs()
        task.cancel()
        await asyncio.sleep(0.01)
        relay.cut()
        with (
            pytest.warns(UserWarning, match="SN-1 may have"),
            pytest.raises(asyncio.CancelledError),
        ):
            await task
    assert station.follow_run(run.id).finish().run.ending == v1.RUN_ENDING_ABORTED


@in_a_loop
async def test_a_cancelled_wait_for_anothers_device_does_not_stop_it(station, sim_url):
    with station.device("stv6888").lease(600) as theirs:
        theirs.start()
        async with aio.connect(sim_url) as bench:
            task = asyncio.create_task(in_a_lease(bench, forever))
            await asyncio.sleep(0)
            await cancel_again_and_again(task)
        assert task.cancelled()
        assert theirs.inspect().outputs_on


@in_a_loop
async def test_a_lease_that_asks_for_no_stop_is_only_released(station, sim_url):
    async def block(bench, inside):
        async with bench.device("stv6888").lease(600, stop_on_error=False) as held:
            await held.start()
            await inside()

    async with aio.connect(sim_url) as bench:
        await cancel_again_and_again(await switched_on(block, bench, station))
        assert actions(station)[-2:] == ["start", "lease_release"]


@each_block
@in_a_loop
async def test_the_set_is_stopped_though_the_bench_was_closed_first(station, sim_url, block):
    async with aio.connect(sim_url) as bench:
        task = await switched_on(block, bench, station)
    await cancel_again_and_again(task)
    assert_cleaned_up(station, block)


@in_a_loop
async def test_a_closed_bench_begins_no_block(station, sim_url):
    bench, before = await aio.connect(sim_url), actions(station)
    await bench.close()
    for block in CLEAN_UPS:
        with pytest.raises(errors.ConnectError, match="closed"):
            await block(bench, forever)
    assert actions(station) == before


@each_block
@pytest.mark.parametrize("turns", [0, 1, 3])
def test_the_end_of_the_event_loop_does_not_cut_a_stop_short(station, sim_url, block, turns):
    async def main():
        bench = await aio.connect(sim_url)
        (await switched_on(block, bench, station)).cancel()
        for _ in range(turns):
            await asyncio.sleep(0)

    asyncio.run(main())
    assert_cleaned_up(station, block)


def test_ctrl_c_stops_every_set_before_the_script_ends(station, sim_url):
    command = [sys.executable, "-c", INTERRUPTED_SCRIPT, sim_url]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as script:
        devices = [station.device(script.stdout.readline().strip()) for _ in range(2)]
        script.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in script.communicate(timeout=60)[1]
    for device in devices:
        assert (device.inspect().outputs_on, device.info().HasField("lease")) == (False, False)


@each_block
def test_an_exit_in_one_gathered_task_stops_the_others_sets(station, sim_url, block):
    async def leave():
        raise SystemExit

    async def main():
        async with aio.connect(sim_url) as bench:
            task = await switched_on(block, bench, station)
            await asyncio.gather(task, leave(), return_exceptions=True)

    with pytest.raises(SystemExit):
        asyncio.run(main())
    assert_cleaned_up(station, block)


def run_script(script, *arguments):
    command = [sys.executable, "-c", script, *arguments]
    subprocess.run(command, cwd=Path(__file__).parent, check=True, timeout=60)


@each_block
@pytest.mark.parametrize("how", ["run", "run_until_complete"])
def test_a_block_that_its_loop_abandons_is_cleaned_up_at_exit(station, sim_url, block, how):
    run_script(ABANDONING_SCRIPT, sim_url, block.__name__, how)
    assert "start" in actions(station)
    assert_cleaned_up(station, block)


def test_a_forked_workers_exit_leaves_its_parents_set_alone(station, sim_url):
    run_script(ABANDONING_SCRIPT, sim_url, "in_a_lease", "fork")
    assert station.device("stv6888").inspect().outputs_on


def test_a_block_that_has_ended_is_not_cleaned_up_at_exit(station, sim_url):
    run_script(FINISHING_SCRIPT, sim_url)
    assert actions(station)[-3:] == ["start", "unit_end", "lease_release"]


@in_a_loop
async def test_a_cancelled_wait_for_an_event_aborts_a_run_that_has_no_block(station, sim_url):
    async def read(bench, inside):
        async for event in await bench.start_run("asking", "SN-1", grace=60):
            if event.HasField("question"):
                await inside()

    async def go_on():
        """If this waited, the cancellation could land here, and not in the wait for an event."""

    async with aio.connect(sim_url) as bench:
        await cancel_again_and_again(await switched_on(read, bench, station, go_on))
        assert_cleaned_up(station, in_a_runs_block)


@pytest.mark.parametrize("is_awaited", [False, True])
@in_a_loop
async def test_a_run_with_no_block_does_not_outlive_its_cancelled_task(
    station, sim_url, is_awaited
):
    async def read(bench, inside):
        run = bench.start_run("asking", "SN-1", grace=60)
        if is_awaited:
            run = await run
        async for event in run:
            if event.HasField("question"):
                await inside()

    async with aio.connect(sim_url) as bench:
        task = await switched_on(read, bench, station)
        task.cancel()
        await asyncio.wait_for(until(lambda: not station.runs()), 20)
        assert_cleaned_up(station, in_a_runs_block)


@in_a_loop
async def test_a_cancelled_wait_aborts_no_run_in_a_block_and_none_that_is_followed(
    station, sim_url
):
    async def read(run):
        return [event async for event in run]

    async with aio.connect(sim_url) as bench, bench.start_run("asking", "SN-1") as run:
        for handle in (run, await bench.follow_run(run.id)):
            with pytest.raises(asyncio.TimeoutError):
                await asyncio.wait_for(read(handle), 0.2)
        assert [each.id for each in station.runs()] == [run.id]


@each_block
@in_a_loop
async def test_a_cancellation_at_any_await_leaves_nothing_behind(station, sim_url, block):
    """The nth round cancels the block's task as it comes to its nth wait."""

    class Counted:
        def __init__(self, work, waits):
            self.work, self.waits = work.__await__(), waits

        def __await__(self):
            return self

        def __next__(self):
            awaited = next(self.work)
            self.waits -= 1
            if self.waits == 0:
                asyncio.current_task().cancel()
            return awaited

        def throw(self, *raised):
            return self.work.throw(*raised)

    async def arrive():
        arrivals.append(True)
        asyncio.current_task().cancel()
        await forever()

    async def drive(waits):
        await Counted(block(bench, arrive), waits)

    arrivals, device = [], station.device("stv6888")
    async with aio.connect(sim_url) as bench:
        for waits in itertools.count(1):
            with pytest.raises(asyncio.CancelledError):
                await asyncio.create_task(drive(waits))
            # A request that was cancelled on its way must not arrive late, and switch the set on.
            await asyncio.sleep(0.05)
            info = device.info()
            assert not device.inspect().outputs_on
            assert (info.HasField("lease"), info.unit, station.runs()) == (False, "", [])
            if arrivals:
                break
    assert waits > 1


@pytest.mark.parametrize("with_instruments", [False, True])
@in_a_loop
async def test_a_cancelled_alignment_has_put_the_controls_back(station, sim_url, with_instruments):
    before, is_turning = station.device("stv2216").get(), asyncio.Event()

    async def meter(ask):
        if ask.number == 3:
            is_turning.set()
            await forever()
        return await device.simulated_meter()

    async with aio.connect(sim_url) as bench:
        device = bench.stv2216("stv2216")
        if with_instruments:
            aligning = device.align_with_instruments(None, "meter", "patterns", progress=meter)
        else:
            aligning = device.align(None, meter)
        task = asyncio.create_task(aligning)
        await is_turning.wait()
        await cancel_again_and_again(task)
        assert station.device("stv2216").get() == before
        assert list(station.records())[-1].action == "align_end"


@pytest.mark.parametrize("has_begun", [False, True])
@in_a_loop
async def test_a_cancelled_procedure_has_put_its_fields_back(station, sim_url, has_begun):
    tv, readings = station.cxa1870s("cxa1870s"), []
    tv.start()

    async def adjust():
        async with bench.cxa1870s("cxa1870s").adjust_g2() as g2:
            async for reading in g2:
                readings.append(reading)

    async with aio.connect(sim_url) as bench:
        task = asyncio.create_task(adjust())
        await (until(lambda: readings) if has_begun else asyncio.sleep(0))
        await cancel_again_and_again(task)
        assert tv.inspect().settings["black"] == 0
        assert actions(station)[-1] == "procedure_end"
