"""A restart of the server, seen through a proxy."""

import json
import os
import shutil
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import grpc
import pytest
from servers import Server

import crtbench
from crtbench import v1

NGINX = """
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    access_log access.log;
    client_body_temp_path temp;
    fastcgi_temp_path temp;
    proxy_temp_path temp;
    scgi_temp_path temp;
    uwsgi_temp_path temp;
    server {
        listen %s http2;
        location / { grpc_pass %s; }
    }
}
"""


def until(holds: Callable[[], bool]) -> None:
    patience = time.monotonic() + 30
    while not holds():
        assert time.monotonic() < patience
        time.sleep(0.01)


class StandIn(grpc.GenericRpcHandler):
    """Passes each call on, and ends it with `code` if the server is away."""

    def __init__(self, server: grpc.Channel, code: grpc.StatusCode) -> None:
        self.server, self.code, self.failures = server, code, 0

    def service(self, details: Any) -> Any:
        def forward(request: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
            call = self.server.unary_stream(details.method)(request)
            context.add_callback(call.cancel)
            try:
                yield from call
            except grpc.RpcError:
                self.failures += 1
                context.abort(self.code, "the proxy has lost the server")

        return grpc.unary_stream_rpc_method_handler(forward)


@contextmanager
def stand_in(url: str, code: grpc.StatusCode) -> Iterator[tuple[str, Callable[[], int]]]:
    """Gives the proxy's address, and a count of the calls that it could not pass on."""
    options = [("grpc.enable_http_proxy", 0), ("grpc.max_reconnect_backoff_ms", 200)]
    with grpc.insecure_channel(url.removeprefix("http://"), options) as channel:
        handler = StandIn(channel, code)
        proxy = grpc.server(ThreadPoolExecutor(4), [handler])
        port = proxy.add_insecure_port("127.0.0.1:0")
        proxy.start()
        try:
            yield f"127.0.0.1:{port}", lambda: handler.failures
        finally:
            proxy.stop(None).wait()


@contextmanager
def nginx(url: str, folder: Path) -> Iterator[tuple[str, Callable[[], int]]]:
    """As `stand_in`."""
    path = os.environ["PATH"] + ":/usr/sbin"
    program = shutil.which("nginx", path=path) or pytest.skip("nginx is not installed")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    (folder / "nginx.conf").write_text(NGINX % (address, url.removeprefix("http://")))
    with subprocess.Popen([program, "-p", folder, "-c", "nginx.conf", "-e", "error.log"]) as proxy:
        try:
            until((folder / "nginx.pid").exists)
            yield address, lambda: (folder / "access.log").read_text().count('" 502 ')
        finally:
            proxy.kill()


@contextmanager
def restart(server: Server, failures: Callable[[], int]) -> Iterator[None]:
    """Kills the server, and starts it again once the proxy has failed several calls."""
    server.kill()
    later = threading.Thread(target=lambda: (until(lambda: failures() >= 6), server.start()))
    later.start()
    try:
        yield
    finally:
        later.join()


def check_python(server: Server, address: str, failures: Callable[[], int]) -> None:
    with crtbench.connect(address, timeout=30) as bench, bench.watch("an5163k") as watch:
        assert isinstance(next(watch), v1.Snapshot)
        with restart(server, failures), ThreadPoolExecutor() as pool:
            write = pool.submit(bench.device("stv2216").resync)
            assert isinstance(next(watch), crtbench.Disconnected)
            assert next(watch).missed_changes
            assert write.result().record.state == v1.DEVICE_STATE_STOPPED


@pytest.mark.parametrize("code", ["INTERNAL", "UNAVAILABLE", "DEADLINE_EXCEEDED"])
def test_a_watch_and_a_write_outlast_a_proxys_error(server: Server, code: str) -> None:
    with stand_in(server.start(), grpc.StatusCode[code]) as proxy:
        check_python(server, *proxy)


def test_a_watch_and_a_write_carry_on_behind_nginx(server: Server, tmp_path: Path) -> None:
    with nginx(server.start(), tmp_path) as proxy:
        check_python(server, *proxy)


def test_the_command_reports_one_gap_behind_nginx(
    server: Server, tmp_path: Path, cli: Path
) -> None:
    with nginx(server.start(), tmp_path) as (address, failures):
        command = [cli, "--server", address, "--json", "watch"]
        with subprocess.Popen([*command, "an5163k"], stdout=subprocess.PIPE) as watch:
            try:
                events = (json.loads(line)["event"] for line in watch.stdout or ())
                assert next(events) == "snapshot"
                with restart(server, failures):
                    assert [next(events), next(events)] == ["disconnected", "snapshot"]
            finally:
                watch.kill()
