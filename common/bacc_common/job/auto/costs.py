"""What a function's tasks take, as learned from those that have run."""

import math
import statistics
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

_ROUND_TRIP = 0.01  # seconds that count as fixed until tasks of two sizes have been timed
_RISK = 0.02  # of a round, that a task takes longer than planned for
_NEVER = 100.0  # the slowdown of a task that was not seen to end
_PER_SIZE = 15
_SLOWDOWNS = 2048
_ENOUGH = 3
_APART = 1.9  # sizes that differ by this factor show a slope
_FORGET = 1000  # jobs
_REFIT = 8  # jobs

Timing = tuple[int, float]
"""A task's items, and its seconds on a worker of the usual pace."""


@dataclass(frozen=True)
class Cost:
    """A task takes `fixed` + `per_item` · items seconds, times a slowdown that is usually one."""

    fixed: float = 0.0
    per_item: float = 1.0
    largest: int = 0
    """The most items that a timed task had. With none, the times above are not in seconds."""
    has_slope: bool = False
    """Whether tasks of different sizes have been timed. If not, it is taken to be divisible."""
    slowdowns: Sequence[float] = ()
    """Recent ones, ascending. Infinite for a task that was not seen to end."""
    retries_help: bool = False
    """Whether a second try has overtaken a first, which shows that the items were not at fault."""

    def seconds(self, items: float) -> float:
        return self.fixed + self.per_item * items

    def slowdown(self, quantile: float) -> float:
        count = len(self.slowdowns)
        return min(max(self.slowdowns[int(quantile * count)], 1.0), _NEVER) if count else 1.0

    @property
    def late(self) -> float:
        """The slowdown from which a task is no longer among the usual ones."""
        if len(self.slowdowns) < 10:
            return 1.5
        usual, last = 1 + 4 * (self.slowdown(0.75) - 1), self.slowdown(0.98) + 0.025
        # If nearly all tasks end a moment after that, a second try could not overtake them.
        return min(max(usual, last if last < usual + 0.08 else 1.05), 3.0)

    @property
    def very_late(self) -> float:
        return min(max(self.slowdown(0.98), 1.5 * self.late), 2 * self.late)

    def round_seconds(self, items: int, workers: int, copies: int = 1) -> float:
        """When all items are nearly sure to be in, if need be after a second try of late ones."""
        piece = math.ceil(items / (pieces := workers // copies))
        waiting = self.slowdown(1 - (_RISK / pieces) ** (1 / copies))
        again = self.seconds(piece / min(workers, 4)) * min(self.slowdown(0.9), self.very_late)
        return min(self.seconds(piece) * waiting, self.seconds(piece) * self.late + again)

    def scaled(self, factor: float) -> Self:
        return replace(self, fixed=self.fixed * factor, per_item=self.per_item * factor)

    @classmethod
    def guess(cls, items: int, seconds: float) -> Self:
        fixed = min(seconds, _ROUND_TRIP)
        return cls(fixed, max(seconds - fixed, 1e-6) / items, items)


class CostRecord:
    """Timings by size of task.

    The line goes through the size that has most of the work, with the median slope to the others.
    Medians keep stragglers out of it.
    """

    def __init__(self) -> None:
        self.cost = Cost()
        self._timings: dict[int, deque[Timing]] = {}
        self._last_timed: dict[int, int] = {}
        self._slowdowns: deque[float] = deque(maxlen=_SLOWDOWNS)
        self._jobs = 0

    def add_job(self, timings: Iterable[Timing], retry_helped: bool) -> None:
        self._jobs += 1
        by_size = defaultdict(list)
        for timing in timings:
            by_size[round(2 * math.log2(timing[0]))].append(timing)
        if by_size and self._contradicts(*max(by_size.items(), key=lambda entry: _work(entry[1]))):
            self._timings.clear()  # other parameters, perhaps; sizes that are not timed now mislead
        news = any(len(self._timings.get(size, ())) < _PER_SIZE for size in by_size)
        for size, own in by_size.items():
            self._timings.setdefault(size, deque(maxlen=_PER_SIZE)).extend(own)
            self._last_timed[size] = self._jobs
        if retry_helped and not self.cost.retries_help:
            self.cost = replace(self.cost, retries_help=True)
        if by_size and (news or self._jobs < 4 * _REFIT or self._jobs % _REFIT == 0):
            self._fit()

    def start_over(self, items: int, seconds: float) -> None:
        """Assume that tasks take so long, until one has been timed."""
        self._timings.clear()
        self.cost = Cost.guess(items, seconds)

    def add_slowdown(self, slowdown: float) -> None:
        self._slowdowns.append(slowdown)
        if len(known := self.cost.slowdowns) <= 64 or slowdown > known[-1]:
            self.cost = replace(self.cost, slowdowns=sorted(self._slowdowns))

    def forget_stall(self) -> None:
        """One that has turned out to be the first sign of a frozen worker."""
        if math.inf in self._slowdowns:
            self._slowdowns.remove(math.inf)
            self.cost = replace(self.cost, slowdowns=sorted(self._slowdowns))

    def _contradicts(self, size: int, timings: list[Timing]) -> bool:
        if len(timings) < _ENOUGH or size not in self._timings:
            return False
        return not 0.5 < _median(timings)[1] / _median(self._timings[size])[1] < 2

    def _fit(self) -> None:
        for size in [s for s in self._timings if self._last_timed[s] < self._jobs - _FORGET]:
            del self._timings[size]
        items, seconds = _median(max(self._timings.values(), key=_work))
        slopes = [
            (seconds - time) / (items - count)
            for own in self._timings.values()
            for count, time in [_median(own)] * len(own)
            if max(items / count, count / items) >= _APART
        ]
        cost = Cost.guess(items, seconds)
        if slopes:
            per_item = min(max(statistics.median(slopes), 1e-6 * seconds / items), seconds / items)
            cost = Cost(seconds - per_item * items, per_item)
        self.cost = replace(
            cost,
            largest=max(_median(own)[0] for own in self._timings.values()),
            has_slope=len(slopes) >= _ENOUGH,
            slowdowns=sorted(self._slowdowns),
            retries_help=self.cost.retries_help,
        )


def _work(timings: Sequence[Timing]) -> int:
    return sum(items for items, _ in timings)


def _median(timings: Sequence[Timing]) -> Timing:
    items, seconds = zip(*timings, strict=True)
    return statistics.median_high(items), max(statistics.median(seconds), 1e-6)
