"""Decoding when the function returned NaN or infinity for some items of an uncoded share."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from bacc_common.batch.arrays import Array, first_non_finite
from bacc_common.batch.fields import Fields
from bacc_common.batch.result import Result
from bacc_master.jobs.inputs import Coding


def decode_around_non_finite(
    coding: Coding,
    shares: Collection[int],
    decode: Callable[[Mapping[int, Fields]], Result],
    replies: Mapping[int, Fields],
) -> Result:
    """Decode with finite placeholders in the replies of these uncoded `shares`, then restore them.

    NaN and infinity are then the exact results of their own items, as under "auto". Nothing can be
    solved for in their groups, and any item that was not computed may have such a result too.
    """
    grouping, finite = coding.grouping, {share: dict(reply) for share, reply in replies.items()}
    spoilt, patched = np.zeros((grouping.groups, grouping.blocks), bool), set()
    for share in shares:
        for name, array in replies[share].items():
            if first_non_finite(array) is not None:
                table = array.reshape(grouping.groups, -1)
                spoilt[~np.isfinite(table).all(axis=1)] = True
                finite[share][name] = _with_stand_ins(table).reshape(array.shape)
                patched.add((share, name))
    result = decode(finite)
    sources = coding.scheme.sources(result.responded)
    for block, share in sources.items():
        spoilt[:, block] = False
        for name, values in result.values.items():
            if (share, name) in patched:
                grouping.put_block(values, block, replies[share][name])
    exact = result.exact & ~grouping.by_item(spoilt)
    return with_unknown_errors(replace(result, exact=exact))


def with_unknown_errors(result: Result) -> Result:
    """Return the result with an infinite error for each item that is not exact."""
    if result.exact.all():
        return result
    errors = np.where(result.exact, 0.0, math.inf)
    return replace(result, error_estimate=math.inf, item_errors=errors)


def _with_stand_ins(table: Array) -> Array:
    """Replace each non-finite value by a nearby finite value of its column, or else by zero."""
    is_finite = np.isfinite(table)
    rows = np.where(is_finite, np.arange(len(table))[:, None], is_finite.argmax(axis=0))
    nearby = np.take_along_axis(table, np.maximum.accumulate(rows, axis=0), axis=0)
    return np.where(np.isfinite(nearby), nearby, 0)
