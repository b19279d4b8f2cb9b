"""Running small jobs as requests that share calls, for functions with a `max_batch`."""

import asyncio
import time
import weakref
from collections.abc import Callable, Hashable
from functools import lru_cache, partial

import numpy as np

from bacc_common.data.arrays import Array
from bacc_common.data.batch import batch_of, count_items, total_bytes
from bacc_common.errors import BaccError, LimitError
from bacc_common.job.inputs import JobInput
from bacc_common.job.merged import merge_key
from bacc_common.job.result import AUTO, Result
from bacc_common.scheduling.costs import JITTER
from bacc_common.scheduling.deadline import way_back
from bacc_common.scheduling.explanation import explain_merged
from bacc_common.scheduling.merged_calls import Answer, MergedTask, Request
from bacc_common.scheduling.merging import MergeQueue
from bacc_common.scheduling.sources import Terms
from bacc_common.scheduling.tasks import Task
from bacc_common.wire.frames import Tensors, batch_fields
from bacc_common.wire.params import encode_params
from bacc_master.jobs.engine import ClusterEngine, Sender
from bacc_master.jobs.request import JobRequest
from bacc_master.metrics import Metrics
from bacc_master.workers.connection import Connection
from bacc_master.workers.function_call import FunctionCall
from bacc_master.workers.teams import Team
from bacc_proto.worker_pb2 import Call, WorkRequest

TermsFor = Callable[[JobRequest, Team, Hashable, int], Terms]

_FATES = {"replied": "used", "failed": "failed", "dropped": "left_behind"}


class Merger:
    """Keeps a `MergeQueue` for each kind of request that is in flight."""

    def __init__(self, engine: ClusterEngine, terms_for: TermsFor, metrics: Metrics) -> None:
        self._engine, self._terms_for, self._metrics = engine, terms_for, metrics
        self._queues = weakref.WeakValueDictionary[Hashable, MergeQueue]()

    def queue_for(self, request: JobRequest, team: Team, data: JobInput) -> MergeQueue | None:
        """The queue that a request is to join, or None if it is better off as a job of its own."""
        if request.interim or (form := merge_key(data)) is None:
            return None
        key = team.name, team.version, form, _params_key(request), request.with_lists
        queue = self._queues.get(key)
        if queue is None or queue.is_over:
            terms = self._terms_for(request, team, data.cost_key, data.row_bytes)
            queue = MergeQueue(terms, data.is_numeric, partial(self._record, team.name))
        if not self._suits(queue, request, team, count_items(data.fields)):
            return None
        if self._queues.get(key) is not queue:
            self._queues[key] = queue
            self._engine.open(queue, _sender(request, team, data))
        return queue

    async def run(
        self, request: JobRequest, team: Team, data: JobInput, queue: MergeQueue, received: float
    ) -> Result:
        """Wait in the queue for the request's own result."""
        engine, metrics, options = self._engine, self._metrics, request.options
        rows, queued = count_items(data.fields), time.monotonic()
        future: asyncio.Future[Answer | BaccError] = asyncio.Future()
        ends = _ends(request, rows, queue.terms)
        own = Request(data.fields, rows, options.deadline, ends, partial(_set_result, future))
        try:
            queue.add(own, queued)
        except LimitError:
            metrics.refused.add(1, "predicted")
            raise
        engine.step_soon()
        try:
            answer = await future
        finally:
            if not own.is_over:
                queue.cancel(own)
                engine.step_soon()
        now = time.monotonic()
        if own.started <= now:
            metrics.queue_wait.add(own.started - queued)
        elif isinstance(answer, LimitError):
            metrics.refused.add(1, "expired")
        if isinstance(answer, BaccError):
            raise type(answer)(str(answer))  # a fresh one, which no cycle keeps with this frame
        request.reservation.reserve(total_bytes(answer.values))
        exact, missing, item_errors = _all_exact(rows)
        result = Result(
            values=batch_of(answer.values),
            error_estimate=0.0,
            item_errors=item_errors,
            responded=(0,),
            stop_reason="complete",
            latency=now - request.arrived,
            scheme=AUTO,
            workers=1,
            blocks=1,
            exact=exact,
            missing=missing,
            tolerance_met=None if options.tolerance is None else True,
            worker_names=(answer.worker,),
            function_version=team.version or None,
            explanation=explain_merged(rows, answer.call_rows, answer.repeat),
        )
        stages = {
            "receive": received - request.arrived,
            "arrange": queued - received,
            "collect": now - queued,
        }
        metrics.observe_job(result, stages)
        return result

    def _suits(self, queue: MergeQueue, request: JobRequest, team: Team, rows: int) -> bool:
        """Not if it is too large, if a full call would miss its deadline, or if idle workers
        could share its items.
        """
        cost = queue.terms.model.cost
        if rows > queue.rows:
            return False
        if request.options.deadline:
            left = _ends(request, rows, queue.terms) - time.monotonic()
            if left < cost.at_least(queue.rows) or (rows > 1 and not cost.largest):
                return False
        if rows == 1 or queue.unsent or (cost.has_slope and rows * cost.per_item < JITTER):
            return True
        idle = sum(worker.record.slots - len(worker.record.tasks) for worker in team.workers)
        return idle < 2 or self._engine.dispatcher.waiting > 0

    def _record(self, function: str, task: Task) -> None:
        metrics = self._metrics
        metrics.batch_size.add(task.size, function)
        if worker := self._engine.dispatcher.workers.get(task.worker):
            metrics.shares.add(1, worker.name, _FATES[task.state])
            if task.state == "replied":
                metrics.share_duration.add(task.seconds, worker.name)


def _sender(request: JobRequest, team: Team, data: JobInput) -> Sender:
    """How a queue's tasks are sent. It has only what all of the queue's requests have in common."""
    head = Call(function=team.name, version=team.version, report_running=True, patient=True)
    head.with_lists = request.with_lists or not data.is_numeric
    function = FunctionCall(head, request.options.params, request.typed_params, data.constants)

    def message(task: Task, worker: Connection) -> tuple[WorkRequest, Tensors]:
        assert isinstance(task, MergedTask)
        return function.for_worker(worker, batch_fields("input", task.payload()))

    return Sender(message, None)


def _params_key(request: JobRequest) -> bytes:
    if request.typed_params is not None:
        return request.typed_params.tobytes()
    return encode_params(request.options.params) if request.options.params else b""


def _ends(request: JobRequest, rows: int, terms: Terms) -> float:
    deadline = request.options.deadline
    return request.arrived + (deadline or terms.timeout) - way_back(deadline, rows, terms)


def _set_result(future: asyncio.Future[Answer | BaccError], answer: Answer | BaccError) -> None:
    if not future.done():
        future.set_result(answer)


@lru_cache(maxsize=64)
def _all_exact(rows: int) -> tuple[Array, Array, Array]:
    """The masks and the item errors of such a result, which the master only reads."""
    return np.ones(rows, bool), np.zeros(rows, bool), np.zeros(rows)
