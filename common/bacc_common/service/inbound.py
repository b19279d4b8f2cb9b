"""The serving end of a call: its stream of messages, and its error as a status."""

from collections.abc import Awaitable, Callable
from typing import Any

import grpc

from bacc_common.errors import OUT_OF_MEMORY, BaccError, LimitError
from bacc_common.service.limits import Limits
from bacc_common.transport.access import VERSION_HEADER
from bacc_common.transport.channels import as_details, header, trailers_for
from bacc_common.transport.operations import wait_for_headers
from bacc_common.wire.frames import Assembler, M, parse
from bacc_common.wire.peers import check_version
from bacc_common.wire.stream import ByteCounter, MessageStream


def accept(
    context: Any, kind: type[M], limits: Limits, count_bytes: ByteCounter, *, client: bool = False
) -> MessageStream[M]:
    """Wrap an incoming call as a stream without shared memory. Set `client` if a client calls."""
    assembler = Assembler(kind, limits.max_rank)
    return MessageStream(context, assembler, limits.stall_timeout, count_bytes, client=client)


def reporting_errors(
    method: Callable[..., Awaitable[Any]], caller: str | None, kind: Any = None
) -> Callable[[Any, Any], Awaitable[Any]]:
    """Wrap an RPC's handler so that a `BaccError` becomes the call's gRPC status.

    `caller` names the only kind of peer that makes this call, or is None if programs of any origin
    may. `kind` is the class of the request, or None for a stream.
    """

    async def behaviour(request: Any, context: Any) -> Any:
        try:
            if (version := header(context, VERSION_HEADER)) or caller:
                check_version(caller or "the client", version)
            try:
                return await (method(parse(kind, request), context) if kind else method(context))
            except MemoryError:
                raise LimitError(OUT_OF_MEMORY) from None
        except BaccError as error:
            status, message, trailers = error.status, str(error), trailers_for(error)
        await wait_for_headers(context)
        return await context.abort(grpc.StatusCode[status], as_details(message), trailers)

    return behaviour
