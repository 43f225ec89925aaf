"""What the server's address does with plain HTTP."""

import json
from http.client import HTTPConnection

import pytest

from crtbench import v1

SET = "/api/crtbench.v1.DeviceService/Set"
BODY = json.dumps({"device": "stv6888", "assignments": [{"field": "v_size", "code": 70}]})
JSON = {"Content-Type": "application/json"}


def fetch(url, path, body=None, headers=None):
    connection = HTTPConnection(url.removeprefix("http://"), timeout=30)
    connection.request("GET" if body is None else "POST", path, body, headers or {})
    with connection.getresponse() as response:
        return response.status, response.headers, response.read().decode()


def test_every_file_of_the_console_is_served_under_a_strict_policy(root, sim_url):
    folder = root / "server/console"
    for file in folder.rglob("*.*"):
        path = f"/{file.relative_to(folder)}".removesuffix("index.html").removesuffix(".html")
        status, headers, text = fetch(sim_url, path)
        assert (status, text) == (200, file.read_text())
        assert "default-src 'none'" in headers["content-security-policy"]
        assert "frame-ancestors 'none'" in headers["content-security-policy"]


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({}, 200),
        ({"Host": "localhost:8000", "Origin": "http://localhost:8000"}, 200),
        ({"Origin": "http://other.invalid"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "localhost:8000", "Origin": "http://localhost:8001"}, 403),
        ({"Host": "rebound.invalid", "Origin": "http://rebound.invalid"}, 403),
        ({"Host": "localhost.rebound.invalid"}, 403),
        ({"Host": "192.0.2.1"}, 403),
        ({"Content-Type": "text/plain"}, 415),
    ],
)
def test_only_the_consoles_own_origin_and_host_can_write(sim_url, sim_bench, headers, expected):
    assert fetch(sim_url, SET, BODY, JSON | headers)[0] == expected
    assert sim_bench.stv6888("stv6888").get().v_size == (70 if expected == 200 else 64)


@pytest.mark.parametrize("kind", ["text/plain", "application/grpc"])
def test_a_grpc_frame_over_plain_http_reaches_nothing(sim_url, sim_bench, kind):
    message = v1.StartRequest(device="stv6888").SerializeToString()
    frame = len(message).to_bytes(5, "big") + message
    path = "/crtbench.v1.DeviceService/Start"
    assert fetch(sim_url, path, frame, {"Content-Type": kind})[0] == 404
    assert len(list(sim_bench.records())) == 5


@pytest.mark.parametrize("body", ["", "[]", '{"devise": "x"}', " " * 300_000 + "{}"], ids=len)
def test_a_bad_request_is_named(sim_url, body):
    status, _, text = fetch(sim_url, SET, body, JSON)
    assert (status, text.split(":")[0]) == (400, "the request is wrong")
