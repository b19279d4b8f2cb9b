"""The HTTP port: listening, the token, and errors as the protocol's bodies."""

import asyncio
import json
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from bacc_common.errors import OUT_OF_MEMORY, AccessError, BaccError, InputError, LimitError
from bacc_common.service.exporter import listen
from bacc_common.service.server import ServerConfig, naming_the_port
from bacc_common.transport.access import Access
from bacc_common.transport.channels import join_address
from bacc_master.api.inference.calls import Inference
from bacc_master.api.inference.http_connection import HttpConnection, HttpRequest
from bacc_master.api.inference.http_routes import JSON, Routes
from bacc_master.api.inference.plans import TooLargeError

log = logging.getLogger("bacc")

_STATUSES = {
    "INVALID_ARGUMENT": 400,
    "UNAUTHENTICATED": 401,
    "NOT_FOUND": 404,
    "FAILED_PRECONDITION": 422,
    "RESOURCE_EXHAUSTED": 429,
    "UNAVAILABLE": 503,
    "DEADLINE_EXCEEDED": 504,
}
_HEADERS = {401: b"WWW-Authenticate: Bearer\r\n", 429: b"Retry-After: 1\r\n"}
_MAX_ERROR_CHARACTERS = 2000
_BACKLOG = 4096
_LAST_WRITES = 0.1  # seconds for responses on their way out; the drain has been waited for already


@asynccontextmanager
async def serving_http(
    inference: Inference, config: ServerConfig, port: int
) -> AsyncIterator[None]:
    handler, tls = (
        partial(_handle, Routes(inference), config.access),
        config.access.server_context(),
    )
    connections: set[HttpConnection] = set()
    with naming_the_port(config.host, port, "--http-port"):
        listener = listen(config.host, port)
    address = join_address(config.host, listener.getsockname()[1])
    server = await asyncio.get_running_loop().create_server(
        partial(HttpConnection, handler, config.limits, connections),
        sock=listener,
        ssl=tls,
        backlog=_BACKLOG,
    )
    try:
        log.info("Models are served at %s://%s/v2", "https" if tls else "http", address)
        yield
    finally:
        server.close()
        for connection in [*connections]:
            connection.transport.close()
        await asyncio.sleep(_LAST_WRITES if connections else 0)
        for connection in [*connections]:
            connection.transport.abort()


async def _handle(routes: Routes, access: Access, request: HttpRequest) -> None:
    """Respond to a request, whatever happens."""
    headers = b""
    try:
        if request.flaw:
            raise InputError(request.flaw)
        route, model = routes.find(request.url)
        is_open = route is not None and route.is_health_check
        if not (is_open or access.admits(request.headers.get(b"authorization", b""))):
            raise AccessError("the token is missing or wrong; send Authorization: Bearer TOKEN")
        if route is None:
            status, message = 404, "no such route; jobs go to /v2/models/NAME/infer"
        elif request.method not in route.methods:
            allowed = b",".join(route.methods)
            status, message = 405, f"this route takes {allowed.decode()}"
            headers = b"Allow: %b\r\n" % allowed
        else:
            await route.handler(request, *model)
            return
    except BaccError as error:
        status = 413 if isinstance(error, TooLargeError) else _STATUSES.get(error.status, 500)
        message = str(error)
    except MemoryError:
        status, message = _STATUSES[LimitError.status], OUT_OF_MEMORY
    except Exception:
        log.exception("An HTTP request has failed")
        status, message = 500, "the master has failed on this request; see its log"
    if request.is_answered:  # in part
        request.keeps_alive = False
        return
    body = json.dumps({"error": message[:_MAX_ERROR_CHARACTERS]}).encode()
    await request.respond(status, JSON + _HEADERS.get(status, headers), [body])
