"""Sets of row numbers as ranges, which keeps a large job's bookkeeping cheap."""

import bisect
import itertools
from collections.abc import Iterable

import numpy as np

from bacc_common.batch.arrays import Array

Ranges = tuple[tuple[int, int], ...]
"""A set of rows, as (start, stop) pairs that ascend and do not overlap."""


def size(ranges: Ranges) -> int:
    return sum(stop - start for start, stop in ranges)


def union(sets: Iterable[Ranges]) -> Ranges:
    merged: list[tuple[int, int]] = []
    for start, stop in sorted(itertools.chain.from_iterable(sets)):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], stop)
        else:
            merged.append((start, stop))
    return tuple(merged)


def minus(ranges: Ranges, gone: Ranges) -> Ranges:
    left = []
    for start, stop in ranges:
        at = max(bisect.bisect_left(gone, (start, start)) - 1, 0)
        while start < stop and at < len(gone) and gone[at][0] < stop:
            if start < gone[at][0]:
                left.append((start, gone[at][0]))
            start, at = max(start, gone[at][1]), at + 1
        if start < stop:
            left.append((start, stop))
    return tuple(left)


def common(ranges: Ranges, others: Ranges) -> Ranges:
    """Return the intersection of two sets of rows. It is quickest with the shorter set first."""
    return minus(ranges, minus(ranges, others))


def in_at_least(depth: int, sets: Iterable[Ranges]) -> Ranges:
    """Return the rows that are in `depth` or more of the sets."""
    edges = sorted(
        edge for ranges in sets for start, stop in ranges for edge in ((start, 1), (stop, -1))
    )
    levels = itertools.accumulate(step for _, step in edges)
    return union(
        ((start, stop),)
        for ((start, _), (stop, _)), level in zip(itertools.pairwise(edges), levels, strict=False)
        if level >= depth and start < stop
    )


def split(ranges: Ranges, count: int) -> tuple[Ranges, Ranges]:
    """Split a set into its first `count` rows, which must be at least one, and the rest."""
    for at, (start, stop) in enumerate(ranges):
        if count < stop - start:
            cut = start + count
            return (*ranges[:at], (start, cut)), ((cut, stop), *ranges[at + 1 :])
        if not (count := count - (stop - start)):
            return ranges[: at + 1], ranges[at + 1 :]
    return ranges, ()


def as_index(ranges: Ranges) -> slice | Array:
    if len(ranges) == 1:
        return slice(*ranges[0])
    return np.concatenate([np.arange(0), *itertools.starmap(np.arange, ranges)])
