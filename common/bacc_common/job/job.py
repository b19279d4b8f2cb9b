"""A job: its options, its replies so far, and the result that they give."""

from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from bacc_common.data.arrays import Array
from bacc_common.data.batch import (
    Batch,
    Fields,
    count_items,
    each,
    fields_of,
    form_of,
    row_bytes,
    worst_error,
)
from bacc_common.errors import OUT_OF_MEMORY, BaccError, FunctionError, LimitError
from bacc_common.job import ranges
from bacc_common.job.options import Options
from bacc_common.job.replies import Decoder, Replies, Work
from bacc_common.job.result import Result, StopReason

R = TypeVar("R", bound=Replies, covariant=True)

_NO_AUDIT = np.arange(0)


class Job(Generic[R]):
    """One job's state. Raw items, coded shares and gradients differ only in their `replies`.

    `audited` numbers the items that are also computed raw, to measure the error.
    """

    def __init__(self, replies: R, options: Options, audited: Array = _NO_AUDIT) -> None:
        self.replies, self.options, self.audited = replies, options, audited
        self.stop_reason: StopReason | None = None
        self.latest: Result | None = None
        """What the latest decoder gave. Whoever runs a decoder puts its result here."""
        self.audit: Fields | None = None
        self.item_bytes = self._decoded = 0
        """The size of one item's result, once there is a reply."""

    @property
    def has_news(self) -> bool:
        """Whether replies have come that no decoder has seen."""
        return self.replies.revision != self._decoded

    @property
    def meets_tolerance(self) -> bool:
        tolerance, latest = self.options.tolerance, self.latest
        return tolerance is not None and latest is not None and latest.error_estimate <= tolerance

    @property
    def is_decoded(self) -> bool:
        """Whether the latest result can stand as the last. One that met the tolerance does."""
        if self.latest is None or self.latest.missing.any():
            return False
        return self.stop_reason == "tolerance" or not self.has_news

    def add(self, work: Work, reply: Batch) -> BaccError | None:
        """Take a task's reply, or return why it is of no use."""
        try:
            count = ranges.size(work.rows) + (work.doubled and count_items(reply) == 2)
            checked = self.replies.checked(work, reply, count)
            if work.audit:
                self.audit = checked
            else:
                self.replies.add(work, checked)
                self.item_bytes = self.item_bytes or row_bytes(checked)
        except FunctionError as flaw:
            return flaw.with_traceback(None)  # which would keep the job's arrays alive
        except MemoryError:
            return LimitError(OUT_OF_MEMORY)
        return None

    def decoder(self, thorough: bool) -> Decoder:
        earlier, self.latest, self._decoded = self.latest, None, self.replies.revision
        return self.replies.decoder(thorough, earlier, self.stop_reason is not None)

    def result(self) -> Result:
        """The latest result, with why the job stopped and what its audit measured."""
        assert self.latest is not None
        met = None if self.options.tolerance is None else self.meets_tolerance
        gave_up = self.stop_reason in ("exhausted", "deadline", "patience")
        return replace(
            self.latest,
            stop_reason="tolerance" if met and gave_up else self.stop_reason,
            audited_error=self._audited_error(self.latest.values),
            tolerance_met=met,
        )

    def _audited_error(self, values: Batch) -> float | None:
        if self.audit is None or form_of(self.audit) != form_of(fields_of(values)):
            return None
        return worst_error(each(lambda array: array[self.audited], values), self.audit)
