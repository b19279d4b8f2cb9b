"""From the replies of a job to its result."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bacc_common.coding.outliers import find_outliers
from bacc_common.coding.sample import take_sample
from bacc_common.data.arrays import Array, missing_value
from bacc_common.data.batch import Fields, batch_of, fields_of, form_of
from bacc_common.job.inputs import Coding
from bacc_common.job.result import Result
from bacc_common.schemes.base import rounding_of
from bacc_common.schemes.estimate import estimate_error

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
    values, estimate, solved = {}, 0.0, True
    for name, table in tables.items():
        trusted = {share: table[share] for share in survivors}
        decoded = scheme.decode(grouping, trusted)
        if (error := scheme.rounding_error(grouping, trusted)) is None:
            error, solved = estimate_error(scheme, grouping, trusted, decoded), False
        if rounded:
            error = max(error, _REBUILDING * rounding_of(grouping, trusted))
        estimate = max(estimate, error)
        values[name] = decoded.reshape(grouping.count, *typical[name].shape[1:])
    if (solved or (scheme.options.degree and len(raw) == scheme.blocks)) and estimate <= _ROUNDING:
        exact = list(range(scheme.blocks))
    else:
        exact = [block for block, share in raw.items() if share not in rounded]
    return Result(
        values=batch_of(values),
        error_estimate=estimate,
        item_errors=np.where(grouping.items_of(exact), 0.0, math.inf),
        responded=tuple(survivors),
        stop_reason=None,
        scheme=scheme.name,
        workers=scheme.workers,
        blocks=scheme.blocks,
        exact=grouping.items_of(exact),
        missing=grouping.items_of(scheme.missing(survivors)),
        suspects=tuple(suspects),
    )


def all_missing(coding: Coding, typical: Fields) -> Result:
    values = {
        name: np.full((coding.count, *array.shape[1:]), missing_value(array.dtype), array.dtype)
        for name, array in typical.items()
    }
    return Result(
        values=batch_of(values),
        error_estimate=math.inf,
        item_errors=np.full(coding.count, math.inf),
        responded=(),
        stop_reason=None,
        scheme=coding.scheme.name,
        workers=coding.scheme.workers,
        blocks=coding.scheme.blocks,
        exact=np.zeros(coding.count, bool),
        missing=np.ones(coding.count, bool),
    )


def with_items(result: Result, computed: Sequence[tuple[list[int], Fields]]) -> Result:
    """Put in the results of raw items. Until all are exact, the estimate stays as it was."""
    values: Fields = fields_of(result.values)
    for items, reply in computed:
        if form_of(reply) == form_of(values):
            for name, array in reply.items():
                values[name] = values[name].astype(np.result_type(values[name], array), copy=False)
                values[name][items] = array
            result.exact[items], result.missing[items] = True, False
    estimate = 0.0 if result.exact.all() else result.error_estimate
    return replace(result, values=batch_of(values), error_estimate=estimate)


def _suspects(coding: Coding, replies: Mapping[int, Array], most: int) -> list[int]:
    survivors = list(replies)
    sample = take_sample(coding.grouping, list(replies.values()))
    shares = coding.scheme.encoder[survivors] @ sample.blocks
    return [survivors[row] for row in find_outliers(shares, sample.replies, most)]
