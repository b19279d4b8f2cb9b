"""Running one job on the cluster."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from bacc_common.data.arrays import Array
from bacc_common.data.batch import Batch, fields_of
from bacc_common.job.coded import CodedJob
from bacc_common.job.loop import drive
from bacc_common.job.options import Options
from bacc_common.job.result import Result
from bacc_common.job.tasks import Task
from bacc_common.service.limits import Limits, Reservation
from bacc_common.wire.frames import batch_fields
from bacc_master.calls import FunctionCall
from bacc_master.connection import Connection
from bacc_master.encoding import ShareEncoder
from bacc_master.engine import ClusterEngine
from bacc_master.metrics import Metrics
from bacc_master.records import record_tasks
from bacc_master.registry import Registry, place
from bacc_master.versions import largest_team
from bacc_proto.worker_pb2 import Call

T = TypeVar("T")

# Below these sizes, handing work to a thread takes longer than the work.
_INLINE_BYTES = 2**18
_INLINE_ITEMS = 256
_INLINE_WORKERS = 32


@dataclass(frozen=True)
class JobRequest:
    """What a client asked for, and when (on the monotonic clock)."""

    function: str
    x: Batch
    options: Options
    typed_params: Array | None
    arrived: float
    reservation: Reservation
    interim: Callable[[Result], Awaitable[None]] | None = None


async def run_job(
    request: JobRequest, registry: Registry, limits: Limits, metrics: Metrics
) -> Result:
    having = registry.having("function", request.function)
    team = largest_team(having, "function", request.function)
    received = time.monotonic()
    build = partial(
        CodedJob,
        request.x,
        len(team.workers),
        team.fit(request.options),
        timeout=limits.job_timeout,
        patient=request.interim is not None,
        integers=all(worker.states_versions for worker in team.workers),
    )
    job = await _compute(build, request, len(team.workers))
    run = _Run(request, job, place(team.workers, job.scheme.expendable), team.version)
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

    def __init__(
        self, request: JobRequest, job: CodedJob, workers: list[Connection], version: str
    ) -> None:
        self.encoder = ShareEncoder(job.inputs)
        self.decoding = 0.0
        """The seconds spent on it."""
        self._request, self._job, self._workers, self._version = request, job, workers, version
        call = Call(
            function=request.function,
            version=version,
            largest_integers=job.inputs.largest_integers,
            report_running=job.scheme.hedges,
        )
        self._function = FunctionCall(call, request.options.params, request.typed_params)

    async def collect(self, metrics: Metrics) -> Result:
        def call(task: Task, executing: Callable[[], None]) -> Awaitable[Batch]:
            worker = self._workers[task.worker]
            inputs = batch_fields("input", self.encoder.payload(task.work))
            head, tensors = self._function.for_worker(worker, inputs)
            return worker.work(head, tensors, self._request.reservation, executing)

        job, engine = self._job, ClusterEngine(call, self._request.arrived)
        suspects: tuple[int, ...] = ()
        try:
            result = await drive(job, engine, decode=self._decode, interim=self._request.interim)
            suspects = result.suspects
            return result
        finally:
            record_tasks(job.progress, engine.durations, self._workers, metrics, suspects)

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
        return replace(
            result,
            latency=time.monotonic() - request.arrived,
            worker_names=names,
            function_version=self._version or None,
        )


async def _compute(work: Callable[[], T], request: JobRequest, workers: int) -> T:
    """Do arithmetic where it will not keep other jobs from their deadlines."""
    small = (
        request.reservation.bytes <= _INLINE_BYTES
        and all(x.shape[:1] <= (_INLINE_ITEMS,) for x in fields_of(request.x).values())
        and max(workers, request.options.blocks or 0) <= _INLINE_WORKERS
    )
    return work() if small else await asyncio.to_thread(work)
