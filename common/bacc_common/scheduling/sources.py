"""What the dispatcher offers slots to: a job's policy, or a queue of requests to merge."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Container, Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from bacc_common.errors import BaccError, FunctionError
from bacc_common.job.options import DEFAULT_TIMEOUT
from bacc_common.scheduling.costs import CostModel
from bacc_common.scheduling.tasks import Outcome, Task
from bacc_common.scheduling.timing import JobTiming
from bacc_common.scheduling.workers import RETEST, Worker

MOST_HARMED = 2
"""Work that has failed on this many workers is to blame itself."""
FIRST_WAIT = 1.0
"""Seconds after which a task is late if nothing is known of its function."""
VERY_LATE = 1.5
"""While other work waits, a late task is only sent again after so many times as long."""
RECONNECT = 1.0
"""Seconds after which a worker that could not be reached is tried again."""


@dataclass(frozen=True)
class Terms:
    """What a policy is told about its job, beside the options."""

    model: CostModel
    function: Hashable = ""
    """As it is among the `functions` of the workers that can run it."""
    arrived: float = 0.0
    timeout: float = DEFAULT_TIMEOUT
    """It stands in for a deadline."""
    row_bytes: int = 1
    max_batch: int | None = None
    streams: bool = False
    """Whether the caller wants a result whenever there is news."""
    rejoin: float = 0.0
    """The seconds to wait for a new worker once none is left."""
    is_part: bool = False
    """Whether it is a part of a map, which as a whole is larger than any other job."""


class Offer(NamedTuple):
    """The workers with free slots that a job may take now, and the load on the cluster."""

    free: Collection[Worker]
    others: int
    """How many other jobs are under way."""
    waiting: int
    """How many of those wait for slots."""
    may_repeat: bool
    """Whether the budget allows sending late work again."""
    is_saturated: bool = False
    """Whether the master itself has no time to spare."""


class Demand(NamedTuple):
    """The seconds that a job will surely need under load."""

    queued: float
    """Of slot time, for its rows that wait."""
    task: float
    """For one task."""
    least: float
    """For the smallest task that is of any use."""


class TaskSource(ABC):
    """Decides what to do with free slots, for one job or for many small ones.

    The dispatcher calls `review` whenever `review_at` has come, `assign` when slots are free, and
    `ended` with each outcome. It cancels the tasks that are no longer among the `running`.
    """

    lingers = False
    """Whether a task that it no longer needs is left to end for a while, before it is cancelled."""
    is_queue = False
    """Whether work keeps arriving, so that it goes to the back after each of its turns."""
    width = math.inf
    """The most slots that it can take at once."""

    def __init__(self, terms: Terms, rows: int) -> None:
        self.terms, self.timing = terms, JobTiming(terms.model)
        self.rows = self.unsent = rows
        """The rows by which its size is judged, and how many rows wait for a slot."""
        self.workers: Mapping[int, Worker] = {}
        """The dispatcher's, by number."""
        self.running: dict[Task, None] = {}
        self.review_at = -math.inf
        self.is_over = False
        self._barred: dict[int, float] = {}
        """Until when each worker that has failed it gets no more of its work."""

    @property
    def waiting(self) -> int:
        """How many of its jobs wait for a slot."""
        return int(self.unsent > 0)

    @property
    @abstractmethod
    def needs_caller(self) -> bool:
        """Whether it has a result or an error to hand over, or something to decode."""

    @abstractmethod
    def demand(self) -> Demand: ...

    @abstractmethod
    def assign(self, offer: Offer, now: float) -> list[Task]:
        """The tasks to start now, in slots of the offer."""

    @abstractmethod
    def review(self, now: float) -> None:
        """Decide what is over, and set `review_at` to when that must be asked again."""

    @abstractmethod
    def ended(self, task: Task, outcome: Outcome, now: float) -> None:
        """Take the outcome of a task that is running."""

    def close(self, now: float) -> None:
        """Let go of its tasks, as it leaves the dispatcher."""
        self._drop([*self.running])

    def may_use(self, worker: Worker) -> bool:
        return self.terms.function in worker.functions

    def review_by(self, time: float) -> None:
        if time < self.review_at:
            self.review_at = time

    def _drop(self, tasks: Collection[Task]) -> None:
        for task in tasks:
            del self.running[task]
            task.state = "dropped"

    def _candidates(self, now: float, but: Container[int] = ()) -> list[Worker]:
        """The workers that may take its rows, `but` some. If none is dependable, all will do."""
        function, barred = self.terms.function, self._barred
        able = [
            worker
            for number, worker in self.workers.items()
            if function in worker.functions and barred.get(number, now) <= now and number not in but
        ]
        return [worker for worker in able if worker.is_dependable(function)] or able

    def _due_for_retest(self, offer: Offer, now: float) -> list[Worker]:
        """Workers that got nothing for being slow or set aside get a copy now and then."""
        function = self.terms.function
        idle = [
            w for w in offer.free if not w.tasks and self.may_use(w) and w.is_doubtful(function)
        ]
        if idle:
            self.review_by(now + RETEST)
        return [worker for worker in idle if worker.take_retest(function, now)]


def public_error(task: Task) -> BaccError:
    """A failed task's error as users see it."""
    assert task.error is not None
    return FunctionError(str(task.error)) if task.crashed else task.error
