"""Estimating a result's relative L2 error, and each item's error, from the replies alone."""

import math
from typing import NamedTuple

import numpy as np

from bacc_common.batch.arrays import Array, norm
from bacc_common.codes.grouping import Grouping
from bacc_common.codes.sample import Sample, group_spreads, take, take_sample
from bacc_common.codes.schemes.base import Decoded, Replies, Scheme

_TINY = float(np.finfo(np.float64).tiny)
_LEAST = 0.01  # of the typical error: even where the replies are flat, a guess is not sure


class Estimate(NamedTuple):
    """The estimated error of a result as a whole, and of its items."""

    relative: float
    """The relative L2 error of the whole result. Infinite means unknown."""
    items: Array | float
    """The L2 error of each item that is not exact, as (groups, blocks), or one for all of them."""


_UNKNOWN = Estimate(math.inf, math.inf)


def estimate_error(
    scheme: Scheme, grouping: Grouping, replies: Replies, decoded: Decoded
) -> Estimate:
    """Estimate a result's error from the decoder's own errors, or else by checking a sample."""
    values, errors = decoded
    survivors = list(replies)
    exact = list(scheme.sources(survivors))
    size = math.inf if scheme.missing(survivors) else norm(values)
    if not math.isfinite(size):
        return _UNKNOWN
    if errors is not None and scheme.can_judge(survivors):
        error = norm(errors.reshape(-1)[: grouping.count])
        # Errors as small as rounding may only mean that the replies are all alike.
        if size and 16 * float(np.finfo(values.dtype).eps) * size < error < math.inf:
            least = _LEAST * error / math.sqrt(grouping.groups * (scheme.blocks - len(exact)))
            return Estimate(error / size, np.maximum(errors, least, out=errors))
    return _check_sample(scheme, grouping, replies, values, size)


def evenly(relative: float, values: Array, count: int) -> Estimate:
    """Spread a relative error evenly over `count` items, as suits an error from rounding."""
    return Estimate(relative, max(relative * norm(values) / math.sqrt(max(count, 1)), _TINY))


def _check_sample(
    scheme: Scheme, grouping: Grouping, replies: Replies, values: Array, size: float
) -> Estimate:
    """Compare the decoded `values`, whose norm is `size`, with an independent prediction."""
    survivors = list(replies)
    exact = list(scheme.sources(survivors))
    sample = take_sample(grouping, list(replies.values()))
    if grouping.sampled is not None and not sample.blocks.any():  # it shows nothing of the items
        return _UNKNOWN
    decoded = take(values, grouping.index(sample.groups).T, sample.result_columns) / sample.scale
    prediction = scheme.cross_check(sample, survivors, decoded)
    if prediction is None:
        return _UNKNOWN
    predicted, variance = prediction

    weights = sample.weights[:, None] * (grouping.count > grouping.places(sample.groups).T)
    errors = np.square(predicted - decoded).sum(axis=2) + variance
    errors[:, exact] = 0
    error = math.sqrt((weights * errors).sum() * values.shape[1] / decoded.shape[2])
    if scheme.options.degree is None and _shows_nothing(sample):
        return _UNKNOWN
    approximate = min(grouping.groups * (scheme.blocks - len(exact)), grouping.count)
    if error == 0:
        return evenly(sample.epsilon, values, approximate)
    # Wild values overstate the size of the truth; the independent prediction corrects for that.
    decoded_size, true_size = ((weights * np.vecdot(v, v)).sum() for v in (decoded, predicted))
    truth = size / sample.scale * math.sqrt(true_size / decoded_size) if decoded_size else 0.0
    if not (truth > 0 and math.isfinite(error)):
        return _UNKNOWN
    if error / truth <= sample.epsilon:
        return evenly(sample.epsilon, values, approximate)
    errors *= weights > 0
    items = _of_all_groups(errors, sample, replies, error * sample.scale)
    least = max(_LEAST * error * sample.scale / math.sqrt(approximate), _TINY)
    return Estimate(error / truth, np.maximum(items, least, out=items))


def _of_all_groups(squares: Array, sample: Sample, replies: Replies, total: float) -> Array:
    """Extrapolate a sample's squared errors to errors for all items, with the norm `total`.

    Outside the sample, each block keeps its fraction of the error, and each group's fraction is in
    proportion to how far its replies lie apart.
    """
    tables = list(replies.values())
    if len(sample.groups) == len(tables[0]):
        own: Array = total * np.sqrt(squares / squares.sum())
        return own
    spreads = group_spreads(tables) if sample.spreads is None else sample.spreads
    spreads = spreads + _LEAST**2 * (spreads.mean() or 1.0)
    parts = sample.weights @ squares / (sample.weights @ spreads[sample.groups])
    spreads[sample.groups] = 0
    unit = total / math.sqrt(spreads.sum() * parts.sum() + squares.sum())
    errors: Array = np.dot(np.sqrt(spreads)[:, None], unit * np.sqrt(parts)[None])
    errors[sample.groups] = unit * np.sqrt(squares)
    return errors


def _shows_nothing(sample: Sample) -> bool:
    """Return whether the replies are all alike although the items differ.

    Such replies say nothing about other items: think of a function that raises a rare alarm.
    """
    if np.ptp(sample.replies, axis=1).max() > 16 * sample.epsilon:
        return False
    return bool(np.ptp(sample.blocks, axis=1).any())
