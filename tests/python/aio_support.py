"""What the tests of `crtbench.aio` share."""

import asyncio
import functools
import gc
from contextlib import asynccontextmanager, suppress

ASKING = """name = "asking"
device = [{ name = "stv6888", chip = "stv6888" }]
step = [
  { do = "start" },
  { do = "ask", name = "height", text = "How high?", answer = "number", low = 238, high = 244 },
]
"""


def in_a_loop(test):
    """Runs an async test. It fails on anything that asyncio would log, such as a lost error."""

    @functools.wraps(test)
    def run(*arguments, **fixtures):
        logged = []

        async def main():
            asyncio.get_running_loop().set_exception_handler(lambda _, what: logged.append(what))
            await asyncio.wait_for(test(*arguments, **fixtures), 120)

        asyncio.run(main())
        gc.collect()
        # gRPC logs this for a call that an earlier test cancelled just as its own loop ended.
        faults = [each for each in logged if str(each.get("exception")) != "Event loop is closed"]
        assert not faults, faults

    return run


def import_asking_model(bench, folder):
    (folder / "asking.toml").write_text(ASKING)
    bench.import_model(folder / "asking.toml")


async def until(holds):
    while not holds():
        await asyncio.sleep(0.01)


async def forever(*_):
    await asyncio.Event().wait()


class Relay:
    """Passes bytes to and from a server. A test can hold the replies back, or cut the line."""

    def __init__(self, url):
        self.port, self.url = int(url.rpartition(":")[2]), ""
        self.passes_replies, self.ends = True, []

    async def serve(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.port)
        self.ends += writer, far_writer
        await asyncio.gather(
            self.copy(reader, far_writer, lambda: True),
            self.copy(far_reader, writer, lambda: self.passes_replies),
        )

    async def copy(self, reader, writer, passes):
        with suppress(OSError):
            while data := await reader.read(65536):
                await until(lambda: passes() or writer.is_closing())
                writer.write(data)
                await writer.drain()
        writer.close()

    def cut(self):
        for end in self.ends:
            end.transport.abort()


@asynccontextmanager
async def relay_to(url):
    relay, tasks = Relay(url), []

    def accept(reader, writer):
        tasks.append(asyncio.create_task(relay.serve(reader, writer)))

    listener = await asyncio.start_server(accept, "127.0.0.1", 0)
    relay.url = f"127.0.0.1:{listener.sockets[0].getsockname()[1]}"
    try:
        yield relay
    finally:
        listener.close()
        relay.cut()
        await asyncio.gather(*tasks)
