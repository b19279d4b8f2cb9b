"""Two ways to estimate the results of a lost block's items from answered items nearby.

Both write into `values`, and return the estimated L2 error of each item as (groups, blocks).
"""

from collections.abc import Sequence

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.codes.arrange import embed, some_columns
from bacc_common.codes.grouping import Grouping
from bacc_common.codes.kriging import LocalModel, squared_distances
from bacc_common.codes.sample import take
from bacc_common.codes.units import standardised

_NEIGHBOURS = 24  # answered shares of other groups that help to decode a lost item
_SLAB_ITEMS = 1024  # they are sought among this many items
_SLAB_VALUES = 2**22
_NEAREST_AMONG = 2048
_ALIKE = 1.4  # the ranges of columns in the same units differ this much by chance
_JUDGED_COLUMNS = 32
_JUDGED_GROUPS = 2048  # of more narrow groups than these, only some have their roughness measured
_SPARSEST = 32
_USUAL_SLOPE = 0.3  # how far the slope of all items counts beside that of the two nearest


def krige_blocks(
    grouping: Grouping, encoder: Array, tables: Sequence[Array], lost: list[int], values: Array
) -> Array:
    """Estimate the `lost` blocks' results by kriging from the answered shares.

    The rows of `encoder` made the shares whose replies are the `tables`.
    """
    # A group of narrow items spans their space by itself, and needs no help from others.
    borrow = grouping.width > 2 and grouping.groups > 1
    items = min(_SLAB_ITEMS if borrow else 16 * _SLAB_ITEMS, _SLAB_VALUES // values.shape[1])
    step = max(items // max(grouping.blocks, len(tables) ** 2 // 16), 1)
    errors = np.zeros((grouping.groups, grouping.blocks))
    columns = some_columns(values.shape[1], _JUDGED_COLUMNS)
    every = 1 if borrow else min(-(-grouping.groups // _JUDGED_GROUPS), _SPARSEST)
    for start in range(0, grouping.groups, step):
        groups = slice(start, start + step)
        index = grouping.index(groups).T
        points = grouping.items[index.ravel()]
        blocks = (embed(points) if borrow else standardised(points)).reshape(*index.shape, -1)
        shares = encoder @ blocks
        replies = np.stack([table[groups] for table in tables], axis=1)
        if borrow:
            shares, replies = _with_neighbours(shares, replies, blocks[:, lost])
        model = LocalModel(shares, blocks[:, lost], every)
        results = model.weights.astype(replies.dtype) @ replies
        grouping.put(values, groups, results.swapaxes(0, 1), lost)
        judged, scale = _scaled(replies[model.measured][..., columns], values.shape[1])
        errors[groups, lost] = scale * np.sqrt(model.variance * model.roughness(judged))
    return errors


def copy_nearest(grouping: Grouping, lost: list[int], values: Array) -> Array:
    """Give each lost item the result of the nearest answered item.

    The error is estimated as the distance between the two times the slope nearby.
    """
    is_lost = grouping.items_of(lost)
    errors = np.zeros((grouping.groups, grouping.blocks))
    columns = some_columns(values.shape[1], _JUDGED_COLUMNS)
    slabs = max(round(grouping.count / _NEAREST_AMONG), 1)
    for groups in np.array_split(
        np.arange(grouping.groups), max(min(slabs, grouping.groups // 2), 1)
    ):
        items, places = np.unique(grouping.index(groups).T, return_index=True)
        wanted = is_lost[items]
        answered = items[~wanted]
        points = standardised(grouping.items[items], _ALIKE).astype(
            grouping.items.dtype, copy=False
        )
        targets, known = points[wanted], points[~wanted]
        distances = squared_distances(targets, known)
        first = distances.argmin(axis=1)
        values[items[wanted]] = values[answered[first]]
        distances[np.arange(len(first)), first] = np.inf
        judged, scale = _scaled(take(values, answered, columns), values.shape[1])
        misses = _copying_errors(targets, known, judged, first, distances.argmin(axis=1))
        errors[groups[0] :].reshape(-1)[places[wanted]] = scale * misses
    return errors


def _copying_errors(
    targets: Array, known: Array, results: Array, first: Array, second: Array
) -> Array:
    def squares(rows: Array) -> Array:
        lengths: Array = np.vecdot(rows, rows).astype(np.float64)
        return lengths

    some = slice(None, None, -(-len(known) // 64))
    usual = squares(results[some] - results[0]).sum() / (squares(known[some] - known[0]).sum() or 1)
    reach = squares(targets - known[first])
    rise = squares(results[first] - results[second]) + _USUAL_SLOPE * reach * usual
    run = squares(known[first] - known[second]) + _USUAL_SLOPE * reach
    errors: Array = np.sqrt(reach * rise / np.where(run > 0, run, 1))
    return errors


def _scaled(results: Array, width: int) -> tuple[Array, float]:
    """Scale some columns of results so that their squares are finite, and return the factor too.

    The factor takes a length back to the results' own units, and to all `width` columns.
    """
    peak = float(np.abs(results).max()) or 1.0
    return np.divide(results, peak, dtype=np.float64), peak * (width / results.shape[-1]) ** 0.5


def _with_neighbours(shares: Array, replies: Array, targets: Array) -> tuple[Array, Array]:
    """Extend each group's shares and replies by those of other groups nearest to its targets."""
    groups, own, _ = shares.shape
    extra = min(_NEIGHBOURS, (groups - 1) * own)
    pool = shares.reshape(groups * own, -1)
    wanted = targets.reshape(-1, targets.shape[2])
    distances = squared_distances(wanted, pool.astype(wanted.dtype))
    nearest = distances.reshape(groups, -1, groups, own).min(axis=1)
    nearest[np.arange(groups), np.arange(groups)] = -1
    chosen = np.argpartition(nearest.reshape(groups, -1), own + extra - 1)[:, : own + extra]
    return pool[chosen], replies.reshape(groups * own, -1)[chosen]
