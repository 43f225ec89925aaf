"""A simulated bench of a script's own."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ._arguments import as_path
from .errors import ConnectError


@contextmanager
def simulated_server(config: str | os.PathLike[str] | None = None) -> Iterator[str]:
    """Runs a server on loopback with a log that is then thrown away, and gives its URL.

    It serves `--sim`, or else `config` with every bus simulated, so it can reach no real chip.
    The program is `CRTBENCH_SERVER_BINARY`, or `crtbench-server` on the path.
    """
    bench = "--sim" if config in (None, "") else f"--sim-config={as_path('config', config)}"
    program = shutil.which(os.environ.get("CRTBENCH_SERVER_BINARY") or "crtbench-server")
    if program is None and sys.platform != "linux":
        raise ConnectError(
            "crtbench-server runs only on Linux; start it there with --sim and connect to its URL, "
            "which in pytest means overriding the fixture sim_url"
        )
    if program is None:
        raise ConnectError("cannot find crtbench-server; install it, or set CRTBENCH_SERVER_BINARY")
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "errors"), "w+") as errors:
        command = [program, bench, "--listen=127.0.0.1:0", f"--database={folder}/audit.db"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True) as server:
            try:
                assert server.stdout
                _, found, url = server.stdout.readline().partition("listening on ")
                if not found:
                    errors.seek(0)
                    raise ConnectError(f"the server did not start: {errors.read().strip()}")
                yield url.strip()
            finally:
                server.terminate()
