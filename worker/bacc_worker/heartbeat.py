"""Staying registered with the master."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

import grpc

from bacc_common.errors import AccessError, InputError
from bacc_common.service.server import Server
from bacc_common.wire.channels import explain, open_aio_channel
from bacc_proto.master_pb2 import HeartbeatRequest, HeartbeatResponse

log = logging.getLogger("bacc")

_INTERVAL = 1.0
_RETRY = 0.25
_TIMEOUT = 3.0
_LAST_SHARES = 0.2  # seconds for shares that were assigned just before the goodbye to arrive


async def stay_registered(
    server: Server, master: str, heartbeat: HeartbeatRequest, joined: Callable[[], None]
) -> None:
    """Send heartbeats until the server is stopping, through any outage, and then say goodbye."""
    access = server.config.access
    trouble: str | None = ""
    ever_joined = False
    async with open_aio_channel(master, access) as channel:
        send = channel.unary_unary(
            "/bacc.v1.Master/Heartbeat",
            HeartbeatRequest.SerializeToString,
            HeartbeatResponse.FromString,
        )
        while not server.stopping.is_set():
            try:
                await send(heartbeat, timeout=_TIMEOUT, metadata=access.metadata)
            except grpc.aio.AioRpcError as failure:
                error = explain(failure, f"the master at {master}")
                if isinstance(error, AccessError | InputError) and not ever_joined:
                    raise type(error)(f"the master refused this worker: {error}") from None
                if trouble != error.status:
                    log.warning("Not registered, and trying again: %s", error)
                    await server.set_ready(False)
                trouble = error.status
            else:
                if trouble is not None:
                    log.info("Registered with the master at %s as %s", master, heartbeat.name)
                    await server.set_ready(True)
                if not ever_joined:
                    joined()
                trouble, ever_joined = None, True
            with suppress(TimeoutError):
                await asyncio.wait_for(server.stopping.wait(), _RETRY if trouble else _INTERVAL)
        heartbeat.leaving = True
        with suppress(grpc.aio.AioRpcError):
            await send(heartbeat, timeout=1, metadata=access.metadata)
            await asyncio.sleep(_LAST_SHARES)
