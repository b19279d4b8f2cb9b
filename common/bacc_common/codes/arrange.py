"""Ordering items so that similar ones are adjacent, which keeps the curve through a group short.

The order must not depend on BLAS's rounding, which changes with the thread count: the master and
`simulate` have to agree on it. So it is computed in float64 and decided on rounded values.
"""

from collections.abc import Iterator

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.codes.units import units_of

ARRANGEMENTS = ("similar", "none")
_DIMENSIONS = 48
_BASIS_ITEMS = 256
_MAX_COLUMNS = 4096
_PATH_ITEMS = 1024
_COARSE_RADIUS = 2300  # 1.5 times its square, in halves, fits the 24 bits of float32
_LEAST_STEP = 60  # rounding moves a distance by about 3


def similar_order(items: Array, blocks: int) -> Array:
    """Return item numbers along a short path through the rows of `items`, in near-linear time.

    The items are halved along their main direction until about a thousand are left in a part, in
    whole groups of `blocks`. Each part is then walked from nearest neighbour to nearest neighbour.
    """
    if items.shape[1] == 1:
        values = items[:, 0]
        offset = np.clip(0, values.min(), values.max())  # it would take up the leading bits
        return _sorted_order(values - offset if offset else values)
    points = embed(items)
    parts = _halve(points, np.arange(len(points)), max(_PATH_ITEMS // blocks, 1) * blocks)
    return np.concatenate([part[_walk(points[part])] for part in parts])


def embed(items: Array) -> Array:
    """Project items to at most 48 dimensions, roughly keeping their standardised distances.

    The points are centred, and in float32.
    """
    columns = some_columns(items.shape[1], _MAX_COLUMNS)
    sample = items[:: -(-len(items) // _BASIS_ITEMS), columns].astype(np.float64)
    _, factor = units_of(sample)
    centre = sample.mean(axis=0)
    wide = len(centre) > _DIMENSIONS
    basis = _main_directions((sample - centre) * factor) * factor[:, None] if wide else None
    points = np.empty((len(items), min(len(centre), _DIMENSIONS)), np.float32)
    step = max(2**17 // len(centre), 1)
    scratch = np.empty((min(step, len(items)), len(centre)))
    for start in range(0, len(items), step):
        rows = scratch[: len(items) - start]
        rows[:] = items[start : start + step, columns]  # NumPy is slow to subtract mixed types
        rows -= centre
        # Clipped, so that even the square of an outlier fits in float32.
        points[start : start + step] = np.clip(
            rows * factor if basis is None else rows @ basis, -1e15, 1e15
        )
    return points


def some_columns(width: int, most: int) -> Array | slice:
    """Return an index that selects all `width` columns, or a fixed random choice of `most`."""
    if width <= most:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(width, most, replace=False))


def _sorted_order(values: Array) -> Array:
    """Return an approximate argsort of `values`, faster than NumPy's.

    It sorts integers that each hold a value's leading bits and its index.
    """
    index_bits = len(values).bit_length()
    keys = values.astype(np.float64).view(np.int64)
    np.bitwise_xor(keys, np.iinfo(np.int64).max, out=keys, where=keys < 0)
    keys &= -1 << index_bits
    keys |= np.arange(len(values), dtype=np.min_scalar_type(len(values)))
    keys.sort()
    keys &= (1 << index_bits) - 1
    return keys


def _main_directions(sample: Array) -> Array:
    """Approximate the leading principal directions with a randomised range finder."""
    mixes = np.random.default_rng(0).standard_normal((len(sample), _DIMENSIONS))
    return np.linalg.qr(sample.T @ (sample @ (sample.T @ mixes))).Q


def _halve(points: Array, members: Array, size: int) -> Iterator[Array]:
    if len(members) <= size:
        yield members
        return
    sample = points[members[:: -(-len(members) // _BASIS_ITEMS)]].astype(np.float64)
    sample -= sample.mean(axis=0)
    direction = sample[0]
    for _ in range(4):
        direction = sample.T @ (sample @ direction)
        direction /= np.abs(direction).max() or 1.0
    along = np.empty(len(members), np.float32)
    for start in range(0, len(members), _PATH_ITEMS):  # so that the copies stay in the cache
        some = slice(start, start + _PATH_ITEMS)
        along[some] = points.take(members[some], 0).astype(np.float64) @ direction
    members = members[_sorted_order(along)]
    half = -(-len(members) // size) // 2 * size
    yield from _halve(points, members[:half], size)
    yield from _halve(points, members[half:], size)


def _walk(points: Array) -> Array:
    """Return a greedy nearest-neighbour path through the points, starting at the outermost.

    The points are rounded to integers whose products are exact. A coarse grid in float32 takes half
    the time, and serves if the steps turn out far longer than the rounding, as between wide items.
    """
    centred = points.astype(np.float64)
    centred -= centred.mean(axis=0)
    if points.shape[1] == _DIMENSIONS:
        radius = np.sqrt(np.vecdot(centred, centred).max())
        grid = np.rint(centred * (_COARSE_RADIUS / (radius or 1.0))).astype(np.float32)
        path = _path_on(grid)
        steps = np.diff(grid[path], axis=0)
        if np.count_nonzero(np.vecdot(steps, steps) < _LEAST_STEP**2) <= len(steps) // 10:
            return path
    return _path_on(np.rint(centred * (2**21 / (np.abs(centred).max() or 1.0))))


def _path_on(grid: Array) -> Array:
    closeness = list(grid @ np.ascontiguousarray(grid.T))
    cost = np.vecdot(grid, grid) / 2  # cost_j − closeness_ij orders the j as ‖p_i − p_j‖ does
    row = np.empty_like(cost)
    path = [last := int(cost.argmax())]
    for _ in range(len(grid) - 1):
        cost[last] = np.inf
        path.append(last := int(np.subtract(cost, closeness[last], row).argmin()))
    return np.array(path)
