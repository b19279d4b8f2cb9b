"""The one-line `Result.explanation`, which says what an "auto" job did."""

from collections.abc import Sequence
from functools import lru_cache

from bacc_common.batch.result import Result
from bacc_master.jobs import ranges
from bacc_master.scheduler.tasks import Repeat, Task


def explain(result: Result, tasks: Sequence[Task], left_out: int, is_whole: bool) -> str:
    """Describe in one line how a job ran.

    For example: "exact: 480 items on 12 workers; 40 late or lost items sent again".
    """
    tasks = [task for task in tasks if not task.work.audit]
    how = f"{_many(len(result.exact), 'item')} on {_many(len({t.worker for t in tasks}), 'worker')}"
    if is_whole:
        how += ", not split"
    elif any(task.repeat == "copy" for task in tasks):
        how += ", with copies up front, as more items add little to a task's time"
    sent = [task.work.rows for task in tasks if task.repeat != "copy"]
    again = ranges.size(ranges.in_at_least(2, sent)) if any(t.repeat for t in tasks) else 0
    clauses = [
        f"{_state(result)}: {how}",
        left_out and f"{_many(left_out, 'slow or busy worker')} left out",
        again and f"{'the request' if is_whole else _many(again, 'late or lost item')} sent again",
    ]
    return "; ".join(clause for clause in clauses if clause)


@lru_cache(maxsize=256)
def explain_merged(items: int, call_items: int, repeat: Repeat | None) -> str:
    """Describe in one line how a request ran that was batched with other requests.

    For example: "exact: 1 item in a call of 24; sent again because it was late".
    """
    again = {"late": "; sent again because it was late", "failed": "; sent again after a failure"}
    return f"exact: {_many(items, 'item')} in a call of {call_items:,}{again.get(repeat or '', '')}"


def _state(result: Result) -> str:
    if not (inexact := len(result.exact) - int(result.exact.sum())):
        return "exact"
    ending = {"deadline": " at the deadline", "tolerance": " within the tolerance"}
    kind = "missing" if result.missing.any() else "approximate"
    return f"{_many(inexact, 'item')} {kind}{ending.get(result.stop_reason or '', '')}"


def _many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
