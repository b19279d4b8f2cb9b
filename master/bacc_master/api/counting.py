"""Admitting a job, and counting how it ends, whichever way it came in."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from bacc_common.errors import BaccError, FrameWantedError
from bacc_common.service.limits import Reservation
from bacc_master.metrics import Metrics


@dataclass
class Labels:
    """The labels under which a job is counted. They are filled in as they prove safe to use."""

    function: str = "unknown"
    outcome: str = "cancelled"


@contextmanager
def counted_job(metrics: Metrics, reservation: Reservation) -> Iterator[Labels]:
    labels, comes_again = Labels(), False
    try:
        reservation.start_job()
        yield labels
    except Exception as error:
        labels.outcome = (error if isinstance(error, BaccError) else BaccError).status.lower()
        comes_again = isinstance(error, FrameWantedError)
        raise
    finally:
        if not comes_again:
            metrics.note(metrics.jobs, 1, labels.function, labels.outcome)
