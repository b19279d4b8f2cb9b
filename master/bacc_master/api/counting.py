"""Admitting a job, and counting how it ends, whichever way it came in."""

from typing import Self

from bacc_common.errors import BaccError
from bacc_common.service.limits import Reservation
from bacc_master.metrics import Metrics


class CountedJob:
    """A context manager that admits a job, and counts its outcome in the metrics on exit.

    Its labels, `function` and `outcome`, are filled in once they have proved safe to use.
    """

    function = "unknown"
    outcome = "cancelled"

    def __init__(self, metrics: Metrics, reservation: Reservation, may_merge: bool = False) -> None:
        self._metrics, self.reservation, self._may_merge = metrics, reservation, may_merge

    def __enter__(self) -> Self:
        try:
            self.reservation.start_job(self._may_merge)
        except BaccError as error:
            self._count(error)
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._count(error)

    def _count(self, error: BaseException | None) -> None:
        if isinstance(error, Exception):
            self.outcome = (error if isinstance(error, BaccError) else BaccError).status.lower()
        self._metrics.jobs.add(1, self.function, self.outcome)
