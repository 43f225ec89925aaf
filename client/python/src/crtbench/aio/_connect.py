"""Opens a connection to a station."""

from __future__ import annotations

from typing import SupportsFloat

from crtbench import v1
from crtbench._arguments import as_timeout
from crtbench._connection import Pem, endpoint
from crtbench.errors import ConnectError, NoAnswer

from ._bench import Bench
from ._link import Link
from ._tasks import opens
from ._transport import Transport


@opens
async def connect(
    url: str | None = None,
    *,
    ca: Pem | None = None,
    cert: Pem | None = None,
    key: Pem | None = None,
    token: str | None = None,
    timeout: SupportsFloat = 10,
) -> Bench:
    """Connects, and checks that the server knows the caller.

    With no URL, the `CRTBENCH_` variables that the command reads fill in what is not given.
    `timeout` is the seconds allowed for each call, retries included. `start` has 150 more, and a
    call that reads or writes an EEPROM 60 more.
    """
    timeout = as_timeout("timeout", timeout)
    server = endpoint(url, ca, cert, key, token)
    link = Link(Transport(server), timeout, server.metadata)
    try:
        await link.call(v1.GetCallerRequest(), v1.GetCallerResponse, retry=False)
    except BaseException as error:
        await link.transport.close()
        if not isinstance(error, NoAnswer):
            raise
        hint = "; if the server is up and uses TLS, give its CA certificate"
        cause = f"{error.args[0]}{'' if server.credentials else hint}"
        raise ConnectError(f"cannot connect to {server.url}: {cause}") from None
    return Bench(link)
