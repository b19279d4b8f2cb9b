"""Running a job on a client's batch: choosing its workers and its policy, and making its tasks."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from bacc_common.batch.fields import Fields
from bacc_common.batch.result import AUTO, Result
from bacc_common.codes.options import Options
from bacc_common.errors import InputError
from bacc_common.wire.frames import Tensors, batch_fields
from bacc_master.execution.collector import Collector
from bacc_master.execution.encoding import ShareEncoder
from bacc_master.execution.merger import Merger, QueueHandle
from bacc_master.execution.request import JobRequest
from bacc_master.jobs.cutting import check_for, needs_check, run_checked
from bacc_master.jobs.inputs import Inputs
from bacc_master.jobs.items import Items
from bacc_master.jobs.neighbours import NeighbourCheck
from bacc_master.jobs.preparing import prepare
from bacc_master.jobs.whole import WholeRequest
from bacc_master.scheduler.presets import policy_for
from bacc_master.scheduler.sizing import part_rows
from bacc_master.scheduler.tasks import Task
from bacc_master.workers.connection import Connection
from bacc_master.workers.engine import TaskSender
from bacc_master.workers.function_call import FunctionCall
from bacc_master.workers.registry import Registry
from bacc_master.workers.version_groups import VersionGroup
from bacc_proto.dataset_pb2 import DatasetReference
from bacc_proto.worker_pb2 import Call, WorkRequest


class Jobs:
    """Runs a master's jobs on batches, each by itself or merged with others."""

    def __init__(self, collector: Collector, registry: Registry) -> None:
        self._collector, self._registry, self._merger = collector, registry, Merger(collector)

    async def run(
        self, request: JobRequest, merged: Callable[[QueueHandle], None] = lambda handle: None
    ) -> Result:
        """Run a job. If it is merged with its input as it came, `merged` is given the handle."""
        received, name, x, part = time.monotonic(), request.function, request.x, request.part
        assert not isinstance(x, DatasetReference)
        group = self._registry.group(name, part.function_version if part else "")
        options, count = group.fit(request.options), len(group.workers)
        is_fixed = options.scheme_for_numbers != AUTO
        small = request.is_small(max(count, options.blocks or 0) if is_fixed else 0)
        data, check = await request.compute(
            partial(self._prepare, request, x, options, group), small
        )
        queue_handle = self._merger.queue_handle(request, group, data)
        if queue_handle and queue_handle.suits(request.arrived):
            if all(data.fields.get(name) is column for name, column in x.items()):
                merged(queue_handle)
            answer = await queue_handle.run(data.fields, request.arrived, request.reservation)
            return queue_handle.result(answer, request.arrived)
        request.reservation.count_as_unmerged()

        async def run(own: Items | Inputs) -> Result:
            if own is data:
                return await self._on_input(request, group, data, received, small)
            aside = replace(request, interim=None, part=None)
            return await self._on_input(aside, group, own, time.monotonic(), small)

        return self._collector.recorded(
            await run_checked(data, check, run, is_part=part is not None)
        )

    def _prepare(
        self, request: JobRequest, x: Fields, options: Options, group: VersionGroup
    ) -> tuple[Items | Inputs, NeighbourCheck | None]:
        """Prepare a job's input, and its check on neighbours if it needs one, in any thread."""
        affine, tensors = group.is_affine, request.tensor_types
        data = prepare(
            x, len(group.workers), options, group.rules, affine=affine, tensor_types=tensors
        )
        if request.part:
            if type(data) is not Items:
                raise InputError("a part of a map needs the scheme auto, and items that may be cut")
            data.become_part()
        if not needs_check(data, group.rules):
            return data, None
        return data, check_for(
            data, (group.name, group.version), request.keywords, self._collector.verdicts
        )

    async def _on_input(
        self,
        request: JobRequest,
        group: VersionGroup,
        data: Items | Inputs,
        received: float,
        small: bool,
    ) -> Result:
        spec = self._collector.spec(request, group, data.cost_key, data.row_bytes)
        policy = policy_for(data, spec, [w.record for w in group.workers], shared=True)
        head = Call(
            function=group.name, version=group.version, report_running=True, may_warm_up=True
        )
        encoder = None
        if isinstance(data, Inputs):
            head.report_running, head.may_warm_up = data.scheme.hedges, False
            encoder = ShareEncoder(data)
        function = FunctionCall(head, spec, data.info, request.params, data.constants)

        def message(task: Task, worker: Connection) -> tuple[WorkRequest, Tensors]:
            if not isinstance(data, WholeRequest):
                self._collector.metrics.batch_size.add(
                    min(task.size, group.max_batch or task.size), group.name
                )
            payload = (encoder or data).payload(task.work)
            inputs = batch_fields("input", payload)
            return function.for_task(task, worker, inputs, check=data.task_info().check)

        sender = TaskSender(message, request.reservation)
        result = await self._collector.collect(
            request, group, policy, sender, received, small, encoder
        )
        if request.part:
            slots = sum(worker.record.slots for worker in group.workers)
            request.next_part_items = part_rows(spec, slots)
        return result
