"""Dynamic batching: merging small jobs into shared calls, for functions with a `max_batch`."""

import asyncio
import time
import weakref
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from bacc_common.batch.fields import Fields, count_items
from bacc_common.batch.result import AUTO, Result
from bacc_common.errors import BaccError, LimitError, detached
from bacc_common.service.limits import Reservation
from bacc_common.wire.frames import Tensors, batch_fields
from bacc_master.execution.collector import Collector
from bacc_master.execution.request import JobRequest
from bacc_master.jobs.inputs import JobInput
from bacc_master.jobs.item_replies import items_result
from bacc_master.jobs.merged import merge_key
from bacc_master.scheduler.costs import JITTER
from bacc_master.scheduler.deadline import way_back
from bacc_master.scheduler.explanation import explain_merged
from bacc_master.scheduler.merging import MergeQueue
from bacc_master.scheduler.requests import Answer, MergedCall, Request
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.tasks import NOTICE, Task
from bacc_master.workers.connection import Connection
from bacc_master.workers.engine import TaskSender
from bacc_master.workers.function_call import FunctionCall
from bacc_master.workers.version_groups import VersionGroup
from bacc_proto.worker_pb2 import Call, WorkRequest

_RUNNING_AFTER = 0.4 * NOTICE  # seconds; most merged calls are over before they would report


class Merger:
    """Keeps a `MergeQueue` for each kind of request that is in use."""

    def __init__(self, collector: Collector) -> None:
        self.engine, self.metrics, self._spec_for = (
            collector.engine,
            collector.metrics,
            collector.spec,
        )
        self._queues = weakref.WeakValueDictionary[Hashable, MergeQueue]()

    def queue_handle(
        self, request: JobRequest, group: VersionGroup, data: JobInput
    ) -> "QueueHandle | None":
        """Return a handle on a request's merge queue, or None if it cannot share a call."""
        may_merge = group.merges and not request.interim and request.part is None
        if not may_merge or (form := merge_key(data)) is None:
            return None
        key = (
            group.name,
            group.version,
            group.max_batch,
            form,
            None if request.params is None else request.params.tobytes(),
        )
        if (queue := self._queues.get(key)) is None:
            spec = self._spec_for(request, group, data.cost_key, data.row_bytes)
            queue = MergeQueue(spec, data.is_numeric, partial(self._record, group.name))
            self._queues[key] = queue
        return QueueHandle(self, queue, _sender(request, group, queue.spec, data), group, data)

    def _record(self, function: str, task: Task) -> None:
        self.metrics.batch_size.add(task.size, function)
        if worker := self.engine.dispatcher.workers.get(task.worker):
            self.metrics.shares.add(1, worker.name, task.fate)
            if task.state == "replied":
                self.metrics.share_duration.add(task.seconds, worker.name)


class QueueHandle:
    """A reusable way into a merge queue, for requests that differ only in their input's values.

    It keeps no reference to the input.
    """

    def __init__(
        self,
        merger: Merger,
        queue: MergeQueue,
        sender: TaskSender,
        group: VersionGroup,
        data: JobInput,
    ) -> None:
        self._engine, self._metrics, self._queue = merger.engine, merger.metrics, queue
        self._sender, self._group, self._options = sender, group, data.options
        self._rows, deadline = count_items(data.fields), data.options.deadline
        self._seconds = deadline or queue.spec.timeout
        self._margin = way_back(deadline, self._rows, queue.spec) / 2  # as nothing is filled in

    def suits(self, arrived: float) -> bool:
        """Return whether a request is better off in the queue now than as a job of its own.

        A single item always is. A request of several items runs alone if they are too many for a
        call, if a full call would miss their deadline, or if idle workers could share them.
        """
        if (rows := self._rows) == 1:
            return True
        queue, cost = self._queue, self._queue.spec.model.cost
        if rows > (most := queue.call_rows()):
            return False
        left = arrived + self._seconds - self._margin - time.monotonic()
        if self._options.deadline and not 0 < cost.at_least(most) < left:
            return False
        if queue.unsent or (cost.has_slope and rows * cost.per_item < JITTER):
            return True
        idle = sum(worker.record.slots - len(worker.record.tasks) for worker in self._group.workers)
        return idle < 2 or self._engine.dispatcher.waiting > 0

    async def run(self, fields: Fields, arrived: float, reservation: Reservation) -> Answer:
        """Queue a request with these inputs, and wait for its answer."""
        deadline, ends, metrics = self._options.deadline, arrived + self._seconds, self._metrics
        future: asyncio.Future[Answer | BaccError] = self._engine.loop.create_future()
        request = Request(fields, self._rows, deadline, arrived, ends - self._margin, ends, future)
        try:
            self._engine.enqueue(self._queue, self._sender, request)
            outcome = await future
        except LimitError:
            metrics.refused.add(1, "predicted")
            raise
        except asyncio.CancelledError:
            self._queue.cancel(request)
            self._engine.step_soon()
            raise
        if request.started is not None:
            metrics.queue_wait.add(request.started - arrived)
        if isinstance(outcome, BaccError):
            if request.started is None and isinstance(outcome, LimitError):
                metrics.refused.add(1, "expired")
            raise detached(outcome)
        reservation.reserve(outcome.nbytes)
        metrics.duration.add(time.monotonic() - arrived, AUTO)
        return outcome

    def result(self, answer: Answer, arrived: float) -> Result:
        """Convert an answer to the `Result` of a job."""
        return replace(
            items_result(answer.values, np.ones(self._rows, bool)),
            responded=(0,),
            stop_reason="complete",
            latency=time.monotonic() - arrived,
            workers=1,
            blocks=1,
            tolerance_met=None if self._options.tolerance is None else True,
            worker_names=(answer.worker,),
            function_version=self._group.version,
            explanation=explain_merged(self._rows, answer.call_rows, answer.repeat),
        )


def _sender(request: JobRequest, group: VersionGroup, spec: JobSpec, data: JobInput) -> TaskSender:
    """Build the sender of a queue's tasks, from only what all of its requests have in common."""
    head = Call(function=group.name, version=group.version, report_running=True, may_warm_up=True)
    head.running_after = _RUNNING_AFTER
    function = FunctionCall(head, spec, data.info, request.params, data.constants)

    def message(task: Task, worker: Connection) -> tuple[WorkRequest, Tensors]:
        assert isinstance(task.work, MergedCall)
        inputs = batch_fields("input", task.work.payload())
        return function.for_task(task, worker, inputs, running_after=_running_after(task))

    return TaskSender(message, None)


def _running_after(task: Task) -> float:
    """Return the seconds after which a worker is to report that a task's call has begun.

    A report costs the worker a message, and of a first try it is needed only once that is late.
    0 stands for `_RUNNING_AFTER`.
    """
    patience = 0.0 if task.repeat else min(task.late_at - task.started, 2 * task.expected)
    return patience if patience > _RUNNING_AFTER else 0.0
