"""Speculative execution in the "hedged" scheme: when to retry a task on another worker."""

import math
import statistics
from collections import Counter
from collections.abc import Collection, Iterable

from bacc_master.jobs.replies import Work
from bacc_master.scheduler.sources import MOST_HARMED
from bacc_master.scheduler.tasks import NOTICE, Task

_LATE_FACTOR = 1.5  # times the median reply


def due_times(
    running: Collection[Task], crashed: list[Task], replied: Collection[Task], after: float | None
) -> dict[Work, float]:
    """Return the time at which each piece of running work is late, judged by its latest try.

    Audits are left out, and so is work that has crashed or is holding up `MOST_HARMED` workers.
    """
    tries, harm = Counter(task.work for task in (*running, *crashed)), harmed([*running, *crashed])
    usual = statistics.median([task.seconds for task in replied] or [math.inf])
    rows, due = statistics.median([task.size for task in replied] or [1]), {}
    for task in running:
        delay = _LATE_FACTOR * usual * max(task.size / rows, 1) if after is None else after
        if not task.work.audit and harm[task.work] < MOST_HARMED:
            due[task.work] = task.started + max(delay, NOTICE * (tries[task.work] >= MOST_HARMED))
    return due


def harmed(tasks: Iterable[Task]) -> Counter[Work]:
    """Count, for each piece of work, the workers that it has crashed or is still keeping busy."""
    return Counter(
        task.work
        for task in tasks
        if task.crashed or (task.executing and task.state in ("running", "dropped"))
    )
