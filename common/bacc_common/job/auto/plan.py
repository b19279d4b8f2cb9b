"""What is settled before an automatic job's first task, and what follows from it."""

import statistics
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from bacc_common.job import runs
from bacc_common.job.auto.costs import Cost
from bacc_common.job.policy.hedging import MOST_HARMED
from bacc_common.job.progress import Progress
from bacc_common.job.runs import Runs
from bacc_common.job.tasks import Layout, Task

_MOST_STALLED = 4  # stands in for MOST_HARMED once stalls are known to be the workers' own


@dataclass(frozen=True)
class Plan:
    """Times are seconds since the job began."""

    count: int
    cost: Cost
    answer_by: float
    has_deadline: bool = False
    decoding: float = 0.0
    """The seconds to set aside for it, which are twice the usual ones."""
    filling: float = 0.0
    """The same for each item without a result. Where there are many, those take most of it."""
    tolerance: float | None = None
    layout: Layout | None = None
    """The scheme, if the job is coded from the start."""
    blocks: Sequence[Runs] = ()
    """The items of its first shares, which are raw."""

    def decoding_now(self, progress: Progress) -> float:
        return max(self.decoding, self.filling * runs.size(progress.todo))

    def items_of(self, task: Task) -> Runs:
        """Those that the task would make exact."""
        if not task.work.shares:
            return task.work.items
        raw = (self.blocks[share] for share in task.work.shares if share < len(self.blocks))
        return runs.union([task.work.items, *raw])

    def size_of(self, task: Task) -> int:
        work = task.work
        return (
            work.size + len(work.shares) * runs.size(self.blocks[0]) if work.shares else work.size
        )

    def in_at_least(self, depth: int, tasks: Collection[Task]) -> Runs:
        return runs.in_at_least(depth, map(self.items_of, tasks)) if len(tasks) >= depth else ()

    def given_up(self, progress: Progress, tasks: Collection[Task]) -> Runs:
        """The items that may be what has crashed several workers, or keeps them on `tasks`."""
        most, workers = MOST_HARMED, len(progress.outlook.waits)
        if self.cost.retries_help and self.count > 1:
            most = max(min(_MOST_STALLED, workers // 3), most)
        return self.in_at_least(most, progress.crashed | progress.executing.intersection(tasks))

    def cost_now(self, progress: Progress) -> Cost:
        """The cost as this job's own replies show it. Parameters can change it at will."""
        paces, size_of = progress.outlook.paces, self.size_of
        timings = [
            (size_of(task), seconds / paces[task.worker])
            for task, seconds in progress.replied.items()
        ]
        largest = max((items for items, seconds in timings if seconds), default=0)
        if not largest:
            return self.cost
        timings = [
            (items, seconds) for items, seconds in timings if 2 * items > largest and seconds
        ]
        if not self.cost.largest:
            per_item = statistics.median(seconds / items for items, seconds in timings)
            # Too long rather than too short: these may be the smallest tasks.
            return replace(Cost.guess(largest, per_item * largest), per_item=per_item)
        fixed, per_item = self.cost.fixed, self.cost.per_item
        scale = statistics.median([seconds / (fixed + per_item * n) for n, seconds in timings])
        # The first replies are the fastest, and say little about the others.
        if scale < 1 and sum(2 * size_of(task) > largest for task in progress.running) > len(
            timings
        ):
            return self.cost
        return self.cost.scaled(scale)
