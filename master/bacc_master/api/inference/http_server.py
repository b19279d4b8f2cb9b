"""The master's HTTP server: listening on the port, and closing its connections."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from bacc_common.service.ports import listen, naming_the_port
from bacc_common.service.server import ServerConfig
from bacc_common.transport.channels import join_address
from bacc_master.api.inference.adaptive_lifo import AdaptiveLifo
from bacc_master.api.inference.calls import Inference
from bacc_master.api.inference.http_connection import HttpConnection
from bacc_master.api.inference.http_routes import HttpRoutes

log = logging.getLogger("bacc")

_BACKLOG = 4096
_LAST_WRITES = 0.1  # seconds for responses on their way out; the drain has been waited for already


@asynccontextmanager
async def serving_http(
    inference: Inference, config: ServerConfig, port: int
) -> AsyncIterator[None]:
    routes, tls = HttpRoutes(inference, config.access), config.access.server_context()
    connections: set[HttpConnection] = set()
    with naming_the_port(config.host, port, "--http-port"):
        listener = listen(config.host, port)
    address = join_address(config.host, listener.getsockname()[1])
    server = await asyncio.get_running_loop().create_server(
        partial(HttpConnection, routes.handle, config.limits, AdaptiveLifo(), connections),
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
