"""The Worker service: its RPCs, and its life from start to stop."""

import asyncio
import importlib.util
import logging
import math
import socket
import sys
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from bacc_common.data.arrays import Array
from bacc_common.data.checks import check_name
from bacc_common.errors import BaccError, InputError, LimitError, UnknownFunctionError
from bacc_common.functions import FUNCTIONS, Function
from bacc_common.service.limits import Reservation
from bacc_common.service.resources import loading_for_good
from bacc_common.service.server import Server, ServerConfig
from bacc_common.wire.frames import Assembler, M, Received
from bacc_common.wire.messages import params_from_message
from bacc_common.wire.stream import MessageStream
from bacc_proto import worker_pb2 as pb
from bacc_proto.master_pb2 import HeartbeatRequest
from bacc_worker.delays import Delay, draw_delays
from bacc_worker.heartbeat import stay_registered
from bacc_worker.metrics import Metrics
from bacc_worker.threads import TaskThreads

if TYPE_CHECKING:
    from bacc_common.models.gradients import HeldShare

log = logging.getLogger("bacc")

_ANY_HOST = ("0.0.0.0", "::", "[::]")
_RESPONSE = pb.WorkResponse()


@dataclass(frozen=True)
class WorkerConfig:
    master: str
    name: str | None = None
    advertise: str | None = None
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    models: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    delay: Delay = field(default_factory=Delay)
    concurrency: int = 1


async def serve_worker(
    config: ServerConfig, worker: WorkerConfig, ready: Callable[[Server], None] | None = None
) -> None:
    """Serve until SIGTERM or SIGINT, then leave the cluster and finish the tasks under way."""
    server = Server(config, pb.DESCRIPTOR.services_by_name["Worker"])
    service = WorkerService(server, worker)
    async with server.listening(service):
        name = (worker.name or f"{{host}}:{server.port}").replace("{host}", socket.gethostname())
        check_name("worker", name)
        service.delays = draw_delays(worker.delay, name)
        heartbeat = HeartbeatRequest(
            name=name,
            incarnation=uuid.uuid4().hex,
            host=worker.advertise or ("" if config.host in _ANY_HOST else config.host),
            port=server.port,
            metrics_port=server.metrics_port,
            functions=sorted(service.functions),
            models=sorted(service.models),
        )
        await stay_registered(
            server, worker.master, heartbeat, lambda: ready(server) if ready else None
        )


class WorkerService:
    def __init__(self, server: Server, config: WorkerConfig) -> None:
        self.functions = {
            name: Function(f) for name, f in {**FUNCTIONS, **config.functions}.items()
        }
        self.models = {"lenet": _lenet} if importlib.util.find_spec("torch") else {}
        self.models.update(config.models)
        self.delays = draw_delays(config.delay, "")
        self._limits, self._usage = server.config.limits, server.usage
        self._held: dict[str, HeldShare] = {}
        self._metrics = metrics = Metrics(server.metrics)
        self._threads = TaskThreads(config.concurrency, partial(metrics.note, metrics.stages))
        metrics.queue_depth.set_function(lambda: self._threads.waiting)
        metrics.buffered_bytes.set_function(lambda: self._usage.bytes)

    async def work(self, context: Any) -> None:
        stream = self._stream(context, pb.WorkRequest)
        while await self._serve_task(stream):
            pass

    async def hold(self, context: Any) -> None:
        stream = self._stream(context, pb.HoldRequest)
        with Reservation(self._usage) as reservation:
            request = await _receive(stream, reservation.admit_input)
            if request is None:
                return
            data_id, model = request.head.data_id, request.head.recipe.model
            if model not in self.models:
                raise UnknownFunctionError(f"unknown model {model!r:.100}")
            share = await self._threads.run(partial(_hold, self.models[model], request))
            self._held[data_id] = share
            try:
                await stream.send(pb.HoldResponse(), {})
                await stream.expect_end(idle=True)
            finally:
                if self._held.get(data_id) is share:
                    del self._held[data_id]

    def _stream(self, context: Any, kind: type[M]) -> MessageStream[M]:
        assembler = Assembler(kind, self._limits.max_rank)
        return MessageStream(context, assembler, self._limits, self._metrics.count_bytes)

    async def _serve_task(self, stream: MessageStream[pb.WorkRequest]) -> bool:
        """Serve the stream's next task, or return False if it has ended."""
        with Reservation(self._usage) as reservation:
            request = await _receive(stream, reservation.admit_job)
            if request is None:
                return False
            name, task = self._task(request)
            outcome = "cancelled"
            try:
                if delay := next(self.delays):
                    await (asyncio.sleep(delay) if delay < math.inf else asyncio.Event().wait())
                await stream.send(_RESPONSE, {"output": await self._threads.run(task)})
                outcome = "replied"
            except BaccError as error:
                log.info("A task of %s failed: %.500r", name, str(error))
                outcome = "failed"
                raise
            finally:
                self._metrics.note(self._metrics.tasks, 1, name, outcome)
        return True

    def _task(self, request: Received[pb.WorkRequest]) -> tuple[str, Callable[[], Array]]:
        head, input = request.head, request["input"]
        if head.HasField("gradient"):
            if (share := self._held.get(head.gradient.data_id)) is None:
                raise UnknownFunctionError("this worker does not hold that training data")
            return share.recipe.model, partial(share.gradients, head.gradient.step, input)
        call = head.call
        name = call.function
        if name not in self.functions:
            raise UnknownFunctionError(f"unknown function {name!r:.100}")
        if input.ndim == 0:
            raise InputError("a share must be a batch of items")
        params = params_from_message(call.params) if call.HasField("params") else {}
        return name, partial(self.functions[name], input, params)


async def _receive(stream: MessageStream[M], admit: Callable[[M, int], None]) -> Received[M] | None:
    try:
        return await stream.receive(admit, idle=True)
    except LimitError:
        await stream.skip_refused()
        raise


def _lenet(**params: Any) -> Any:
    from bacc_worker.lenet import lenet

    return lenet(**params)


def _hold(factory: Callable[..., Any], request: Received[pb.HoldRequest]) -> "HeldShare":
    if "torch" not in sys.modules:
        with loading_for_good():
            importlib.import_module("torch")
    from bacc_common.models.gradients import HeldShare

    head = request.head
    return HeldShare(factory, head.recipe, head.parts, request["inputs"], request["targets"])
