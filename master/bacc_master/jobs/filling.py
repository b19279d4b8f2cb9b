"""Filling: estimating missing items' results by kriging from the nearest computed items."""

import math
from collections.abc import Sequence

import numpy as np

from bacc_common.batch.arrays import Array, norm
from bacc_common.codes.arrange import embed, some_columns
from bacc_common.codes.kriging import LocalModel
from bacc_common.codes.sample import take
from bacc_common.codes.units import standardised
from bacc_master.jobs.nearest import nearest

_NEIGHBOURS = 24
_NARROW = 8  # columns; such items lie so close together that float32 would blur them
_JUDGED_COLUMNS = 64
_VALUES = 2**20
_FAR_ROUGHNESS = 0.02  # where the neighbours are flat, this part of the usual roughness remains


def fill_items(items: Array, known: Array, tables: Sequence[Array]) -> tuple[Array, float]:
    """Fill the rows of `tables` that are not `known`, in place.

    Returns the estimated L2 error of each item over all tables, and the estimated relative L2
    error of the worst table. Infinite means unknown.

    >>> x, y = np.arange(5.0)[:, None], np.array([[0.0], [2], [np.nan], [6], [8]])
    >>> errors, _ = fill_items(x, ~np.isnan(y[:, 0]), [y])
    >>> y[2].round(6), errors > 0
    (array([4.]), array([False, False,  True, False, False]))
    """
    errors, wanted = np.zeros(len(items)), np.flatnonzero(~known)
    if not len(wanted):
        return errors, 0.0
    points = standardised(items) if items.shape[1] <= _NARROW else embed(items)
    answered = _distinct(points, np.flatnonzero(known))
    count = min(neighbours_for(points.shape[1]), len(answered))
    columns = [some_columns(table.shape[1], _JUDGED_COLUMNS) for table in tables]
    scales = [norm(table[answered[:: -(-len(answered) // 256)]]) or 1.0 for table in tables]
    variance, roughness = np.empty(len(wanted)), np.empty((len(tables), len(wanted)))
    for rows, chosen in nearest(points[answered], points[wanted], count):
        sources, targets = answered[chosen], wanted[rows]
        model = LocalModel(points[sources], points[targets, None])
        variance[rows] = model.variance[:, 0]
        for number, table in enumerate(tables):
            _mix(table, model.weights, sources, targets)
            some = take(table, sources, columns[number]) / scales[number]
            roughness[number, rows] = model.roughness(some)[:, 0] * table.shape[1] / some.shape[2]

    worst = 0.0
    for table, scale, rough in zip(tables, scales, roughness, strict=True):
        least = 16 * float(np.finfo(table.dtype).eps)
        # Neighbours that are all alike say nothing about other items: think of a rare alarm.
        if len(answered) < 3 or not least**2 < rough.max() < math.inf:
            errors[wanted] = math.inf
            return errors, math.inf
        size = norm(table)
        own = scale * np.sqrt(variance * (rough + _FAR_ROUGHNESS * rough.mean()))
        np.maximum(own, max(least * size / math.sqrt(len(table)), 1e-300), out=own)
        errors[wanted] = np.hypot(errors[wanted], own)
        worst = max(worst, norm(own) / size if 0 < size < math.inf else math.inf)
    return errors, worst


def neighbours_for(columns: int) -> int:
    return min(4 + 2 * columns, _NEIGHBOURS)


def _distinct(points: Array, rows: Array) -> Array:
    """Keep one of the `rows` for each distinct point, as duplicates would pass for perfect fits."""
    keys = np.vecdot(points[rows], np.cos(np.arange(points.shape[1])))
    distinct: Array = rows[np.unique(keys, return_index=True)[1]]
    return distinct


def _mix(table: Array, weights: Array, sources: Array, targets: Array) -> None:
    weights, step = weights.astype(table.dtype), max(_VALUES // sources.size, 1)
    for start in range(0, table.shape[1], step):
        part = table[:, start : start + step]
        values = part[sources]
        level = values[:, :1].copy()  # so that the weights' rounding does not meet an offset
        values -= level
        part[targets] = (level + weights @ values)[:, 0]
