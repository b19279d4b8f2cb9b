"""Running one job on the cluster."""

import math
import time
from functools import partial
from typing import Any

from bacc_common.data.batch import Batch
from bacc_common.errors import (
    BaccError,
    InputError,
    UnavailableError,
    UnknownFunctionError,
)
from bacc_common.job.auto.items import Items
from bacc_common.job.auto.planner import Planner
from bacc_common.job.coded import CodedJob
from bacc_common.job.inputs import Coding, Inputs
from bacc_common.job.options import Options
from bacc_common.job.result import AUTO, Result
from bacc_common.schemes import RAW_SCHEMES
from bacc_common.service.limits import Limits
from bacc_master.datasets.catalogue import Catalogue
from bacc_master.datasets.copies import Copy, spare_shares
from bacc_master.datasets.queries import run_query
from bacc_master.jobs.encoding import ShareEncoder
from bacc_master.jobs.request import JobRequest
from bacc_master.jobs.runs import AutomaticRun, FixedRun, Run
from bacc_master.metrics import Metrics
from bacc_master.workers.registry import Registry, place, relieve_stuck
from bacc_master.workers.teams import Team, largest_team
from bacc_proto.dataset_pb2 import DatasetReference


class Jobs:
    def __init__(
        self, registry: Registry, catalogue: Catalogue, limits: Limits, metrics: Metrics
    ) -> None:
        self._registry, self._catalogue = registry, catalogue
        self._limits, self._metrics = limits, metrics
        self._planner = Planner()

    async def run(self, request: JobRequest) -> Result:
        received = time.monotonic()
        if not isinstance(request.x, DatasetReference):
            return await self._finish(await self._on_batch(request, request.x), received)
        wanted = request.x

        async def attempt(copy: Copy, task_errors: list[BaccError]) -> Result:
            run = await self._on_dataset(request, wanted, copy)
            try:
                return await self._finish(run, received)
            finally:
                task_errors += run.job.task_errors.values()

        ends = request.arrived + min(request.options.deadline or math.inf, self._limits.job_timeout)
        return await run_query(self._catalogue, wanted.name, attempt, ends)

    async def _on_batch(self, request: JobRequest, x: Batch) -> Run[Any]:
        name = request.function
        team = largest_team(self._registry.having("function", name), "function", name)
        if request.options.scheme == AUTO:
            return await self._automatic(request, x, team)
        options, count = team.fit(request.options), len(team.workers)
        build = partial(
            Inputs,
            integers=all(worker.states_versions for worker in team.workers),
            affine=name in team.workers[0].affine,
        )
        small = request.is_small(max(count, options.blocks or 0))
        inputs = await request.compute(partial(build, x, count, options), small)
        workers = place(team.workers, inputs.scheme.expendable)
        if options.scheme == "uncoded":  # which has no other way round a worker
            workers = relieve_stuck(workers)
        job = self._job(request, inputs, options)
        return FixedRun(request, job, workers, team.version, small, ShareEncoder(inputs))

    async def _automatic(self, request: JobRequest, x: Batch, team: Team) -> Run[Any]:
        """A worker that computes several tasks at once has several positions."""
        deepest = max(len(worker.standing.slots) for worker in team.workers)
        positions = [
            (worker, worker.standing.slots[depth])
            for depth in range(deepest)
            for worker in team.workers
            if depth < len(worker.standing.slots)
        ]
        workers, slots = zip(*positions, strict=True)
        integers = all(worker.states_versions for worker in team.workers)
        small = request.is_small(len(slots))
        setup = self._planner.set_up(
            (request.function, team.version),
            await request.compute(partial(Items, x, integers=integers), small),
            slots,
            request.options,
            elapsed=time.monotonic() - request.arrived,
            affine=request.function in team.workers[0].affine,
            timeout=self._limits.job_timeout,
        )
        job = await request.compute(setup.build, small)
        encoder = ShareEncoder(job.coded) if job.coded else None
        return AutomaticRun(request, job, workers, team.version, small, encoder, setup)

    async def _on_dataset(
        self, request: JobRequest, wanted: DatasetReference, copy: Copy
    ) -> Run[Any]:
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
        return FixedRun(request, job, workers, team.version, request.is_small(info.shares), data)

    def _job(self, request: JobRequest, coding: Coding, options: Options) -> CodedJob:
        patient = request.interim is not None
        return CodedJob(coding, options, timeout=self._limits.job_timeout, patient=patient)

    async def _finish(self, run: Run[Any], received: float) -> Result:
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
