"""The base class of `SlicePolicy` and `SharePolicy`: a job as the dispatcher sees it."""

import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import NoReturn

from bacc_common.batch.fields import Fields
from bacc_common.batch.result import Result, StopReason
from bacc_common.errors import BaccError, DeadlineError, DependentItemsError, UnavailableError
from bacc_master.jobs.job import Job
from bacc_master.jobs.replies import Replies, Work
from bacc_master.scheduler.sources import JobSource, Offer
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.tasks import Outcome, Task
from bacc_master.scheduler.workers import Worker

_AUDITORS = 2
_AUDIT_MARGIN = 0.02  # seconds before the deadline, for the answer's way back


class Policy(JobSource):
    """Decides what one job does with free slots, and when it stops."""

    def __init__(self, job: Job[Replies], spec: JobSpec, rows: int, way_back: float = 0.0) -> None:
        deadline = job.options.deadline
        super().__init__(spec, rows, deadline and deadline - way_back)
        self.job = job
        self.wants_decoding = False
        self._repliers: dict[int, bool] = {}
        """The workers that have replied, and whether each has been sent the audit."""
        self._stopped = math.inf

    @property
    def has_stopped(self) -> bool:
        return self.job.stop_reason is not None

    @property
    def suspects(self) -> Collection[int]:
        return self.job.latest.suspects if self.job.latest else ()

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
        job, running = self.job, self.tries.running
        if not (job.stop_reason or self.refusal) and (reason := self._stop_reason(now)):
            job.stop_reason, self._stopped, self.unsent = reason, now, 0
            self.tries.drop(task for task in running if not task.work.audit)
        if job.stop_reason:
            patience = max(10 * (self._stopped - self.spec.arrived), 1.0)
            give_up = min(self.ends - _AUDIT_MARGIN, self._stopped + patience)
            self.is_over = now >= give_up or not (running or self._auditors())
            self.review_at = math.inf if self.is_over else give_up

    def ended(self, task: Task, outcome: Outcome, now: float) -> None:
        if isinstance(outcome, DependentItemsError):
            self.refusal, self.review_at = outcome, now
            self.tries.drop([task])
        else:
            super().ended(task, outcome, now)

    def close(self, now: float) -> None:
        super().close(now)
        if self.job.stop_reason == "deadline" and not self._repliers:
            self.tries.timing.teach_overrun(self.tasks, now)

    @abstractmethod
    def _assign(self, offer: Offer, now: float) -> list[Task]: ...

    @abstractmethod
    def _stop_reason(self, now: float) -> StopReason | None: ...

    @abstractmethod
    def _computed(self, task: Task, worker: Worker, now: float) -> None:
        """Note that a task which is no audit has replied."""

    @abstractmethod
    def _not_computed(self, task: Task, now: float) -> None:
        """Note that a task which is no audit has failed."""

    def _take(self, task: Task, reply: Fields) -> None:
        self.job.add(task.work, reply)

    def _replied(self, task: Task, worker: Worker, now: float) -> None:
        if task.work.audit:
            self.tries.drop(other for other in self.tries.running if other.work.audit)
            return
        self._repliers.setdefault(task.worker, False)
        self._time(task, worker, now, is_sizing=self.lingers or self.unsent > 0)
        self._computed(task, worker, now)

    def _failed(self, task: Task, now: float) -> None:
        if self.job.check and task.crashed:
            self.job.check.has_crashed = True
        if not task.work.audit:
            self._not_computed(task, now)

    def _auditors(self) -> list[Worker]:
        """Return the workers that may still be sent the audit, the first to reply first."""
        if not len(self.job.audited) or self.job.audit is not None:
            return []
        numbers = (number for number, asked in self._repliers.items() if not asked)
        return [self.tries.workers[number] for number in numbers if number in self.tries.workers]

    def _audits(self, now: float) -> list[Task]:
        wanted = _AUDITORS - sum(task.work.audit for task in self.tries.running)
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
