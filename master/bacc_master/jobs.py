"""Running one job on the cluster."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from bacc_common.data.arrays import Array
from bacc_common.job.coded import CodedJob
from bacc_common.job.loop import drive
from bacc_common.job.options import Options
from bacc_common.job.result import Result
from bacc_common.job.tasks import Task
from bacc_common.service.limits import Limits, Reservation
from bacc_common.wire.messages import params_to_message
from bacc_master.connection import Connection
from bacc_master.encoding import ShareEncoder
from bacc_master.engine import ClusterEngine
from bacc_master.metrics import Metrics
from bacc_master.records import record_tasks
from bacc_master.registry import Registry, place
from bacc_proto.worker_pb2 import Call, WorkRequest

T = TypeVar("T")

# Below these sizes, handing work to a thread takes longer than the work.
_INLINE_BYTES = 2**18
_INLINE_ITEMS = 256
_INLINE_WORKERS = 32


@dataclass(frozen=True)
class JobRequest:
    """What a client asked for, and when (on the monotonic clock)."""

    function: str
    x: Array
    options: Options
    arrived: float
    reservation: Reservation
    interim: Callable[[Result], Awaitable[None]] | None = None


async def run_job(
    request: JobRequest, registry: Registry, limits: Limits, metrics: Metrics
) -> Result:
    workers = registry.having("function", request.function)
    received = time.monotonic()
    build = partial(CodedJob, timeout=limits.job_timeout, patient=request.interim is not None)
    job = await _compute(
        partial(build, request.x, len(workers), request.options), request, len(workers)
    )
    run = _Run(request, job, place(workers, job.scheme.expendable))
    sent = time.monotonic()
    result = await run.collect(metrics)

    stages = {
        "receive": received - request.arrived,
        "arrange": sent - received,
        "encode": run.encoder.seconds,
        "collect": max(time.monotonic() - sent - run.encoder.seconds - run.decoding, 0),
        "decode": run.decoding,
    }
    for stage, seconds in stages.items():
        metrics.note(metrics.stages, seconds, stage)
    metrics.note(metrics.duration, result.latency, result.scheme)
    metrics.note(metrics.replies, len(result.responded))
    metrics.observe_errors(result)
    return result


class _Run:
    """A job between its first task and its result. `workers` are in order of position."""

    def __init__(self, request: JobRequest, job: CodedJob, workers: list[Connection]) -> None:
        self.encoder = ShareEncoder(job)
        self.decoding = 0.0
        """The seconds spent on it."""
        self._request, self._job, self._workers = request, job, workers
        params = params_to_message(request.options.params) if request.options.params else None
        self._head = WorkRequest(call=Call(function=request.function, params=params))

    async def collect(self, metrics: Metrics) -> Result:
        job, engine = self._job, ClusterEngine(self._call, self._request.arrived)
        suspects: tuple[int, ...] = ()
        try:
            result = await drive(job, engine, decode=self._decode, interim=self._request.interim)
            suspects = result.suspects
            return result
        finally:
            record_tasks(job.progress, engine.durations, self._workers, metrics, suspects)

    def _call(self, task: Task) -> Awaitable[Array]:
        payload = self.encoder.payload(task.work)
        return self._workers[task.worker].work(self._head, payload, self._request.reservation)

    async def _decode(self) -> Result:
        job, request, began = self._job, self._request, time.monotonic()
        if job.has_news:
            if not self.decoding:
                request.reservation.reserve(job.result_bytes)
            result = await _compute(job.result, request, len(self._workers))
        else:
            result = job.result()
        self.decoding += time.monotonic() - began
        holders = (job.progress.answered_by.get(s, s) for s in range(job.scheme.shares))
        names = tuple(self._workers[worker].name for worker in holders)
        return replace(result, latency=time.monotonic() - request.arrived, worker_names=names)


async def _compute(work: Callable[[], T], request: JobRequest, workers: int) -> T:
    """Do arithmetic where it will not keep other jobs from their deadlines."""
    small = (
        request.reservation.bytes <= _INLINE_BYTES
        and request.x.shape[:1] <= (_INLINE_ITEMS,)
        and max(workers, request.options.blocks or 0) <= _INLINE_WORKERS
    )
    return work() if small else await asyncio.to_thread(work)
