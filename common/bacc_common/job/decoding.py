"""From the replies of a job to its result."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from bacc_common.coding.grouping import Grouping
from bacc_common.coding.outliers import find_outliers
from bacc_common.coding.sample import take_sample
from bacc_common.data.arrays import Array
from bacc_common.data.batch import Fields, batch_of
from bacc_common.job.inputs import Coding
from bacc_common.job.result import Result
from bacc_common.schemes.base import Replies, rounding_of
from bacc_common.schemes.estimate import Estimate, estimate_error, evenly

_ROUNDING = 1e-3  # the most that still counts as exact up to rounding
_REBUILDING = 10  # about how much that magnifies rounding


def decode(coding: Coding, replies: Mapping[int, Fields], robust: int) -> Result:
    """Decode each output by itself, so that its units mean nothing to the others."""
    scheme, grouping = coding.scheme, coding.grouping
    typical = next(iter(replies.values()))
    tables = {
        name: {share: reply[name].reshape(grouping.groups, -1) for share, reply in replies.items()}
        for name in typical
    }
    most = min(robust, len(replies) - scheme.threshold)
    named = (share for table in tables.values() for share in _suspects(coding, table, most))
    suspects = sorted([*dict.fromkeys(named)][:most]) if most else []
    survivors = [share for share in replies if share not in suspects]
    raw, rounded = scheme.sources(survivors), coding.rounded.intersection(survivors)
    values, estimates, solved = {}, [], True
    for name, table in tables.items():
        trusted = {share: table[share] for share in survivors}
        decoded = scheme.decode_with_errors(grouping, trusted)
        if (rounding := scheme.rounding_error(grouping, trusted)) is None:
            own, solved = estimate_error(scheme, grouping, trusted, decoded), False
        else:
            own = evenly(rounding, decoded[0], grouping.groups * (scheme.blocks - len(raw)))
        estimates.append(_with_rebuilding(own, coding, trusted, decoded[0]) if rounded else own)
        values[name] = decoded[0].reshape(grouping.count, *typical[name].shape[1:])
    estimate = max(own.relative for own in estimates)
    if (solved or (scheme.options.degree and len(raw) == scheme.blocks)) and estimate <= _ROUNDING:
        exact = list(range(scheme.blocks))
    else:
        exact = [block for block, share in raw.items() if share not in rounded]
    item_errors = _item_errors(grouping, estimates, exact)
    return Result(
        values=batch_of(values),
        error_estimate=estimate,
        item_errors=item_errors,
        responded=tuple(survivors),
        stop_reason=None,
        scheme=scheme.name,
        workers=scheme.workers,
        blocks=scheme.blocks,
        exact=item_errors == 0,
        missing=grouping.items_of(scheme.missing(survivors)),
        suspects=tuple(suspects),
    )


def _with_rebuilding(own: Estimate, coding: Coding, replies: Replies, values: Array) -> Estimate:
    """Allow for shares that were rebuilt from others. Missing values have no size to go by."""
    if own.relative == math.inf:
        return own
    rounding = _REBUILDING * rounding_of(coding.grouping, replies)
    least = evenly(rounding, values, coding.count)
    return Estimate(max(own.relative, rounding), np.maximum(own.items, least.items))


def _item_errors(grouping: Grouping, estimates: Sequence[Estimate], exact: list[int]) -> Array:
    """Over all outputs and in input order. Only those of the `exact` blocks are zero."""
    if len(exact) == grouping.blocks:
        return np.zeros(grouping.count)
    errors = reduce(np.hypot, (own.items for own in estimates))
    if not isinstance(errors, np.ndarray):
        return np.where(grouping.items_of(exact), 0.0, errors or math.inf)
    if exact:
        errors[:, exact] = 0
    return grouping.by_item(errors)


def _suspects(coding: Coding, replies: Mapping[int, Array], most: int) -> list[int]:
    survivors = list(replies)
    sample = take_sample(coding.grouping, list(replies.values()))
    shares = coding.scheme.encoder[survivors] @ sample.blocks
    return [survivors[row] for row in find_outliers(shares, sample.replies, most)]
