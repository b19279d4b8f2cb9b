"""The handlers of the Worker service's RPCs."""

import asyncio
import logging
import math
from collections.abc import Awaitable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from bacc_common.errors import BaccError
from bacc_common.service.inbound import accept
from bacc_common.service.limits import Reservation
from bacc_common.service.server import Server
from bacc_common.wire.frames import batch_fields
from bacc_common.wire.stream import MessageStream
from bacc_proto import worker_pb2 as pb
from bacc_worker.delays import Delay, draw_delays
from bacc_worker.runner.calls import RunnerCall
from bacc_worker.runner.lending import Arrays
from bacc_worker.runner.metrics import WorkerMetrics
from bacc_worker.runner.pool import RunnerPool
from bacc_worker.runner.requests import Load
from bacc_worker.runner_calls import call_for, gradient_call
from bacc_worker.shares import holding
from bacc_worker.shares.store import Store
from bacc_worker.task_streams import TaskServer

log = logging.getLogger("bacc")

_RESPONSE = pb.WorkResponse()
_RUNNING = pb.WorkResponse(running=True)
_NOTHING = nullcontext()


class WorkerService:
    """The handlers, with the runner pool and the store that they use."""

    def __init__(self, server: Server, load: Load, concurrency: int, store: Path | None) -> None:
        self.delays = draw_delays(Delay(), "")
        """The emulated delays. They depend on the worker's name, which is known once it listens."""
        self._limits, self._usage = server.config.limits, server.usage
        self._metrics = metrics = WorkerMetrics(server.metrics)
        self.tasks = TaskServer(self._serve_task, self._usage, metrics.count_bytes)
        self.pool = RunnerPool(concurrency, load, self._limits.job_timeout, metrics)
        self.store = Store(self._usage, self.pool.detach, self.pool.changed.set, store)
        metrics.queue_depth.set_function(lambda: self.pool.waiting)
        metrics.buffered_bytes.set_function(lambda: self._usage.bytes)
        metrics.processes.children = lambda: self.pool.pids

    async def work(self, context: Any) -> None:
        await self.tasks.serve(context)

    async def hold(self, context: Any) -> None:
        def prepare(data_id: str) -> Awaitable[Arrays]:
            return self.pool.run(gradient_call(data_id, None, {}, self.pool.inventory, self.store))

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
            call, share = call_for(request, self.pool.inventory, self.store)
            outcome = "cancelled"
            del request
            try:
                if delay := next(self.delays):
                    await (asyncio.sleep(delay) if delay < math.inf else asyncio.Event().wait())
                with share.lending(call) if share else _NOTHING:
                    reply = await (
                        self._run_reporting(call, stream)
                        if call.report_after
                        else self.pool.run(call)
                    )
                await stream.send(_RESPONSE, batch_fields("output", reply))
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
