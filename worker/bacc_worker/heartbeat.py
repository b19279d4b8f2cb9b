"""Staying registered with the master."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

import grpc

from bacc_common.errors import AccessError, InputError
from bacc_common.service.server import Server
from bacc_common.wire.channels import explain, open_aio_channel
from bacc_common.wire.signatures import signature_to_message
from bacc_proto.master_pb2 import HeartbeatRequest, HeartbeatResponse
from bacc_worker.runner.pool import RunnerPool
from bacc_worker.store import Store

log = logging.getLogger("bacc")

_INTERVAL = 1.0
_RETRY = 0.25
_TIMEOUT = 3.0
_LAST_SHARES = 0.2  # seconds for shares that were assigned just before the goodbye to arrive


async def stay_registered(
    server: Server,
    master: str,
    identity: HeartbeatRequest,
    pool: RunnerPool,
    store: Store,
    joined: Callable[[], object],
) -> None:
    """Send heartbeats until the server is stopping, through any outage, and then say goodbye."""
    access = server.config.access
    trouble: str | None = ""
    ever_joined = False
    stopping = asyncio.create_task(server.stopping.wait())
    stopping.add_done_callback(lambda _: pool.changed.set())
    async with open_aio_channel(master, access) as channel:
        send = channel.unary_unary(
            "/bacc.v1.Master/Heartbeat",
            HeartbeatRequest.SerializeToString,
            HeartbeatResponse.FromString,
        )
        while not server.stopping.is_set():
            pool.changed.clear()
            try:
                await send(
                    _report(identity, pool, store), timeout=_TIMEOUT, metadata=access.metadata
                )
            except grpc.aio.AioRpcError as failure:
                error = explain(failure, f"the master at {master}")
                if isinstance(error, AccessError | InputError) and not ever_joined:
                    raise type(error)(f"the master refused this worker: {error}") from None
                if trouble != error.status:
                    log.warning("Not registered, and trying again: %s", error)
                trouble = error.status
                await server.set_ready(False)
            else:
                await server.set_ready(not pool.stuck)
                if trouble is not None:
                    log.info("Registered with the master at %s as %s", master, identity.name)
                if not ever_joined:
                    joined()
                trouble, ever_joined, identity.returning = None, True, True
            with suppress(TimeoutError):
                await asyncio.wait_for(pool.changed.wait(), _RETRY if trouble else _INTERVAL)
        identity.leaving = True
        with suppress(grpc.aio.AioRpcError):
            await send(identity, timeout=1, metadata=access.metadata)
            await asyncio.sleep(_LAST_SHARES)


def _report(identity: HeartbeatRequest, pool: RunnerPool, store: Store) -> HeartbeatRequest:
    functions, models, affine, signatures = pool.catalogue
    heartbeat = HeartbeatRequest(
        functions=sorted(functions),
        models=sorted(models),
        function_versions=functions,
        model_versions=models,
        busy=pool.busy,
        stuck=pool.stuck,
        affine_functions=affine,
        holdings=store.holdings,
        signatures={name: signature_to_message(each) for name, each in signatures.items()},
    )
    heartbeat.MergeFrom(identity)
    return heartbeat
