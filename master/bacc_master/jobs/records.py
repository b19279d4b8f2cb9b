"""What the master remembers of a finished job: who was late, and the metrics of its tasks."""

import statistics
from collections.abc import Collection, Mapping, Sequence

from bacc_common.job.progress import Progress
from bacc_common.job.tasks import Task
from bacc_master.metrics import Metrics
from bacc_master.workers.connection import Connection

_LATE_FACTOR = 2.0
_LATE_MARGIN = 0.01  # seconds


def record_tasks(
    progress: Progress,
    durations: Mapping[Task, float | None],
    workers: Sequence[Connection | None],
    metrics: Metrics,
    suspects: Collection[int] = (),
    *,
    by_pace: bool = False,
) -> None:
    """`durations` has every task that was started. A cancelled job says nothing about anyone.

    Tasks of different sizes and ages cannot be compared, so their workers are judged `by_pace`.
    """
    if progress.reason is None:
        return
    survivors, suspects = set(progress.survivors), set(suspects)
    outcomes = {
        task: _outcome(task, progress, survivors, suspects)
        for task in durations
        if not task.work.audit
    }
    used = [
        durations[t] or 0.0 for t, outcome in outcomes.items() if outcome in ("used", "suspect")
    ]
    late = _LATE_FACTOR * statistics.median(used or [0.0]) + _LATE_MARGIN
    for task, outcome in outcomes.items():
        if (worker := workers[task.worker]) is None or worker.retired:
            continue
        duration = durations[task] or 0.0
        slow = (
            worker.standing.pace > _LATE_FACTOR if by_pace else outcome != "used" or duration > late
        )
        worker.record(slow or outcome == "failed")
        metrics.note(metrics.shares, 1, worker.name, outcome)
        if duration and outcome != "failed":
            metrics.note(metrics.share_duration, duration, worker.name)
    metrics.note(metrics.stragglers, [*outcomes.values()].count("left_behind"))


def _outcome(task: Task, progress: Progress, survivors: set[int], suspects: set[int]) -> str:
    if task not in progress.replied:
        return "failed" if task in progress.failed else "left_behind"
    if not survivors.issuperset(task.work.shares):
        return "failed"
    return "used" if suspects.isdisjoint(task.work.shares) else "suspect"
