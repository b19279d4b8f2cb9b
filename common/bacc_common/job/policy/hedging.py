"""A second try for what is late."""

import math
import statistics
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from bacc_common.job.policy.base import WAIT, Decision
from bacc_common.job.progress import Progress
from bacc_common.job.tasks import Task, share_task

MOST_HARMED = 2
"""A share that has crashed or is holding this many workers is sent to no other."""

_LATE_FACTOR = 1.5
_NOTICE = 0.03  # seconds in which a worker says that the function has begun


@dataclass(frozen=True)
class Hedging:
    """Sends late and failed shares to idle workers. By default the replies say what is late."""

    shares: int
    after: float | None = None

    def __call__(self, progress: Progress, now: float) -> Decision:
        if progress.reason or not progress.idle:
            return WAIT
        delay = self._usual_delay(progress, now) if self.after is None else self.after
        due = {s: -math.inf for s in range(self.shares) if s not in progress.answered_by}
        tries = _count(progress.running.keys() | progress.crashed)
        for task, started in progress.running.items():
            for share in due.keys() & task.work.shares:
                wait = max(delay, _NOTICE) if tries[share] >= MOST_HARMED else delay
                due[share] = max(due[share], started + wait)
        for share, workers in harmed(progress).items():
            if workers >= MOST_HARMED:
                due.pop(share, None)
        late = [share for share, time in due.items() if time <= now]
        copies = [share_task(*pair) for pair in zip(late, progress.idle, strict=False)]
        if len(copies) == len(progress.idle):
            return Decision(copies)
        if delay == math.inf and progress.answered_by:
            return Decision(copies, 2 * progress.last_reply)
        due.update(dict.fromkeys(late, now + delay))
        return Decision(copies, min(due.values(), default=math.inf))

    def _usual_delay(self, progress: Progress, now: float) -> float:
        """Well past the median, once half are in or the replies have dried up."""
        durations = [seconds for task, seconds in progress.replied.items() if task.work.shares]
        settled = len(durations) >= self.shares / 2 or now >= 2 * progress.last_reply
        return _LATE_FACTOR * statistics.median(durations) if durations and settled else math.inf


def harmed(progress: Progress) -> Counter[int]:
    """For each share, the workers whose function it has crashed or is still keeping."""
    return _count(progress.crashed | progress.executing)


def _count(tasks: Iterable[Task]) -> Counter[int]:
    return Counter(share for task in tasks for share in task.work.shares)
