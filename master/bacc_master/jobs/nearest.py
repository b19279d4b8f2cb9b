"""Approximate nearest-neighbour search, in near-linear time and bounded memory."""

from collections.abc import Iterator

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.codes.kriging import squared_distances

_CHUNK = 512  # wanted points at a time
_POOL = 2048  # neighbours are sought among at most this many
_POOL_PER_DIMENSION = 128  # in few dimensions a small pool rarely cuts off a neighbour


def nearest(known: Array, wanted: Array, count: int) -> Iterator[tuple[Array, Array]]:
    """Yield chunks of `wanted`'s row numbers, with `count` near `known` rows for each.

    There must be at least `count` known points. Known scalars must be in ascending order, and half
    of the neighbours then come from each side.
    """
    if known.shape[1] == 1:
        first = np.searchsorted(known[:, 0], wanted[:, 0]) - count // 2
        first = first.clip(0, len(known) - count)
        for rows in _chunks(np.arange(len(wanted))):
            yield rows, first[rows, None] + np.arange(count)
        return
    size = max(min(_POOL_PER_DIMENSION * known.shape[1], _POOL), 2 * count)
    for pool, part in _split(known, wanted, np.arange(len(known)), np.arange(len(wanted)), size):
        centre = known[pool[len(pool) // 2]]
        candidates = known[pool] - centre
        for rows in _chunks(part):
            distances = squared_distances(wanted[rows] - centre, candidates)
            yield rows, pool[np.argpartition(distances, count - 1)[:, :count]]


def _chunks(rows: Array) -> Iterator[Array]:
    return (rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK))


def _split(
    known: Array, wanted: Array, pool: Array, part: Array, size: int
) -> Iterator[tuple[Array, Array]]:
    """Halve the `pool` of known points along its widest column until it has at most `size`.

    Yields each small pool with the `part` of the wanted points that falls on its side of the cuts.
    """
    if len(pool) <= size or not len(part):
        yield pool, part
        return
    column = known[pool[:: -(-len(pool) // 64)]].std(axis=0).argmax()
    half = len(pool) // 2
    pool = pool[np.argpartition(known[pool, column], half)]
    below = wanted[part, column] < known[pool[half], column]
    yield from _split(known, wanted, pool[:half], part[below], size)
    yield from _split(known, wanted, pool[half:], part[~below], size)
