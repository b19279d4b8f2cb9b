"""A worker's settings, and its life from start to stop."""

import socket
import sys
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from bacc_common.batch.checks import check_name
from bacc_common.service.limits import Usage
from bacc_common.service.server import Server, ServerConfig
from bacc_common.transport.channels import ANY_HOST
from bacc_proto import worker_pb2 as pb
from bacc_proto.master_pb2 import HeartbeatRequest
from bacc_worker.delays import Delay, draw_delays
from bacc_worker.functions import CallSettings, Code, PickledCode
from bacc_worker.heartbeat import Registration
from bacc_worker.runner.requests import Load
from bacc_worker.service import WorkerService


@dataclass(frozen=True)
class WorkerConfig:
    """A worker's own settings, besides those that all servers have in `ServerConfig`."""

    master: str
    name: str | None = None
    advertise: str | None = None
    code: Code | PickledCode = field(default_factory=Code)
    delay: Delay = field(default_factory=Delay)
    concurrency: int = 1
    version: str | None = None
    defaults: CallSettings = field(default_factory=CallSettings)
    """The defaults for the settings that a function does not state."""
    store: Path | None = None
    """The folder from which the worker maps its shares of datasets, if not from memory."""


async def serve_worker(
    config: ServerConfig, worker: WorkerConfig, ready: Callable[[Server], None] | None = None
) -> None:
    """Run a worker until SIGTERM or SIGINT, then leave and finish its tasks."""
    server = Server(config, pb.DESCRIPTOR.services_by_name["Worker"], Usage(config.limits))
    load = Load(worker.code, sys.path, worker.version, worker.defaults)
    service = WorkerService(server, load, worker.concurrency, worker.store)
    try:
        await service.pool.start()
        async with service.tasks.listening(), server.listening([service]):
            name = worker.name or f"{{host}}:{server.port}"
            name = check_name("worker", name.replace("{host}", socket.gethostname()))
            service.delays = draw_delays(worker.delay, name)
            identity = HeartbeatRequest(
                name=name,
                incarnation=uuid.uuid4().hex,
                host=worker.advertise or ("" if config.host in ANY_HOST else config.host),
                port=server.port,
                metrics_port=server.metrics_port,
                concurrency=worker.concurrency,
            )
            registration = Registration(
                server, identity, service.pool, service.store, lambda: ready and ready(server)
            )
            await registration.keep_up(worker.master)
    finally:
        await service.pool.close()
