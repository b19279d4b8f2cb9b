"""Sets of items as runs of consecutive numbers, which keeps a large job's decisions cheap."""

import bisect
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from bacc_common.data.arrays import Array

Runs = tuple[tuple[int, int], ...]
"""Pairs of start and stop that do not overlap. They ascend, unless they stand for a ranking."""


def size(runs: Runs) -> int:
    return sum(stop - start for start, stop in runs)


def union(sets: Iterable[Runs]) -> Runs:
    merged: list[tuple[int, int]] = []
    for start, stop in sorted(itertools.chain.from_iterable(sets)):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], stop)
        else:
            merged.append((start, stop))
    return tuple(merged)


def minus(runs: Runs, gone: Runs) -> Runs:
    """In the order of `runs`."""
    left = []
    for start, stop in runs:
        at = max(bisect.bisect_left(gone, (start, start)) - 1, 0)
        while start < stop and at < len(gone) and gone[at][0] < stop:
            if start < gone[at][0]:
                left.append((start, gone[at][0]))
            start, at = max(start, gone[at][1]), at + 1
        if start < stop:
            left.append((start, stop))
    return tuple(left)


def common(runs: Runs, others: Runs) -> Runs:
    """In the order of `runs`."""
    return minus(runs, minus(union([runs]), others))


def in_at_least(depth: int, sets: Iterable[Runs]) -> Runs:
    """The items that `depth` or more of the sets hold."""
    edges = [
        (at, step) for runs in sets for run in runs for at, step in zip(run, (1, -1), strict=True)
    ]
    edges.sort()
    levels = itertools.accumulate(step for _, step in edges)
    return union(
        ((start, stop),)
        for ((start, _), (stop, _)), level in zip(itertools.pairwise(edges), levels, strict=False)
        if level >= depth and start < stop
    )


def cut(runs: Runs, sizes: Iterable[int]) -> Iterator[Runs]:
    """The first so many items, then the next so many, and so on."""
    left = [*reversed(runs)]
    for wanted in sizes:
        piece = []
        while wanted and left:
            start, stop = left.pop()
            middle = min(start + wanted, stop)
            piece.append((start, middle))
            wanted -= middle - start
            if middle < stop:
                left.append((middle, stop))
        yield union([tuple(piece)])


def as_index(runs: Runs) -> slice | Array:
    if len(runs) == 1:
        return slice(*runs[0])
    return np.concatenate([np.arange(0), *itertools.starmap(np.arange, runs)])
