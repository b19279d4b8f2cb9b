"""A master's life, from start to stop."""

import asyncio
import gc
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager, nullcontext
from importlib.util import find_spec
from pathlib import Path

from bacc_common.errors import InputError
from bacc_common.service.old_stores import warn_of_old_files
from bacc_common.service.server import Server, ServerConfig
from bacc_master.api.cluster import ClusterHandlers
from bacc_master.api.compute import ComputeHandlers
from bacc_master.api.datasets import DatasetHandlers
from bacc_master.api.inference.calls import Inference
from bacc_master.api.inference.grpc_service import InferenceService
from bacc_master.api.state import MasterState
from bacc_master.api.training import TrainingHandlers
from bacc_master.reservations import MasterUsage
from bacc_master.storage.opening import open_database
from bacc_proto import master_pb2 as pb

_YOUNG_OBJECTS = 4000


async def serve_master(
    config: ServerConfig,
    store: str,
    ready: Callable[[Server], None] | None = None,
    http_port: int | None = None,
) -> None:
    """Run a master until SIGTERM or SIGINT, then finish the jobs under way.

    `store` is the folder or the URL of its database.
    """
    usage = MasterUsage(config.limits)
    server = Server(config, pb.DESCRIPTOR.services_by_name["Master"], usage)
    database = open_database(store)
    master = MasterState(server, usage, database)
    kinds = ComputeHandlers, DatasetHandlers, TrainingHandlers, ClusterHandlers
    handlers = [kind(master) for kind in kinds]
    await master.reconciler.start()
    # Enough threads that a small job's arithmetic does not queue behind that of large ones.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(64))
    chores = [asyncio.create_task(c) for c in (master.registry.sweep(), master.reconciler.run())]
    try:
        # The HTTP port closes last, because its requests are among those that the drain waits for.
        async with (
            _http(master.inference, config, http_port),
            server.listening(handlers, InferenceService(master.inference).as_service()),
        ):
            logging.getLogger("bacc").info("Datasets are kept in %s", database.name)
            warn_of_old_files(Path(store))
            _tune_gc()
            await server.set_ready(True)
            if ready:
                ready(server)
            await server.stopping.wait()
    finally:
        for chore in chores:
            chore.cancel()
        await master.registry.close()
        database.close()


def _http(
    inference: Inference, config: ServerConfig, port: int | None
) -> AbstractAsyncContextManager[None]:
    if port is None:
        return nullcontext()
    if not (find_spec("httptools") and find_spec("orjson")):
        raise InputError(
            "--http-port needs httptools and orjson: install bacc with its `serve` extra"
        )
    from bacc_master.api.inference.http_server import serving_http

    return serving_http(inference, config, port)


def _tune_gc() -> None:
    """Tune the garbage collector to skip what is loaded, and requests that will soon end.

    With Python's threshold of 700 objects it walks every waiting request, again and again. A higher
    threshold means that older generations need their turn sooner, or cycles would hold their memory
    for minutes.
    """
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS, 2, 2)
