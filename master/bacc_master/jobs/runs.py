"""A job on the cluster, between its first task and its result."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

from bacc_common.data.batch import Batch
from bacc_common.errors import LimitError, UnavailableError
from bacc_common.job.auto.job import AutoJob
from bacc_common.job.auto.planner import Setup
from bacc_common.job.auto.running import AutoRun
from bacc_common.job.coded import CodedJob
from bacc_common.job.loop import drive
from bacc_common.job.result import Result
from bacc_common.job.tasks import Task
from bacc_common.wire.frames import batch_fields
from bacc_master.jobs.encoding import ShareEncoder
from bacc_master.jobs.engine import ClusterEngine
from bacc_master.jobs.records import record_tasks
from bacc_master.jobs.request import JobRequest
from bacc_master.metrics import Metrics
from bacc_master.workers.connection import Connection
from bacc_master.workers.function_call import FunctionCall
from bacc_proto.dataset_pb2 import DatasetReference
from bacc_proto.worker_pb2 import Call

J = TypeVar("J", CodedJob, AutoJob)

_LINGER_BYTES = 2**24  # a larger job's memory is not kept for the sake of its leftover tasks
_lingering: set[asyncio.Task[None]] = set()


@dataclass
class Run(ABC, Generic[J]):
    request: JobRequest
    job: J
    workers: Sequence[Connection | None]
    """In order of position. None where a dataset's share is lost."""
    version: str
    small: bool
    source: ShareEncoder | DatasetReference | None
    decoding: float = field(default=0.0, init=False)
    """The seconds spent on it."""

    @property
    def encoding(self) -> float:
        return self.source.seconds if isinstance(self.source, ShareEncoder) else 0.0

    @abstractmethod
    async def collect(self, metrics: Metrics) -> Result: ...

    @abstractmethod
    def _holders(self) -> Sequence[Connection | None]:
        """The worker behind each number in the result."""

    async def _decode(self) -> Result:
        job, request, began = self.job, self.request, time.monotonic()
        if job.has_news and not self.decoding:
            request.reservation.reserve(job.result_bytes)
        result = await request.compute(job.result, self.small) if job.has_work else job.result()
        self.decoding += time.monotonic() - began
        return replace(
            result,
            latency=time.monotonic() - request.arrived,
            worker_names=tuple(worker.name if worker else "" for worker in self._holders()),
            function_version=self.version or None,
        )


class FixedRun(Run[CodedJob]):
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
        admit = request.reservation.admit_reply

        def call(task: Task, executing: Callable[[], None]) -> Awaitable[Batch]:
            if (worker := self.workers[task.worker]) is None:
                raise UnavailableError(f"no worker holds share {task.worker}")
            if not isinstance(source, ShareEncoder):
                return worker.work(*function.for_share(worker, task.worker), admit, executing)
            inputs = batch_fields("input", source.payload(task.work))
            return worker.work(*function.for_worker(worker, inputs), admit, executing)

        engine = ClusterEngine(call, request.arrived)
        suspects: tuple[int, ...] = ()
        try:
            result = await drive(job, engine, decode=self._decode, interim=request.interim)
            suspects = result.suspects
            return result
        finally:
            record_tasks(job.progress, engine.durations, self.workers, metrics, suspects)

    def _holders(self) -> Sequence[Connection | None]:
        answered_by = self.job.progress.answered_by
        return [self.workers[answered_by.get(s, s)] for s in range(self.job.scheme.shares)]


@dataclass
class AutomaticRun(Run[AutoJob]):
    setup: Setup
    ended: bool = field(default=False, init=False)

    async def collect(self, metrics: Metrics) -> Result:
        job, request, source = self.job, self.request, self.source
        head = Call(function=request.function, version=self.version, report_running=True)
        function = FunctionCall(head, request.options.params, request.typed_params)

        def call(task: Task, executing: Callable[[], None]) -> Awaitable[Batch]:
            worker = self.workers[task.worker]
            assert worker is not None
            encoded = task.work.shares and isinstance(source, ShareEncoder) and source.payload
            inputs = batch_fields("input", (encoded or job.payload)(task.work))
            return worker.work(*function.for_worker(worker, inputs), self._admit, executing)

        engine = ClusterEngine(call, request.arrived)
        run, linger = AutoRun(self.setup, job, engine, request.arrived), False
        try:
            result = await run.result(self._decode, request.interim)
            linger = not run.is_over and request.reservation.bytes <= _LINGER_BYTES
            return result
        finally:
            self.ended = True
            if linger:
                _lingering.add(task := asyncio.create_task(run.see_out()))
                task.add_done_callback(_lingering.discard)
            else:
                run.abandon()
            record_tasks(job.progress, engine.durations, self.workers, metrics, by_pace=True)

    def _admit(self, head: object, size: int) -> None:
        if not self.ended:
            self.request.reservation.admit_reply(head, size)
        elif size > _LINGER_BYTES:
            raise LimitError("nobody waits for this reply")

    def _holders(self) -> Sequence[Connection | None]:
        return self.workers
