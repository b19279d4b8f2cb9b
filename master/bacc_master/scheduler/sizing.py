"""Task sizing: how many rows each task should have."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bacc_master.scheduler.costs import GROWTH, JITTER, ROUND_TRIP, Cost, CostModel
from bacc_master.scheduler.spec import JobSpec

SLICE_SECONDS = 0.25
"""The target time of a large job's task, and so about the longest a small job waits for a slot."""
PROBE_ROWS = 2
"""The rows of a probe: one small task that shows how a function's time depends on its rows."""

_SLICE_BYTES = 8 * 2**20
_PART_SECONDS = 2.0  # about the work that a map repeats when it loses its client or its master
_PART_OF_TIMEOUT = 0.1  # because a part also waits for those before it
_MERGED_SECONDS = 0.05  # which the items of a merged call may take, however small the fixed cost
_FIRST_ROWS = 32  # of a task of raw items, until one has been timed
_AMORTISE = 20  # a slice may take so many times the fixed cost, which then adds a twentieth
_LAST_SLICE = 1.5  # slices' worth of rows that go out as one
_REPEAT_PIECES = 4  # into which a late task is cut, as a rule
_SEND = 0.0003  # seconds of the master's own time for each task
_RISK = 0.02  # the part of jobs that may take longer than their layout is chosen for
_MOST_COPIES = 3
_COPY_PRICE = 1.2  # copies must make a job so much faster
_AS_GOOD = 1.02  # a layout with fewer tasks may be so much slower
_UNSURE = 1.25  # the margin on a cost that rests on one size of task
_WARY = 1.5  # the power of its pace that cuts a slow worker's part, as its times vary most

Slot = tuple[float, float]
"""The seconds until a slot is free, and its worker's `pace` (2 means twice as slow as usual)."""


def slice_rows(cost: Cost, row_bytes: int, pace: float = 1.0) -> float:
    """Return the most rows for one task: few, unless the function has a large fixed cost."""
    if not cost.largest:
        return _SLICE_BYTES / row_bytes
    by_time = max(SLICE_SECONDS / pace, _AMORTISE * cost.fixed) / cost.per_item
    by_bytes = max(_SLICE_BYTES / row_bytes, _AMORTISE * (cost.fixed - ROUND_TRIP) / cost.per_item)
    # Far beyond the sizes that were timed the cost is a guess, so slices grow by steps.
    by_growth = max(GROWTH, SLICE_SECONDS / cost.seconds(cost.largest)) * cost.largest
    return min(by_time, by_bytes, by_growth)


def merged_rows(cost: Cost, row_bytes: int, max_batch: int, is_wary: bool) -> int:
    """Return the most rows for a call of merged requests.

    A larger call would gain little and delay every request in it. Until the cost of an item is
    known, the bound is `max_batch`, or with `is_wary` it grows by steps.
    """
    if cost.has_slope:
        by_time = max(_MERGED_SECONDS, _AMORTISE * cost.fixed) / cost.per_item
        bound = min(by_time, slice_rows(cost, row_bytes))
    else:
        bound = min(
            _SLICE_BYTES / row_bytes, GROWTH * max(cost.largest, 1) if is_wary else math.inf
        )
    return max(int(min(bound, max_batch)), 1)


def part_rows(spec: JobSpec, slots: int) -> int:
    """Return the rows for the next part of a map: a few whole tasks for each of the `slots`."""
    cost, row_bytes = spec.model.cost, spec.row_bytes + spec.model.item_bytes
    if not cost.largest:
        return slots * _FIRST_ROWS
    size = max(int(min(slice_rows(cost, row_bytes), spec.max_batch or math.inf)), 1)
    seconds = min(_PART_SECONDS, _PART_OF_TIMEOUT * spec.timeout)
    tasks = min(seconds / cost.seconds(size), _SLICE_BYTES / (size * row_bytes))
    return slots * size * max(int(tasks), 1)


def next_slice(rows: int, bound: float) -> int:
    """Return how many of `rows` to send now, exceeding `bound` to avoid a small remainder."""
    return rows if rows <= _LAST_SLICE * bound else max(int(bound), 1)


def finish_time(seconds: float, slots: Sequence[Slot]) -> float:
    """Return how soon `seconds` of work are done, if each slot joins in as soon as it is free."""
    finish, speed, lost = math.inf, 0.0, 0.0
    for wait, pace in sorted(slots):
        if wait >= finish:
            break
        speed, lost = speed + 1 / pace, lost + wait / pace
        finish = (seconds + lost) / speed
    return finish


@dataclass
class Cutter:
    """Decides how many uncoded items each free slot gets.

    `free` has the `pace` of each free slot's worker, the fastest first. First `alone` or
    `under_load` works out a fractional part for each slot, and then `sizes` turns the parts into
    whole rows.
    """

    cost: Cost
    model: CostModel
    free: Sequence[float]
    row_bytes: int
    max_batch: float
    left: float
    """The seconds until the job's deadline."""

    def alone(self, rows: int, taken: Sequence[Slot], longest: float) -> tuple[list[float], int]:
        """Return the parts for a job that has the cluster to itself, and the replicas of each part.

        The parts are sized so that all slots end together. Where slow tasks are common, some rows
        are held back for the slots that turn out fast. So slices shrink towards the end, and none
        takes more seconds than the `longest` so far.
        """
        cost, copies = self.cost, 1
        parts = self._fair_parts(rows, self.free, taken)
        if cost.largest and rows > 1 and any(parts):
            pieces, copies = self._layout(sum(parts), sum(part > 0 for part in parts))
            parts = self._fair_parts(sum(parts), self.free[:pieces], ())
        slowdown = min(self.model.slowdown(1 - _RISK), 2.0)
        gain = (slowdown - 1) * cost.per_item * max(parts)
        if copies == 1 and cost.has_slope and gain > cost.fixed + JITTER:
            parts = [
                min(part / slowdown, max(longest / pace - cost.fixed, 0) / cost.per_item)
                for part, pace in zip(parts, self.free, strict=False)
            ]
        return parts, copies

    def under_load(self, rows: int, even: float, waiting: int, is_repeat: bool) -> list[float]:
        """Return the parts for a job that shares the cluster with other jobs.

        A part has `even` rows, the job's even split over all slots, or more if its time would be
        mostly fixed cost. That cost is lost to the other jobs, so parts also grow with the number
        of jobs that are `waiting`.
        """
        least = self.cost.fixed / self.cost.per_item
        if is_repeat:
            part = max(even / _REPEAT_PIECES, least)
        else:
            part = max(even, least * max(waiting / 2, 1))
        part = rows / max(round(rows / max(part, 1)), 1)
        return [part / pace if part < rows else rows for pace in self.free]

    def set_aside(self, seconds: float, part: float) -> None:
        """Reserve `seconds` for filling, if a `part` cannot be computed before the deadline.

        Nothing is reserved if that would more than halve the rows that can be computed.
        """
        fitting = self._fitting(self.left)
        if fitting < part and 2 * self._fitting(self.left - seconds) >= fitting:
            self.left -= seconds

    def sizes(self, parts: list[float], must_send: bool) -> list[int]:
        """Round the parts to whole rows, within the bounds on a slice, a batch and the deadline.

        With `must_send`, the first slot gets some rows even if none seem to fit before the
        deadline.
        """
        cost, sizes = self.cost, list[int]()
        for part, pace in zip(_rounded(parts), self.free, strict=False):
            bound = min(
                slice_rows(cost, self.row_bytes, pace), part if cost.largest else _FIRST_ROWS
            )
            size = min(next_slice(part, bound), self.max_batch)
            fitting = self._fitting(self.left / pace)
            if must_send and not sizes:  # the cost may be wrong, and only a task can show that
                fitting = max(fitting, 1, cost.fixed / cost.per_item / _AMORTISE)
            sizes.append(int(min(size, fitting)))
        return sizes

    def _fair_parts(self, rows: float, free: Sequence[float], taken: Sequence[Slot]) -> list[float]:
        """Split `rows` so that all slots end together, and return the parts of the `free` slots.

        Counting on a `taken` slot is a risk, so it is charged one extra fixed cost.
        """
        fixed, per_item = self.cost.fixed, self.cost.per_item
        free = [max(pace, pace**_WARY) for pace in free]
        starts = [(pace * fixed, pace) for pace in free]
        starts += [(wait + (1 + pace) * fixed, pace) for wait, pace in taken]
        finish = finish_time(rows * per_item, starts)
        return [max(finish / pace - fixed, 0.0) / per_item for pace in free]

    def _layout(self, rows: float, slots: int) -> tuple[int, int]:
        """Choose the number of pieces to cut the rows into, and the replicas of each piece.

        Every further piece is another chance of a straggler. That matters where the fixed cost
        dominates, and there replicas are nearly free.
        """
        cost, model, seconds = self.cost, self.model, dict[tuple[int, int], float]()
        most = min(_MOST_COPIES * slice_rows(cost, self.row_bytes), self.max_batch)
        most = min(most, self._fitting(self.left))
        for copies in range(1, min(_MOST_COPIES, slots) + 1 if cost.has_slope else 2):
            pieces = min(slots // copies, math.ceil(rows))
            while pieces and (rows / pieces <= most or not seconds):
                usual = cost.seconds(rows / pieces)
                waited = usual * model.slowdown(1 - (_RISK / pieces) ** (1 / copies))
                again = cost.seconds(rows / pieces / min(slots, _REPEAT_PIECES))
                time = min(waited, usual * model.late + again) + _SEND * pieces * copies
                seconds[pieces * copies, copies] = time * (_COPY_PRICE if copies > 1 else 1)
                pieces //= 2
        enough = _AS_GOOD * min(seconds.values())
        tasks, copies = min(layout for layout, time in seconds.items() if time <= enough)
        return tasks // copies, copies

    def _fitting(self, seconds: float) -> float:
        """Return the most rows with which a task is likely to end within `seconds`."""
        cost = self.cost
        margin = max(self.model.slowdown(0.85), _AS_GOOD if cost.has_slope else _UNSURE)
        return max(seconds - cost.fixed, 0.0) / cost.per_item / margin if cost.largest else math.inf


def with_probe(parts: list[float]) -> list[float]:
    """Shrink the last part to a probe, and spread its rows over any other parts."""
    *others, last = [part for part in parts if part]
    probe = min(PROBE_ROWS, max(last // 2, 1), last)
    more = 1 + (last - probe) / sum(others) if others else 1
    return [*(part * more for part in others), probe]


def _rounded(parts: list[float]) -> list[int]:
    """Round parts to whole rows without losing any, by the largest remainder method."""
    whole = [int(part + 1e-6) for part in parts]
    by_remainder = sorted(range(len(parts)), key=lambda n: round(whole[n] - parts[n], 6))
    for number in by_remainder[: max(math.ceil(sum(parts) - 1e-6) - sum(whole), 0)]:
        whole[number] += 1
    return whole
