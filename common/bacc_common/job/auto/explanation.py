"""One line on what an automatic job did, and why."""

from bacc_common.job import runs
from bacc_common.job.auto.plan import Plan
from bacc_common.job.progress import Progress
from bacc_common.job.result import Result


def explain(result: Result, progress: Progress, plan: Plan, why: str) -> str:
    """Such as "exact: 480 items split over 12 workers; 40 late or lost items sent again"."""
    tasks = [task for task in progress.started if not (task.work.audit or task.work.retest)]
    workers, (outlook, first) = {task.worker for task in tasks}, progress.opening
    copied = plan.in_at_least(2, [task for task in first if not task.work.retest])
    again = runs.size(runs.minus(plan.in_at_least(2, tasks), copied))
    unused = [worker for worker in range(len(outlook.paces)) if worker not in workers]
    avoided = sum(outlook.paces[worker] > 1 or outlook.waits[worker] > 0 for worker in unused)

    how = f"{_many(plan.count, 'item')} on {_many(len(workers), 'worker')}"
    if copied:
        how += ", with copies up front, as more items add little to a task's time"
    elif len(unused) > avoided and len(workers) < plan.count:
        how += ", as " + ("other jobs need some" if outlook.crowded else "more would not help")
    clauses = [
        f"{_state(result, progress)}: {how}",
        why,
        avoided and f"{_many(avoided, 'slow or busy worker')} left out",
        again and f"{_many(again, 'late or lost item')} sent again",
    ]
    return "; ".join(clause for clause in clauses if clause)


def _state(result: Result, progress: Progress) -> str:
    if not (inexact := len(result.exact) - int(result.exact.sum())):
        return "exact"
    ending = {"deadline": " at the deadline", "tolerance": " within the tolerance"}
    kind = "missing" if result.missing.any() else "approximate"
    return f"{_many(inexact, 'item')} {kind}{ending.get(progress.reason or '', '')}"


def _many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
