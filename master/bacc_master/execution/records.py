"""Running a job on the engine, and recording the metrics of its wait and its tasks."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection

from bacc_common.batch.result import Result
from bacc_common.errors import LimitError
from bacc_master.metrics import Metrics
from bacc_master.scheduler.engine import Decode
from bacc_master.scheduler.policy import Policy
from bacc_master.workers.engine import ClusterEngine, TaskSender


async def run_recorded(
    engine: ClusterEngine,
    metrics: Metrics,
    policy: Policy,
    sender: TaskSender,
    decode: Decode | None = None,
    interim: Callable[[Result], Awaitable[None]] | None = None,
) -> Result:
    queued = engine.now()
    suspects: Collection[int] = ()
    try:
        result = await engine.run(policy, sender, decode, interim)
        suspects = result.suspects
        return result
    except LimitError:
        if not policy.tasks:
            metrics.refused.add(1, "expired" if policy.refusal else "predicted")
        raise
    finally:
        if policy.tasks:
            metrics.queue_wait.add(policy.tasks[0].started - queued)
        if policy.job.stop_reason:  # a cancelled job says nothing about anyone
            _record_tasks(policy, metrics, suspects)


def _record_tasks(policy: Policy, metrics: Metrics, suspects: Collection[int]) -> None:
    """Record the metrics of a job's tasks.

    A worker's slices of one share, or of the uncoded items, count as one, with the last slice's
    fate.
    """
    parts = defaultdict(list)
    for task in policy.tasks:
        if not task.work.audit:
            parts[task.worker, task.work.share].append(task)
    left_behind = 0
    for (number, share), tasks in parts.items():
        fate = policy.fate(tasks[-1])
        left_behind += fate == "left_behind"
        if worker := policy.workers.get(number):  # the series of one that has left are gone
            is_suspect = fate == "used" and share in suspects
            metrics.shares.add(1, worker.name, "suspect" if is_suspect else fate)
            if fate == "used":
                seconds = sum(task.seconds for task in tasks if task.state == "replied")
                metrics.share_duration.add(seconds, worker.name)
    metrics.stragglers.add(left_behind)
