"""Recording the metrics of a job's wait and of its tasks."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from bacc_common.errors import LimitError
from bacc_master.metrics import Metrics
from bacc_master.scheduler.sources import JobSource


@contextmanager
def recording(metrics: Metrics, job: JobSource) -> Iterator[None]:
    """Record the metrics of a job that runs during a `with` block."""
    queued = time.monotonic()
    try:
        yield
    except LimitError:
        if not job.tasks:
            metrics.refused.add(1, "expired" if job.refusal else "predicted")
        raise
    finally:
        if job.tasks:
            metrics.queue_wait.add(job.tasks[0].started - queued)
        if job.has_stopped:  # a cancelled job says nothing about anyone
            _record_tasks(job, metrics)


def _record_tasks(job: JobSource, metrics: Metrics) -> None:
    """Record the metrics of a job's tasks.

    A worker's slices of one share, or of the uncoded items, count as one, with the last slice's
    fate.
    """
    parts = defaultdict(list)
    for task in job.tasks:
        if not task.work.audit:
            parts[task.worker, task.work.share].append(task)
    left_behind = 0
    for (number, share), tasks in parts.items():
        fate = job.fate(tasks[-1])
        left_behind += fate == "left_behind"
        if worker := job.tries.workers.get(number):  # the series of one that has left are gone
            is_suspect = fate == "used" and share in job.suspects
            metrics.shares.add(1, worker.name, "suspect" if is_suspect else fate)
            if fate == "used":
                seconds = sum(task.seconds for task in tasks if task.state == "replied")
                metrics.share_duration.add(seconds, worker.name)
    metrics.stragglers.add(left_behind)
