"""The gRPC server of both services: listening, access, health checks, metrics and draining."""

import asyncio
import ipaddress
import logging
import math
import re
import signal
import time
from collections.abc import AsyncIterator, Coroutine, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import grpc
import uvloop
from google.protobuf import message_factory
from google.protobuf.descriptor import ServiceDescriptor
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2

from bacc_common.errors import InputError
from bacc_common.service.exporter import export_metrics
from bacc_common.service.inbound import reporting_errors
from bacc_common.service.limits import Limits, Usage
from bacc_common.service.metrics import MetricRegistry
from bacc_common.service.ports import listen, naming_the_port
from bacc_common.service.reflection import ServiceDescriptors
from bacc_common.service.resources import KEPT_HEAP, allow_more_files, keep_heap, return_heap
from bacc_common.transport.access import Access, TokenGuard
from bacc_common.transport.channels import SERVER_OPTIONS, join_address
from bacc_common.wire.handshake import MemoryService
from bacc_proto import memory_pb2

log = logging.getLogger("bacc")

_LEAST_DRAIN = 2.0  # seconds
_OWN_CALLERS = {"Worker": "the master", "Heartbeat": "the worker", "Train": "the client"}
"""The services and RPCs that only bacc's own programs call, which must state their version."""


@dataclass(frozen=True)
class ServerConfig:
    """The settings that master and worker servers share. Port 0 means any free port."""

    host: str = "127.0.0.1"
    port: int = 0
    metrics_port: int = 0
    access: Access = field(default_factory=Access)
    insecure: bool = False
    limits: Limits = field(default_factory=Limits)
    drain_timeout: float = 5.0

    def __post_init__(self) -> None:
        if not (is_loopback(self.host) or self.access.token or self.insecure):
            raise InputError(
                f"listening on {self.host!r} lets other machines in; "
                "set a token (BACC_TOKEN or --token-file), or pass --insecure"
            )


class Service(NamedTuple):
    """A gRPC service, and the objects that have its handlers."""

    descriptor: ServiceDescriptor
    servicers: Sequence[object]
    package: str | None = None
    """The package under which callers know the service, if not that of its descriptor."""
    health_checks: Sequence[str] = ()
    """The methods that need no token."""


def run_service(service: Coroutine[Any, Any, None]) -> None:
    keep_heap()
    allow_more_files()
    uvloop.run(service)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]").removeprefix("::ffff:")).is_loopback
    except ValueError:
        return host == "localhost"


class Server:
    """One service's gRPC and metrics endpoints."""

    def __init__(self, config: ServerConfig, descriptor: ServiceDescriptor, usage: Usage) -> None:
        self.config, self.usage = config, usage
        self.metrics = MetricRegistry()
        self.port = self.metrics_port = 0
        self.stopping = asyncio.Event()
        self._stop_by = math.inf
        """When `drain_timeout` runs out, on the monotonic clock."""
        self._descriptor = descriptor
        self._health = health.aio.HealthServicer()

    @asynccontextmanager
    async def listening(self, servicers: Sequence[object], *others: Service) -> AsyncIterator[None]:
        """Serve the `servicers`, and any `others`, during a `with` block, and drain on leaving it.

        SIGTERM and SIGINT set `stopping`.
        """
        memory = Service(memory_pb2.DESCRIPTOR.services_by_name["Memory"], [MemoryService()])
        config, server = (
            self.config,
            self._build(Service(self._descriptor, servicers), memory, *others),
        )
        self.port = self._bind(server)
        with naming_the_port(config.host, config.metrics_port, "--metrics-port"):
            self.metrics_port = export_metrics(config.host, config.metrics_port, self.metrics)
        for number in signal.SIGTERM, signal.SIGINT:
            asyncio.get_running_loop().add_signal_handler(number, self._stop)
        await self.set_ready(False)
        await server.start()
        log.info(
            "%s is listening on %s, with metrics at http://%s/metrics",
            self._descriptor.name,
            join_address(config.host, self.port),
            join_address(config.host, self.metrics_port),
        )
        shrinking = asyncio.create_task(self._shrink_after_peaks())
        try:
            yield
            await self._drain()
        finally:
            shrinking.cancel()
            await server.stop(0.2)  # what remains is idle streams, and answers on their way out

    async def set_ready(self, ready: bool) -> None:
        """Set the readiness that health checks report for the service's name and for "ready".

        The health of the empty name only says that the process is alive.
        """
        states = health_pb2.HealthCheckResponse
        for name in self._descriptor.full_name, "ready":
            await self._health.set(name, states.SERVING if ready else states.NOT_SERVING)

    def _stop(self) -> None:
        self._stop_by = min(self._stop_by, time.monotonic() + self.config.drain_timeout)
        self.stopping.set()

    def _build(self, *services: Service) -> grpc.aio.Server:
        access, described = self.config.access, ServiceDescriptors()
        handlers, health_checks = [], set[str]()
        for service in services:
            name = described.add(service.descriptor, service.package)
            handlers.append(_handlers(name, service.descriptor, *service.servicers))
            health_checks.update(f"/{name}/{method}" for method in service.health_checks)
        largest = int(self.config.limits.max_message_bytes)
        server = grpc.aio.server(
            handlers=handlers,
            interceptors=[TokenGuard(access, health_checks)] if access.token else None,
            options=[*(SERVER_OPTIONS | {"grpc.max_receive_message_length": largest}).items()],
        )
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        described.add(health_pb2.DESCRIPTOR.services_by_name["Health"])
        described.add(reflection_pb2.DESCRIPTOR.services_by_name["ServerReflection"])
        reflection.enable_server_reflection(described.services, server, described.pool)
        return server

    async def _shrink_after_peaks(self) -> None:
        """Return freed memory to the kernel whenever usage has fallen far below its peak.

        A large job's slices lie in the heap, where one small object above them would pin them.
        """
        while True:
            await asyncio.sleep(1)
            if self.usage.peak_bytes - self.usage.bytes > KEPT_HEAP:
                self.usage.peak_bytes = self.usage.bytes
                return_heap()

    async def _drain(self) -> None:
        self.usage.closed = True
        await self._health.enter_graceful_shutdown()
        log.info("Stopping, with %d requests to finish", self.usage.jobs)
        self._stop()
        # A worker's goodbye to its masters may have used up the time.
        limit = max(self._stop_by, time.monotonic() + min(self.config.drain_timeout, _LEAST_DRAIN))
        while self.usage.jobs and time.monotonic() < limit:
            await asyncio.sleep(0.02)

    def _bind(self, server: grpc.aio.Server) -> int:
        host, port = self.config.host, self.config.port
        address, credentials = join_address(host, port), self.config.access.server_credentials()
        with naming_the_port(host, port, "--port"):
            # gRPC hides the cause of a failure, and settles for some of a name's addresses.
            listen(host, port).close()
            if credentials is None:
                return server.add_insecure_port(address)
            return server.add_secure_port(address, credentials)


def _handlers(
    service: str, descriptor: ServiceDescriptor, *servicers: object
) -> grpc.GenericRpcHandler:
    """Route each RPC to the method of its name. Streams carry raw frames, see `frames`."""
    handlers: dict[str, Any] = {}
    for method in descriptor.methods:
        name = re.sub(r"(?<=.)([A-Z])", r"_\1", method.name).lower()
        kind = (
            None if method.client_streaming else message_factory.GetMessageClass(method.input_type)
        )
        caller = _OWN_CALLERS.get(descriptor.name) or _OWN_CALLERS.get(method.name)
        [handler] = (getattr(own, name) for own in servicers if hasattr(own, name))
        behaviour = reporting_errors(handler, caller, kind)
        if method.client_streaming:
            handlers[method.name] = grpc.stream_stream_rpc_method_handler(behaviour)
        else:
            handlers[method.name] = grpc.unary_unary_rpc_method_handler(
                behaviour,
                None,
                message_factory.GetMessageClass(method.output_type).SerializeToString,
            )
    return grpc.method_handlers_generic_handler(service, handlers)
