"""The dispatcher, which owns every worker's slots. Nothing else starts a task."""

import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from bacc_common.errors import BaccError, LimitError
from bacc_common.scheduling.admission import last_chance, overloaded, refusal
from bacc_common.scheduling.costs import ROUND_TRIP, CostModel
from bacc_common.scheduling.policy import Offer, Policy
from bacc_common.scheduling.sizing import SLICE_SECONDS
from bacc_common.scheduling.tasks import Outcome, Task
from bacc_common.scheduling.timing import UNSEEN, learn_slowdown
from bacc_common.scheduling.workers import Worker

_SIZE_CLASS = 4  # jobs whose work differs by less than this factor tend to go in order of arrival
_OLDEST_PART = 1 / 3  # of the slot time of jobs that pass the oldest, which is then owed to it
_REPEAT_PART = 0.1  # of tasks, which may be sent again while other jobs wait
_REPEAT_BURST = 10.0
_LINGER = 3  # times its expected time, for which a task that is not needed may keep its slot
_LEAST_LINGER = 0.1  # seconds
LINGER_BYTES = 2**24
"""A larger job's leftover tasks are cancelled at once, because they may hold its memory."""


class Orders(NamedTuple):
    """What the engine has to do after a step."""

    start: list[tuple[Policy, Task]]
    cancel: list[Task]
    wake: list[Policy]
    """The jobs that have stopped, or have something to decode."""
    until: float
    """When to step again if nothing happens."""


@dataclass
class _Entry:
    """A job's place in the queue, and the tasks for which it holds slots."""

    queued: float
    size_class: int
    seconds: float = 0.0
    """The slot time of its rows that wait, as of its latest change."""
    tasks: dict[Task, None] = field(default_factory=dict)


class _Leftover(NamedTuple):
    """A task that nobody needs. A call cannot be interrupted, so it keeps its slot for a while."""

    cancel_at: float
    function: Hashable
    model: CostModel | None
    """What may learn from it."""


class Dispatcher:
    """The queue of jobs and the workers' slots. After any event, `step` says what to do."""

    def __init__(self) -> None:
        self.workers: dict[int, Worker] = {}
        self._numbers = itertools.count()
        self._free: dict[Worker, None] = {}
        """Those with a free slot, the longest idle first."""
        self._queue: dict[Policy, _Entry] = {}
        """The jobs under way, in order of arrival."""
        self._owners: dict[Task, tuple[Worker, Policy | _Leftover]] = {}
        self._leftovers: dict[Task, _Leftover] = {}
        self._cancelled: list[Task] = []
        self._owed = 0.0
        """The slot time that the oldest waiting job is owed."""
        self._repeats = _REPEAT_BURST

    @property
    def waiting(self) -> int:
        """How many jobs wait for a slot."""
        return sum(policy.unsent > 0 for policy in [*self._queue])

    def join(self, worker: Worker) -> None:
        worker.number = next(self._numbers)
        self.workers[worker.number], self._free[worker] = worker, None

    def leave(self, worker: Worker) -> None:
        """It gets no more tasks. Those that it has may still end well."""
        del self.workers[worker.number]
        self._free.pop(worker, None)
        self.review_all()

    def review_all(self) -> None:
        """Have every job look at its workers again."""
        for policy in self._queue:
            policy.review_at = -math.inf

    def submit(self, policy: Policy, now: float) -> None:
        """Put a job in the queue. Raises `LimitError` if it could not be back in time."""
        policy.workers, own = self.workers, _size_class(policy)
        ahead = {p: entry.seconds for p, entry in self._queue.items() if entry.size_class <= own}
        if self._queue and (why := refusal(policy, ahead, now)):
            raise LimitError(why)
        self._queue[policy] = _Entry(now, own, policy.demand().queued)

    def withdraw(self, policy: Policy, now: float) -> None:
        """Forget a job that is over, or that its caller has given up."""
        if entry := self._queue.pop(policy, None):
            policy.close(now)
            self._let_go(policy, entry, now)

    def finish(self, task: Task, outcome: Outcome, now: float) -> None:
        """Take the outcome of a task that has not been cancelled."""
        worker, owner = self._release(task)
        if isinstance(owner, Policy):
            del self._queue[owner].tasks[task]
            if task.state == "running":
                owner.ended(task, outcome, now)
        elif outcome is not None and not isinstance(outcome, BaccError):
            worker.succeeded(owner.function)
            self._learn(task, worker, owner, now - task.started, now)
        elif task.repeat == "retest":
            worker.strikes[owner.function] += 1

    def step(self, now: float) -> Orders:
        wake = [policy for policy in [*self._queue] if policy.review_at <= now]
        for policy in wake:
            self.review(policy, now)
        for task in [task for task, left in self._leftovers.items() if left.cancel_at <= now]:
            self._cancel_leftover(task, now)
        start = self._fill_slots(now) if self._free and self._queue else []
        until = min([policy.review_at for policy in self._queue], default=math.inf)
        until = min([until, *(left.cancel_at for left in self._leftovers.values())])
        cancel, self._cancelled = self._cancelled, []
        return Orders(start, cancel, [policy for policy in wake if _needs_caller(policy)], until)

    def review(self, policy: Policy, now: float) -> None:
        """See whether a job stops, or has waited too long."""
        if not (entry := self._queue.get(policy)):
            return
        is_waiting = not policy.tasks and len(self._queue) > 1
        expiry = last_chance(policy, entry.queued) if is_waiting else math.inf
        if now >= expiry:
            policy.refusal = overloaded(policy, "no worker became free")
        else:
            policy.review(now)
            policy.review_by(expiry)
            entry.size_class = _size_class(policy)
            entry.seconds = policy.demand().queued if policy.unsent else 0.0
        if policy.refusal or policy.is_over:
            self.withdraw(policy, now)
        elif len(entry.tasks) > len(policy.running):
            self._let_go(policy, entry, now)

    def _fill_slots(self, now: float) -> list[tuple[Policy, Task]]:
        """Offer the free slots to small jobs first, but let no job wait for ever."""
        waiting = [policy for policy in self._queue if policy.unsent]
        order = sorted(self._queue, key=lambda policy: self._queue[policy].size_class)
        oldest = next(iter(waiting), None)
        if is_owed := oldest is not None and self._owed >= SLICE_SECONDS:
            order.sort(key=lambda policy: policy is not oldest)
        started, still_waiting = [], len(waiting)
        for policy in order:
            still_waiting -= bool(policy.unsent)
            may_repeat = not still_waiting or self._repeats >= 1
            offer = Offer(self._free, len(order) - 1, still_waiting, may_repeat)
            unsent, tasks = policy.unsent, policy.assign(offer, now)
            self._queue[policy].seconds *= policy.unsent / (unsent or 1)
            for task in tasks:
                self._occupy(policy, task, now)
                started.append((policy, task))
                if task.repeat == "late" and still_waiting:
                    self._repeats = max(self._repeats - 1, -_REPEAT_BURST)
                elif not task.repeat:
                    self._repeats = min(self._repeats + _REPEAT_PART, _REPEAT_BURST)
                if policy is oldest:
                    self._owed -= task.expected * is_owed
                elif oldest and oldest.unsent:
                    self._owed = min(self._owed + _OLDEST_PART * task.expected, 4 * SLICE_SECONDS)
            still_waiting += bool(policy.unsent)
            if not self._free:
                break
        return started

    def _occupy(self, policy: Policy, task: Task, now: float) -> None:
        worker = self.workers[task.worker]
        if not worker.is_free:
            self._free.pop(worker, None)
        if task.repeat == "retest":
            self._leave_over(task, worker, policy, now)
        else:
            self._owners[task], self._queue[policy].tasks[task] = (worker, policy), None

    def _release(self, task: Task) -> tuple[Worker, Policy | _Leftover]:
        worker, owner = self._owners.pop(task)
        self._leftovers.pop(task, None)
        worker.tasks.remove(task)
        if worker.number in self.workers:
            self._free[worker] = None
        return worker, owner

    def _let_go(self, policy: Policy, entry: _Entry, now: float) -> None:
        """Deal with the tasks that a job no longer waits for."""
        is_small = policy.terms.row_bytes * policy.rows <= LINGER_BYTES
        for task in [task for task in entry.tasks if task not in policy.running]:
            del entry.tasks[task]
            if policy.lingers and is_small:
                self._leave_over(task, self._owners[task][0], policy, now)
            else:
                worker, _ = self._release(task)
                if policy.lingers and now > task.late_at:
                    worker.abandoned(task)
                self._cancelled.append(task)

    def _leave_over(self, task: Task, worker: Worker, policy: Policy, now: float) -> None:
        cancel_at = task.started + max(_LINGER * task.expected, _LEAST_LINGER)
        model = policy.terms.model if policy.timing.is_telling(task) else None
        left = _Leftover(max(cancel_at, now), policy.terms.function, model)
        self._owners[task], self._leftovers[task] = (worker, left), left

    def _cancel_leftover(self, task: Task, now: float) -> None:
        left = self._leftovers[task]
        worker, _ = self._release(task)
        worker.abandoned(task)
        self._cancelled.append(task)
        if task.executing:
            self._learn(task, worker, left, UNSEEN * (now - task.started), now)

    def _learn(self, task: Task, worker: Worker, left: _Leftover, took: float, now: float) -> None:
        """Leftovers are how stragglers' times become known."""
        if left.model:
            learn_slowdown(left.model, worker, took, task.expected / task.pace, task.pace, now)


def _size_class(policy: Policy) -> int:
    cost, calls = policy.timing.cost, math.ceil(policy.rows / (policy.terms.max_batch or math.inf))
    seconds = cost.fixed * max(calls, 1) + cost.per_item * policy.rows
    return int(math.log(max(seconds / ROUND_TRIP, 1), _SIZE_CLASS))


def _needs_caller(policy: Policy) -> bool:
    job = policy.job
    has_interim = policy.terms.streams and job.has_news
    return bool(policy.refusal or job.stop_reason or policy.wants_decoding or has_interim)
