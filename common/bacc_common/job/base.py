"""What every kind of job does with the outcomes of its tasks."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection
from typing import Generic, NoReturn, TypeVar

from bacc_common.data.batch import Batch, Fields, form_of
from bacc_common.errors import BaccError, CrashError, DeadlineError, FunctionError, UnavailableError
from bacc_common.job.scheduler import Scheduler
from bacc_common.job.tasks import Outcome, Task, Work

R = TypeVar("R")


class Job(ABC, Generic[R]):
    """Replies and failures on their way to a result of type R. `loop.drive` runs it."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler
        self.progress = scheduler.progress
        self.failures: dict[int, BaccError] = {}
        """The latest error of each share."""
        self.task_errors: dict[Task, BaccError] = {}

    @abstractmethod
    def result(self) -> R:
        """Decode the replies so far."""

    @property
    def has_news(self) -> bool:
        """Whether `result` would now give a new result before the job has ended."""
        return False

    @property
    def has_work(self) -> bool:
        """Whether `result` would take a time that grows with the job."""
        return self.has_news

    @property
    def must_decode(self) -> bool:
        """Whether the next decision depends on the error of replies that are not yet decoded."""
        return False

    def record(self, task: Task, outcome: Outcome, now: float) -> None:
        if outcome is not None and not isinstance(outcome, BaccError):
            try:
                reply = self._checked(task.work, outcome)
            except FunctionError as flaw:
                outcome = flaw.with_traceback(None)  # which would keep the job's arrays alive
            else:
                if self.scheduler.replied(task, now, form_of(reply)):
                    self._keep(task.work, reply)
                return
        if outcome is not None:
            error = FunctionError(str(outcome)) if isinstance(outcome, CrashError) else outcome
            self.failures.update(dict.fromkeys(task.work.shares, error))
            self.task_errors[task] = error
        self.scheduler.failed(task, now, crashed=isinstance(outcome, CrashError))

    @abstractmethod
    def _checked(self, work: Work, reply: Batch) -> Fields:
        """The reply as it is to be kept. Raises `FunctionError` if it is of no use."""

    @abstractmethod
    def _keep(self, work: Work, reply: Fields) -> None: ...

    def _check_enough(self, threshold: int, failures: Collection[BaccError]) -> None:
        """Raise the error that best explains why a stopped job has too few replies, if it has."""
        replies = len(self.progress.survivors)
        if replies >= threshold:
            return
        shortfall = "no usable reply"
        if threshold > 1:
            shortfall = f"{replies} replies, below the recovery threshold of {threshold},"
        self._raise_shortfall(shortfall, failures, bool(replies))

    def _raise_shortfall(
        self, shortfall: str, failures: Collection[BaccError], some_came: bool
    ) -> NoReturn:
        # A function's own error says more than a deadline that other workers then missed.
        causes = Counter((type(error), str(error)) for error in failures)
        telling = [cause for cause, _ in causes.most_common() if cause[0] is not UnavailableError]
        if telling:
            kind, message = telling[0]
            origin = next(error.__cause__ for error in failures if str(error) == message)
            raise kind(f"{shortfall} came: {message}" if some_came else message) from origin
        if self.progress.reason != "exhausted":
            raise DeadlineError(f"{shortfall} came before the {self.progress.reason} ran out")
        detail = f": {next(iter(causes))[1]}" if causes else ""
        raise UnavailableError(f"{shortfall} came, and no more can come{detail}")
