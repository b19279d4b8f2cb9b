"""Running a function on a dataset's shares."""

import asyncio
import time
from collections.abc import Awaitable, Collection
from dataclasses import replace

import numpy as np

from bacc_common.batch.result import Result
from bacc_common.codes.options import Options
from bacc_common.errors import DependentItemsError, InputError
from bacc_common.wire import datasets
from bacc_common.wire.frames import Tensors
from bacc_master.datasets.coding import coding_of, without_removed
from bacc_master.datasets.placement import decodable, uncoded
from bacc_master.datasets.queries import Query, requires_exact
from bacc_master.datasets.snapshots import Snapshot
from bacc_master.execution.collector import Collector
from bacc_master.execution.request import JobRequest
from bacc_master.execution.runner import Jobs
from bacc_master.jobs.job import Job
from bacc_master.jobs.list_results import only_arrays
from bacc_master.jobs.neighbours import NeighbourCheck, check_key
from bacc_master.jobs.share_replies import CodedReplies
from bacc_master.scheduler.shares import SharePolicy
from bacc_master.scheduler.tasks import Task
from bacc_master.workers.connection import Connection
from bacc_master.workers.engine import TaskSender
from bacc_master.workers.function_call import FunctionCall
from bacc_master.workers.registry import Registry
from bacc_master.workers.version_groups import VersionGroup
from bacc_proto.dataset_pb2 import DatasetInfo, DatasetReference
from bacc_proto.worker_pb2 import Call, WorkRequest


class FunctionQueries:
    """Describes and attempts the queries that call a function."""

    def __init__(self, collector: Collector, registry: Registry, jobs: Jobs) -> None:
        self._collector, self._registry, self._jobs = collector, registry, jobs

    async def query(self, request: JobRequest, wanted: DatasetReference) -> Query:
        """Describe a job on a dataset, for the workers with one version of its function."""
        while self._registry.is_awaiting_workers and not self._registry.offers(request.function):
            await asyncio.sleep(0.02)
        group, options = self._registry.group(request.function), request.options
        if group.rules.whole:
            raise InputError(
                f"{group.name} needs each request whole, as with split=False, and no worker holds "
                f"the whole of {wanted.name}"
            )
        is_affine = options.degree == 1 or group.is_affine

        def first_need(info: DatasetInfo, shares: Collection[int]) -> bool:
            need = uncoded if requires_exact(options, info) and not is_affine else decodable
            return need(info, shares)

        def attempt(own: JobRequest, data: Snapshot) -> Awaitable[Result]:
            return self._on_dataset(own, wanted, group, data, requires_exact(options, data.info))

        def may_use(worker: Connection) -> bool:
            return worker.offers["function"].get(group.name) == group.version

        return Query(attempt, (first_need, uncoded), may_use)

    async def _on_dataset(
        self,
        request: JobRequest,
        wanted: DatasetReference,
        group: VersionGroup,
        data: Snapshot,
        must_be_exact: bool,
    ) -> Result:
        info, holders, options, began = data.info, data.holders, request.options, time.monotonic()
        if wanted.id not in ("", info.id):
            raise InputError(f"the dataset {info.name} has been replaced since it was opened")
        if wanted.id and (wanted.edition != info.edition or wanted.stamp not in (0, info.stamp)):
            raise InputError(f"the dataset {info.name} has been edited since it was opened")
        forms, inputs = datasets.share_forms(info), datasets.inputs_of(info).items()
        nothing = {name: np.empty((0, *forms[own][1][1:]), forms[own][0]) for name, own in inputs}
        if not data.version.count:
            plain = Options(deadline=options.deadline)
            return await self._jobs.run(replace(request, x=nothing, options=plain))
        coding = await coding_of(data, options, wanted.transposed, group.is_affine)
        spec = self._collector.spec(request, group, (info.layout, wanted.transposed), 1)
        check = None
        if must_be_exact and not (group.rules.independent or coding.scheme.options.degree):
            key = (group.name, group.version), check_key(nothing, request.keywords)
            check = NeighbourCheck(self._collector.verdicts, key, coding.count)
        policy = SharePolicy(
            Job(CodedReplies(coding, options.robust), options, check=check),
            replace(spec, insists=must_be_exact),
            [holders[s].record if s in holders else None for s in range(info.shares)],
            sliced=True,
        )
        head = Call(function=group.name, version=group.version)
        function = FunctionCall(head, spec, coding.info, request.params)

        def message(task: Task, worker: Connection) -> tuple[WorkRequest, Tensors]:
            assert task.work.share is not None
            share = data.reference(task.work.share, wanted.transposed)
            [(start, stop)], name = task.work.rows, check.request if check else ""
            stop = 0 if task.size == coding.grouping.groups else stop  # which means all of it
            return function.for_task(
                task, worker, {}, dataset=share, start=start, stop=stop, check=name
            )

        def delivered(result: Result) -> Result:
            return without_removed(only_arrays(result, "return arrays"), data.version)

        if offer := request.interim:
            request = replace(request, interim=lambda own: offer(delivered(own)))
        sender, small = TaskSender(message, request.reservation), request.is_small(info.shares)
        answered: Collection[int] = ()
        try:
            result = await self._collector.collect(request, group, policy, sender, began, small)
            answered = result.responded
        except DependentItemsError:
            raise InputError(
                f"the results of {group.name} depend on the other items of their call, and no "
                f"worker holds the whole of {info.name}; use split=True if that does no harm"
            ) from None
        finally:
            data.note_errors(policy.failures(), answered, must_be_exact)
        return delivered(self._collector.recorded(result))
