"""Checks where and how to connect: the URL, TLS and the token."""

import dataclasses
import ipaddress
import os
from pathlib import Path
from types import UnionType
from urllib.parse import urlsplit

import grpc

from ._arguments import invalid
from ._requests import Metadata
from .errors import ConnectError

#: A file's path, or else PEM itself.
Pem = str | os.PathLike[str] | bytes

# gRPC's own resolver asks only DNS, so it misses names that the system knows, such as `pi.local`.
# No channel option chooses the resolver, and gRPC reads this once, as it makes its first channel.
os.environ.setdefault("GRPC_DNS_RESOLVER", "native")

CHANNEL_OPTIONS = [
    # Without pings, a server that has lost its power would never be noticed.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
    # By default gRPC would wait up to two minutes before it tried a restarted server.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.enable_http_proxy", 0),
    # From the shared pool, a forked worker would be given its parent's connection.
    ("grpc.use_local_subchannel_pool", 1),
]


@dataclasses.dataclass(frozen=True)
class Endpoint:
    """A server, and how to talk to it. `url` is as the caller gave it, for messages."""

    url: str
    address: str
    credentials: grpc.ChannelCredentials | None
    metadata: Metadata = dataclasses.field(repr=False)


def endpoint(
    url: str | None, ca: Pem | None, cert: Pem | None, key: Pem | None, token: str | None
) -> Endpoint:
    """With no URL, the variables that the command reads fill in what is not given."""
    _check_kinds(str, "text", url=url, token=token)
    _check_kinds(str | os.PathLike | bytes, "a file's path or PEM", ca=ca, cert=cert, key=key)
    if url is None:
        variable = os.environ.get
        url = variable("CRTBENCH_SERVER") or "127.0.0.1:50051"
        ca, token = ca or variable("CRTBENCH_CA"), token or variable("CRTBENCH_TOKEN")
        cert, key = cert or variable("CRTBENCH_CERT"), key or variable("CRTBENCH_KEY")
    try:
        return _endpoint(url, ca, cert, key, (token or "").strip())
    except (ConnectError, ValueError) as error:
        raise ConnectError(f"cannot connect to {url}: {error}") from None


def _check_kinds(kind: type | UnionType, wanted: str, **arguments: object) -> None:
    """It never quotes a value, which may be a secret."""
    for name, value in arguments.items():
        if value is not None and not isinstance(value, kind):
            raise invalid(name, f"{name} takes {wanted}, not {type(value).__name__}")


def _endpoint(url: str, ca: Pem | None, cert: Pem | None, key: Pem | None, token: str) -> Endpoint:
    parts = urlsplit(url if "://" in url else f"{'https' if ca else 'http'}://{url}")
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ConnectError("give a URL such as http://127.0.0.1:50051")
    if not ca and (parts.scheme == "https" or cert):
        raise ConnectError("TLS needs the certificate of the server's CA")
    if ca and parts.scheme == "http":
        raise ConnectError("a CA certificate is given, so use https://")
    if not key and b"PRIVATE KEY-----" in (_read(cert) or b""):
        key = cert
    if bool(cert) != bool(key):
        raise ConnectError("a client certificate and its key go together")
    if token and not ca and not _is_loopback(parts.hostname):
        raise ConnectError("the token would cross the network in the clear; use TLS")
    if not (token.isascii() and token.isprintable()):
        raise ConnectError("the token has characters that no token has")

    credentials = grpc.ssl_channel_credentials(_read(ca), _read(key), _read(cert)) if ca else None
    metadata = (("authorization", f"Bearer {token}"),) if token else ()
    return Endpoint(url, parts.netloc, credentials, metadata)


def _read(pem: Pem | None) -> bytes | None:
    if not pem:
        return None
    if isinstance(pem, str) and "-----BEGIN " in pem:
        return _ascii(pem.encode())
    try:
        content = _ascii(pem if isinstance(pem, bytes) else Path(pem).read_bytes())
    except OSError as error:
        raise ConnectError(f"cannot read {error.filename}: {error.strerror}") from None
    if b"-----BEGIN " not in content:
        raise ConnectError(f"{'a credential' if isinstance(pem, bytes) else pem} is not in PEM")
    return content


def _ascii(pem: bytes) -> bytes:
    """PEM is ASCII, so this undoes the UTF-16 or the byte-order mark that Windows saves it with."""
    return bytes(byte for byte in pem if 0 < byte < 128)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
