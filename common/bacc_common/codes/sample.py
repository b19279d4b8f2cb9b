"""Sampling a job, so that estimating its error has a cost that does not grow with the job."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.codes.arrange import some_columns
from bacc_common.codes.grouping import Grouping
from bacc_common.codes.units import standardised

_MAX_COLUMNS = 1024
_VALUES = 2**17
_SOLVE_WORK = 2**25


@dataclass(frozen=True)
class Sample:
    """Some groups and columns of a job, in float64 with the groups along the first axis."""

    groups: Array
    weights: Array
    """How many of the job's groups each sampled group stands for."""
    blocks: Array
    """The sampled groups' items, standardised so that they have no units."""
    replies: Array
    """The sampled groups' replies, in units of `scale`, which keeps their squares finite."""
    scale: float
    result_columns: Array | slice
    epsilon: float
    """The machine epsilon of the job's own arithmetic."""
    spreads: Array | None
    """The `group_spreads` of all groups, if the sample was drawn by them."""


def take_sample(grouping: Grouping, replies: Sequence[Array]) -> Sample:
    """Sample a job. Groups whose replies differ most carry most of the error, and are favoured."""
    result_width = replies[0].shape[1]
    columns = some_columns(result_width, _MAX_COLUMNS)
    count = sample_size(grouping.blocks, len(replies), max(grouping.width, result_width))
    spreads = None
    if grouping.sampled is not None:
        groups, blocks = grouping.sampled
        weights = np.full(len(groups), grouping.groups / len(groups))
    else:
        if grouping.groups > count:
            groups, weights = _draw(spreads := group_spreads(replies), count)
        else:
            groups, weights = np.arange(grouping.groups), np.ones(grouping.groups)
        blocks = sample_items(grouping, groups)
    results = np.stack([take(reply, groups, columns) for reply in replies], axis=1)
    scale = float(np.abs(results).max()) or 1.0
    return Sample(
        groups=groups,
        weights=weights,
        blocks=blocks,
        replies=results / scale,
        scale=scale,
        result_columns=columns,
        epsilon=float(max(np.finfo(array.dtype).eps for array in (grouping.items, replies[0]))),
        spreads=spreads,
    )


def sample_items(grouping: Grouping, groups: Array) -> Array:
    columns = some_columns(grouping.width, _MAX_COLUMNS)
    return standardised(take(grouping.items, grouping.index(groups).T, columns))


def sample_size(blocks: int, replies: int, width: int) -> int:
    """Return the most groups that a sample may have."""
    values = _VALUES // (blocks * min(width, _MAX_COLUMNS))
    return min(max(values, 16), 128, _SOLVE_WORK // (blocks + replies) ** 3 + 2)


def take(table: Array, rows: Array, columns: Array | slice) -> Array:
    """Return some rows and columns of a table, as float64."""
    part = table[rows, columns] if isinstance(columns, slice) else table[rows[..., None], columns]
    return part.astype(np.float64, copy=False)


def group_spreads(replies: Sequence[Array]) -> Array:
    """Return, up to a common factor, the squared distance that each group's replies lie apart."""
    columns = some_columns(replies[0].shape[1], 32)
    parts = [reply[:, columns] for reply in replies]
    gaps = np.subtract(reduce(np.maximum, parts), reduce(np.minimum, parts), dtype=np.float64)
    gaps /= np.abs(gaps).max() or 1.0
    spreads: Array = np.vecdot(gaps, gaps)
    return spreads


def _draw(spreads: Array, count: int) -> tuple[Array, Array]:
    """Draw about `count` groups, and return them with their Horvitz-Thompson weights.

    The sampling is systematic, half in proportion to the `spreads` and half evenly.
    """
    chances = spreads + (spreads.mean() or 1.0)
    chances *= count / chances.sum()
    drawn = np.searchsorted(np.cumsum(chances), np.arange(count) + 0.5)
    groups, times = np.unique(drawn, return_counts=True)
    return groups, times / chances[groups]
