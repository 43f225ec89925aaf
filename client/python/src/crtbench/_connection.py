"""Making a channel, with TLS and a token."""

import ipaddress
import os
from pathlib import Path
from urllib.parse import urlsplit

import grpc

from ._link import Link
from .errors import ConnectError

#: A file's path, or else PEM itself.
Pem = str | os.PathLike[str] | bytes

# gRPC's own resolver asks only DNS, so it misses names that the system knows, such as `pi.local`.
# No channel option chooses the resolver, and gRPC reads this once, as it makes its first channel.
os.environ.setdefault("GRPC_DNS_RESOLVER", "native")

_OPTIONS = [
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


def link(
    url: str, ca: Pem | None, cert: Pem | None, key: Pem | None, token: str, timeout: float
) -> Link:
    if "://" not in url:
        url = f"{'https' if ca else 'http'}://{url}"
    parts, token = urlsplit(url), token.strip()
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ConnectError("give a URL such as http://127.0.0.1:50051")
    if not ca and (parts.scheme == "https" or cert):
        raise ConnectError("TLS needs the certificate of the server's CA")
    if ca and parts.scheme == "http":
        raise ConnectError("a CA certificate is given, so use https://")
    if bool(cert) != bool(key):
        raise ConnectError("a client certificate and its key go together")
    if token and not ca and not _is_loopback(parts.hostname):
        raise ConnectError("the token would cross the network in the clear; use TLS")
    if not (token.isascii() and token.isprintable()):
        raise ConnectError("the token has characters that no token has")

    if ca:
        credentials = grpc.ssl_channel_credentials(_read(ca), _read(key), _read(cert))
        channel = grpc.secure_channel(parts.netloc, credentials, _OPTIONS)
    else:
        channel = grpc.insecure_channel(parts.netloc, _OPTIONS)
    return Link(channel, timeout, (("authorization", f"Bearer {token}"),) if token else ())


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
