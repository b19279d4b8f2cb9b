"""Listening on a TCP port, for gRPC, HTTP and metrics alike."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from bacc_common.errors import UnavailableError
from bacc_common.transport.channels import ANY_HOST, join_address


def listen(host: str, port: int) -> socket.socket:
    """Open a listening socket. As with gRPC, either wildcard address means both IPv4 and IPv6."""
    host = host.strip("[]")
    if host in ANY_HOST and socket.has_dualstack_ipv6():
        with suppress(OSError):  # IPv6 may be switched off; otherwise the next try fails too
            return socket.create_server(("::", port), family=socket.AF_INET6, dualstack_ipv6=True)
    family, *_, where = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
    return socket.create_server(where, family=family)


@contextmanager
def naming_the_port(host: str, port: int, flag: str) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, OverflowError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise UnavailableError(
            f"cannot listen on {join_address(host, port)}: {cause}; choose another --host or {flag}"
        ) from None
