"""The asyncio API against the real server. test_aio_cancel.py has the cancellations."""

import asyncio
import sys
import threading
from contextlib import AsyncExitStack, ExitStack

import pytest
from aio_support import ASKING, import_asking_model, in_a_loop, relay_to, until

from crtbench import aio, errors, v1
from crtbench.testing import simulated_server


def sent(receipt):
    return [write.bytes.hex() for write in receipt.record.writes]


@in_a_loop
async def test_a_unit_goes_from_its_lease_to_its_eeprom_and_its_report(sim_url):
    async with aio.connect(sim_url) as bench:
        nvm = bench.eeprom("nvm")
        await nvm.inject(erase=True)
        async with (
            bench.stv6888("stv6888").lease() as held,
            nvm.lease() as nvm,
            bench.unit("SN-1", held, nvm) as unit,
        ):
            await held.initialize()
            assert sent(await held.set(v_size=70, h_pos=33)) == ["0142", "0746"]
            await unit.measure("height", 241.5, "mm", low=238, high=244)
            await unit.program(nvm, "example")
            unit.verdict = "pass"
        assert (await unit.report()).verdict == v1.VERDICT_PASS
        assert [each.serial for each in await bench.results().units()] == ["SN-1"]
        assert [each async for each in bench.records(unit="SN-1")] == await unit.history()
        assert (await bench.verify_log()).fault == ""
        assert not (await held.info()).HasField("lease")


@in_a_loop
async def test_a_refusal_and_a_wrong_argument_raise_the_packages_errors(sim_url, sim_bench):
    async with aio.connect(sim_url) as bench:
        with pytest.raises(errors.OutsideLimits, match="50 to 70") as raised:
            await bench.stv6888("stv6888").set(b_ref=90)
        assert (raised.value.device, raised.value.field) == ("stv6888", "b_ref")
        with pytest.raises(errors.BadRequest, match="not a register code"):
            await bench.device("stv6888").set(v_size=None)
        with pytest.raises(errors.BadRequest, match="device takes"):
            bench.unit("SN-1", sim_bench.device("stv6888"))
        for opening in (bench.watch("nothing"), bench.start_run("nothing", "SN-1")):
            with pytest.raises(errors.NotFound):
                await opening


@in_a_loop
async def test_a_lease_is_renewed_while_its_block_waits(sim_url):
    async with aio.connect(sim_url) as bench, bench.device("stv6888").lease(3) as held:
        first = lease = (await held.info()).lease
        while lease.expire_time.seconds <= first.expire_time.seconds + 1:
            await asyncio.sleep(0.05)
            lease = (await held.info()).lease
            assert lease.id == held.lease_id


@in_a_loop
async def test_a_sweep_takes_either_kind_of_series_and_ends_at_an_exception(sim_url):
    async def sizes():
        for divisor in (1, 0, 2):
            yield {"v_size": 4 // divisor}

    async with aio.connect(sim_url) as bench:
        device = bench.device("stv6888")
        receipts = await device.sweep({"v_size": size} for size in range(100))
        assert [sent(each) for each in receipts] == [[f"07{size:02x}"] for size in range(100)]
        with pytest.raises(ZeroDivisionError):
            await device.sweep(sizes())
        assert (await device.get())["v_size"] == 4


@in_a_loop
async def test_a_sweep_that_is_refused_while_it_still_sends_raises_the_refusal(sim_url):
    async with aio.connect(sim_url) as bench:
        for _ in range(20):
            sets = ({"v_size": 999 if count == 5 else 1} for count in range(10**9))
            with pytest.raises(errors.BadRequest, match="999"):
                await bench.device("stv6888").sweep(sets)


@in_a_loop
async def test_an_alignment_takes_a_plain_or_an_async_meter(sim_url, sim_bench):
    async with aio.connect(sim_url) as bench:
        device = bench.stv2216("stv2216")
        with pytest.raises(errors.Misaligned, match="unplugged"):
            await device.align(None, lambda _: {}["unplugged"])
        for meter in (device.simulated_meter, sim_bench.device("stv2216").simulated_meter):
            assert (await device.align(None, meter)).ending == v1.ALIGN_ENDING_PASSED


@in_a_loop
async def test_a_procedure_is_iterated_or_awaited(sim_url):
    async with aio.connect(sim_url) as bench:
        tv, deflection = bench.stv2162("stv2162"), bench.stv6888("stv6888")
        await tv.inject(lock_range=v1.LockRange(min=5, max=7))
        await asyncio.gather(tv.start(service=True), deflection.start())
        assert [trial.code async for trial in tv.centre_h_vco() if trial.locked] == [5, 6, 7, 6]
        test = await deflection.test_x_ray()
        await deflection.inject(trip=True)
        assert (await test.finish()).ending == v1.PROCEDURE_ENDING_PASSED


@pytest.mark.parametrize("cancels_reader", [False, True])
@in_a_loop
async def test_one_task_ends_the_procedure_that_another_reads(sim_url, cancels_reader):
    readings = []

    async def show(g2):
        async for reading in g2:
            readings.append(reading)

    async with aio.connect(sim_url) as bench:
        tv = bench.stv2162("stv2162")
        await tv.start(service=True)
        async with tv.adjust_g2() as g2:
            showing = asyncio.create_task(show(g2))
            await until(lambda: readings and readings[-1].advice == v1.G2_ADVICE_THERE)
            if cancels_reader:
                showing.cancel()
            assert (await g2.end()).ending == v1.PROCEDURE_ENDING_PASSED
        await asyncio.wait([showing])
        assert showing.cancelled() if cancels_reader else showing.result() is None


@in_a_loop
async def test_a_set_makes_no_method_and_no_task_but_grpcs_own(sim_url, monkeypatch):
    def make_task(loop, work, **options):
        tasks.append(asyncio.Task(work, loop=loop, **options))
        return tasks[-1]

    async with aio.connect(sim_url) as bench:
        device, tasks = bench.stv6888("stv6888"), []
        await device.set(v_size=1)
        monkeypatch.setattr(bench.channel, "unary_unary", None)
        asyncio.get_running_loop().set_task_factory(make_task)
        await device.set(v_size=2)
        assert len(tasks) == 1


@pytest.mark.skipif(sys.version_info < (3, 12), reason="eager tasks are new in Python 3.12")
@in_a_loop
async def test_calls_work_with_eager_tasks(sim_url):
    asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
    async with aio.connect(sim_url) as bench, bench.device("stv6888").lease() as held:
        assert sent(await held.set(v_size=70)) == ["0746"]


def test_a_bench_refuses_another_event_loop(sim_url):
    bench = asyncio.run(aio.connect(sim_url))
    with pytest.raises(errors.ConnectError, match="another event loop"):
        asyncio.run(bench.devices())
    asyncio.run(bench.close())


@in_a_loop
async def test_a_watch_loses_nothing_when_a_wait_for_it_times_out(sim_url):
    async with aio.connect(sim_url) as bench, bench.watch("an5163k") as watch:
        assert isinstance(await anext(watch), v1.Snapshot)
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(anext(watch), 0.05)
        await bench.device("an5163k").start()
        assert isinstance(await anext(watch), v1.Change)


@in_a_loop
async def test_a_watch_ends_when_it_is_closed_and_an_abandoned_one_holds_nothing(sim_url):
    async with aio.connect(sim_url) as bench:
        assert len([event async for event in bench.watch("an5163k", timeout=1)]) == 1
        watch = await bench.watch("an5163k")
        await anext(watch)
        asyncio.get_running_loop().call_later(0.05, watch.close)
        assert [event async for event in watch] == []
        for _ in range(600):
            await anext(await bench.watch("an5163k"))


@in_a_loop
async def test_closing_a_bench_fails_its_calls_and_cancels_no_task(sim_url):
    async def follow(watch):
        return [event async for event in watch]

    async with relay_to(sim_url) as relay, aio.connect(relay.url, timeout=60) as bench:
        idle, followed = await bench.watch(), await bench.watch()
        relay.passes_replies = False
        tasks = [asyncio.create_task(each) for each in (bench.devices(), follow(followed))]
        await asyncio.sleep(0.05)
        await bench.close()
        for waiting in (*tasks, follow(idle)):
            with pytest.raises(errors.ConnectError, match="closed"):
                await waiting


@in_a_loop
async def test_one_task_answers_the_prompt_that_another_waits_for(server):
    server.configure("""
        bus = [{ name = "main", sim = true }]
        device = [{ name = "video", chip = "stv2216", bus = "main" }]
        meter = [{ name = "ruler", kind = "manual" }]
    """)
    async with aio.connect(server.start()) as bench, bench.watch_prompts() as prompts:
        reading = asyncio.create_task(bench.read_meter("ruler"))
        prompt = (await anext(prompts)).prompt
        await bench.answer_prompt(prompt.id, {prompt.quantities[0]: 241.5})
        assert list((await reading).values.values()) == [241.5]


@in_a_loop
async def test_many_stations_are_driven_at_once_with_no_thread_for_each(tmp_path):
    waiting, threads = set(), []

    async def drive(bench, serial):
        async def answer(_):
            # No run can end until every one has got this far.
            waiting.add(serial)
            await until(lambda: len(waiting) == len(benches))
            threads.append(threading.active_count())
            return 240

        async with bench.device("stv2216").lease():
            return await bench.run("asking", serial, answer=answer)

    with ExitStack() as servers:
        urls = [servers.enter_context(simulated_server()) for _ in range(6)]
        async with AsyncExitStack() as opened:
            benches = [await opened.enter_async_context(aio.connect(urls[0]))]
            threads_for_one = threading.active_count()
            benches += [await opened.enter_async_context(aio.connect(url)) for url in urls[1:]]
            (tmp_path / "asking.toml").write_text(ASKING)
            await asyncio.gather(*(each.import_model(tmp_path / "asking.toml") for each in benches))
            serials = [f"SN-{number}" for number in range(len(benches))]
            results = await asyncio.gather(*map(drive, benches, serials))
    assert [(each.run.serial, each.verdict) for each in results] == [
        (serial, v1.VERDICT_PASS) for serial in serials
    ]
    assert max(threads) <= threads_for_one


@in_a_loop
async def test_calls_and_watches_carry_on_across_a_restart(server):
    async with aio.connect(server.start(), timeout=60) as bench, bench.watch("an5163k") as watch:
        device = bench.stv6888("stv6888")
        await anext(watch)
        server.kill()
        with pytest.raises(errors.NoAnswer, match="request id mine is safe"):
            await device.with_timeout(0.2).with_request_id("mine").resync()
        assert isinstance(await anext(watch), aio.Disconnected)
        receipt, _ = await asyncio.gather(device.resync(), asyncio.to_thread(server.start))
        assert receipt.record.state == v1.DEVICE_STATE_STOPPED
        assert (await anext(watch)).missed_changes


@in_a_loop
async def test_a_step_whose_reply_is_lost_is_repeated_and_happens_once(sim_url, sim_bench):
    seen = sim_bench.stv6888("stv6888")
    async with relay_to(sim_url) as relay, aio.connect(relay.url, timeout=60) as bench:
        relay.passes_replies = False
        stepping = asyncio.create_task(bench.stv6888("stv6888").step(v_size=1))
        await until(lambda: seen.get().v_size == 65)
        relay.cut()
        relay.passes_replies = True
        assert (await stepping).repeated
    assert seen.get().v_size == 65


@in_a_loop
async def test_a_retried_start_gives_way_to_a_stop_that_came_meanwhile(server):
    async with aio.connect(server.start(), timeout=60) as near:
        async with relay_to(server.url) as relay, aio.connect(relay.url, timeout=60) as far:
            # gRPC sends no call on a new connection until the server has greeted it.
            relay.passes_replies = False
            relay.cut()
            starting = asyncio.create_task(far.device("stv2216").start())
            await until(lambda: len(relay.ends) > 2)
            await asyncio.sleep(0.2)
            await near.device("stv2216").stop()
            relay.cut()
            relay.passes_replies = True
            with pytest.raises(errors.Error, match="a Stop overtook it"):
                await starting
        assert not (await near.device("stv2216").inspect()).outputs_on


@in_a_loop
async def test_a_run_is_joined_again_and_repeats_no_event(sim_url, sim_bench, tmp_path):
    import_asking_model(sim_bench, tmp_path)
    events = []

    def answer(_):
        relay.cut()
        return 240

    async with relay_to(sim_url) as relay, aio.connect(relay.url) as bench:
        result = await bench.run("asking", "SN-1", progress=events.append, answer=answer, grace=60)
        whole = [event.number async for event in bench.follow_run(result.run.id)]
    assert (result.verdict, len(relay.ends) > 2) == (v1.VERDICT_PASS, True)
    assert [event.number for event in events] == whole


@in_a_loop
async def test_a_forgotten_handle_does_not_keep_its_run_alive(sim_url, sim_bench, tmp_path):
    import_asking_model(sim_bench, tmp_path)
    async with aio.connect(sim_url) as bench:
        id = (await bench.start_run("asking", "SN-1", grace=0.1)).id
        async with bench.follow_run(id) as run:
            assert (await run.finish()).run.ending == v1.RUN_ENDING_ABORTED


@in_a_loop
async def test_tls_with_a_token_or_a_certificate(server):
    clients = "--client", "vi:viewer", "--client", "op:operator"
    server.run("pki", "init", "pki", *clients).communicate()
    url, pki = server.start("--pki", "pki"), server.folder / "pki"
    ca, own = pki / "ca.pem", pki / "clients"
    async with aio.connect(url, ca=ca, cert=own / "op.pem", key=own / "op.key") as bench:
        assert (await bench.stv6888("stv6888").set(v_size=1)).record.caller == "op"
    async with aio.connect(url, ca=ca, token=(own / "vi.token").read_text()) as viewer:
        assert [each async for each in viewer.records(caller="op")]
        with pytest.raises(errors.Denied):
            await viewer.device("stv6888").sweep([{"v_size": 1}])
    with pytest.raises(errors.Unidentified):
        await aio.connect(url, ca=ca, token="wrong")
    with pytest.raises(errors.ConnectError, match="give its CA certificate"):
        await aio.connect(url.replace("https", "http"))
