"""gRPC channels: the options for both ends, and the translation of failed calls into errors."""

import re
from typing import Any

import grpc

from bacc_common.errors import (
    NO_CODE,
    BaccError,
    DeclinedError,
    InputError,
    UnavailableError,
    code_of,
    error_for_status,
)
from bacc_common.transport.access import Access

DEFAULT_PORT = 50051
DEFAULT_ADDRESS = f"127.0.0.1:{DEFAULT_PORT}"
ANY_HOST = ("0.0.0.0", "::", "[::]")
MESSAGE_BYTES = 16 * 2**20
"""The size of gRPC message that every peer accepts."""

Metadata = tuple[tuple[str, str], ...]

_BOTH: dict[str, Any] = {
    "grpc.max_receive_message_length": MESSAGE_BYTES,
    # A fixed window for each stream, enough for 400 MB/s at a round trip of 20 ms. Left to grow,
    # windows hold hundreds of unread chunks.
    "grpc.http2.bdp_probe": 0,
    "grpc.http2.lookahead_bytes": 8 * 2**20,
    "grpc.http2.max_frame_size": 2**21,
    # Pings find a frozen or cut-off peer, also while a long function keeps a call silent.
    "grpc.keepalive_time_ms": 5_000,
    "grpc.keepalive_timeout_ms": 10_000,
    "grpc.http2.ping_timeout_ms": 10_000,
    "grpc.keepalive_permit_without_calls": 1,
    "grpc.http2.max_pings_without_data": 0,
}
SERVER_OPTIONS = {
    **_BOTH,
    "grpc.http2.max_ping_strikes": 0,  # never answer those pings with GOAWAY
    "grpc.so_reuseport": 0,  # or a second server would silently share the port
    # Beyond 1,000 calls that wait to be accepted, gRPC cancels some at random, heartbeats among
    # them. Our own limits refuse jobs, and say why.
    "grpc.server.max_pending_requests": 1_000_000,
    "grpc.server.max_pending_requests_hard_limit": 1_000_000,
    "grpc.server_max_unrequested_time_in_server": 600,
}
_CLIENT_OPTIONS = {
    **_BOTH,
    "grpc.enable_http_proxy": 0,
    "grpc.enable_retries": 0,  # they would buffer what is sent
    # Come back soon after an outage, also at a new address.
    "grpc.initial_reconnect_backoff_ms": 100,
    "grpc.max_reconnect_backoff_ms": 1_000,
    "grpc.dns_min_time_between_resolutions_ms": 1_000,
    "grpc.use_local_subchannel_pool": 1,
    "grpc.service_config_disable_resolution": 1,
}
_ADDRESS = re.compile(r"(?P<host>[\w.-]+|\[[\da-fA-F:.]+(%\w+)?\])(:(?P<port>\d{1,5}))?", re.ASCII)


def join_address(host: str, port: int) -> str:
    return f"[{host.strip('[]')}]:{port}" if ":" in host else f"{host}:{port}"


def check_address(address: str) -> str:
    """Check an address and return it as "host:port", by default with the master's port."""
    match = _ADDRESS.fullmatch(address) if isinstance(address, str) else None
    port = int(match["port"] or DEFAULT_PORT) if match else 0
    if match is None or not 0 < port < 2**16:
        raise InputError(f"{address!r:.100} is not an address; write it as HOST:PORT")
    return f"{match['host']}:{port}"


def open_channel(
    address: str, access: Access, name: str | None = None, **more: Any
) -> grpc.Channel:
    """Open a blocking channel. `name` is the DNS name that the address was found under, for TLS."""
    channel: grpc.Channel = _open(grpc, address, access, name, more)
    return channel


def open_aio_channel(address: str, access: Access, name: str | None = None) -> grpc.aio.Channel:
    channel: grpc.aio.Channel = _open(grpc.aio, address, access, name, {})
    return channel


def _open(api: Any, address: str, access: Access, name: str | None, more: dict[str, Any]) -> Any:
    options = {**_CLIENT_OPTIONS, **more}
    target = f"dns:///{check_address(address)}"
    if access.tls is None:
        return api.insecure_channel(target, list(options.items()))
    if name := access.tls.server_name or name:
        options["grpc.ssl_target_name_override"] = name
    return api.secure_channel(target, access.channel_credentials(), list(options.items()))


MAY_DECLINE = ("bacc-may-decline", "1")
"""The header by which a caller says that it has other masters to turn to."""
_CODE = "bacc-error"
"""The trailer with an error's code. It tells a service's own errors from those of gRPC."""
_WORKERS = "bacc-workers"
"""The trailer in which a master that declines says how many workers it has."""


def header(context: Any, name: str) -> str:
    """Return a header of an incoming call, or "" if the caller has not sent it."""
    return str(dict(context.invocation_metadata() or ()).get(name, ""))


def trailers_for(error: BaccError) -> Metadata:
    """Return the trailers for a call that ends in this error, from which `explain` rebuilds it."""
    code = _CODE, str(code_of(error))
    if isinstance(error, DeclinedError):
        return code, (_WORKERS, str(error.workers))
    return (code,)


def as_details(message: str) -> str:
    """Truncate an error message to fit gRPC's trailers.

    Trailers are limited to 8 KiB, and escaping can triple a byte.
    """
    return message.encode(errors="replace")[:2000].decode(errors="ignore")


def explain(error: Any, peer: str) -> BaccError:
    """Convert a failed gRPC call to a `BaccError`.

    `peer` names the other end in the message, as in "the master at 127.0.0.1:50051".
    """
    status, details = error.code().name, error.details() or ""
    trailers = dict(map(tuple, error.trailing_metadata() or ()))
    if _CODE in trailers:
        reported = error_for_status(status, details, _number(trailers[_CODE], NO_CODE))
        if isinstance(reported, DeclinedError):
            reported.workers = _number(trailers.get(_WORKERS, ""), 0)
        return reported
    if status in ("UNAUTHENTICATED", "RESOURCE_EXHAUSTED"):
        return error_for_status(status, details)
    if status == "DEADLINE_EXCEEDED":
        return error_for_status(status, f"{peer} did not answer in time")
    if status == "UNIMPLEMENTED":
        return UnavailableError(f"{peer} is some other service")
    return UnavailableError(f"{peer} is unreachable: {details.rpartition('last error: ')[2]}")


def _number(trailer: str, default: int) -> int:
    return int(trailer) if trailer.isdecimal() else default
