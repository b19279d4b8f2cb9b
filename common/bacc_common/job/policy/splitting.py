"""How many items each worker should get now."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bacc_common.job.auto.costs import Cost

_SEND = 0.0003  # seconds of the master's own time for each task
_AS_GOOD = 1.02  # a plan with fewer tasks may take so much longer
_WORTH_COPIES = 1.2
_MOST_COPIES = 3
_PROBE = 1 / 16  # the size of the one task that shows whether a function is divisible


class Split(NamedTuple):
    parts: list[tuple[int, list[int]]]
    """So many items, and the free workers that each get a copy of them."""
    awaited: Sequence[int]
    """The workers that the other items are meant for."""
    seconds: float


def split(
    items: int,
    cost: Cost,
    waits: Mapping[int, float],
    paces: Sequence[float],
    *,
    elapsed: float,
    left: float,
    share: float | None,
    may_copy: bool,
) -> Split:
    """Share `items` among workers that are free after `waits`, so that all end together.

    Under load, `share` is the job's items over its workers. Each task's fixed time is then lost to
    other jobs, so tasks are about that large, or larger if they would be mostly fixed time.
    """
    ranked = sorted(waits, key=lambda w: waits[w] + paces[w] * cost.seconds(items / len(waits)))
    most = round(items / max(share, cost.fixed / cost.per_item)) if share else items
    most = min(max(most, _fewest_tasks(items, cost) if cost.largest or not share else 1), items)
    if share and most > len(waits):  # the rest is for workers that older jobs still have
        items = math.ceil(items * len(waits) / most)
    free = [worker for worker in ranked if not waits[worker]][:most]
    workers, copies = ranked[:most], 1
    seconds = _level(items, cost, workers, waits, paces)
    # Counting on a worker that is not yet free may cost another round.
    if free and _level(items, cost, free, waits, paces) <= seconds + cost.fixed:
        if cost.largest:
            count, copies = _best_layout(items, cost, len(free), elapsed, left, may_copy)
            free = free[:count]
        workers = free[: len(free) // copies]
        seconds = _level(items, cost, workers, waits, paces)

    amounts = [
        max((seconds - waits[w]) / paces[w] - cost.fixed, 0) / cost.per_item for w in workers
    ]
    if not (cost.has_slope or elapsed or waits[workers[-1]]) and 4 <= len(workers) <= items // 4:
        amounts[-1] = max(amounts[-1] * _PROBE, 1)
    sizes = _whole(amounts, items)
    part = 1.0 if share or copies > 1 else _first_part(cost, max(sizes))
    parts, awaited = [], []
    for number, (worker, size) in enumerate(zip(workers, sizes, strict=True)):
        if size and (waits[worker] or part < 1):
            awaited.append(worker)
        if size and not waits[worker]:
            takers = free[number :: len(workers)][:copies] if copies > 1 else [worker]
            parts.append((math.ceil(size * part), takers))
    return Split(parts, awaited, seconds)


def fitting(cost: Cost, seconds: float) -> int:
    """The most items of a task that is likely to end within `seconds`."""
    margin = max(cost.slowdown(0.85), 1.02 if cost.has_slope else 1.25)
    return int(min((seconds - cost.fixed) / cost.per_item / margin, 2**62))


def _fewest_tasks(items: int, cost: Cost) -> int:
    """Tasks grow by steps, because far beyond the sizes that were timed the cost is a guess."""
    return math.ceil(items / (2 * cost.largest)) if cost.largest else items


def _best_layout(
    items: int, cost: Cost, free: int, elapsed: float, left: float, may_copy: bool
) -> tuple[int, int]:
    """How many workers to use, and how many of them get each item."""
    fewest, seconds = min(_fewest_tasks(items, cost), free), {}
    for copies in range(1, min(_MOST_COPIES, free) + 1 if may_copy else 2):
        pieces = free // copies
        if copies > 1 and (not cost.has_slope or fitting(cost, left) < items / pieces):
            break
        while pieces >= fewest:
            time = cost.round_seconds(items, pieces * copies, copies) + _SEND * pieces * copies
            seconds[pieces * copies, copies] = time * (_WORTH_COPIES if copies > 1 else 1)
            pieces = max(pieces // 2, fewest) if pieces > fewest else 0
            if pieces and fitting(cost, left) < items / pieces:
                break
    enough = (elapsed + min(seconds.values())) * _AS_GOOD - elapsed
    return min(layout for layout, time in seconds.items() if time <= enough)


def _first_part(cost: Cost, items: int) -> float:
    """Where slow tasks are common, hold some items back for those workers that turn out fast."""
    slowdown = min(cost.slowdown(0.95), 2.0)
    pays = cost.has_slope and (slowdown - 1) * cost.per_item * items > 2 * cost.fixed + 0.01
    return 1 / slowdown if pays and slowdown > 1.15 else 1.0


def _level(
    items: int,
    cost: Cost,
    workers: Sequence[int],
    waits: Mapping[int, float],
    paces: Sequence[float],
) -> float:
    """When the items are done, if each worker that can help begins as soon as it is free."""
    level, speed, lost = math.inf, 0.0, 0.0
    for begins, pace in sorted((waits[w] + paces[w] * cost.fixed, paces[w]) for w in workers):
        if begins >= level:
            break
        speed, lost = speed + 1 / pace, lost + begins / pace
        level = (items * cost.per_item + lost) / speed
    return level


def _whole(sizes: list[float], total: int) -> list[int]:
    """Round to the same sum. Of equal remainders, the first is rounded up."""
    scale = total / (sum(sizes) or math.inf)
    whole = [int(size * scale) for size in sizes]
    by_remainder = sorted(range(len(sizes)), key=lambda n: round(whole[n] - sizes[n] * scale, 6))
    for step in range(total - sum(whole)):
        whole[by_remainder[step % len(sizes)]] += 1
    return whole
