"""The base class of `SlicePolicy` and `SharePolicy`: a job as the dispatcher sees it."""

import math
from abc import abstractmethod
from collections import Counter
from dataclasses import replace
from typing import NoReturn

from bacc_common.batch.result import Result, StopReason
from bacc_common.errors import BaccError, DeadlineError, DependentItemsError, UnavailableError
from bacc_master.jobs import ranges
from bacc_master.jobs.job import Job
from bacc_master.jobs.replies import Replies, Work
from bacc_master.scheduler.costs import JITTER
from bacc_master.scheduler.sources import FIRST_WAIT, RECONNECT, JobSpec, Offer, TaskSource
from bacc_master.scheduler.tasks import Outcome, Repeat, Task
from bacc_master.scheduler.workers import Worker

_AUDITORS = 2
_AUDIT_MARGIN = 0.02  # seconds before the deadline, for the answer's way back


class Policy(TaskSource):
    """Decides what one job does with free slots, and when it stops."""

    def __init__(self, job: Job[Replies], spec: JobSpec, rows: int) -> None:
        super().__init__(spec, rows)
        self.job = job
        self.ends = spec.arrived + (job.options.deadline or spec.timeout)
        self.tasks: list[Task] = []
        """Every task that the job has started, except for retests."""
        self.wants_decoding = False
        self.refusal: BaccError | None = None
        """The error that ends the job early: overload, or a failed check on neighbours."""
        self._used: dict[int, Worker] = {}
        """The workers that were given tasks, by number, including workers that have since left."""
        self._repliers: dict[int, bool] = {}
        """The workers that have replied, and whether each has been sent the audit."""
        self._stranded_since = self._stopped = math.inf

    @property
    def needs_caller(self) -> bool:
        has_interim = self.spec.streams and self.job.has_news
        return bool(self.refusal or self.job.stop_reason or self.wants_decoding or has_interim)

    @abstractmethod
    def check(self) -> None:
        """Raise the appropriate error if the job has stopped without a result to give."""

    @abstractmethod
    def failures(self) -> dict[int, BaccError]:
        """Return the errors of failed tasks, by the share or worker number that the result uses."""

    @abstractmethod
    def result_workers(self) -> list[Worker | None]:
        """Return the worker behind each share or worker number in the result."""

    def annotate(self, result: Result) -> Result:
        """Return the result with the details that only the policy knows, such as its failures."""
        failures = {number: str(error) for number, error in sorted(self.failures().items())}
        return replace(result, failures=failures) if failures else result

    def fate(self, task: Task) -> str:
        """Return what became of a task: "used", "failed" or "left_behind"."""
        return task.fate

    def decoding(self, now: float) -> bool:
        """Note that a decoding begins, and return whether there is time for a thorough one."""
        self.wants_decoding = False
        return True

    def decoded(self, now: float) -> None:
        self.review_at = now

    def assign(self, offer: Offer, now: float) -> list[Task]:
        tasks = [] if self.job.stop_reason or self.refusal else self._assign(offer, now)
        return tasks + self._audits(now) if len(self.job.audited) else tasks

    def review(self, now: float) -> None:
        job, self.review_at = self.job, math.inf
        if not (job.stop_reason or self.refusal) and (reason := self._stop_reason(now)):
            job.stop_reason, self._stopped, self.unsent = reason, now, 0
            self._drop([task for task in self.running if not task.work.audit])
        if job.stop_reason:
            patience = max(10 * (self._stopped - self.spec.arrived), 1.0)
            give_up = min(self.ends - _AUDIT_MARGIN, self._stopped + patience)
            self.is_over = now >= give_up or not (self.running or self._auditors())
            self.review_at = math.inf if self.is_over else give_up

    def ended(self, task: Task, outcome: Outcome, now: float) -> None:
        del self.running[task]
        task.seconds, self.review_at = now - task.started, now
        error = outcome if isinstance(outcome, BaccError) else None
        if outcome is not None and not isinstance(outcome, BaccError):
            error = self.job.add(task.work, outcome)
            if error is None:
                self._succeeded(task, now)
                return
        if isinstance(error, DependentItemsError):
            task.state, self.refusal = "dropped", error
            return
        task.state, task.error = "failed", error
        if self.job.check and task.crashed:
            self.job.check.has_crashed = True
        if not task.work.audit:
            self._barred[task.worker] = now + RECONNECT if error and task.was_lost else math.inf
            self._failed(task, now)

    def close(self, now: float) -> None:
        """Drop the job's tasks and learn from their timings, however the job has ended.

        A cancelled job does not count towards its workers' lateness.
        """
        super().close(now)
        self.timing.teach(now)
        if self.job.stop_reason == "deadline" and not self._repliers:
            self.timing.teach_overrun(self.tasks, now)
        if self.job.stop_reason:
            for worker, late in self._lateness().items():
                worker.add_lateness(late)

    @abstractmethod
    def _assign(self, offer: Offer, now: float) -> list[Task]: ...

    @abstractmethod
    def _stop_reason(self, now: float) -> StopReason | None: ...

    @abstractmethod
    def _replied(self, task: Task, now: float) -> None: ...

    @abstractmethod
    def _failed(self, task: Task, now: float) -> None: ...

    @abstractmethod
    def _lateness(self) -> dict[Worker, bool]:
        """Return, for each of the job's workers, whether it was late."""

    def _start(self, work: Work, worker: Worker, now: float, repeat: Repeat | None = None) -> Task:
        task = Task(work, ranges.size(work.rows), worker.number, now, worker.pace, repeat)
        self._predict(task)
        worker.tasks.append(task)
        if repeat == "retest":
            task.state = "dropped"
        else:
            self.tasks.append(task)
            self.running[task], self._used[worker.number] = None, worker
        return task

    def _predict(self, task: Task) -> None:
        cost, arrived = self.timing.cost, self.spec.arrived
        task.is_guessed = not cost.largest
        if cost.largest:
            task.expected = cost.seconds(task.size) * task.pace
            task.late_at = task.started + JITTER + task.expected * self.spec.model.late
        else:
            waited = task.started - arrived if task.repeat else 0.0
            task.expected = max(min(FIRST_WAIT, (self.ends - arrived) / 3), waited)
            task.late_at = task.started + task.expected

    def _succeeded(self, task: Task, now: float) -> None:
        worker, task.state = self._used[task.worker], "replied"
        worker.succeeded(self.spec.function)
        if task.work.audit:
            self._drop([other for other in self.running if other.work.audit])
            return
        self._repliers.setdefault(task.worker, False)
        self._stranded_since = math.inf
        watching = self.lingers or self.unsent > 0  # or no decision is left that needs the cost
        if self.timing.add(task, worker, len(self.running), watching, now):
            for other in self.running:
                self._predict(other)
        self._replied(task, now)

    def _is_stranded(self, now: float) -> bool:
        """Return whether the job has run out of workers.

        That is so if the function has failed on every worker, or if no worker could be reached for
        `rejoin` seconds.
        """
        able = [number for number, worker in self.workers.items() if self.may_use(worker)]
        if any(number not in self._barred for number in able):
            return False
        if any(self._barred[number] == math.inf for number in able):
            return True
        self._stranded_since = min(self._stranded_since, now)
        give_up = min(self._stranded_since + self.spec.rejoin, self.ends)
        self.review_by(min(give_up, now + RECONNECT))
        return now >= give_up

    def _auditors(self) -> list[Worker]:
        """Return the workers that may still be sent the audit, the first to reply first."""
        if not len(self.job.audited) or self.job.audit is not None:
            return []
        numbers = (number for number, asked in self._repliers.items() if not asked)
        return [self.workers[number] for number in numbers if number in self.workers]

    def _audits(self, now: float) -> list[Task]:
        wanted = _AUDITORS - sum(task.work.audit for task in self.running)
        idle = [worker for worker in self._auditors() if worker.is_free][:wanted]
        self._repliers.update((worker.number, True) for worker in idle)
        work = Work(((0, len(self.job.audited)),), audit=True)
        return [self._start(work, worker, now) for worker in idle]

    def _raise_shortfall(self, shortfall: str, some_came: bool) -> NoReturn:
        failures = self.failures().values()
        # A function's own error says more than a deadline that other workers then missed.
        causes = Counter((type(error), str(error)) for error in failures)
        for (kind, message), _ in causes.most_common():
            if not issubclass(kind, UnavailableError):
                origin = next(error.__cause__ for error in failures if str(error) == message)
                raise kind(f"{shortfall} came: {message}" if some_came else message) from origin
        if self.job.stop_reason != "exhausted":
            raise DeadlineError(f"{shortfall} came before the {self.job.stop_reason} ran out")
        detail = f": {next(iter(causes))[1]}" if causes else ""
        raise UnavailableError(f"{shortfall} came, and no more can come{detail}")
