"""An engine with a virtual clock, for running policies against a model of task times."""

import math
from collections.abc import Callable, Sequence

from bacc_common.job.tasks import Event, Notice, Outcome, Task


class SimulatedEngine:
    """Each worker does one task at a time, and goes on with a cancelled one that it has begun.

    A task takes `seconds(task)`, which may be infinite, and `run(task)` gives its outcome when it
    ends. Tasks that end in the same instant do so in the order of their workers' `ranks`, and are
    reported together unless `one_by_one` is set. With `notices`, the time is known to be the
    function's own, and not a delay of its worker.
    """

    def __init__(
        self,
        run: Callable[[Task], Outcome],
        seconds: Callable[[Task], float],
        *,
        ranks: Sequence[int] | None = None,
        one_by_one: bool = False,
        notices: bool = False,
    ) -> None:
        self._run, self._seconds = run, seconds
        self._ranks, self._one_by_one, self._notices = ranks, one_by_one, notices
        self._now = 0.0
        self._ends: dict[Task, float] = {}
        """The tasks that have begun and are still wanted."""
        self._waiting: list[Task] = []
        self._busy_until: dict[int, float] = {}

    def now(self) -> float:
        return self._now

    def start(self, task: Task) -> None:
        self._waiting.append(task)

    def cancel(self, task: Task) -> None:
        if self._ends.pop(task, None) is None:
            self._waiting.remove(task)

    def wake(self) -> None:
        """Nothing but the job's own tasks can happen here."""

    async def outcomes(self, until: float) -> list[Event]:
        while True:
            if notices := self._begin_waiting():
                return notices
            ended = sorted((t for t, end in self._ends.items() if end <= self._now), key=self._rank)
            if ended or self._now >= until:
                break
            freed = (self._busy_until[task.worker] for task in self._waiting)
            self._now = min(until, *self._ends.values(), *freed, math.inf)
            if self._now == math.inf:
                raise RuntimeError("no task will ever end, and no policy will ever give up")
        ended = ended[:1] if self._one_by_one else ended
        events: list[Event] = [(task, self._run(task)) for task in ended]
        for task in ended:
            del self._ends[task]
        return events

    def _begin_waiting(self) -> list[Event]:
        notices: list[Event] = []
        waiting, self._waiting = self._waiting, []
        for task in waiting:
            if self._busy_until.get(task.worker, 0.0) > self._now:
                self._waiting.append(task)
            else:
                self._ends[task] = self._busy_until[task.worker] = self._now + self._seconds(task)
                if self._notices:
                    notices.append((task, Notice.EXECUTING))
        return notices

    def _rank(self, task: Task) -> int:
        return task.worker if self._ranks is None else self._ranks[task.worker]
