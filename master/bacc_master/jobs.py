"""Running one job on the cluster."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from bacc_common.data.arrays import Array
from bacc_common.data.batch import Batch, fields_of
from bacc_common.errors import DeadlineError, InputError, UnavailableError, UnknownFunctionError
from bacc_common.job.coded import CodedJob
from bacc_common.job.inputs import Coding, Inputs
from bacc_common.job.loop import drive
from bacc_common.job.options import Options
from bacc_common.job.result import Result
from bacc_common.job.tasks import Task
from bacc_common.service.limits import Limits, Reservation
from bacc_common.wire.datasets import RAW_SCHEMES
from bacc_common.wire.frames import batch_fields
from bacc_master.calls import FunctionCall
from bacc_master.connection import Connection
from bacc_master.datasets.catalogue import Catalogue
from bacc_master.datasets.copies import Copy, spare_shares
from bacc_master.encoding import ShareEncoder
from bacc_master.engine import ClusterEngine
from bacc_master.metrics import Metrics
from bacc_master.records import record_tasks
from bacc_master.registry import Registry, place, relieve_stuck
from bacc_master.versions import largest_team
from bacc_proto.dataset_pb2 import DatasetReference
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
    x: Batch | DatasetReference
    options: Options
    typed_params: Array | None
    arrived: float
    reservation: Reservation
    interim: Callable[[Result], Awaitable[None]] | None = None


class Jobs:
    def __init__(
        self, registry: Registry, catalogue: Catalogue, limits: Limits, metrics: Metrics
    ) -> None:
        self._registry, self._catalogue = registry, catalogue
        self._limits, self._metrics = limits, metrics

    async def run(self, request: JobRequest) -> Result:
        received = time.monotonic()
        if not isinstance(request.x, DatasetReference):
            return await self._finish(await self._on_batch(request, request.x), received)
        copy = await self._catalogue.find(request.x.name)
        copy.jobs += 1
        try:
            return await self._finish(await self._on_dataset(request, request.x, copy), received)
        except (DeadlineError, UnavailableError) as error:
            raise type(error)(f"the dataset {copy.info.name}: {error}") from None
        finally:
            copy.jobs -= 1

    async def _on_batch(self, request: JobRequest, x: Batch) -> "_Run":
        name = request.function
        team = largest_team(self._registry.having("function", name), "function", name)
        options, count = team.fit(request.options), len(team.workers)
        build = partial(
            Inputs,
            integers=all(worker.states_versions for worker in team.workers),
            affine=name in team.workers[0].affine,
        )
        few = all(array.shape[:1] <= (_INLINE_ITEMS,) for array in fields_of(x).values())
        small = few and max(count, options.blocks or 0) <= _INLINE_WORKERS
        inputs = await _compute(partial(build, x, count, options), request, small)
        workers = place(team.workers, inputs.scheme.expendable)
        if options.scheme == "uncoded":  # which has no other way round a worker
            workers = relieve_stuck(workers)
        job = self._job(request, inputs, options)
        return _Run(request, job, workers, team.version, small, ShareEncoder(inputs))

    async def _on_dataset(
        self, request: JobRequest, wanted: DatasetReference, copy: Copy
    ) -> "_Run":
        info, name = copy.info, request.function
        if wanted.id not in ("", info.id):
            raise InputError(f"the dataset {info.name} has been replaced since it was opened")
        if not copy.holders or (copy.spare < 0 and info.scheme not in RAW_SCHEMES):
            raise UnavailableError(
                f"it has too few shares left: {len(copy.holders)} of {info.shares}, and it needs "
                f"{min(info.blocks, info.shares)}; unless their workers come back, put it again"
            )
        able = [w for w in self._registry.having("function", name) if w in copy.holders.values()]
        if not able:
            raise UnknownFunctionError(f"no worker that holds {info.name} has the function {name}")
        team = largest_team(able, "function", name)
        holders = {share: w for share, w in copy.holders.items() if w in team.workers}
        if info.scheme == "parity" and spare_shares(info, [*holders]) < 0:
            raise UnavailableError(
                f"it needs {info.blocks} of its workers, but only {len(holders)} have the same "
                f"version of {name}"
            )
        affine = name in team.workers[0].affine
        coding = await copy.coding(request.options, wanted.transposed, affine)
        workers = [holders.get(share) for share in range(info.shares)]
        data = DatasetReference(id=info.id, transposed=wanted.transposed)
        job = self._job(request, coding, request.options)
        return _Run(request, job, workers, team.version, info.shares <= _INLINE_WORKERS, data)

    def _job(self, request: JobRequest, coding: Coding, options: Options) -> CodedJob:
        patient = request.interim is not None
        return CodedJob(coding, options, timeout=self._limits.job_timeout, patient=patient)

    async def _finish(self, run: "_Run", received: float) -> Result:
        metrics, sent = self._metrics, time.monotonic()
        result = await run.collect(metrics)
        stages = {
            "receive": received - run.request.arrived,
            "arrange": sent - received,
            "encode": run.encoding,
            "collect": max(time.monotonic() - sent - run.encoding - run.decoding, 0),
            "decode": run.decoding,
        }
        for stage, seconds in stages.items():
            metrics.note(metrics.stages, seconds, stage)
        metrics.note(metrics.duration, result.latency, result.scheme)
        metrics.note(metrics.replies, len(result.responded))
        metrics.observe_errors(result)
        return result


@dataclass
class _Run:
    """A job between its first task and its result."""

    request: JobRequest
    job: CodedJob
    workers: Sequence[Connection | None]
    """In order of position. None where a dataset's share is lost."""
    version: str
    small: bool
    source: ShareEncoder | DatasetReference
    decoding: float = 0.0
    """The seconds spent on it."""

    @property
    def encoding(self) -> float:
        return self.source.seconds if isinstance(self.source, ShareEncoder) else 0.0

    async def collect(self, metrics: Metrics) -> Result:
        job, request, source = self.job, self.request, self.source
        head = Call(
            function=request.function,
            version=self.version,
            largest_integers=job.coding.largest_integers,
            report_running=job.scheme.hedges,
            dataset=None if isinstance(source, ShareEncoder) else source,
        )
        function = FunctionCall(head, request.options.params, request.typed_params)

        def call(task: Task, executing: Callable[[], None]) -> Awaitable[Batch]:
            if (worker := self.workers[task.worker]) is None:
                raise UnavailableError(f"no worker holds share {task.worker}")
            inputs = {}
            if isinstance(source, ShareEncoder):
                inputs = batch_fields("input", source.payload(task.work))
            return worker.work(*function.for_worker(worker, inputs), request.reservation, executing)

        engine = ClusterEngine(call, request.arrived)
        suspects: tuple[int, ...] = ()
        try:
            result = await drive(job, engine, decode=self._decode, interim=request.interim)
            suspects = result.suspects
            return result
        finally:
            record_tasks(job.progress, engine.durations, self.workers, metrics, suspects)

    async def _decode(self) -> Result:
        job, request, began = self.job, self.request, time.monotonic()
        if job.has_news:
            if not self.decoding:
                request.reservation.reserve(job.result_bytes)
            result = await _compute(job.result, request, self.small)
        else:
            result = job.result()
        self.decoding += time.monotonic() - began
        holders = (
            self.workers[job.progress.answered_by.get(s, s)] for s in range(job.scheme.shares)
        )
        return replace(
            result,
            latency=time.monotonic() - request.arrived,
            worker_names=tuple(worker.name if worker else "" for worker in holders),
            function_version=self.version or None,
        )


async def _compute(work: Callable[[], T], request: JobRequest, small: bool) -> T:
    """Do arithmetic where it will not keep other jobs from their deadlines."""
    inline = small and request.reservation.bytes <= _INLINE_BYTES
    return work() if inline else await asyncio.to_thread(work)
