"""A job: its options, its replies so far, and the result that they give."""

from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import Fields, total_bytes
from bacc_common.batch.result import Result, StopReason
from bacc_common.codes.options import Options
from bacc_master.jobs.audit import audited, not_exact
from bacc_master.jobs.neighbours import UNCHECKED, NeighbourCheck
from bacc_master.jobs.replies import Decoder, Replies, Work

R = TypeVar("R", bound=Replies, covariant=True)

_NO_AUDIT = np.arange(0)


class Job(Generic[R]):
    """One job's state. Jobs on uncoded items, shares and gradients differ only in their `replies`.

    `audited` has the numbers of the items that are also computed uncoded, to measure the error.
    `check` is the check on neighbours that the job's function has yet to pass, if any.
    """

    def __init__(
        self,
        replies: R,
        options: Options,
        audited: Array = _NO_AUDIT,
        check: NeighbourCheck | None = None,
    ) -> None:
        self.replies, self.options, self.audited, self.check = replies, options, audited, check
        self.stop_reason: StopReason | None = None
        self.latest: Result | None = None
        """The latest decoder's result. Whoever runs a decoder puts its result here."""
        self.stands_if_exact = False
        """Whether the latest result is final if it is exact, even if more replies come."""
        self.audit: Fields | None = None
        self._decoded = self._replied_bytes = self._replied_rows = 0

    @property
    def item_bytes(self) -> int:
        """The mean size of an item's result in bytes, or 0 before the first reply."""
        return self._replied_bytes // max(self._replied_rows, 1)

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
        """Whether the latest result can stand as final, as it can if it met the tolerance."""
        if self.latest is None or self.latest.missing.any():
            return False
        if self.stands_if_exact and self.latest.exact.all():
            return True
        return self.stop_reason == "tolerance" or not self.has_news

    def add(self, work: Work, reply: Fields) -> None:
        """Add a task's reply. Raises `FunctionError` if it is unusable."""
        checked = self.replies.checked(work, reply)
        if work.audit:
            self.audit = checked
            return
        self.replies.add(work, checked)
        self._replied_bytes += total_bytes(checked)
        self._replied_rows += work.size
        if self.check:
            self.check.add(checked)

    def decoder(self, thorough: bool) -> Decoder:
        earlier, self.latest, self._decoded = self.latest, None, self.replies.revision
        return self.replies.decoder(thorough, earlier, self.stop_reason is not None)

    def result(self) -> Result:
        """Return the latest result, with why the job stopped and what its audit measured."""
        result = self.latest
        assert result is not None
        if self.audit is not None:
            result = audited(result, self.audited, self.audit)
        if self.replies.forms_differ:
            result = not_exact(result, "the function's replies disagree in shape")
        if self.check and self.check.is_in_doubt and not self.stop_reason:
            result = not_exact(result, UNCHECKED)
        tolerance = self.options.tolerance
        met = None if tolerance is None else result.error_estimate <= tolerance
        gave_up = self.stop_reason in ("exhausted", "deadline", "patience")
        reason: StopReason | None = "tolerance" if met and gave_up else self.stop_reason
        return replace(result, stop_reason=reason, tolerance_met=met)
