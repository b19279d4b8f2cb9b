"""The time that an "auto" job reserves before its deadline, to fill and to send its result."""

import math
from collections.abc import Collection

from bacc_master.jobs.filling import neighbours_for
from bacc_master.jobs.item_replies import ItemReplies
from bacc_master.jobs.job import Job
from bacc_master.scheduler.costs import CostModel
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.tasks import Task

_BYTES_PER_SECOND = 2e8  # of a result on its way back
_PER_PAIR = 2.5e-7  # seconds for each pair of a filled item's neighbours
_PER_BYTE = 2e-9  # and for each byte of their results
_INTERIM = 0.25  # the most seconds for filling a stream's interim result


def way_back(deadline: float | None, rows: int, spec: JobSpec) -> float:
    """Return the seconds of a deadline that are reserved for sending the result to the client."""
    if deadline is None:
        return 0.0
    size = rows * (spec.model.item_bytes or spec.row_bytes)
    return min(min(0.01 + 0.04 * deadline, 0.1) + size / _BYTES_PER_SECOND, deadline / 4)


class FillingTime:
    """Decides when to fill the items that have no result yet. Tasks keep running during a fill."""

    def __init__(self, job: Job[ItemReplies], model: CostModel) -> None:
        self._job, self._replies, self._model = job, job.replies, model
        self._began: float | None = None
        self._filled = math.inf
        """How many items had no result when the latest fill began."""

    @property
    def seconds(self) -> float:
        """The seconds to allow for a fill: twice the usual time, or else the longest recent time.

        Recent times are scaled to this job's size. The allowance also covers the work for the items
        that are missing now, which can grow a little faster than the job.
        """
        count, width = self._replies.rows, self._replies.items.width
        if not width:
            return 0.0
        times = sorted(s * max(count / n, (count / n) ** 0.5) for n, s in self._model.fillings)
        guess = 0.015 + count * (3e-6 + 2e-8 * min(width, 4096))
        usual = max(2 * times[len(times) // 2], times[-1]) if times else guess
        neighbours = neighbours_for(width)
        per_item = neighbours * (_PER_PAIR * neighbours + _PER_BYTE * self._job.item_bytes)
        return max(usual, per_item * self._replies.left)

    def due(self, running: Collection[Task], ends: float, now: float) -> float:
        """Return when to fill next: in time for the deadline, or to see if the tolerance is met."""
        options, replies = self._job.options, self._replies
        may_fill = replies.items.width and (options.deadline or options.tolerance is not None)
        if not (may_fill and replies.revision):
            return math.inf
        seconds = self.seconds
        if 2 * replies.left > self._filled or now > ends - seconds / 2:
            return math.inf
        due = ends - seconds if options.deadline else math.inf
        if options.tolerance is not None and 2 * replies.left <= replies.rows:
            # Only for a straggler, and once waiting for it has cost more than filling would.
            due = min([due, *(max(task.late_at, task.started + seconds) for task in running)])
        return due

    def begin(self, is_due: bool, left: float, now: float) -> bool:
        """Return whether the decoding that begins now should fill thoroughly, and if so time it.

        `left` is the number of seconds until the deadline.
        """
        replies = self._replies
        if not (replies.left and replies.items.width) or self._job.stop_reason == "tolerance":
            return False
        if self._job.stop_reason:
            fills = 2 * self._replies.left <= self._filled and self.seconds <= left
        else:
            fills = is_due or self.seconds <= min(_INTERIM, left / 4)
        if fills:
            self._began, self._filled = now, self._replies.left
        return fills

    def end(self, now: float) -> None:
        if self._began is not None:
            self._model.fillings.append((self._replies.rows, now - self._began))
            self._began = None
