"""Predicting how long a job's tasks will take, and learning from how long they took."""

import statistics
from collections.abc import Collection

from bacc_master.scheduler.costs import JITTER, Cost, CostModel
from bacc_master.scheduler.tasks import Task
from bacc_master.scheduler.workers import SLOW_PACE, Worker

_ROUNDS = 4  # of tasks, after which a long job passes on what it has seen
_RESCALE = 1.25  # the growth in a job's replies after which its cost is looked at again
_SKEW = 1.5  # times the slowdown of most workers
UNSEEN = 2.0  # a task that was not seen to end is taken to need so many times its time so far


class JobTiming:
    """One job's estimate of its tasks' cost: the function's `model`, corrected by its replies.

    Parameters and items can change a function's cost at will, so the model is only a prior.
    """

    def __init__(self, model: CostModel) -> None:
        self.model = model
        self._scale, self._longest = 1.0, 0.0
        self._replied: list[tuple[Task, Worker]] = []
        """The replied tasks that `teach` has not yet passed on, each with its worker."""
        self._latest: dict[Worker, Task] = {}
        self._taught = self._next_look = self._widest = 0

    @property
    def cost(self) -> Cost:
        return self.model.cost if self._scale == 1 else self.model.cost.scaled(self._scale)

    def is_telling(self, task: Task) -> bool:
        """Return whether a task is long enough for its time to say much about its worker.

        A short task's deviation from its expected time is mostly the model's error.
        """
        cost = self.cost
        return cost.largest > 0 and 2 * cost.seconds(task.size) * task.pace >= self._longest

    def add(
        self, task: Task, worker: Worker, running: int, watching: bool, sizing: bool, now: float
    ) -> bool:
        """Record a task that has replied, and return whether the estimated cost was updated.

        `running` is the number of tasks still running. Unless the job is `watching` its cost,
        replies are only collected. If it is `sizing` tasks, it also needs the cost of one row.
        """
        self._replied.append((task, worker))
        self._latest[worker] = task
        self._widest, count = max(self._widest, running + 1), len(self._replied)
        self._longest = max(self._longest, self.cost.seconds(task.size) * task.pace)
        if not watching or (running and count < self._next_look):
            return False
        if count >= _ROUNDS * self._widest:
            self.teach(now)
        elif not (self.model.cost.has_slope if sizing else self.model.cost.largest):
            self._teach_cost(now)  # any timing is better than a guess
        else:
            # The first replies are the fastest, and do not show that the others will be fast.
            self._scale = max(self._median_slowdown(), 0.0 if count > running else 1.0)
        self._next_look = int(_RESCALE * len(self._replied))
        return True

    def teach(self, now: float) -> None:
        """Pass the replies so far on to the model, and to the records of their workers."""
        if not self._replied:
            return
        self._teach_cost(now)
        self._scale = self._median_slowdown()
        # Among a few tasks, a slow worker and a costly job look alike.
        common = self._scale if len(self._replied) >= 3 else 1.0
        for task, worker in self._replied:
            if self.is_telling(task):
                usual = common * self.model.cost.seconds(task.size)
                learn_slowdown(self.model, worker, task.seconds, usual, task.pace, now)
        self._replied, self._taught = [], 0

    def teach_overrun(self, tasks: Collection[Task], now: float) -> None:
        """Teach the model from overdue tasks, when no task came back before the deadline.

        Otherwise the next jobs' tasks would be just as large, and no job would ever learn the cost.
        """
        if timings := [
            (task.size, UNSEEN * (now - task.started) / task.pace)
            for task in tasks
            if task.executing and now > task.late_at
        ]:
            self.model.add_timings(timings, now)

    def _teach_cost(self, now: float) -> None:
        """Add the new timings to the model, preferring those from workers of the usual speed.

        Each worker's `pace` is measured against the model, so the model must follow the usual
        workers.
        """
        if new := [task for task, _ in self._replied[self._taught :]]:
            new = [task for task in new if task.pace == 1] or new
            if self._usual_slowdown(new) is None:
                self.model.add_timings([(t.size, t.seconds / t.pace) for t in new], now)
            self._taught, self._scale = len(self._replied), 1.0

    def _median_slowdown(self) -> float:
        tasks = [task for task, _ in self._replied]
        return self._usual_slowdown(tasks) or statistics.median(map(self._slowdown, tasks))

    def _usual_slowdown(self, tasks: list[Task]) -> float | None:
        """Return the median worker's slowdown if `tasks` are mainly a straggler's, or else None.

        A straggler's tasks often dominate at the end of a job.
        """
        if not self.model.cost.has_slope:
            return None
        usual = statistics.median_low(map(self._slowdown, self._latest.values()))
        return usual if statistics.median(map(self._slowdown, tasks)) > _SKEW * usual else None

    def _slowdown(self, task: Task) -> float:
        return (task.seconds / task.pace + JITTER) / (self.model.cost.seconds(task.size) + JITTER)


def learn_from_call(
    model: CostModel, task: Task, worker: Worker, workers: Collection[Worker], now: float
) -> None:
    """Learn from a task that is not part of a larger job, such as a call of merged requests.

    The cost is only updated from a worker whose speed is usual among the `workers`. A call has few
    items to average over, so a time in the function's usual range says nothing of its worker.
    """
    if task.pace == 1 or task.pace == statistics.median_low([w.pace for w in workers] or [1]):
        model.add_timings([(task.size, task.seconds)], now)
    if not task.is_guessed:
        usual = task.expected / task.pace
        learn_slowdown(model, worker, task.seconds, usual, task.pace, now, model.usual_range)
    worker.add_lateness(worker.pace > SLOW_PACE)


def learn_slowdown(
    model: CostModel,
    worker: Worker,
    seconds: float,
    usual: float,
    pace: float,
    now: float,
    noise: tuple[float, float] = (1.0, 1.0),
) -> None:
    """Record a task's slowdown in its function's model and in its worker's record.

    The task took `seconds` on a worker of that `pace`, where the usual worker would take `usual`.
    A slowdown within the range `noise` is not held against the worker, nor in its favour.
    """
    model.add_slowdown((seconds + JITTER) / (usual * pace + JITTER))
    (least, most), slowdown = noise, (seconds + JITTER) / (usual + JITTER)
    worker.add_slowdown(1.0 if least <= slowdown <= most else slowdown, now)
