"""A second try for what is late."""

import math
import statistics
from dataclasses import dataclass

from bacc_common.job.policy.base import WAIT, Decision
from bacc_common.job.progress import Progress
from bacc_common.job.tasks import share_task

_LATE_FACTOR = 1.5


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
        for task, started in progress.running.items():
            for share in due.keys() & task.work.shares:
                due[share] = max(due[share], started + delay)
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
