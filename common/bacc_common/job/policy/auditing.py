"""Measuring the error on a few raw items."""

import math
from dataclasses import dataclass

from bacc_common.job.policy.base import WAIT, Decision
from bacc_common.job.progress import Progress
from bacc_common.job.tasks import AUDIT, Task

_AUDITORS = 2
_MARGIN = 0.02  # seconds before the deadline, for the answer's way back


@dataclass(frozen=True)
class Auditing:
    """Gives the audit to the first workers that replied: they are idle, and they are fast."""

    deadline: float

    def __call__(self, progress: Progress, now: float) -> Decision:
        if any(task.work.audit for task in progress.replied):
            return WAIT
        wanted = _AUDITORS - sum(task.work.audit for task in progress.running)
        replied, waits = {task.worker for task in progress.replied}, progress.outlook.waits
        fast = [
            worker
            for worker in progress.idle
            if worker in replied and not (waits and waits[worker])
        ]
        give_up = min(self.deadline - _MARGIN, progress.stopped + max(10 * progress.stopped, 1.0))
        audits = [Task(AUDIT, worker) for worker in fast[:wanted]]
        return Decision(audits, give_up if progress.reason else math.inf)
