"""Decoding the replies of a job under a fixed scheme into its `Result`."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import Fields
from bacc_common.batch.result import Result
from bacc_common.codes.grouping import Grouping
from bacc_common.codes.sample import take_sample
from bacc_common.codes.schemes.base import Decoded, Replies
from bacc_master.jobs.estimate import Estimate, estimate_error
from bacc_master.jobs.inputs import Coding
from bacc_master.jobs.outliers import find_outliers
from bacc_master.jobs.solved import SolvedItems

_ROUNDING = 1e-3  # the most that still counts as exact up to rounding


def decode(coding: Coding, replies: Mapping[int, Fields], robust: int) -> Result:
    """Decode the replies into a result, dropping up to `robust` outliers.

    Each output is decoded by itself, so that its units do not affect the others.
    """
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
    values, estimates = {}, []
    for name, table in tables.items():
        trusted = {share: table[share] for share in survivors}
        decoded = scheme.decode(grouping, trusted)
        estimates.append(_estimate(coding, trusted, decoded))
        values[name] = decoded[0].reshape(grouping.count, *typical[name].shape[1:])
    item_errors = _item_errors(grouping, estimates, list(scheme.sources(survivors)))
    return Result(
        values=values,
        error_estimate=max(own.relative for own in estimates),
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


def _estimate(coding: Coding, replies: Replies, decoded: Decoded) -> Estimate:
    """Estimate the errors of one output, and snap solved values that are surely zero or whole."""
    scheme, grouping, values = coding.scheme, coding.grouping, decoded[0]
    if len(scheme.sources(replies)) == scheme.blocks:
        return Estimate(0.0, 0.0)
    rounding = scheme.rounding_error(grouping, replies)
    if rounding is not None:
        own = SolvedItems(coding, replies, values).settle(may_be_exact=rounding <= _ROUNDING)
        return Estimate(max(own.relative, rounding), own.items)
    own = estimate_error(scheme, grouping, replies, decoded)
    if scheme.always_solves and own.relative < math.inf:
        return _larger(own, SolvedItems(coding, replies, values).settle())
    return own


def _larger(one: Estimate, other: Estimate) -> Estimate:
    return Estimate(max(one.relative, other.relative), np.maximum(one.items, other.items))


def _item_errors(grouping: Grouping, estimates: Sequence[Estimate], raw: list[int]) -> Array:
    """Combine each item's errors over all outputs, in input order. The `raw` blocks have none."""
    errors = reduce(np.hypot, (own.items for own in estimates))
    if not isinstance(errors, np.ndarray):
        return np.where(grouping.items_of(raw), 0.0, errors) if errors else np.zeros(grouping.count)
    if raw:
        errors[:, raw] = 0
    return grouping.by_item(errors)


def _suspects(coding: Coding, replies: Mapping[int, Array], most: int) -> list[int]:
    survivors = list(replies)
    sample = take_sample(coding.grouping, list(replies.values()))
    shares = coding.scheme.encoder[survivors] @ sample.blocks
    return [survivors[row] for row in find_outliers(shares, sample.replies, most)]
