"""What a job asks of a worker, and the interface by which replies are joined into a result."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import Fields, as_reply, form_of, unequal_forms
from bacc_common.batch.result import Result
from bacc_master.jobs import ranges
from bacc_master.jobs.ranges import Ranges

_LISTED_ITEMS = 20

Decoder = Callable[[], Result]
"""A function that makes a result from the replies so far.

It uses the replies that had come when it was created, and so may run in any thread.
"""


@dataclass(slots=True, unsafe_hash=True)
class Work:
    """What one task computes: some `rows` of a share, or else of the job's uncoded items."""

    rows: Ranges
    share: int | None = None
    audit: bool = False
    """Whether the rows are those of the job's audit sample, which measures the result's error."""

    @property
    def size(self) -> int:
        """The number of items."""
        return ranges.size(self.rows)

    @property
    def is_evidence(self) -> bool:
        """Whether a try of this work that fails or hangs counts against its rows."""
        return not self.audit


class Replies(ABC):
    """The base class that collects one job's replies and makes decoders for them.

    Each share, or the uncoded input, has `rows` rows, and the job has `count` items.
    """

    def __init__(self, rows: int, count: int) -> None:
        self.rows, self.count = rows, count
        self.revision = 0
        """A counter that grows with each reply that would change the result, once there is one."""
        self.forms_differ = False
        """Whether replies have disagreed in shape, so that they may depend on how items are cut."""

    def checked(self, work: Work, reply: Fields) -> Fields:
        """Check a reply and return it as it is kept. Raises `FunctionError`."""
        return as_reply(reply, work.size)

    @abstractmethod
    def add(self, work: Work, reply: Fields) -> None:
        """Keep a checked reply. Raises `FunctionError` if it does not fit the earlier ones."""

    @abstractmethod
    def decoder(self, thorough: bool, earlier: Result | None, last: bool) -> Decoder:
        """Return a decoder for the replies so far.

        Unless there is time to be `thorough`, it may build on an `earlier` result. `last` says that
        the job has stopped.
        """

    def _check_same_form(self, reply: Fields, earlier: Fields) -> None:
        if form_of(reply) != form_of(earlier):
            self.forms_differ = True
            raise unequal_forms(reply, earlier)


def describe_items(index: Array) -> str:
    items = np.unique(index).tolist()
    listed = f"item{'s' * (len(items) > 1)} {', '.join(map(str, items[:_LISTED_ITEMS]))}"
    if len(items) <= _LISTED_ITEMS:
        return listed
    if len(set(np.diff(items))) == 1:
        return f"items {items[0]}, {items[1]}, {items[2]}, ..., {items[-1]}"
    return f"{listed} and {len(items) - _LISTED_ITEMS} more"
