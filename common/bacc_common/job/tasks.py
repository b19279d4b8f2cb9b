"""The units of a job's work, and what comes of them."""

from collections.abc import Collection
from enum import Enum
from typing import NamedTuple, Protocol

from bacc_common.data.batch import Batch
from bacc_common.errors import BaccError
from bacc_common.job import runs
from bacc_common.job.runs import Runs


class Work(NamedTuple):
    """What one call of the function computes: any shares, followed by any raw items."""

    shares: tuple[int, ...] = ()
    items: Runs = ()
    size: int = 0
    """The number of `items`."""
    audit: bool = False
    """The job's own sample of raw items, which measures the result and does not change it."""
    retest: bool = False
    """A copy that times a slow worker again, and that the job does not count on."""


AUDIT = Work(audit=True)


class Task(NamedTuple):
    """Some work, and the position of the worker that is to do it."""

    work: Work
    worker: int


class Notice(Enum):
    EXECUTING = "the function is at work on the task, so it is not held up by its worker"


Outcome = Batch | BaccError | None
"""A reply, the error in its place, or None if it is known that neither will come."""

Event = tuple[Task, Outcome | Notice]


def share_task(share: int, worker: int) -> Task:
    return Task(Work((share,)), worker)


def items_task(items: Runs, worker: int) -> Task:
    return Task(Work((), items, runs.size(items)), worker)


class Layout(Protocol):
    """What policies have to know about a scheme."""

    @property
    def workers(self) -> int: ...

    @property
    def shares(self) -> int: ...

    @property
    def threshold(self) -> int:
        """The fewest replies that can be decoded."""

    @property
    def hedges(self) -> bool: ...

    def is_exact(self, survivors: Collection[int]) -> bool:
        """Whether further replies could add nothing to these."""

    def rests_on_claim(self, survivors: Collection[int]) -> bool:
        """Whether they are exact only if the function is as stated, and none is spare to check."""

    def missing(self, survivors: Collection[int]) -> list[int]:
        """The blocks that these replies leave without a result."""
