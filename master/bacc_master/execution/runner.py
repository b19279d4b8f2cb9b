"""Running one job on the cluster: choosing its workers and its policy, and making its tasks."""

import asyncio
import math
import time
from collections.abc import Awaitable, Collection, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bacc_common.batch.fields import Batch, batch_of, fields_of
from bacc_common.batch.result import AUTO, Result
from bacc_common.codes.options import Options
from bacc_common.errors import (
    DependentItemsError,
    InputError,
)
from bacc_common.service.limits import Usage
from bacc_common.wire import datasets
from bacc_common.wire.frames import Tensors, batch_fields
from bacc_common.wire.params import decode_params
from bacc_master.datasets.cache import Cache
from bacc_master.datasets.coding import coding_of, without_removed
from bacc_master.datasets.placement import decodable, uncoded
from bacc_master.datasets.queries import Query, in_time, insists, run_query, share_errors
from bacc_master.datasets.search import Searches
from bacc_master.datasets.snapshots import Snapshot
from bacc_master.execution.encoding import ShareEncoder
from bacc_master.execution.merger import Merger
from bacc_master.execution.records import run_recorded
from bacc_master.execution.request import JobRequest
from bacc_master.jobs.cutting import check_for, needs_check, run_checked
from bacc_master.jobs.inputs import Inputs
from bacc_master.jobs.items import Items
from bacc_master.jobs.job import Job
from bacc_master.jobs.list_results import only_arrays
from bacc_master.jobs.neighbours import NeighbourCheck, Verdicts, check_key
from bacc_master.jobs.replies import Decoder
from bacc_master.jobs.share_replies import CodedReplies
from bacc_master.jobs.whole import WholeRequest
from bacc_master.metrics import Metrics
from bacc_master.scheduler.costs import CostModels
from bacc_master.scheduler.policy import Policy
from bacc_master.scheduler.presets import policy_for, prepare
from bacc_master.scheduler.shares import SharePolicy
from bacc_master.scheduler.sizing import part_rows
from bacc_master.scheduler.sources import JobSpec
from bacc_master.scheduler.tasks import Task
from bacc_master.workers.connection import Connection
from bacc_master.workers.engine import ClusterEngine, TaskSender
from bacc_master.workers.function_call import FunctionCall
from bacc_master.workers.registry import Registry
from bacc_master.workers.version_groups import VersionGroup
from bacc_proto.dataset_pb2 import DatasetInfo, DatasetReference
from bacc_proto.worker_pb2 import Call, WorkRequest

_REJOIN = 10.0  # seconds that an uncoded job waits for a new worker once it has none


class Jobs:
    """Runs a master's jobs, whether on a batch from the client or on a dataset."""

    def __init__(
        self,
        engine: ClusterEngine,
        registry: Registry,
        cache: Cache,
        usage: Usage,
        metrics: Metrics,
    ) -> None:
        self._engine, self._registry, self._cache = engine, registry, cache
        self._limits, self._metrics = usage.limits, metrics
        self._models, self._verdicts = CostModels(), Verdicts()
        self._merger = Merger(engine, self._spec, metrics)
        self._searches = Searches(engine, usage, metrics)

    async def run(self, request: JobRequest) -> Result:
        received, wanted = time.monotonic(), request.x
        if not isinstance(wanted, DatasetReference):
            return await self._on_batch(request, wanted, received)
        request.reservation.go_alone()
        ends = request.arrived + min(request.options.deadline or math.inf, self._limits.job_timeout)
        query = Query(partial(self._searches.run, ends), (decodable, decodable))
        if not request.search:
            query = await self._function_query(request, wanted, ends)
        return await run_query(self._cache, wanted.name, request, query, ends)

    async def _on_batch(self, request: JobRequest, x: Batch, received: float) -> Result:
        name, part = request.function, request.part
        group = self._registry.group(name, part.function_version if part else "")
        options, count = group.fit(request.options), len(group.workers)
        is_fixed = options.scheme_for_numbers != AUTO
        small = request.is_small(max(count, options.blocks or 0) if is_fixed else 0)
        data, check = await request.compute(
            partial(self._prepare, request, x, options, group), small
        )
        queue_handle = self._merger.queue_handle(request, group, data)
        if queue_handle and queue_handle.suits(request.arrived):
            given = fields_of(x).items()
            if all(data.fields.get(name) is column for name, column in given):
                request.queue_handle = queue_handle
            answer = await queue_handle.run(data.fields, request.arrived, request.reservation)
            return queue_handle.result(answer, request.arrived)
        request.reservation.go_alone()

        async def run(own: Items | Inputs) -> Result:
            if own is data:
                return await self._on_input(request, group, data, received, small)
            aside = replace(request, interim=None, part=None)
            return await self._on_input(aside, group, own, time.monotonic(), small)

        return self._recorded(await run_checked(data, check, run, is_part=part is not None))

    def _prepare(
        self, request: JobRequest, x: Batch, options: Options, group: VersionGroup
    ) -> tuple[Items | Inputs, NeighbourCheck | None]:
        """Prepare a job's input, and its check on neighbours if it needs one, in any thread."""
        affine, tensors = group.name in group.workers[0].affine, request.tensor_types
        data = prepare(
            x, len(group.workers), options, group.rules, affine=affine, tensor_types=tensors
        )
        if request.part:
            if type(data) is not Items:
                raise InputError("a part of a map needs the scheme auto, and items that may be cut")
            data.become_part()
        if not needs_check(data, group.rules):
            return data, None
        return data, check_for(data, (group.name, group.version), _params(request), self._verdicts)

    async def _on_input(
        self,
        request: JobRequest,
        group: VersionGroup,
        data: Items | Inputs,
        received: float,
        small: bool,
    ) -> Result:
        spec = self._spec(request, group, data.cost_key, data.row_bytes)
        policy = policy_for(data, spec, [w.record for w in group.workers], shared=True)
        head = Call(
            function=group.name, version=group.version, report_running=True, may_warm_up=True
        )
        encoder = None
        if isinstance(data, Inputs):
            head.report_running, head.may_warm_up = data.scheme.hedges, False
            encoder = ShareEncoder(data)
        function = FunctionCall(head, data.info, request.params, data.constants)

        def message(task: Task, worker: Connection) -> tuple[WorkRequest, Tensors]:
            if not isinstance(data, WholeRequest):
                self._metrics.batch_size.add(
                    min(task.size, group.max_batch or task.size), group.name
                )
            payload = (encoder or data).payload(task.work)
            return function.for_inputs(batch_fields("input", payload), data.task_info().check)

        sender = TaskSender(message, request.reservation)
        result = await self._collect(request, group, policy, sender, received, small, encoder)
        if request.part:
            slots = sum(worker.record.slots for worker in group.workers)
            request.next_part_items = part_rows(spec, slots)
        return result

    async def _function_query(
        self, request: JobRequest, wanted: DatasetReference, ends: float
    ) -> Query:
        """Describe a job on a dataset, for the workers with one version of its function."""
        while self._registry.is_gathering and not self._registry.offers(request.function):
            await asyncio.sleep(0.02)
        group, options = self._registry.group(request.function), request.options
        if group.rules.whole:
            raise InputError(
                f"{group.name} needs each request whole, as with split=False, and no worker holds "
                f"the whole of {wanted.name}"
            )
        is_affine = options.degree == 1 or group.name in group.workers[0].affine

        def first_need(info: DatasetInfo, shares: Collection[int]) -> bool:
            need = uncoded if insists(options, info) and not is_affine else decodable
            return need(info, shares)

        def attempt(own: JobRequest, data: Snapshot) -> Awaitable[Result]:
            return self._on_dataset(own, wanted, group, data, insists(options, data.info), ends)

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
        ends: float,
    ) -> Result:
        info, holders, options, began = data.info, data.holders, request.options, time.monotonic()
        if wanted.id not in ("", info.id):
            raise InputError(f"the dataset {info.name} has been replaced since it was opened")
        if wanted.id and (wanted.edition != info.edition or wanted.stamp not in (0, info.stamp)):
            raise InputError(f"the dataset {info.name} has been edited since it was opened")
        forms, inputs = datasets.share_forms(info), datasets.inputs_of(info).items()
        nothing = {name: np.empty((0, *forms[own][1][1:]), forms[own][0]) for name, own in inputs}
        if not data.version.count:
            x = batch_of(nothing)
            plain = replace(request, x=x, options=Options(deadline=options.deadline))
            return await self._on_batch(plain, x, began)
        affine = group.name in group.workers[0].affine
        coding = await in_time(coding_of(data, options, wanted.transposed, affine), ends)
        spec = self._spec(request, group, (info.layout, wanted.transposed), 1)
        check = None
        if must_be_exact and not (group.rules.independent or coding.scheme.options.degree):
            key = (group.name, group.version), check_key(nothing, _params(request))
            check = NeighbourCheck(self._verdicts, key, coding.count)
        policy = SharePolicy(
            Job(CodedReplies(coding, options.robust), options, check=check),
            replace(spec, insists=must_be_exact),
            [holders[s].record if s in holders else None for s in range(info.shares)],
            sliced=True,
        )
        head = Call(function=group.name, version=group.version)
        function = FunctionCall(head, coding.info, request.params)

        def message(task: Task, worker: Connection) -> tuple[WorkRequest, Tensors]:
            assert task.work.share is not None
            share = data.reference(task.work.share, wanted.transposed)
            is_whole = task.size == coding.grouping.groups
            return function.for_share(task.work, is_whole, share, check.request if check else "")

        def delivered(result: Result) -> Result:
            return without_removed(only_arrays(result, "return arrays"), data.version)

        if offer := request.interim:
            request = replace(request, interim=lambda own: offer(delivered(own)))
        sender, small = TaskSender(message, request.reservation), request.is_small(info.shares)
        answered: Collection[int] = ()
        try:
            result = await self._collect(request, group, policy, sender, began, small)
            answered = result.responded
        except DependentItemsError:
            raise InputError(
                f"the results of {group.name} depend on the other items of their call, and no "
                f"worker holds the whole of {info.name}; use split=True if that does no harm"
            ) from None
        finally:
            data.note_errors(share_errors(policy), answered, must_be_exact)
        return delivered(self._recorded(result))

    def _spec(self, request: JobRequest, group: VersionGroup, data: Hashable, size: int) -> JobSpec:
        """Build the scheduling `JobSpec` of a job.

        `data` identifies the kind of items for the cost model, and `size` is one item's bytes on
        the way to a worker.
        """
        function = request.function, group.version
        return JobSpec(
            self._models[function, data],
            function,
            request.arrived,
            self._limits.job_timeout,
            row_bytes=size,
            max_batch=group.max_batch,
            streams=request.interim is not None,
            rejoin=_REJOIN,
            is_part=request.part is not None,
        )

    async def _collect(
        self,
        request: JobRequest,
        group: VersionGroup,
        policy: Policy,
        sender: TaskSender,
        received: float,
        small: bool,
        encoder: ShareEncoder | None = None,
    ) -> Result:
        metrics, sent, decoding = self._metrics, time.monotonic(), 0.0

        async def decode(decoder: Decoder) -> Result:
            nonlocal decoding
            if not decoding:
                request.reservation.reserve(policy.job.item_bytes * policy.job.replies.count)
            began = time.monotonic()
            result = await request.compute(decoder, small)
            decoding += time.monotonic() - began
            return result

        def signed(result: Result) -> Result:
            return replace(
                result,
                latency=time.monotonic() - request.arrived,
                worker_names=tuple(w.name if w else "" for w in policy.result_workers()),
                function_version=group.version,
            )

        offer = request.interim
        interim = offer and (lambda result: offer(signed(result)))
        result = signed(await run_recorded(self._engine, metrics, policy, sender, decode, interim))
        if result.failures:
            request.failures[:] = policy.failures().values()
        encoding = encoder.seconds if encoder else 0.0
        stages = {
            "receive": received - request.arrived,
            "arrange": sent - received,
            "encode": encoding,
            "collect": max(time.monotonic() - sent - encoding - decoding, 0),
            "decode": decoding,
        }
        for stage, seconds in stages.items():
            metrics.stages.add(seconds, stage)
        return result

    def _recorded(self, result: Result) -> Result:
        self._metrics.duration.add(result.latency, result.scheme)
        self._metrics.replies.add(len(result.responded))
        self._metrics.observe_errors(result)
        return result


def _params(request: JobRequest) -> dict[str, Any]:
    return {} if request.params is None else decode_params(request.params.tobytes())
