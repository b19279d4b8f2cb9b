"""The engine that runs the dispatcher's tasks on the cluster's workers."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from contextvars import Context
from typing import NamedTuple

from bacc_common.batch.fields import Fields
from bacc_common.errors import OUT_OF_MEMORY, BaccError, LimitError, UnavailableError, detached
from bacc_common.service.limits import Reservation, Usage
from bacc_common.wire.frames import Tensors
from bacc_master.metrics import Metrics
from bacc_master.reservations import admit_reply
from bacc_master.scheduler.dispatcher import LINGER_BYTES
from bacc_master.scheduler.engine import Engine
from bacc_master.scheduler.merging import MergeQueue
from bacc_master.scheduler.sources import JobSource
from bacc_master.scheduler.tasks import Outcome, Task
from bacc_master.workers.connection import Connection
from bacc_proto.worker_pb2 import WorkRequest

_RESOLUTION = 0.001  # seconds, of the event loop's timers
_LOAD_WINDOW = 0.02  # seconds
_SATURATED = 0.8  # of one core, which is all that an event loop can use


class TaskSender(NamedTuple):
    """What the engine needs to send one job's tasks: a message builder and a memory reservation."""

    message: Callable[[Task, Connection], tuple[WorkRequest, Tensors]]
    reservation: Reservation | None
    """The reservation that replies count against. With None, a reply counts only as it arrives."""


class ClusterEngine(Engine[TaskSender]):
    """A master's engine, which sends tasks to real workers and reads the monotonic clock."""

    def __init__(self, metrics: Metrics, usage: Usage) -> None:
        super().__init__()
        self._usage = usage
        self._metrics, self.loop = metrics, asyncio.get_running_loop()
        self._context = Context()  # an empty one, because a job's would keep its memory
        self._connections: dict[int, Connection] = {}
        self._in_flight: dict[Task, asyncio.Task[None]] = {}
        self._waiters: dict[JobSource, asyncio.Future[None]] = {}
        self._will_step = False
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_at = math.inf
        self._load_sample = self.now(), time.process_time()
        workers = self.dispatcher.workers
        metrics.queued_jobs.set_function(lambda: self.dispatcher.waiting)
        metrics.set_aside.set_function(lambda: sum(w.is_set_aside for w in [*workers.values()]))

    def join(self, connection: Connection) -> None:
        self.dispatcher.join(connection.record)
        self._connections[connection.record.number] = connection
        self.step_soon()

    def leave(self, connection: Connection) -> None:
        self.dispatcher.leave(connection.record)
        del self._connections[connection.record.number]
        self.step_soon()

    def revise(self) -> None:
        """Have the dispatcher review its jobs, because a worker's record has changed."""
        self.dispatcher.review_all()
        self.step_soon()

    def now(self) -> float:
        return time.monotonic()

    def step_soon(self) -> None:
        if not self._will_step:
            self._will_step = True
            self.loop.call_soon(self._take_step, context=self._context)

    def _take_step(self) -> None:
        self._will_step = False
        self._measure_load()
        if (until := self._step()) < self._alarm_at:
            if self._alarm:
                self._alarm.cancel()
            delay, self._alarm_at = max(until - self.now(), _RESOLUTION), until
            self._alarm = self.loop.call_later(delay, self._ring, context=self._context)

    def _measure_load(self) -> None:
        now, (since, used) = self.now(), self._load_sample
        if now > since + _LOAD_WINDOW:
            self._load_sample = now, time.process_time()
            self.dispatcher.is_saturated = self._load_sample[1] - used > _SATURATED * (now - since)

    def _ring(self) -> None:
        self._alarm, self._alarm_at = None, math.inf
        self.step_soon()

    def _wait(self, job: JobSource) -> Awaitable[None]:
        waiter = self._waiters[job] = self.loop.create_future()
        return waiter

    def _wake(self, job: JobSource) -> None:
        if (waiter := self._waiters.pop(job, None)) and not waiter.done():
            waiter.set_result(None)

    def _deliver(self, queue: MergeQueue) -> None:
        self.loop.call_soon(queue.deliver, context=self._context)

    def _start(self, task: Task, call: TaskSender) -> None:
        if task.repeat:
            self._metrics.repeats.add(1, task.repeat)
        running = self._run(task, call, self._connections[task.worker])
        self._in_flight[task] = self.loop.create_task(running)

    def _cancel(self, task: Task) -> None:
        self._in_flight.pop(task).cancel()

    async def _run(self, task: Task, sender: TaskSender, worker: Connection) -> None:
        """Send a task to its worker, and report the outcome to the dispatcher.

        Once the task is sent, this keeps no reference to the job's input, since it may outlive the
        job.
        """
        own = Reservation(self._usage)
        reservation = sender.reservation or own

        def admit(head: object, size: int) -> None:
            if task.state == "running":
                admit_reply(reservation, size)
            elif size > LINGER_BYTES:
                raise LimitError("nobody waits for this reply")

        def executing() -> None:
            task.executing = True

        outcome: Outcome = UnavailableError("the call to the worker was cut off")
        try:
            reply: Awaitable[Fields] = worker.work(*sender.message(task, worker), admit, executing)
            del sender
            outcome = await reply
        except BaccError as error:
            outcome = detached(error)
        except MemoryError:
            outcome = LimitError(f"the master is {OUT_OF_MEMORY}")
        finally:
            own.release()
            if self._in_flight.pop(task, None):
                self._finish(task, outcome)
