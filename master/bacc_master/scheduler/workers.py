"""What the dispatcher knows about a worker: its slots, its speed, and whether to count on it."""

import itertools
import math
import statistics
from collections import Counter, deque
from collections.abc import Callable, Container, Hashable, Iterable, Sequence

from bacc_master.scheduler.tasks import Task

RETEST = 1.0
"""Seconds between two retests of a worker. The interval doubles with each retest that fails."""
SLOW_PACE = 2.0
"""The `pace` above which a worker counts as late."""

_STRIKES = 3  # failures in a row that set a worker aside
_ALIKE = 1.2  # paces within this factor of the usual one differ by chance
_MEMORY = 0.8  # of the lateness so far, at each job
_OFTEN_LATE = 0.5
_RAREST_RETEST = 16.0  # seconds


class Worker:
    """The dispatcher's record of a worker, which runs `slots` tasks of its `functions` at once."""

    def __init__(
        self, name: str = "", slots: int = 1, functions: Container[Hashable] = ("",)
    ) -> None:
        self.name, self.slots, self.functions = name, slots, functions
        self.number = -1
        """The worker's number, which the dispatcher assigns in order of joining."""
        self.tasks: list[Task] = []
        self.pace = 1.0
        """The worker's time for a task over the usual worker's time: 2 means twice as slow."""
        self.lateness = 0.0
        """How often the worker was late or left behind, from 0 to 1. Recent jobs count most."""
        self.busy = self.stuck = False
        """Whether abandoned calls hold the worker up, and whether they have done so for long."""
        self.silent = False
        """Whether the worker never began a task that was overdue, and has not replied since."""
        self.is_late = False
        """Whether a search has had to do without the worker, which has not replied since."""
        self.strikes: Counter[Hashable] = Counter()
        """For each function, the worker's consecutive failures on work that others could do."""
        self._slowdowns = deque([1.0] * 3, maxlen=3)
        self._tested = -math.inf

    @property
    def is_free(self) -> bool:
        return len(self.tasks) < self.slots

    @property
    def is_set_aside(self) -> bool:
        return self.silent or any(map(self.keeps_failing, [*self.strikes]))

    def keeps_failing(self, function: Hashable) -> bool:
        return self.strikes.get(function, 0) >= _STRIKES

    def is_dependable(self, function: Hashable) -> bool:
        return not (self.busy or self.silent or self.keeps_failing(function))

    def is_doubtful(self, function: Hashable) -> bool:
        return self.pace > 1 or function in self.strikes or not self.is_dependable(function)

    def is_hung(self, now: float) -> bool:
        """Return whether every slot has a task that may never end."""
        return not self.is_free and all(now >= task.hung_at for task in self.tasks)

    def waits(self, now: float) -> list[float]:
        """Estimate the seconds until each slot is free.

        An overdue task is expected to go on for as long again as it is overdue.
        """
        taken = [abs(t.started + (0 if t.is_guessed else t.expected) - now) for t in self.tasks]
        return taken + [0.0] * (self.slots - len(taken))

    def abandoned(self, task: Task) -> None:
        """Note that an overdue task was cancelled. A call that has begun goes on for now."""
        self.busy |= task.executing and self.slots == 1
        self.silent |= not task.executing

    def succeeded(self, function: Hashable) -> None:
        self.silent = self.is_late = False
        self.strikes.pop(function, None)

    def add_slowdown(self, slowdown: float, now: float) -> None:
        """Update `pace` from one task's slowdown.

        Two slow tasks out of the last three mark the worker as slow, and one quick task clears it.
        """
        self._slowdowns.append(slowdown)
        pace, self._tested = statistics.median(self._slowdowns), now
        pace = min(pace, max(slowdown, 1.0))
        self.pace = 1.0 if 1 / _ALIKE < pace < _ALIKE else min(max(pace, 0.01), 100.0)

    def add_lateness(self, late: bool) -> None:
        self.lateness = _MEMORY * self.lateness + (1 - _MEMORY) * late

    def take_retest(self, function: Hashable, now: float) -> bool:
        """Return whether a slow or set-aside worker is due for a retest, and if so record it."""
        if self.busy or not self.is_doubtful(function):
            return False
        failed = min(max(self.strikes[function] - _STRIKES, 0), 10)
        if due := now >= self._tested + min(RETEST * 2**failed, _RAREST_RETEST):
            self._tested = now
        return due


def most_dependable(workers: list[Worker], function: Hashable, now: float) -> list[Worker]:
    """Return the dependable workers, or else those that could begin a task, or else all."""
    unheld = [worker for worker in workers if not (worker.busy or worker.is_hung(now))]
    return [worker for worker in unheld if worker.is_dependable(function)] or unheld or workers


def free_slots(workers: Iterable[Worker], function: Hashable) -> list[Worker]:
    """List a worker for each free slot: the best workers first, and each once before any twice."""
    ranked = sorted(workers, key=lambda w: (function in w.strikes, w.pace))
    slots = [(depth, w) for w in ranked for depth in range(len(w.tasks), w.slots)]
    return [worker for _, worker in sorted(slots, key=lambda slot: slot[0])]


def place(
    workers: Sequence[Worker], function: Hashable, expendable: Callable[[int], list[int]]
) -> list[Worker]:
    """Assign `workers` to share numbers, with the worst workers where a loss costs least."""

    def is_out(worker: Worker) -> bool:
        return worker.busy or worker.keeps_failing(function)

    slow = [worker for worker in workers if is_out(worker) or worker.lateness > _OFTEN_LATE]
    slow = sorted(slow, key=lambda w: (not is_out(w), -w.lateness))[: len(workers) // 2]
    places = dict(zip(expendable(len(slow)), slow, strict=True))
    others = (worker for worker in workers if worker not in slow)
    return [places.get(share) or next(others) for share in range(len(workers))]


def relieve(workers: list[Worker], blocks: int, function: Hashable, now: float) -> list[Worker]:
    """Give the blocks of hung and failing workers to other workers, which may then have two."""
    out = {worker for worker in workers if worker.stuck or worker.keeps_failing(function)}
    out -= {
        worker for worker in workers[:blocks] if worker in out and worker.take_retest(function, now)
    }
    others = itertools.cycle([worker for worker in reversed(workers) if worker not in out])
    return [next(others, w) if w in out else w for w in workers[:blocks]] + workers[blocks:]
