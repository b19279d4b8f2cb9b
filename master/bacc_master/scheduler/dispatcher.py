"""The dispatcher, which owns every worker's slots. Nothing else starts a task."""

import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from bacc_common.errors import BaccError
from bacc_master.scheduler.admission import excess_wait, last_chance, overloaded, trusted_demand
from bacc_master.scheduler.costs import ROUND_TRIP, CostModel
from bacc_master.scheduler.merging import MergeQueue
from bacc_master.scheduler.requests import Request
from bacc_master.scheduler.sizing import SLICE_SECONDS
from bacc_master.scheduler.sources import JobSource, Offer, TaskSource
from bacc_master.scheduler.tasks import Outcome, Task
from bacc_master.scheduler.timing import UNSEEN, learn_slowdown
from bacc_master.scheduler.workers import Worker

_SIZE_CLASS = 4  # jobs whose work differs by less than this factor tend to go in order of arrival
_ENDLESS = 100  # a size class that no job reaches
_OLDEST_PART = 1 / 3  # of the slot time of jobs that pass the oldest, which is then owed to it
_REPEAT_PART = 0.1  # of tasks, which may be sent again while other jobs wait
_REPEAT_BURST = 10.0
_LINGER = 3  # times its expected time, for which a task that is not needed may keep its slot
_LEAST_LINGER = 0.1  # seconds
LINGER_BYTES = 2**24
"""The input size above which a job's leftover tasks are cancelled at once, to free its memory."""


class Orders(NamedTuple):
    """The actions that the engine must carry out after a step of the dispatcher."""

    start: list[tuple[TaskSource, Task]]
    cancel: list[Task]
    wake: list[TaskSource]
    """The jobs that have stopped, or have something to decode."""
    until: float
    """When to step again if no event comes first."""


@dataclass
class _Entry:
    """A job's place in the queue, and the tasks for which it holds slots."""

    queued: float
    size_class: int
    seconds: float = 0.0
    """The slot time that the job's unsent rows need, as of the job's latest change."""
    tasks: dict[Task, None] = field(default_factory=dict)
    stranded_since: float = math.inf


class _Leftover(NamedTuple):
    """A task whose result nobody needs.

    A function call cannot be interrupted, so the task keeps its slot until `cancel_at`.
    """

    cancel_at: float
    function: Hashable
    model: CostModel | None
    """The cost model that should learn from the task's time, if any."""


class Dispatcher:
    """The scheduler's core, which holds the queue of jobs and the workers' slots.

    After any event, `step` returns what the engine should do.
    """

    def __init__(self) -> None:
        self.workers: dict[int, Worker] = {}
        self.is_saturated = False
        """Whether the master's process has no CPU time to spare. The engine sets it."""
        self._numbers = itertools.count()
        self._free: dict[Worker, None] = {}
        """The workers with a free slot, the longest idle first."""
        self._queue: dict[TaskSource, _Entry] = {}
        """The jobs under way, in order of arrival."""
        self._owners: dict[Task, tuple[Worker, TaskSource | _Leftover]] = {}
        self._leftovers: dict[Task, _Leftover] = {}
        self._cancelled: list[Task] = []
        self._owed = 0.0
        """The slot time owed to the oldest waiting job, because other jobs have overtaken it."""
        self._repeats = _REPEAT_BURST

    @property
    def waiting(self) -> int:
        """How many jobs wait for a slot."""
        return sum(source.waiting for source in [*self._queue])

    def join(self, worker: Worker) -> None:
        worker.number = next(self._numbers)
        self.workers[worker.number], self._free[worker] = worker, None

    def leave(self, worker: Worker) -> None:
        """Remove a worker. It gets no more tasks, but its running tasks may still succeed."""
        del self.workers[worker.number]
        self._free.pop(worker, None)
        self.review_all()

    def review_all(self) -> None:
        """Have every job reviewed at the next step, because the workers have changed."""
        for source in self._queue:
            source.review_at = -math.inf

    def submit(self, job: JobSource, now: float) -> None:
        """Put a job in the queue. Raises `LimitError` if it is predicted not to finish in time."""
        job.tries.workers, own = self.workers, _size_class(job)
        ahead = {s: entry.seconds for s, entry in self._queue.items() if entry.size_class <= own}
        if self._queue and (
            wait := excess_wait(job, trusted_demand(job, now), ahead, job.ends, now)
        ):
            raise overloaded(job.deadline, wait)
        self._queue[job] = _Entry(now, own, job.demand().queued)

    def submit_request(self, queue: MergeQueue, request: Request, now: float) -> bool:
        """Put a request in its merge queue, and return whether that calls for a step.

        Raises `LimitError` if it is predicted not to finish in time. Merge queues take turns, so
        only the full calls in its own queue are ahead of it.
        """
        if queue.is_over:
            queue.tries.workers, queue.is_over, queue.rows = self.workers, False, queue.call_rows()
            self._queue[queue] = _Entry(now, _size_class(queue))
        elif calls := queue.unsent // queue.rows:
            own = trusted_demand(queue, now)._replace(queued=0.0)
            if wait := excess_wait(queue, own, {queue: calls * own.task}, request.aim, now):
                raise overloaded(request.deadline, wait)
        return queue.add(request, now)

    def withdraw(self, source: TaskSource, now: float) -> None:
        """Remove a job that is over or that its caller has cancelled, and release its tasks."""
        if entry := self._queue.pop(source, None):
            source.close(now)
            self._let_go(source, entry, now)

    def finish(self, task: Task, outcome: Outcome, now: float) -> None:
        """Record a task's outcome and free its slot.

        The engine must not call this for a task that a step has ordered it to cancel.
        """
        if task not in self._owners:  # its job let go of it since the last step
            self._cancelled.remove(task)
            return
        worker, owner = self._release(task)
        if isinstance(owner, TaskSource):
            del (entry := self._queue[owner]).tasks[task]
            if task.state == "running":
                owner.ended(task, outcome, now)
            if task.state == "replied":
                entry.stranded_since = math.inf
        elif outcome is not None and not isinstance(outcome, BaccError):
            worker.succeeded(owner.function)
            self._learn(task, worker, owner, now - task.started, now)
        elif task.repeat == "retest":
            worker.strikes[owner.function] += 1

    def step(self, now: float) -> Orders:
        wake = [source for source in [*self._queue] if source.review_at <= now]
        for source in wake:
            self.review(source, now)
        for task in [task for task, left in self._leftovers.items() if left.cancel_at <= now]:
            self._cancel_leftover(task, now)
        offered = self._queue if self._free else wake
        start = self._fill_slots(now) if self._free and self._queue else []
        for source in offered:
            if source.retries:
                source.review_by(source.tries.next_change(now))
        until = min([source.review_at for source in self._queue], default=math.inf)
        until = min([until, *(left.cancel_at for left in self._leftovers.values())])
        cancel, self._cancelled = self._cancelled, []
        return Orders(start, cancel, [source for source in wake if source.needs_caller], until)

    def review(self, source: TaskSource, now: float) -> None:
        """Check whether a job should stop, or has waited so long that it must be refused."""
        if not (entry := self._queue.get(source)):
            return
        source.review_at = math.inf
        if isinstance(source, JobSource) and not source.tasks and len(self._queue) > 1:
            source.review_by(last_chance(trusted_demand(source, now), entry.queued, source.ends))
            if now >= source.review_at:
                source.refusal = overloaded(source.deadline)
                self.withdraw(source, now)
                return
        source.tries.give_up_slow(now)
        source.is_stranded = bool(source.unsent) and self._is_stranded(source, entry, now)
        source.review(now)
        if source.is_over:
            self.withdraw(source, now)
            return
        entry.size_class = _size_class(source)
        entry.seconds = source.demand().queued if source.unsent else 0.0
        if len(entry.tasks) > len(source.tries.running):
            self._let_go(source, entry, now)

    def _is_stranded(self, source: TaskSource, entry: _Entry, now: float) -> bool:
        """Return whether a source has run out of workers for its unsent rows.

        That is so if it has failed on every worker, or if none could be reached for `rejoin`
        seconds.
        """
        unreachable, barred = source.tries.unreachable, source.barred()
        able = [number for number, worker in self.workers.items() if source.may_use(worker)]
        if any(number not in unreachable and number not in barred for number in able):
            entry.stranded_since = math.inf
            return False
        entry.stranded_since = min(entry.stranded_since, now)
        give_up = min(entry.stranded_since + source.spec.rejoin, source.ends)
        if any(number in barred or unreachable[number] == math.inf for number in able):
            give_up = now
        if now < give_up:
            source.review_by(give_up)
        return now >= give_up and not source.tries.running

    def _fill_slots(self, now: float) -> list[tuple[TaskSource, Task]]:
        """Offer the free slots to the jobs, small jobs first, without starving the oldest job."""
        waiting = [source for source in self._queue if source.unsent]
        order = sorted(self._queue, key=lambda source: self._queue[source].size_class)
        oldest = next(iter(waiting), None)
        if is_owed := oldest is not None and self._owed >= SLICE_SECONDS:
            order.sort(key=lambda source: source is not oldest)
        started, still_waiting = [], len(waiting)
        for source in order:
            still_waiting -= bool(source.unsent)
            is_queue = isinstance(source, MergeQueue)
            is_loaded = bool(still_waiting or (is_queue and source.unsent))
            source.tries.note_load(is_loaded, is_alone=len(order) == 1)
            may_repeat = not is_loaded or self._repeats >= 1
            offer = Offer(self._free, len(order) - 1, still_waiting, may_repeat, self.is_saturated)
            unsent, tasks = source.unsent, source.assign(offer, now)
            self._queue[source].seconds *= source.unsent / (unsent or 1)
            for task in tasks:
                self._occupy(source, task, now)
                started.append((source, task))
                if task.repeat == "late" and is_loaded:
                    self._repeats = max(self._repeats - 1, -_REPEAT_BURST)
                elif not task.repeat:
                    self._repeats = min(self._repeats + _REPEAT_PART, _REPEAT_BURST)
                if source is oldest:
                    self._owed -= task.expected * is_owed
                elif oldest and oldest.unsent:
                    self._owed = min(self._owed + _OLDEST_PART * task.expected, 4 * SLICE_SECONDS)
            if tasks and is_queue:  # which has no end, and so goes to the back after its turn
                self._queue[source] = self._queue.pop(source)
                source.tries.note_load(bool(still_waiting or source.unsent), is_alone=False)
            still_waiting += bool(source.unsent)
            if not self._free:
                break
        return started

    def _occupy(self, source: TaskSource, task: Task, now: float) -> None:
        worker = self.workers[task.worker]
        if not worker.is_free:
            self._free.pop(worker, None)
        if task.repeat == "retest":
            self._leave_over(task, worker, source, now)
        else:
            self._owners[task], self._queue[source].tasks[task] = (worker, source), None

    def _release(self, task: Task) -> tuple[Worker, TaskSource | _Leftover]:
        worker, owner = self._owners.pop(task)
        self._leftovers.pop(task, None)
        worker.tasks.remove(task)
        if worker.number in self.workers:
            self._free[worker] = None
        return worker, owner

    def _let_go(self, source: TaskSource, entry: _Entry, now: float) -> None:
        """Cancel the tasks that a job has stopped waiting for, or let them run on as leftovers."""
        is_small = source.spec.row_bytes * source.rows <= LINGER_BYTES
        for task in [task for task in entry.tasks if task not in source.tries.running]:
            del entry.tasks[task]
            if source.lingers and is_small:
                self._leave_over(task, self._owners[task][0], source, now)
            else:
                worker, _ = self._release(task)
                if source.lingers and now > task.late_at:
                    worker.abandoned(task)
                self._cancelled.append(task)

    def _leave_over(self, task: Task, worker: Worker, source: TaskSource, now: float) -> None:
        cancel_at = task.started + max(_LINGER * task.expected, _LEAST_LINGER)
        model = source.spec.model if source.tries.timing.is_telling(task) else None
        left = _Leftover(max(cancel_at, now), source.spec.function, model)
        self._owners[task], self._leftovers[task] = (worker, left), left

    def _cancel_leftover(self, task: Task, now: float) -> None:
        left = self._leftovers[task]
        worker, _ = self._release(task)
        worker.abandoned(task)
        self._cancelled.append(task)
        if task.executing:
            self._learn(task, worker, left, UNSEEN * (now - task.started), now)

    def _learn(self, task: Task, worker: Worker, left: _Leftover, took: float, now: float) -> None:
        """Learn from a leftover task's time, which is how stragglers' times become known."""
        if left.model:
            learn_slowdown(left.model, worker, took, task.expected / task.pace, task.pace, now)


def _size_class(source: TaskSource) -> int:
    if source.spec.is_part:
        return _ENDLESS
    cost = source.tries.timing.cost
    calls = math.ceil(source.rows / (source.spec.max_batch or math.inf))
    seconds = cost.fixed * max(calls, 1) + cost.per_item * source.rows
    if isinstance(source, MergeQueue) and seconds <= SLICE_SECONDS:  # these simply take turns
        return 0
    return int(math.log(max(seconds / ROUND_TRIP, 1), _SIZE_CLASS))
