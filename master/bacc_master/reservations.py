"""What a master adds to a service's admission control, whichever way a job comes in."""

from typing import Self

from bacc_common.errors import BaccError
from bacc_common.service.limits import Reservation, Usage
from bacc_master.metrics import Metrics

_GROWTH = 4  # an input, its replies and its result, if results are as large as items


class MasterUsage(Usage):
    """A master's usage, with the counts that only a `JobReservation` keeps."""

    merged = 0
    """How many of the jobs in flight are requests that may share calls."""
    input_bytes = 0


class JobReservation(Reservation):
    """A job's part of a master's usage.

    A request that `may_merge` with others counts only against `max_requests`, and not `max_jobs`.
    """

    usage: MasterUsage
    _merged = _input_bytes = 0

    def __init__(self, usage: MasterUsage, may_merge: bool = False) -> None:
        super().__init__(usage)
        self._may_merge = may_merge

    def release(self) -> None:
        super().release()
        self.usage.merged -= self._merged
        self.usage.input_bytes -= self._input_bytes
        self._merged = self._input_bytes = 0

    def start_job(self) -> None:
        super().start_job()
        self.usage.merged += self._may_merge
        self._merged += self._may_merge

    def count_as_unmerged(self) -> None:
        """Count a request that might have been merged as a job of its own, against `max_jobs`."""
        if self._merged:
            super()._check_max_jobs(self.usage.merged)
            self.usage.merged -= self._merged
            self._merged = 0

    def check_headroom(self, size: int) -> None:
        """Refuse an input now if the replies and results of admitted jobs may need its memory."""
        usage = self.usage
        if usage.input_bytes:
            expected = _GROWTH * (usage.input_bytes + size)
            usage.limits.check("max_buffered_bytes", expected, "with replies, jobs could hold")
        usage.input_bytes += size
        self._input_bytes += size

    def _check_max_jobs(self, exempt: int = 0) -> None:
        if not self._may_merge:
            super()._check_max_jobs(self.usage.merged)
        elif self.usage.limits.max_requests == self.usage.limits.max_jobs:
            super()._check_max_jobs()  # so that the error names the flag that was set


class CountedJob(JobReservation):
    """A context manager that admits a job, and counts its outcome in the metrics on exit.

    Its labels, `function` and `outcome`, are filled in once they have proved safe to use.
    """

    function = "unknown"
    outcome = "cancelled"

    def __init__(self, usage: MasterUsage, metrics: Metrics, may_merge: bool = False) -> None:
        super().__init__(usage, may_merge)
        self._metrics = metrics

    def __enter__(self) -> Self:
        try:
            self.start_job()
        except BaccError as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.release()
        if isinstance(error, Exception):
            self.outcome = (error if isinstance(error, BaccError) else BaccError).status.lower()
        self._metrics.jobs.add(1, self.function, self.outcome)


def admit_reply(reservation: Reservation, size: int) -> None:
    """Check a reply of `size` bytes against the limits, and reserve memory for it."""
    reservation.usage.limits.check("max_reply_bytes", size, "a reply's size in bytes is", size)
    reservation.reserve(size)
