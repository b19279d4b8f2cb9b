"""The base classes of the four sources of tasks, to which the dispatcher offers slots."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Container, Iterable
from typing import NamedTuple

from bacc_common.batch.fields import Fields
from bacc_common.errors import OUT_OF_MEMORY, BaccError, FunctionError, LimitError
from bacc_master.jobs.replies import Work
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.tasks import Outcome, Repeat, Task
from bacc_master.scheduler.tries import Tries
from bacc_master.scheduler.workers import RETEST, SLOW_PACE, Worker, most_dependable


class Offer(NamedTuple):
    """The workers with free slots that a source may take now, and the load on the cluster."""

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
    """Chooses what goes into free slots, for one job or for many small ones.

    The dispatcher calls `review` whenever `review_at` has come, `assign` when slots are free, and
    `ended` with each outcome. It cancels the tasks that are no longer among the running `tries`.
    """

    lingers = False
    """Whether a task that is not needed any more may run on for a while before it is cancelled."""
    retries = False
    """Whether the source acts on late tries."""
    width = math.inf
    """The most slots that the source can use at once."""
    ends = math.inf
    """When the source's time is up."""

    def __init__(self, spec: JobSpec, rows: int, deadline: float | None = None) -> None:
        self.spec, self.tries = spec, Tries(spec, deadline)
        self.rows = self.unsent = rows
        """The rows by which the source's size is judged, and the rows that wait for a slot."""
        self.review_at = -math.inf
        self.is_over = False
        self.is_stranded = False
        """Whether the dispatcher has given up hope of a worker for the unsent rows."""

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
        """Decide what has ended or expired, and call `review_by` with when to look again."""

    def ended(self, task: Task, outcome: Outcome, now: float) -> None:
        """Take the outcome of a task that is running."""
        self.review_at = now
        if outcome is not None and not isinstance(outcome, BaccError):
            try:
                self._take(task, outcome)
            except FunctionError as flaw:
                outcome = flaw.with_traceback(None)  # which would keep the arrays alive
            except MemoryError:
                outcome = LimitError(OUT_OF_MEMORY)
            else:
                return self._replied(task, self.tries.replied(task, now), now)
        self.tries.failed(task, outcome, now)
        return self._failed(task, now)

    def close(self, now: float) -> None:
        """Drop the running tasks, because the source is leaving the dispatcher."""
        self.tries.drop(self.tries.running)

    def may_use(self, worker: Worker) -> bool:
        return self.spec.function in worker.functions

    def barred(self) -> Collection[int]:
        """Return the workers that get no more of the source's work, as they have failed at it."""
        return ()

    def review_by(self, time: float) -> None:
        if time < self.review_at:
            self.review_at = time

    @abstractmethod
    def _take(self, task: Task, reply: Fields) -> None:
        """Keep a task's reply. Raises `FunctionError` if it is unusable."""

    @abstractmethod
    def _replied(self, task: Task, worker: Worker, now: float) -> None: ...

    @abstractmethod
    def _failed(self, task: Task, now: float) -> None: ...

    def _candidates(self, now: float, but: Container[int] = ()) -> list[Worker]:
        """Return the workers that may be given tasks, except for the numbers in `but`."""
        function, unreachable, barred = self.spec.function, self.tries.unreachable, self.barred()
        for time in unreachable.values():
            self.review_by(time if time > now else math.inf)
        able = [
            worker
            for number, worker in self.tries.workers.items()
            if function in worker.functions and unreachable.get(number, now) <= now
            if number not in but and number not in barred
        ]
        return most_dependable(able, function, now)

    def _retests(self, sample: Work, offer: Offer, now: float) -> list[Task]:
        """Replicate some work on slow or set-aside workers that are idle, to see them recover."""
        function = self.spec.function
        idle = [
            w for w in offer.free if not w.tasks and self.may_use(w) and w.is_doubtful(function)
        ]
        if idle:
            self.review_by(now + RETEST)
        due = [worker for worker in idle if worker.take_retest(function, now)]
        return [self.tries.start(sample, worker, now, "retest") for worker in due]


class JobSource(TaskSource):
    """A source that serves one job, which is admitted as a whole and has an end."""

    def __init__(self, spec: JobSpec, rows: int, deadline: float | None) -> None:
        super().__init__(spec, rows, deadline)
        self.deadline, self.ends = deadline, spec.arrived + (deadline or spec.timeout)
        self.tasks: list[Task] = []
        """Every task that the job has started, except for retests."""
        self.refusal: BaccError | None = None
        """The error that ends the job early: overload, or a failed check on neighbours."""
        self._used: dict[int, Worker] = {}
        """The workers that were given tasks, by number, including workers that have since left."""

    @property
    @abstractmethod
    def has_stopped(self) -> bool:
        """Whether the job has come to its end by itself, and was not cancelled."""

    @property
    def suspects(self) -> Collection[int]:
        """The shares whose replies were discarded as outliers."""
        return ()

    def fate(self, task: Task) -> str:
        """Return what became of a task: "used", "failed" or "left_behind"."""
        return task.fate

    def barred(self) -> Collection[int]:
        return self.tries.failed_on()

    def close(self, now: float) -> None:
        """Drop the job's tasks and learn from their timings, however the job has ended."""
        super().close(now)
        self.tries.timing.teach(now)
        if self.has_stopped:  # a cancelled job says nothing about anyone
            behind = {task.worker for task in self._let_down()}
            silent = {n: w for n, w in self.tries.workers.items() if w.silent and self.may_use(w)}
            for number, worker in (self._used | silent).items():
                worker.add_lateness(number in behind or worker.silent or worker.pace > SLOW_PACE)

    def _let_down(self) -> Iterable[Task]:
        """Return the tasks that count towards their workers' `lateness`."""
        return (task for task in self.tasks if self.fate(task) != "used" and not task.work.audit)

    def _start(self, work: Work, worker: Worker, now: float, repeat: Repeat | None = None) -> Task:
        self.tasks.append(task := self.tries.start(work, worker, now, repeat))
        self._used[worker.number] = worker
        return task

    def _time(self, task: Task, worker: Worker, now: float, is_sizing: bool) -> None:
        """Correct the job's cost by a reply, if it `is_sizing` more tasks or may retry some."""
        tries = self.tries
        is_watching = is_sizing or (self.retries and 2 * len(tries.running) <= len(self.tasks))
        if tries.timing.add(task, worker, len(tries.running), is_watching, is_sizing, now):
            for other in tries.running:
                tries.predict(other)
