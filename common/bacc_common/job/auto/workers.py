"""What jobs know of the workers that they share: each one's pace, and who gets it next.

A task is sent only to a worker that is free, so it never queues behind a straggler. Jobs wait in
line instead, and the oldest has the first pick. Times are on one clock for all jobs.
"""

import math
import statistics
from collections import deque
from collections.abc import Callable, Collection, Container, Sequence

from bacc_common.job.progress import Outlook

_ALIKE = 1.2  # paces within this factor of the usual one differ by chance
_LAST_PICK = 1.001
_RETEST = 1.0  # seconds after which a slow worker is timed again
_OVERDUE = 4  # an overdue task is expected to go on for so many times as long


class WorkerRecord:
    def __init__(self, concurrency: int = 1) -> None:
        self.slots = [Slot(self) for _ in range(concurrency)]
        self.busy = False
        """It says that it is at work on calls that were abandoned."""
        self.pace = 1.0
        """Its times over the usual ones. Infinite if its tasks were not seen to end."""
        self.timed = -math.inf
        self._slowdowns = deque([1.0] * 5, maxlen=5)

    @property
    def was_slow(self) -> bool:
        return self._slowdowns[-1] > 1.5 * self.pace or self.pace == math.inf

    def add_slowdown(self, slowdown: float, now: float) -> None:
        """One slow task says nothing and two in a row do, while one usual task clears its name."""
        recent, self.timed = self._slowdowns, now
        recent.append(slowdown)
        pace = min(slowdown, max(recent[-2], statistics.median(recent)))
        pace = pace if pace > 1 else statistics.median(recent) if max(recent) < 1 else 1.0
        self.pace = 1.0 if 1 / _ALIKE < pace < _ALIKE else max(pace, 0.01)


class Slot:
    """Room for one task on a worker."""

    def __init__(self, worker: WorkerRecord) -> None:
        self.worker = worker
        self.due: float | None = None
        """When its task should end, if it has one."""

    @property
    def is_ready(self) -> bool:
        return self.due is None and not self.worker.busy and self.worker.pace < math.inf

    def wait(self, now: float) -> float:
        """The seconds until it is free. Exactly zero if it is."""
        if self.due is None:
            return 0.0
        return max(self.due - now, _OVERDUE * (now - self.due), 1e-9)


class Place:
    """A job's place in the line, for its `slots`. `wake` has the job decide again."""

    def __init__(
        self, line: list["Place"], slots: Sequence[Slot], wake: Callable[[], None]
    ) -> None:
        self._line, self._slots, self._wake = line, slots, wake
        self._usable = set(slots)
        self._awaited: set[Slot] = set()
        line.append(self)

    def outlook(self, now: float, failing: Container[WorkerRecord]) -> Outlook:
        """The `failing` workers look a trifle slower, so that others are picked first."""
        ahead = self._line[: self._line.index(self)]
        taken = {slot for place in ahead for slot in place._awaited}
        slots = self._slots
        return Outlook(
            waits=[math.inf if slot in taken else slot.wait(now) for slot in slots],
            paces=[
                math.inf if w.busy else w.pace * _LAST_PICK if w in failing else w.pace
                for w in (slot.worker for slot in slots)
            ],
            retest=[
                number
                for number, slot in enumerate(slots)
                if slot.worker.pace > 1
                and now > slot.worker.timed + _RETEST
                and not slot.worker.busy
            ],
            crowded=len(self._line) > 1,
        )

    def await_slots(self, numbers: Collection[int]) -> None:
        """Keep these from younger jobs, and let them have the others."""
        had, self._awaited = self._awaited, {self._slots[number] for number in numbers}
        if self._line[-1] is not self:
            behind = self._line[self._line.index(self) + 1 :]
            given_up = had - self._awaited
            _offer(behind, [slot for slot in self._slots if slot.is_ready or slot in given_up])

    def release(self, slot: Slot) -> None:
        slot.due = None
        _offer(self._line, [slot])

    def leave(self) -> None:
        if self in self._line:
            self.await_slots(())
            self._line.remove(self)


def _offer(line: Sequence[Place], slots: Sequence[Slot]) -> None:
    """Wake only the first job that waits. It passes on what it does not take."""
    for place in line if slots else ():
        if place._awaited and not place._usable.isdisjoint(slots):
            place._wake()
            return
