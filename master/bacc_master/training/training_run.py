"""One client's training run: its data, the workers that hold it, and its steps."""

import asyncio
import logging
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from bacc_common import __version__
from bacc_common.batch.arrays import Array, float_type
from bacc_common.batch.checks import check_count
from bacc_common.batch.result import Result
from bacc_common.codes.options import MAX_BLOCKS
from bacc_common.errors import BaccError, DeadlineError, InputError, UnavailableError, detached
from bacc_common.service.limits import Limits, Reservation
from bacc_common.wire.messages import options_from_message, stop_reason_to_message
from bacc_master.execution.records import recording
from bacc_master.jobs.job import Job
from bacc_master.metrics import Metrics
from bacc_master.scheduler.costs import CostModel
from bacc_master.scheduler.shares import SharePolicy
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.stopping import check_wait_for
from bacc_master.training.gradient_code import GradientCode
from bacc_master.training.step import GradientReplies
from bacc_master.training.training_set import TrainingSet, target_bytes
from bacc_master.workers.connection import Connection
from bacc_master.workers.engine import ClusterEngine, TaskSender
from bacc_master.workers.registry import Registry
from bacc_master.workers.version_groups import largest_group
from bacc_proto.master_pb2 import Report, TrainSetup
from bacc_proto.training_pb2 import Step
from bacc_proto.worker_pb2 import Gradient, HoldRequest, HoldResponse, WorkRequest

log = logging.getLogger("bacc")

_RETRY = 2.0  # seconds before a worker that lost or refused its share is offered one again
_START_TIMEOUT = 10.0  # seconds that the first step waits for the rest once one worker is ready


class _Holder(NamedTuple):
    """A worker that holds a share or is receiving it, and the task that keeps it there."""

    worker: Connection
    task: asyncio.Task[None]


class TrainingRun:
    """One client's training run, which keeps the coded data on workers and runs each step."""

    def __init__(
        self,
        setup: TrainSetup,
        engine: ClusterEngine,
        registry: Registry,
        limits: Limits,
        metrics: Metrics,
    ) -> None:
        self._recipe = setup.recipe
        self._options = options_from_message(setup.options)
        check_count("batch_size", setup.recipe.batch_size)
        check_count("seed", setup.recipe.seed, least=0)
        model = setup.recipe.model
        group = largest_group(registry.having("model", model), "model", model)
        self._version, having = group.version, group.workers
        workers = (
            check_count("workers", setup.workers) if setup.HasField("workers") else len(having)
        )
        if workers > MAX_BLOCKS:
            raise InputError(f"workers is {workers}, and may be at most {MAX_BLOCKS}")
        self.code = GradientCode(self._options, workers)
        check_wait_for(self._options.wait_for, self.code)
        if self.code.must_be_exact:  # and so never gives up on a straggler that it needs
            self._options = replace(self._options, wait_for=workers)
        self._registry, self._limits, self._metrics = registry, limits, metrics
        self._engine, self._cost, self._function = engine, CostModel(), ("model", model)
        self._id = uuid.uuid4().hex
        self._holders: dict[int, _Holder] = {}
        self._ready: dict[int, Connection] = {}
        """The holders that have received their shares."""
        self._refusals: dict[Connection, tuple[float, BaccError]] = {}

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Keep the workers' shares during a `with` block, and free them on leaving it."""
        with self._metrics.training_runs.track_inprogress():
            try:
                yield
            finally:
                for holder in self._holders.values():
                    holder.task.cancel()

    async def load(self, x: Array, y: Array, reservation: Reservation) -> Array:
        """Encode the training set and hand out the shares. Returns the blocks' sample numbers."""
        recipe, code = self._recipe, self.code
        copies = code.workers * len(code.parts(0)) / code.blocks
        floats = x.size * float_type(x.dtype).itemsize + target_bytes(y, recipe.loss)
        reservation.reserve(int(copies * floats) + max(floats - reservation.bytes, 0))
        self._data = await asyncio.to_thread(
            TrainingSet, x, y, code.blocks, code.arrange, recipe.loss, recipe.seed, code.mixes
        )
        self._fill_vacancies()
        await self._until_one_holds()
        settled = time.monotonic() + _START_TIMEOUT
        while time.monotonic() < settled and len(self._ready) < len(self._holders):
            await asyncio.sleep(0.01)
        return self._data.index

    async def step(self, step: Step, state: Array, reservation: Reservation) -> Result:
        """Run one step, whose values are the mean gradient from the first replies."""
        self._fill_vacancies()
        await self._until_one_holds()
        code, ready = self.code, self._ready
        request = WorkRequest(gradient=Gradient(data_id=self._id, step=step))
        spec = JobSpec(self._cost, self._function, time.monotonic(), self._limits.job_timeout)
        places = [ready[share].record if share in ready else None for share in range(code.workers)]
        policy = SharePolicy(Job(GradientReplies(code), self._options), spec, places)
        sender = TaskSender(lambda task, worker: (request, {"input": state}), reservation)
        with recording(self._metrics, policy):
            result = await self._engine.run(policy, sender)
        self._metrics.duration.add(time.monotonic() - spec.arrived, code.name)
        self._metrics.replies.add(len(result.responded))
        return result

    def report(self, step: Result | None = None) -> Report:
        """Describe the run, and how a `step` went if one is given."""
        code, ready = self.code, self._ready
        names = [ready[share].name if share in ready else "" for share in range(code.workers)]
        report = Report(
            scheme=code.name,
            workers=code.workers,
            blocks=code.blocks,
            worker_names=names,
            bacc_version=__version__,
        )
        if step is not None:
            stop = stop_reason_to_message(step.stop_reason)
            report.MergeFrom(
                Report(stop_reason=stop, responded=step.responded, failures=step.failures)
            )
        return report

    async def _until_one_holds(self) -> None:
        give_up = time.monotonic() + self._limits.job_timeout
        while not self._ready:
            if time.monotonic() > give_up:
                raise DeadlineError("no worker took its training data within job_timeout")
            if not self._holders:
                errors = [error for _, error in self._refusals.values()]
                cause = errors[0] if errors else UnavailableError("all workers are gone")
                raise detached(cause)
            await asyncio.sleep(0.01)

    def _fill_vacancies(self) -> None:
        """Give each share that nobody holds to a free worker. It joins in once it has the data."""
        for share, holder in [*self._holders.items()]:
            if holder.worker.retired:
                holder.task.cancel()
                self._vacate(share)
        now = time.monotonic()
        self._refusals = {k: v for k, v in self._refusals.items() if now - v[0] < _RETRY}
        busy = {holder.worker for holder in self._holders.values()} | self._refusals.keys()
        model, others = self._recipe.model, (w for w in self._registry.workers if w not in busy)
        free = [worker for worker in others if worker.offers["model"].get(model) == self._version]
        vacant = [share for share in range(self.code.workers) if share not in self._holders]
        for share, worker in zip(self.code.most_needed(vacant, len(free)), free, strict=False):
            self._holders[share] = _Holder(worker, asyncio.create_task(self._keep(share, worker)))

    def _vacate(self, share: int) -> None:
        del self._holders[share]
        self._ready.pop(share, None)

    async def _keep(self, share: int, worker: Connection) -> None:
        parts = self.code.parts(share)
        request = HoldRequest(data_id=self._id, recipe=self._recipe, parts=parts)
        try:
            encoding = asyncio.to_thread(self._data.encode, self.code.encoder[parts])
            tensors = dict(zip(("inputs", "targets"), await encoding, strict=True))
            async with worker.link.explaining(worker.link.open("Hold", HoldResponse)) as stream:
                await stream.send(request, tensors)
                del tensors
                if await stream.receive(idle=True) is not None:
                    self._ready[share] = worker
                    await stream.expect_end(idle=True)
                raise UnavailableError(f"worker {worker.name} dropped its training data")
        except BaccError as error:
            log.info("Worker %s holds no training share: %r", worker.name, str(error))
            self._refusals[worker] = time.monotonic(), detached(error)
        finally:
            if (holder := self._holders.get(share)) and holder.worker is worker:
                self._vacate(share)
