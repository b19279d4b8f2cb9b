"""The Worker service: its RPCs, and its life from start to stop."""

import asyncio
import logging
import math
import pickle
import socket
import sys
import uuid
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bacc_common.batch.checks import check_name
from bacc_common.batch.fields import Fields, batch_of, fields_of
from bacc_common.batch.info import BatchInfo
from bacc_common.errors import BaccError, InputError, UnknownFunctionError
from bacc_common.service.limits import Reservation
from bacc_common.service.server import Server, ServerConfig
from bacc_common.transport.channels import ANY_HOST
from bacc_common.transport.inbound import TaskServer, accept
from bacc_common.transport.stream import MessageStream
from bacc_common.wire.frames import PARAMS, Received, batch_fields
from bacc_proto import worker_pb2 as pb
from bacc_proto.master_pb2 import HeartbeatRequest
from bacc_worker.delays import Delay, draw_delays
from bacc_worker.functions import CallSettings, Code, PickledCode
from bacc_worker.heartbeat import Registration
from bacc_worker.metrics import WorkerMetrics
from bacc_worker.runner.lending import Arrays
from bacc_worker.runner.pool import RunnerCall, RunnerPool
from bacc_worker.runner.requests import TYPED, Apply, Differentiate, Load
from bacc_worker.shares import holding
from bacc_worker.shares.calls import ShareCall
from bacc_worker.shares.store import Store

log = logging.getLogger("bacc")

_NOTICE = 0.005  # seconds of a call, before it is reported as running
_RESPONSE = pb.WorkResponse()
_RUNNING = pb.WorkResponse(running=True)
_NOTHING = nullcontext()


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
    server = Server(config, pb.DESCRIPTOR.services_by_name["Worker"])
    service = WorkerService(server, worker)
    try:
        await service.pool.start()
        async with service.tasks.listening(), server.listening(service):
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


class WorkerService:
    """The handlers of the Worker service's RPCs, with the runner pool and the store they use."""

    def __init__(self, server: Server, config: WorkerConfig) -> None:
        self.delays = draw_delays(config.delay, "")
        self._limits, self._usage = server.config.limits, server.usage
        self._metrics = metrics = WorkerMetrics(server.metrics)
        self.tasks = TaskServer(self._serve_task, self._usage, metrics.count_bytes)
        load = Load(config.code, sys.path, config.version, config.defaults)
        self.pool = RunnerPool(config.concurrency, load, self._limits.job_timeout, metrics)
        self._latest: tuple[object, str, bytes, float, bool] = None, "", b"", 0.0, False
        self.store = Store(self._usage, self.pool.detach, self.pool.changed.set, config.store)
        metrics.queue_depth.set_function(lambda: self.pool.waiting)
        metrics.buffered_bytes.set_function(lambda: self._usage.bytes)
        server.metrics.processes.children = lambda: self.pool.pids

    async def work(self, context: Any) -> None:
        await self.tasks.serve(context)

    async def hold(self, context: Any) -> None:
        def prepare(data_id: str) -> Awaitable[Arrays]:
            return self.pool.run(self._gradient_call(data_id, None, {}))

        stream = accept(context, pb.HoldRequest, self._limits, self._metrics.count_bytes)
        await holding.hold(stream, self.store, self._usage, prepare)

    async def load(self, context: Any) -> None:
        stream = accept(context, pb.LoadRequest, self._limits, self._metrics.count_bytes)
        await holding.load(stream, self.store, self._usage)

    async def drop(self, request: pb.DropRequest, context: Any) -> pb.DropResponse:
        return holding.drop(self.store, request)

    async def _serve_task(self, stream: MessageStream[pb.WorkRequest]) -> bool:
        """Serve the stream's next task, or return False if the stream has ended."""
        with Reservation(self._usage) as reservation:
            request = await stream.receive_or_skip(reservation.admit_job)
            if request is None:
                return False
            asked = request.head.call
            share = ShareCall(self.store, asked) if asked.HasField("dataset") else None
            call = self._share_call(request, share) if share else self._call(request)
            outcome = "cancelled"
            del request, asked
            try:
                if delay := next(self.delays):
                    await (asyncio.sleep(delay) if delay < math.inf else asyncio.Event().wait())
                with share.lending(call) if share else _NOTHING:
                    reply = await (
                        self._run_reporting(call, stream)
                        if call.report_after
                        else self.pool.run(call)
                    )
                await stream.send(_RESPONSE, batch_fields("output", batch_of(dict(reply))))
                outcome = "replied"
            except BaccError as error:
                log.info("A task of %s failed: %.500r", call.name, str(error))
                outcome = "failed"
                raise
            finally:
                self._metrics.tasks.add(1, call.name, outcome)
        return True

    async def _run_reporting(
        self, call: RunnerCall, stream: MessageStream[pb.WorkRequest]
    ) -> Arrays:
        notices: list[asyncio.Task[None]] = []
        call.running = lambda: notices.append(asyncio.create_task(stream.send(_RUNNING, {})))
        try:
            return await self.pool.run(call)
        finally:
            call.running = None
            if notices:  # a stream takes one write at a time
                await asyncio.gather(*notices, return_exceptions=True)

    def _call(self, request: Received[pb.WorkRequest]) -> RunnerCall:
        head = request.head
        if head.HasField("gradient"):
            step = head.gradient.step.SerializeToString()
            return self._gradient_call(head.gradient.data_id, step, {"": request["input"]})
        if (call := head.call.SerializeToString()) != self._latest[0]:  # most are like the last
            if head.call.start or head.call.stop:
                raise InputError("start and stop are only for a call on a dataset")
            self._latest = call, *self._describe(head.call)
        return self._function_call(request, fields_of(request.unopened("input")), *self._latest[1:])

    def _share_call(self, request: Received[pb.WorkRequest], share: ShareCall) -> RunnerCall:
        asked = request.head.call
        if asked.HasField("search"):
            return share.scan(request)
        share.hides_dead = asked.function not in self.pool.inventory.affine
        return self._function_call(request, {}, *self._describe(asked, share))

    def _function_call(
        self,
        request: Received[pb.WorkRequest],
        arrays: Fields,
        name: str,
        apply: bytes,
        report_after: float,
        may_warm_up: bool,
    ) -> RunnerCall:
        if PARAMS in request.tensors:
            arrays[TYPED] = request[PARAMS]
        timeout = self.pool.inventory.timeouts.get(name)
        return RunnerCall(name, apply, arrays, None, report_after, may_warm_up, timeout)

    def _describe(
        self, call: pb.Call, share: ShareCall | None = None
    ) -> tuple[str, bytes, float, bool]:
        if call.function not in self.pool.inventory.functions:
            raise UnknownFunctionError(f"unknown function {call.function!r:.100}")
        apply = Apply(
            call.function,
            call.version,
            BatchInfo(
                call.as_floats,
                dict(call.largest_integers),
                dict(call.tensor_types),
                call.whole,
                call.check,
            ),
            share.data_id if share else "",
            share.views if share else {},
            call.start,
            call.stop or None,
        )
        notice = call.running_after if 0 < call.running_after < math.inf else _NOTICE
        return call.function, pickle.dumps(apply), notice * call.report_running, call.may_warm_up

    def _gradient_call(self, data_id: str, step: bytes | None, state: Fields) -> RunnerCall:
        held = self.store.training_share(data_id)
        if held.recipe.model not in self.pool.inventory.models:
            raise UnknownFunctionError(f"unknown model {held.recipe.model!r:.100}")
        recipe = held.recipe.SerializeToString()
        request = Differentiate(data_id, held.views, recipe, held.parts, step)
        return RunnerCall(held.recipe.model, pickle.dumps(request), state, (data_id, held.files))
