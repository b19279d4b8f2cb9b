"""The HTTP port: listening, the token, and errors as the protocol's bodies."""

import logging
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler, Middleware

from bacc_common.errors import OUT_OF_MEMORY, AccessError, BaccError, LimitError
from bacc_common.service.exporter import listen
from bacc_common.service.server import ServerConfig, naming_the_port
from bacc_common.transport.access import Access
from bacc_common.transport.channels import join_address
from bacc_master.api.inference.calls import Inference, TooLargeError
from bacc_master.api.inference.http_routes import Routes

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
_MAX_ERROR_CHARACTERS = 2000
_IDLE = 75.0  # seconds: longer than load balancers keep a connection, or they would meet a reset


@asynccontextmanager
async def serving_http(
    inference: Inference, config: ServerConfig, port: int
) -> AsyncIterator[None]:
    routes, tls = Routes(inference), config.access.server_context()
    app = web.Application(middlewares=[_guard(config.access, routes.health_checks)])
    app.add_routes(routes.table())
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    runner = web.AppRunner(
        app,
        handler_cancellation=True,  # a caller that hangs up cancels its job
        auto_decompress=False,
        access_log=None,
        keepalive_timeout=_IDLE,
        shutdown_timeout=0.1,  # the drain has been waited for already
    )
    with naming_the_port(config.host, port, "--http-port"):
        listener = listen(config.host, port)
    await runner.setup()
    try:
        await web.SockSite(runner, listener, ssl_context=tls, backlog=1024).start()
        address = join_address(config.host, listener.getsockname()[1])
        log.info("Models are served at %s://%s/v2", "https" if tls else "http", address)
        yield
    finally:
        await runner.cleanup()


def _guard(access: Access, health_checks: Collection[Handler]) -> Middleware:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            allowed = access.admits(request.headers.get("Authorization", ""))
            if not allowed and request.match_info.handler not in health_checks:
                raise AccessError("the token is missing or wrong; send Authorization: Bearer TOKEN")
            return await handler(request)
        except BaccError as error:
            status = 413 if isinstance(error, TooLargeError) else _STATUSES.get(error.status, 500)
            response = _error(status, str(error))
        except MemoryError:
            response = _error(_STATUSES[LimitError.status], OUT_OF_MEMORY)
        except web.HTTPMethodNotAllowed as error:
            response = _error(error.status, f"this route takes {error.headers['Allow']}")
            response.headers["Allow"] = error.headers["Allow"]
        except web.HTTPNotFound as error:
            response = _error(error.status, "no such route; jobs go to /v2/models/NAME/infer")
        if not request.content.is_eof():  # the rest of the body may never come
            response.force_close()
        return response

    return guard


def _is_our_fault(record: logging.LogRecord) -> bool:
    """The report of malformed HTTP quotes it, and so might put a token in the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


def _error(status: int, message: str) -> web.Response:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    body = {"error": message[:_MAX_ERROR_CHARACTERS]}
    return web.json_response(body, status=status, headers=headers)
