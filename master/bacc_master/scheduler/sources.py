"""Task sources, to which the dispatcher offers slots: a job's policy, or a merge queue."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Container, Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from bacc_common.codes.options import DEFAULT_TIMEOUT
from bacc_common.errors import BaccError, FunctionError
from bacc_master.scheduler.costs import CostModel
from bacc_master.scheduler.tasks import Outcome, Task
from bacc_master.scheduler.timing import JobTiming
from bacc_master.scheduler.workers import RETEST, Worker

MOST_HARMED = 2
"""The number of workers on which work must fail before the work, not the workers, is blamed."""
FIRST_WAIT = 1.0
"""Seconds after which a task is late if nothing is known of its function."""
VERY_LATE = 1.5
"""How many times longer a task may take before it is retried, while other work waits."""
RECONNECT = 1.0
"""Seconds after which a worker that could not be reached is tried again."""


@dataclass(frozen=True)
class JobSpec:
    """The facts about a job that its policy needs besides the job's options."""

    model: CostModel
    function: Hashable = ""
    """The function's key, as it appears in the `functions` of the workers that can run it."""
    arrived: float = 0.0
    timeout: float = DEFAULT_TIMEOUT
    """The seconds that the job may take if it has no deadline."""
    row_bytes: int = 1
    max_batch: int | None = None
    streams: bool = False
    """Whether the caller wants an interim result whenever new replies have come."""
    insists: bool = False
    """Whether only an exact result will do, so that late shares get the longest patience."""
    rejoin: float = 0.0
    """The seconds to wait for a new worker once none is left."""
    is_part: bool = False
    """Whether the job is a part of a map, and so is queued as larger than any other job."""


class Offer(NamedTuple):
    """The workers with free slots that a job may take now, and the load on the cluster."""

    free: Collection[Worker]
    others: int
    """How many other jobs are under way."""
    waiting: int
    """How many of the other jobs wait for slots."""
    may_repeat: bool
    """Whether the budget for speculative execution allows retrying late work."""
    is_saturated: bool = False
    """Whether the master itself has no CPU time to spare."""


class Demand(NamedTuple):
    """A lower estimate of the seconds that a job needs under load, for admission control."""

    queued: float
    """The slot time for all the rows that wait."""
    task: float
    """The time of one task."""
    least: float
    """The time of the smallest task that is of any use."""


class TaskSource(ABC):
    """Decides what to do with free slots, for one job or for many small ones.

    The dispatcher calls `review` whenever `review_at` has come, `assign` when slots are free, and
    `ended` with each outcome. It cancels the tasks that are no longer among the `running`.
    """

    lingers = False
    """Whether a task that is not needed any more may run on for a while before it is cancelled."""
    is_queue = False
    """Whether work keeps arriving, so that the source goes to the back after each of its turns."""
    width = math.inf
    """The most slots that the source can use at once."""

    def __init__(self, spec: JobSpec, rows: int) -> None:
        self.spec, self.timing = spec, JobTiming(spec.model)
        self.rows = self.unsent = rows
        """The rows by which the source's size is judged, and the rows that wait for a slot."""
        self.workers: Mapping[int, Worker] = {}
        """The dispatcher's workers, by number."""
        self.running: dict[Task, None] = {}
        self.review_at = -math.inf
        self.is_over = False
        self._barred: dict[int, float] = {}
        """For each worker on which a task has failed, the time until which it gets no more work."""

    @property
    def waiting(self) -> int:
        """How many of the source's jobs wait for a slot."""
        return int(self.unsent > 0)

    @property
    @abstractmethod
    def needs_caller(self) -> bool:
        """Whether the source has a result or an error to hand over, or something to decode."""

    @abstractmethod
    def demand(self) -> Demand: ...

    @abstractmethod
    def assign(self, offer: Offer, now: float) -> list[Task]:
        """Return the tasks to start now, in the offered slots."""

    @abstractmethod
    def review(self, now: float) -> None:
        """Decide what has ended or expired, and set `review_at` to the time of the next review."""

    @abstractmethod
    def ended(self, task: Task, outcome: Outcome, now: float) -> None:
        """Take the outcome of a task that is running."""

    def close(self, now: float) -> None:
        """Drop the running tasks, because the source is leaving the dispatcher."""
        self._drop([*self.running])

    def may_use(self, worker: Worker) -> bool:
        return self.spec.function in worker.functions

    def review_by(self, time: float) -> None:
        if time < self.review_at:
            self.review_at = time

    def _drop(self, tasks: Collection[Task]) -> None:
        for task in tasks:
            del self.running[task]
            task.state = "dropped"

    def _candidates(self, now: float, but: Container[int] = ()) -> list[Worker]:
        """Return the workers that may be given tasks, except for the numbers in `but`.

        Only dependable workers are returned, unless there are none.
        """
        function, barred = self.spec.function, self._barred
        able = [
            worker
            for number, worker in self.workers.items()
            if function in worker.functions and barred.get(number, now) <= now and number not in but
        ]
        return [worker for worker in able if worker.is_dependable(function)] or able

    def _due_for_retest(self, offer: Offer, now: float) -> list[Worker]:
        """Return the idle workers that are slow or set aside and are due for a retest.

        A retest replicates some work on such a worker now and then, to see if it has recovered.
        """
        function = self.spec.function
        idle = [
            w for w in offer.free if not w.tasks and self.may_use(w) and w.is_doubtful(function)
        ]
        if idle:
            self.review_by(now + RETEST)
        return [worker for worker in idle if worker.take_retest(function, now)]


def public_error(task: Task) -> BaccError:
    """Return a failed task's error as users see it, with a crash as a `FunctionError`."""
    assert task.error is not None
    return FunctionError(str(task.error)) if task.crashed else task.error
