"""Cost models: how long a function's tasks take, as learned from the tasks that have run."""

import math
import statistics
from collections import OrderedDict, defaultdict, deque
from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

ROUND_TRIP = 0.01
"""Seconds of a task's time that may be the network round trip rather than the function."""
JITTER = 0.003
"""Seconds by which any task's time may vary, however short the task is."""

GROWTH = 4
"""The factor by which a task may be larger than the largest task that has been timed."""

_TIMINGS = 15  # that are kept for each size of task
_SLOWDOWNS = 2048
_FEW = 30  # slowdowns, among which a straggler or two would pass for usual
_ENOUGH = 3  # timings, to believe in a slope or in a change
_APART = 1.9  # sizes that differ by this factor show a slope
_CHANGED = 2.0  # tasks that take so much longer or shorter show that the cost has changed
_FORGET = 1000  # jobs after which a size that has not been timed again is forgotten
_REFIT = 8  # jobs between two fits, once the cost is known
_RECENT = 16  # jobs
_REMEMBERED = 256  # functions

Timing = tuple[int, float]
"""A task's number of rows, and its seconds on a worker of the usual speed."""


class Cost(NamedTuple):
    """A linear estimate of a task's time: `fixed` + `per_item` · rows seconds."""

    fixed: float = 0.0
    per_item: float = 0.001
    largest: int = 0
    """The most rows that a timed task had. If it is 0, the times above are only placeholders."""
    has_slope: bool = False
    """Whether tasks of different sizes have been timed. If not, `per_item` is a guess."""

    @property
    def is_proportional(self) -> bool:
        """Whether the time surely grows with the rows. In very short tasks a slope may be noise."""
        return self.has_slope and self.seconds(self.largest) > 2 * ROUND_TRIP

    def at_least(self, rows: float) -> float:
        """Return a task's seconds as far as timings bear them out, for use in refusing a job.

        The estimate is not extrapolated beyond the largest timed task unless the cost
        `is_proportional`, and it is 0 if no task has been timed.
        """
        if not self.largest:
            return 0.0
        return self.seconds(rows if self.is_proportional else min(rows, self.largest))

    def seconds(self, rows: float) -> float:
        return self.fixed + self.per_item * rows

    def scaled(self, factor: float) -> Self:
        return self._replace(fixed=self.fixed * factor, per_item=self.per_item * factor)


class CostModel:
    """The learned cost of one function on items of one shape, and how much its tasks' times vary.

    The fitted line goes through the task size that had most of the recent work, and has the median
    slope to the other sizes. Medians keep stragglers out of the fit.
    """

    def __init__(self) -> None:
        self.cost = Cost()
        self.timed = -math.inf
        """When the model last learned from a task."""
        self.longest = 0.0
        """The most seconds that a task has taken, which may have included loading a model."""
        self.item_bytes = 0
        """The size of one item's result, in bytes."""
        self.fillings: deque[tuple[int, float]] = deque(maxlen=8)
        """For recent jobs whose missing items were filled: the job's items, the fill's seconds."""
        self._timings: dict[int, deque[Timing]] = {}
        """Recent timings, bucketed by task size in steps of √2."""
        self._last_timed: dict[int, int] = {}
        self._surprises: deque[float] = deque(maxlen=2 * _ENOUGH - 1)
        self._slowdowns: deque[float] = deque(maxlen=_SLOWDOWNS)
        self._sorted: list[float] = []
        self._jobs = self._unsorted = 0

    def slowdown(self, quantile: float) -> float:
        """Return a quantile of recent slowdowns (actual time over expected time), at least 1."""
        return max(self._sorted[int(quantile * len(self._sorted))], 1.0) if self._sorted else 1.0

    @property
    def usual_range(self) -> tuple[float, float]:
        """The slowdowns between which most tasks fall: the 5th and the 90th percentile.

        The range is wide where items differ, as texts do, and under a CPU quota. It leaves out more
        at the top, where the stragglers are.
        """
        if (count := len(self._sorted)) < _FEW:
            return 1.0, 1.0
        return self._sorted[count // 20], self._sorted[count * 9 // 10]

    @property
    def late(self) -> float:
        """The slowdown at which a task counts as late: Tukey's fence above the upper quartile."""
        if len(self._sorted) < 10:
            return 1.5
        fence = 1 + 4 * (self.slowdown(0.75) - 1)
        # Where nearly all tasks end a moment after that, a second try could not overtake them.
        return min(max(fence, min(self.slowdown(0.97) + 0.03, 1.12)), 3.0)

    def add_slowdown(self, slowdown: float) -> None:
        self._slowdowns.append(slowdown)
        self._unsorted += 1
        if 16 * self._unsorted > len(self._sorted) or slowdown > self._sorted[-1]:
            self._sorted, self._unsorted = sorted(self._slowdowns), 0

    def add_timings(self, timings: Sequence[Timing], now: float) -> None:
        """Learn from the timings of one job's tasks.

        They are passed together because the slow tasks end last, so the early ones are a biased
        sample.
        """
        self._jobs, self.timed = self._jobs + 1, now
        by_size = defaultdict(list)
        for timing in timings:
            by_size[round(2 * math.log2(timing[0]))].append(timing)
        if self._has_changed(*max(by_size.items(), key=lambda entry: _rows(entry[1]))):
            self._timings.clear()
            self._surprises.clear()
        is_news = any(len(self._timings.get(size, ())) < _TIMINGS for size in by_size)
        for size, own in by_size.items():
            kept = self._timings.setdefault(size, deque(maxlen=_TIMINGS))
            kept.extend([_median(own)] * min(len(own), _ENOUGH))
            self._last_timed[size] = self._jobs
        if is_news or self._jobs % _REFIT == 0:
            self.cost = self._fit()

    def _has_changed(self, size: int, timings: list[Timing]) -> bool:
        """Return whether the cost has changed, judging by the nearest task size that was timed."""
        if not self._timings:
            return False
        rows, seconds = _median(timings)
        known, usual = _median(self._timings[min(self._timings, key=lambda s: abs(s - size))])
        least, most = sorted([usual, usual * rows / known])
        surprise = (seconds + JITTER) / (min(max(seconds, least), most) + JITTER)
        self._surprises.extend([surprise] * min(len(timings), _ENOUGH))
        least, most = self.usual_range
        factor = max(_CHANGED, most / least)
        slower = sum(surprise > factor for surprise in self._surprises)
        return max(slower, sum(s < 1 / factor for s in self._surprises)) >= _ENOUGH

    def _fit(self) -> Cost:
        for size in [s for s in self._timings if self._last_timed[s] < self._jobs - _FORGET]:
            del self._timings[size]
        medians = [_median(own) for own in self._timings.values()]
        recent = [t for s, t in self._timings.items() if self._last_timed[s] > self._jobs - _RECENT]
        rows, seconds = _median(max(recent, key=_rows))
        slopes = self._slopes(rows, seconds) or self._slopes(*min(medians))
        per_item = statistics.median(slopes) if slopes else (seconds - ROUND_TRIP) / rows
        per_item = min(max(per_item, 0.001 * seconds / rows), seconds / rows)
        has_slope = len(slopes) >= (1 if self.cost.has_slope else _ENOUGH)
        return Cost(seconds - per_item * rows, per_item, max(medians)[0], has_slope)

    def _slopes(self, rows: int, seconds: float) -> list[float]:
        """Return the slopes from one timing to each known timing that differs enough in size."""
        return [
            (seconds - time) / (rows - count)
            for own in self._timings.values()
            for count, time in [_median(own)] * len(own)
            if max(rows / count, count / rows) >= _APART
        ]


class CostModels:
    """A least-recently-used cache of cost models, which creates a model on first use."""

    def __init__(self) -> None:
        self._models: OrderedDict[Hashable, CostModel] = OrderedDict()

    def __getitem__(self, key: Hashable) -> CostModel:
        if key not in self._models:
            self._models[key] = CostModel()
            if len(self._models) > _REMEMBERED:
                self._models.popitem(last=False)
        self._models.move_to_end(key)
        return self._models[key]


def _rows(timings: Sequence[Timing]) -> int:
    return sum(rows for rows, _ in timings)


def _median(timings: Sequence[Timing]) -> Timing:
    rows, seconds = sorted(timings, key=lambda t: t[1] / t[0])[(len(timings) - 1) // 2]
    return rows, max(seconds, 1e-6)
